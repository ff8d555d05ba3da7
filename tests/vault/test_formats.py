"""Frozen vaults, which every later release must open whole. Never regenerate them.

They use the smallest ring that is still 128-bit secure, to stay small. Their keys protect nothing.
"""

import shutil
from decimal import Decimal
from fractions import Fraction

import pytest

from tests.vaults import ROOT, files, home, lose, rewrite
from xcipher import Auditor, IntegrityError, Vault
from xcipher.repository.labels import retire
from xcipher.stores import FolderStore

SAMPLES = ROOT / "tests" / "samples" / "vault"
SHOP = {"price": [Decimal("1.5"), Decimal("-2.25"), 3]}
GRID = [[0, 1, 2], [3, 4, 5]]


@pytest.fixture(params=["pyfhel", "seal"])
def sample(request, tmp_path, monkeypatch):
    monkeypatch.setenv("XCIPHER_BACKEND", request.param)
    return lambda layout: Vault(shutil.copytree(SAMPLES / layout, tmp_path / layout), passphrase="sample")


@pytest.mark.parametrize("layout", ["cell", "column"])
def test_a_frozen_vault_opens(sample, layout):
    vault = sample(layout)
    assert vault.check().healthy
    assert vault["shop"].sum() == Decimal("2.25")
    lose(vault, 0, 2)
    assert vault.get("shop") == SHOP


def test_todays_repair_writes_the_frozen_bytes(sample):
    vault = sample("cell")
    lose(vault, 0, 3)
    vault.evaluator().repair()
    assert files(home(vault) / "servers") == files(SAMPLES / "cell" / "servers")
    assert vault.names() == ["grid", "shop"]  # A third has a tombstone.
    assert vault.get("grid").tolist() == GRID


def test_frozen_results_open(sample):
    vault = sample("cell")
    assert vault.reveal(SAMPLES / "mean.result") == Fraction(3, 4)
    assert vault.reveal(SAMPLES / "array.result").tolist() == GRID


def test_a_later_version_is_named_as_such(sample):
    config = home(vault := sample("cell")) / "owner" / "vault.json"
    rewrite(config, config.read_bytes().replace(b'"version": 1', b'"version": 2'))
    with pytest.raises(IntegrityError, match="later X-Cipher"):
        vault.check()


SECOND = SAMPLES.with_name("vault-2")
CHANGED_SHOP = {
    "item": ["tea", "rice", "tea", "salt"],
    "price": [Decimal("1.5"), Decimal("-225.75"), 3, Decimal("0.125")],
    "units": [5, None, 4, 1],
    "twice": [10, None, 8, 2],
}


@pytest.fixture(params=["pyfhel", "seal"])
def second(request, tmp_path, monkeypatch):
    monkeypatch.setenv("XCIPHER_BACKEND", request.param)
    return lambda layout: Vault(shutil.copytree(SECOND / layout, tmp_path / layout), jobs=1)


def test_a_frozen_vault_of_format_2_opens(second):
    """Its table has groups, limbs, a derived column and buffers. "y" is a result, and a fourth name has a tombstone."""
    vault = second("cell")
    assert vault.check().healthy and vault.audit("shop").healthy and Auditor(home(vault)).audit().healthy
    assert vault.names() == ["note", "shop", "x", "y"]
    assert vault.examine(SECOND / "proved.result", strict=True).value == 10
    assert vault.reveal(SECOND / "unproved.result").tolist() == [1, 2, 3, 4]
    lose(vault, 0, 3)
    assert vault.get("shop") == CHANGED_SHOP and vault["shop"].sum("price", strict=True) == Decimal(
        "-221.125"
    )
    assert (vault.get("note"), vault.get("y").tolist()) == (b"raw \x00 bytes", [1, 2, 3, 4])
    by_item = vault.sql("SELECT item, sum(units) FROM shop GROUP BY item ORDER BY item", fetch=False)
    assert by_item.column(1).to_pylist() == [None, 1, 9]


def test_a_frozen_column_vault_of_format_2_opens(second):
    lose(vault := second("column"), 1, 2)
    assert (vault.get("note"), vault.get("shop")) == (b"raw \x00 bytes", {"item": ["tea"], "units": [3]})


def test_todays_repair_writes_the_frozen_bytes_of_format_2(second):
    lose(vault := second("cell"), 0, 3)
    vault.evaluator().repair()
    frozen, now = files(SECOND / "cell" / "servers"), files(home(vault) / "servers")
    # "x" has a dead attempt's lock, which the repair had to outrank with a new manifest.
    (locked,) = {path.parent.name for path in frozen if path.name == "7-0badf00d.lock"}
    changed = {path for path in {*frozen, *now} if frozen.get(path) != now.get(path)}
    assert changed and all(path.parts[2:4] == ("versions", locked) for path in changed)
    assert vault["x"].last_seen.version == "8"


def test_a_retired_store_says_so_as_it_did(tmp_path):
    retire(Vault(SECOND / "cell").engine.config.id, 3, FolderStore(tmp_path))
    assert files(tmp_path) == files(SECOND / "retired")
