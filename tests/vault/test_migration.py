"""Today's commands on the frozen vaults of the release, and their way to format 2."""

import shutil
from contextlib import suppress
from decimal import Decimal
from fractions import Fraction

import numpy as np
import pytest

from tests.vault.test_faults import Killed, Saboteur
from tests.vaults import LAYOUTS, ROOT, clone, flip, home, lose, shards, table
from xcipher import RefusedError, Vault, XCipherError

SHOP = {"price": [Decimal("1.5"), Decimal("-2.25"), 3]}
GRID = [[0, 1, 2], [3, 4, 5]]


@pytest.fixture(scope="module", params=LAYOUTS)
def released(request, tmp_path_factory):
    """Without its passphrase, which is slow on purpose."""
    path = shutil.copytree(
        ROOT / "tests/samples/vault" / request.param, tmp_path_factory.mktemp("old") / "vault"
    )
    Vault(path, passphrase="sample").set_passphrase(None)
    return path


@pytest.fixture
def old(released, tmp_path):
    return clone(released, tmp_path / "vault")


def formats(vault):
    return {int.from_bytes(path.read_bytes()[4:6], "little") for path in shards(vault, 0)}


def is_migrated(vault, name):
    return vault.engine.version(name).manifest.rank.number > 0


def test_reading_and_computing(old, tmp_path):
    assert old.status().healthy and old["shop"].shape == (3, 1)
    old.export("shop", tmp_path / "shop.csv")
    assert list(map(Decimal, (tmp_path / "shop.csv").read_text().split()[1:])) == SHOP["price"]
    assert old["shop"].mean("price") == Fraction(3, 4)
    assert old.reveal(old.evaluator()["shop"].sum("price")) == Decimal("2.25")
    assert (2 * old["shop"]["price"]).compute().tolist() == [3, Decimal("-4.5"), 6]
    assert not is_migrated(old, "shop")


def test_repairing_and_moving(old, tmp_path):
    if old.settings["layout"] == "cell":  # The column sample's tiny ring has no noise to spare for a repair.
        flip(shards(old, 0)[0])
        lose(old, 1)
        assert not old.check().healthy
        assert old.evaluator().repair({1: tmp_path / "new"}).healthy
    else:
        lose(old, 0, 1)
        with pytest.raises(RefusedError, match="refresh"):
            old.evaluator().repair()
        old.refresh()
    lose(old, 3, 4)
    assert old.get("shop") == SHOP


def test_deriving_replacing_and_removing(old):
    old.evaluator()["shop"].derive("less", "price - 1")
    assert old.get("shop") == SHOP | {"less": [price - 1 for price in SHOP["price"]]}
    table_of_one = home(old).parent / "shop.csv"
    table_of_one.write_text("price\n4\n")
    old.put(table_of_one, replace=True)
    assert old.get("shop") == {"price": [4]}
    for name in old.names():
        old.remove(name)
    assert not old.names() and not shards(old, 0) and old.check().healthy


def test_both_formats_live_in_one_vault(old):
    table(old, "new", cost=["0.01", "0.02", "0.03"], word=["a", "b", "c"])
    assert formats(old) == {1, 2}
    assert (old["shop"]["price"] + old["new"]["cost"]).sum() == Decimal("2.31")
    lose(old, 0, 2)
    assert old.get("shop") == SHOP
    assert old.get("new") == {"cost": [Decimal(n) / 100 for n in (1, 2, 3)], "word": ["a", "b", "c"]}


def test_refresh_migrates_everything(old):
    before, is_cell = {name: old.get(name) for name in old}, old.settings["layout"] == "cell"
    old.refresh()
    assert all(is_migrated(old, name) for name in old) and old.check().healthy
    assert old.get("shop") == before["shop"]
    if is_cell:
        assert formats(old) == {2} and np.array_equal(old.get("grid"), GRID)
        assert old["shop"].sum(strict=True) == Decimal("2.25")


def test_refresh_survives_being_killed_at_every_write(released, tmp_path, monkeypatch):
    monkeypatch.setattr("os.fsync", lambda _: None)  # Power is never cut here.
    with monkeypatch.context() as patch:
        rehearsal = Saboteur(patch, fatal=True)
        clone(released, tmp_path / "rehearsal").refresh("shop")
    writes = {kind: count for kind, count in rehearsal.calls.items() if kind[0] not in ("get", "list")}
    migrated = set()
    for k, write in enumerate((kind, n + 1) for kind, count in writes.items() for n in range(count)):
        vault = clone(released, tmp_path / str(k))
        with monkeypatch.context() as patch, suppress(Killed, XCipherError):
            saboteur = Saboteur(patch, True, *write)
            vault.refresh("shop")
        assert saboteur.struck, write
        assert vault.get("shop") == SHOP
        migrated.add(is_migrated(vault, "shop"))
        vault.refresh("shop")
        lose(vault, k % 5, (k + 2) % 5)
        assert vault.get("shop") == SHOP and is_migrated(vault, "shop")
    assert migrated == {False, True}
