"""Writers on several machines. Each command takes effect or fails, and the dataset is whole."""

import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from functools import partial

import numpy as np
import pytest

from tests.machines.sharing import before, clock_off_by, interrupt
from tests.vaults import table
from xcipher import RefusedError, StoreError, UnrecoverableError
from xcipher.repository import locks
from xcipher.repository.health.rebuild import Rebuilder
from xcipher.repository.health.repair import _Repair
from xcipher.repository.transaction import Transaction
from xcipher.stores import FolderStore

OLD, NEW, OTHER = {"a": [1, 2]}, {"a": [7]}, {"a": [8, 9, 10]}


def replace(owner, columns, **options):
    path = owner.engine.folder.path / "t.csv"
    path.write_text("\n".join(["a", *map(str, columns["a"])]))
    owner.put(path, replace=True, **options)


def assert_whole(m, expected):
    assert m.e.repair().healthy and not m.found("*.lock")
    assert len(m.shards()) == 5 * len(expected)
    assert len({path.name for path in m.found("*.manifest")}) == 1
    m.wipe(0, 3)
    assert m.a.get("t") == m.b.get("t") == expected


def lose_and_repair(m):
    m.wipe(1)
    m.e.repair()


RIVALS = {
    "two puts": (lambda m: replace(m.a, NEW), lambda m: replace(m.b, OTHER), OTHER),
    "derive, put": (lambda m: m.e["t"].derive("b", "-a"), lambda m: replace(m.a, NEW), NEW),
    "put, derive": (lambda m: replace(m.a, NEW), lambda m: m.e["t"].derive("b", "-a"), OLD | {"b": [-1, -2]}),
    "two derives": (
        lambda m: m.e["t"].derive("b", "-a"),
        lambda m: m.a["t"].derive("c", "2*a"),
        OLD | {"c": [2, 4]},
    ),
}


@pytest.mark.parametrize(
    ("rivals", "expected"),
    [
        ("two puts", OTHER),
        ("derive, put", NEW),
        ("put, derive", NEW | {"b": [-7]}),
        ("two derives", OLD | {"b": [-1, -2], "c": [2, 4]}),
    ],
)
def test_a_rival_waits_and_both_take_effect(m, rivals, expected):
    first, second, _ = RIVALS[rivals]
    table(m.a, **OLD)
    waiting, started = threading.Event(), []
    with ThreadPoolExecutor(1) as pool, before(locks.Watch, "pause", waiting.set):
        with before(
            Transaction, "commit", lambda: (started.append(pool.submit(second, m)), waiting.wait(60))
        ):
            first(m)
        started[0].result()
    assert_whole(m, expected)


@pytest.mark.parametrize("moment", ["place", "_publish"])
@pytest.mark.parametrize("rivals", RIVALS)
def test_a_rival_whose_clock_is_ahead_breaks_the_lock_and_destroys_nothing(m, rivals, moment):
    first, second, expected = RIVALS[rivals]
    table(m.a, **OLD)
    with (
        before(Transaction, moment, clock_off_by(3600)(lambda: second(m))),
        pytest.raises(RefusedError, match="another machine"),
    ):
        first(m)
    assert_whole(m, expected)


def test_a_put_overtakes_a_repair_of_the_column_layout(new_machines):
    table((m := new_machines("column")).a, **OLD)
    with (
        before(Transaction, "_publish", clock_off_by(3600)(lambda: replace(m.a, NEW))),
        pytest.raises(RefusedError, match="another machine"),
    ):
        lose_and_repair(m)
    assert_whole(m, NEW)


@pytest.mark.parametrize("rivals", RIVALS)
@pytest.mark.parametrize("nonces", [("0", "f"), ("f", "0")])
def test_a_lock_that_is_deleted_destroys_nothing(cell, rivals, nonces, monkeypatch):
    def delete_the_lock_and_write():
        for path in cell.found("*.lock"):
            path.unlink()
        second(cell)

    first, second, expected = RIVALS[rivals]
    table(cell.a, **OLD)
    drawn = iter(nonces)
    monkeypatch.setattr(locks, "new_attempt", lambda number: f"{number}-{next(drawn, '1') * 8}")
    with before(Transaction, "_publish", delete_the_lock_and_write), pytest.raises(RefusedError):
        first(cell)
    assert_whole(cell, expected)


def put_with_ctrl_c_twice(owner):
    with (
        before(Transaction, "commit", interrupt),
        before(Transaction, "_clear", interrupt),
        pytest.raises(KeyboardInterrupt),
    ):
        replace(owner, NEW)


@pytest.mark.parametrize("error", [-3600, 0, 3600])
def test_a_dead_holders_lock_expires_whatever_its_clock_said(cell, error, monkeypatch):
    monkeypatch.setattr(locks, "EXPIRY_SECONDS", 0.3)
    monkeypatch.setattr(locks, "MAX_WAIT_SECONDS", 20)
    with clock_off_by(error):
        put_with_ctrl_c_twice(cell.a)
    assert cell.found("*.lock")
    replace(cell.b, OTHER)
    assert_whole(cell, OTHER)


def test_a_lock_that_was_given_up_is_not_waited_for(cell, monkeypatch):
    monkeypatch.setattr(locks, "MAX_WAIT_SECONDS", 0)
    with ExitStack() as stack:
        unmount = partial(stack.enter_context, cell.unmounted(2))
        with before(Transaction, "commit", unmount), pytest.raises(StoreError, match="left as it was"):
            replace(cell.a, NEW)
    replace(cell.b, OTHER)
    assert_whole(cell, OTHER)


