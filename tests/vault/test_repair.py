"""check and repair against every kind of damage."""

import random
import shutil

import numpy as np
import pytest

from tests.vaults import (
    clone,
    files,
    flip,
    home,
    lose,
    manifests,
    plug_in,
    rewrite,
    server,
    shards,
    table,
    unplug,
)
from xcipher import Evaluator, InputError, IntegrityError, RefusedError, StoreError, UnrecoverableError
from xcipher.layout.grid import Grid
from xcipher.stores import FolderStore

VALUES = np.arange(30_000) % 11  # fills no stripe to its end


def stored(vault):
    vault.put(VALUES, "x")
    return vault


def assert_found_and_mended(vault, damaged):
    report = vault.check()
    assert [index for index, part in enumerate(report.datasets[0].parts) if part != "ok"] == damaged
    assert report.recoverable and not report.healthy
    assert vault["x"].sum() == int(VALUES.sum())
    assert vault.evaluator().repair().healthy
    assert vault.check().healthy
    lose(vault, *[index for index in range(5) if index not in damaged][:2])
    assert np.array_equal(vault.get("x"), VALUES)


def swap(a, b):
    first, second = a.read_bytes(), b.read_bytes()
    rewrite(a, second)
    rewrite(b, first)


@pytest.mark.parametrize("kind", [shards, manifests])
@pytest.mark.parametrize(
    "damage",
    [
        lambda path: flip(path),
        lambda path: flip(path, 5),
        lambda path: rewrite(path, path.read_bytes()[:-1]),
        lambda path: rewrite(path, path.read_bytes() + b"0"),
        lambda path: rewrite(path, b""),
        lambda path: path.unlink(),
    ],
    ids=["flipped", "flipped header", "truncated", "extended", "emptied", "deleted"],
)
def test_a_damaged_file(quick_vault, kind, damage):
    damage(kind(stored(quick_vault), 4)[0])
    assert_found_and_mended(quick_vault, [4])


def test_two_swapped_shards(quick_vault):
    swap(shards(stored(quick_vault), 0)[0], shards(quick_vault, 1)[0])
    assert_found_and_mended(quick_vault, [0, 1])


def test_a_shard_moved_to_another_server(quick_vault):
    shard = shards(stored(quick_vault), 0)[0]
    shard.rename(shards(quick_vault, 1)[0].with_name(shard.name))
    quick_vault.repair()
    assert len(shards(quick_vault, 0)) == len(shards(quick_vault, 1))
    assert quick_vault.check().healthy


def test_the_manifest_of_another_dataset(quick_vault):
    ours = manifests(stored(quick_vault), 2)[0]
    quick_vault.put(np.arange(3), "y")
    (theirs,) = set(manifests(quick_vault, 2)) - {ours}
    rewrite(ours, theirs.read_bytes())
    assert_found_and_mended(quick_vault, [2])


@pytest.mark.parametrize("name", ["cell", "small-column"])
def test_the_files_of_another_vault(name, new_vault, template, tmp_path):
    vault, other = stored(new_vault(name)), stored(clone(template(name, 1), tmp_path / "other"))
    for kind in (shards, manifests):
        rewrite(kind(vault, 3)[0], kind(other, 3)[0].read_bytes())
    assert_found_and_mended(vault, [3])


def roll_back(vault, tmp_path, indexes):
    vault.put(VALUES + 1, "x")
    shutil.copytree(home(vault) / "servers", tmp_path / "old")
    vault.put(VALUES, "x", replace=True)
    lose(vault, *indexes)
    for index in indexes:
        (tmp_path / "old" / str(index)).rename(server(vault, index))


def test_two_rolled_back_servers(quick_vault, tmp_path):
    roll_back(quick_vault, tmp_path, [1, 2])
    assert_found_and_mended(quick_vault, [1, 2])


def test_a_rollback_of_every_server_is_refused(quick_vault, tmp_path):
    roll_back(quick_vault, tmp_path, range(5))
    before = files(home(quick_vault) / "servers")
    assert not quick_vault.check().recoverable
    for attempt in (lambda: quick_vault.get("x"), lambda: quick_vault.evaluator()["x"], quick_vault.repair):
        with pytest.raises(UnrecoverableError, match="rolled back"):
            attempt()
    assert files(home(quick_vault) / "servers") == before
    quick_vault.remove("x")
    assert quick_vault.check().healthy


def test_the_loss_of_every_server_is_noticed(quick_vault):
    lose(stored(quick_vault), *range(5))
    assert [dataset.name for dataset in quick_vault.status().datasets if dataset.error] == ["x"]