def test_a_live_holder_renews_its_lock_and_a_rival_gives_up(cell, monkeypatch):
    def rival():
        time.sleep(locks.EXPIRY_SECONDS)
        with pytest.raises(RefusedError, match="still writing"):
            replace(cell.b, OTHER)

    monkeypatch.setattr(locks, "EXPIRY_SECONDS", 2)
    monkeypatch.setattr(locks, "MAX_WAIT_SECONDS", 0.1)
    with before(Transaction, "commit", rival):
        replace(cell.a, NEW)
    assert_whole(cell, NEW)


@pytest.mark.parametrize("existing", [OLD, None], ids=["replacing", "new"])
@pytest.mark.parametrize("mender", ["a", "e"])
def test_repair_clears_what_ctrl_c_twice_left(m, mender, existing):
    if existing:
        table(m.a, **existing)
    kept = m.shards()
    put_with_ctrl_c_twice(m.a)
    assert len(m.shards()) > len(kept)
    with clock_off_by(locks.EXPIRY_SECONDS * (mender == "e")):  # Its own folder knows that it is dead.
        assert getattr(m, mender).repair().healthy
    assert m.shards() == kept and not m.found("*.lock")
    assert m.b.get("t") == existing if existing else not m.b.names()


def test_machines_that_share_only_one_server_take_turns(m):
    table(m.a, **OLD)
    with m.unmounted(0, 1):
        with pytest.raises(StoreError, match="allow-degraded"):
            replace(m.a, NEW)
        replace(m.a, NEW, allow_degraded=True)
    with m.unmounted(3, 4):
        with pytest.raises(UnrecoverableError):  # It is not given the old version.
            m.b.get("t")
        replace(m.b, OTHER, allow_degraded=True)
    assert_whole(m, OTHER)


@pytest.mark.parametrize("degraded", [False, True])
def test_nothing_is_written_to_the_mount_points_of_three_disks(m, degraded):
    table(m.a, **OLD)
    with m.unmounted(0, 2, 4, reachable=True):
        with pytest.raises(StoreError, match="Mount its disk"):
            replace(m.a, NEW, allow_degraded=degraded)
        with pytest.raises(UnrecoverableError, match="Nothing was changed"):
            m.e.repair()
    assert_whole(m, OLD)


def test_only_repair_adopts_an_unlabelled_store(cell):
    cell.wipe(2)
    with pytest.raises(StoreError, match="xcipher repair"):
        replace(cell.a, NEW)
    replace(cell.a, NEW, allow_degraded=True)
    assert not cell.stores[2].exists()
    assert_whole(cell, NEW)


@pytest.mark.parametrize("owner", ["a", "b"], ids=["ledger", "fresh ledger"])
def test_repair_spreads_no_version_that_is_lost_and_rollback_gives_the_older(m, owner):
    table(m.a, **OLD)
    backup = m.held()
    replace(m.a, NEW)
    m.wipe(0, 1, 2)
    m.put_back(backup, 0, 1, 2)
    held, owner = m.held(), getattr(m, owner)
    for command in (m.e.repair, owner.repair, lambda: owner.get("t")):
        with pytest.raises(UnrecoverableError, match="rollback"):
            command()
    assert m.held() == held
    owner.rollback("t")
    assert_whole(m, OLD)


def test_rollback_keeps_a_version_that_can_be_recovered(cell):
    table(cell.a, **OLD)
    backup = cell.held()
    replace(cell.a, NEW)
    cell.wipe(0, 1)
    cell.put_back(backup, 0, 1)
    cell.b.rollback("t")
    assert_whole(cell, NEW)


def test_rm_frees_full_stores(m, monkeypatch):
    def used(folder):
        return sum(path.stat().st_size for path in folder.rglob("*") if path.is_file())

    def write_if_there_is_room(store, key, data):
        if used(store.path) + len(data) > quota[store.path]:
            raise StoreError("the disk is full")
        put(store, key, data)

    m.a.put(b"kept", "kept")
    kept = m.shards()
    m.a.put(np.arange(30_000), "t")
    quota, put = {store: used(store) for store in m.stores}, FolderStore.put
    monkeypatch.setattr(FolderStore, "put", write_if_there_is_room)
    with pytest.raises(StoreError, match="full"):
        m.a.put(b"more", "more")
    m.a.remove("t")
    assert m.shards() == kept and m.b.names() == ["kept"] and m.e.check().healthy


def test_a_reader_follows_a_replacement(m):
    table(m.a, **OLD)
    with before(type(m.a.engine), "decryption", lambda: replace(m.b, NEW)):
        assert m.a.get("t") == NEW


def test_a_save_that_was_cut_short_is_told_from_one_that_differs_in_the_middle(cell):
    plain = np.ones(3000, int)
    other = np.where(np.arange(3000) == 1500, 2, plain)
    cell.a.put(np.arange(3000), "x")
    with before(Transaction, "_settle", interrupt), pytest.raises(KeyboardInterrupt):
        (cell.e["x"] + plain).save("y")
    with pytest.raises(RefusedError, match="exists already"):
        (cell.e["x"] + other).save("y")
    (cell.e["x"] + plain).save("y")
    assert np.array_equal(cell.a.get("y"), np.arange(3000) + 1)


@pytest.mark.parametrize(("holder", "steps"), [(Rebuilder, ["restore"]), (_Repair, ["_spread", "_settle"])])
def test_a_repair_that_a_writer_keeps_overtaking_says_so_and_blames_no_server(
    cell, holder, steps, monkeypatch
):
    def overtaken(step):
        def run(*arguments):
            replace(cell.b, NEW)
            return step(*arguments)

        return run

    replace(cell.a, OLD)
    with monkeypatch.context() as patch, pytest.raises(RefusedError, match='kept changing "t"'):
        for name in steps:
            patch.setattr(holder, name, overtaken(getattr(holder, name)))
        cell.e.repair()
    assert_whole(cell, NEW)