def test_servers_in_another_order(quick_vault):
    stored(quick_vault)
    folders = [server(quick_vault, index) for index in range(5)]
    moved = [folder.rename(folder.with_name(f"moved-{folder.name}")) for folder in folders]
    for index, folder in enumerate(moved):
        folder.rename(folders[(index + 2) % 5])
    shutil.rmtree(folders[0])
    assert quick_vault.status().reordered
    assert np.array_equal(quick_vault.get("x"), VALUES)
    quick_vault.repair()
    assert quick_vault.check().healthy


def test_an_unreachable_server_is_not_an_empty_one(quick_vault):
    unplug(stored(quick_vault), 0)
    lose(quick_vault, 1)
    assert [s.state for s in quick_vault.status().servers] == ["unreachable", "lost", "ok", "ok", "ok"]
    with pytest.raises(StoreError, match="not finished, as server 0"):
        quick_vault.repair()
    plug_in(quick_vault, 0)
    assert quick_vault.check().datasets[0].bad_shards == 0
    assert quick_vault.repair().rebuilt_shards == 0  # At most it has missed a revised manifest.


def test_repair_beyond_the_code_mends_the_rest_and_deletes_nothing(quick_vault):
    stored(quick_vault)
    doomed = [min(shards(quick_vault, index)) for index in range(3)]
    quick_vault.put(np.arange(5), "y")
    for path in doomed:
        flip(path)
    (set(shards(quick_vault, 0)) - set(doomed[0].parent.iterdir())).pop().unlink()
    with pytest.raises(UnrecoverableError, match='"x"'):
        quick_vault.repair()
    assert [bool(dataset.bad_shards) for dataset in quick_vault.check().datasets] == [True, False]
    flip(doomed[0])
    assert np.array_equal(quick_vault.get("x"), VALUES)


def test_repair_reads_back_what_it_wrote(quick_vault, monkeypatch):
    lose(stored(quick_vault), 2)
    put = FolderStore.put
    monkeypatch.setattr(
        FolderStore, "put", lambda s, key, data: put(s, key, data[:-1] if "/shards/" in key else data)
    )
    with pytest.raises(StoreError, match="did not return"):
        quick_vault.repair()


def test_a_wrongly_rebuilt_shard_is_never_written(new_vault, monkeypatch):
    vault, rebuild = stored(new_vault("cell")), Grid.rebuild
    lose(vault, 2)
    monkeypatch.setattr(Grid, "rebuild", lambda *a: {j: shard ^ 1 for j, shard in rebuild(*a).items()})
    with pytest.raises(IntegrityError, match="signed hash"):
        vault.repair()
    assert not shards(vault, 2)


def test_replacing_servers(quick_vault, tmp_path):
    spare = {index: tmp_path / f"spare-{index}" for index in range(3)}
    with pytest.raises(RefusedError, match="at most two"):
        stored(quick_vault).repair(spare)
    (tmp_path / "alias").symlink_to(server(quick_vault, 1))
    for twin in (server(quick_vault, 1), tmp_path / "alias"):
        with pytest.raises(InputError, match="needs its own"):
            quick_vault.repair({0: twin})
    unplug(quick_vault, 0, 1)
    Evaluator(home(quick_vault)).repair({0: spare[0], 1: spare[1]})
    lose(quick_vault, 2, 3)
    assert np.array_equal(quick_vault.get("x"), VALUES)


def test_two_hundred_double_losses_change_no_byte(new_vault):
    vault, draw = stored(new_vault("cell")), random.Random(0)
    original, evaluator = files(home(vault) / "servers"), vault.evaluator()
    for _ in range(200):
        lose(vault, *draw.sample(range(5), 2))
        assert evaluator.repair().rebuilt_shards == 2
        assert files(home(vault) / "servers") == original


def test_the_column_layout_counts_repairs_and_refuses_one_too_many(new_vault):
    vault = stored(new_vault("column"))
    for left in (5, 4, 3, 2, 1):
        assert vault.status().datasets[0].repairs_left == left
        lose(vault, left % 5, (left + 2) % 5)
        vault.evaluator().repair()
    assert vault["x"].sum() == int(VALUES.sum())
    lose(vault, 0, 4)
    for attempt in (vault.repair, vault["x"].sum):
        with pytest.raises(RefusedError, match="xcipher refresh"):
            attempt()
    assert np.array_equal(vault.get("x"), VALUES)
    vault.refresh()
    report = vault.check()
    assert report.healthy and report.datasets[0].repairs_left == 5


def test_status_of_a_large_vault_goes_by_names_and_sizes(quick_vault, monkeypatch):
    monkeypatch.setattr("xcipher.repository.health.check.MAX_STATUS_READ", 0)
    table(quick_vault, a=[1])
    rewrite(shards(quick_vault, 0)[0], b"short")
    lose(quick_vault, 3)
    report = quick_vault.status()
    assert not report.verified and report.datasets[0].parts == ("damaged", "ok", "ok", "lost", "ok")
