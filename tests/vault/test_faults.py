"""Failing every store call in turn. A dataset is always whole or absent, and running again finishes the job."""

import shutil
import threading
from collections import Counter

import numpy as np
import pytest

from tests.vaults import clone, home, lose, server, shards, table
from xcipher import RefusedError, StoreError, Vault, XCipherError
from xcipher.repository import ledger
from xcipher.stores import FolderStore

OLD, NEW = {"a": [1, 2, 3]}, {"a": [7, 8]}


class Killed(BaseException):
    """Stands for kill -9: from then on nothing reaches any disk."""


class Saboteur:
    """Strikes at the `k`-th call of one `kind`, such as ("put", "manifest"). `calls` counts every kind."""

    def __init__(self, patch, fatal, kind=None, k=0):
        self.calls, self.target, self.fatal, self.lock = Counter(), (kind, k), fatal, threading.Lock()
        self.struck = False
        for method in ("put", "get", "list", "delete"):
            patch.setattr(FolderStore, method, self.guarding(getattr(FolderStore, method), method))
        if fatal:
            patch.setattr(ledger, "write_file", self.guarding(ledger.write_file, "ledger"))

    def is_struck(self, kind):
        with self.lock:
            self.calls[kind] += 1
            now = (kind, self.calls[kind]) == self.target
            self.struck |= now
            return self.struck if self.fatal else now

    def guarding(self, original, method):
        def guarded(*arguments):
            key = "" if method == "ledger" else arguments[1]
            words = (
                "manifests",
                "manifest",
                "segment",
                "receipt",
                "lock",
                "shards",
                "labels",
                "versions",
                "",
            )
            if not self.is_struck((method, next(word for word in words if word in key))):
                return original(*arguments)
            if not self.fatal:
                raise StoreError("the disk is full")
            if method == "put" and (folder := (arguments[0].path / key).parent).is_dir():
                (folder / f"{key.rpartition('/')[2][:100]}.0badf00d.part").write_bytes(b"half")
            raise Killed

        return guarded

    def strikes(self):
        """One in every round of calls to the five servers, which are alike; and every one where their number counts.

        To be killed at a read is the same as at the next write. The seeded scheduler strikes at all of them.
        """
        for kind, count in self.calls.items():
            if not (self.fatal and kind[0] in ("get", "list")):
                every = self.fatal and kind in [("put", "manifest"), ("ledger", "")]
                steps = range(1, count + 1) if every else range(min(count, 3), count + 1, 5)
                yield from ((kind, k) for k in steps)


def put(vault, **options):
    vault.put(home(vault).parent / "t.csv", **options)


# name: (what is there before, the command, the states that it may leave, the state after it)
COMMANDS = {
    "put": (None, put, [None, NEW], NEW),
    "replace": (OLD, lambda vault: put(vault, replace=True), [OLD, NEW], NEW),
    "repair": (OLD, Vault.repair, [OLD], OLD),
    "refresh": (OLD, Vault.refresh, [OLD], OLD),
    "rm": (OLD, lambda vault: vault.remove("t"), [OLD, None], None),
    "derive": (
        OLD,
        lambda vault: vault["t"].derive("b", "-a"),
        [OLD, OLD | {"b": [-1, -2, -3]}],
        OLD | {"b": [-1, -2, -3]},
    ),
}


def state(vault):
    return vault.get("t") if vault.names() else None


@pytest.mark.parametrize("fatal", [False, True], ids=["fails", "killed"])
@pytest.mark.parametrize("name", COMMANDS)
def test_every_kth_store_call(quick_vault, name, fatal, tmp_path, monkeypatch):
    monkeypatch.setattr(
        "os.fsync", lambda _: None
    )  # Power is never cut here, and syncing would take most of the time.
    before, command, allowed, after = COMMANDS[name]
    if before:
        table(quick_vault, **before)
    if name == "repair":
        lose(quick_vault, 1, 3)
    (tmp_path / "t.csv").write_text("a\n7\n8\n")
    with monkeypatch.context() as patch:
        rehearsal = Saboteur(patch, fatal)
        command(clone(home(quick_vault), tmp_path / "rehearsal"))
    strikes = list(rehearsal.strikes())
    assert {("put", "manifest"), ("put", "shards") if after else ("delete", "shards")} <= dict(strikes).keys()
    for k in strikes:
        vault, finished = clone(home(quick_vault), tmp_path / "trial"), True
        with monkeypatch.context() as patch:
            saboteur = Saboteur(patch, fatal, *k)
            try:
                command(vault)
            except (XCipherError, Killed):
                finished = False
        assert saboteur.struck, k
        assert state(vault) in ([after] if finished else allowed), k
        # A command that succeeded despite the fault has asked for a repair.
        (Vault.repair if finished else command)(vault)
        if name == "rm" and not finished:
            assert not any(shards(vault, index) for index in range(5)), k
        assert state(vault) == after and vault.check().healthy, k
        segments = vault.engine.version("t").manifest.inventory.segments if after else ()
        repaired = sum(each.repairs is not None for each in segments)  # The column layout lists those again.
        for index in range(5):
            held = [path for path in server(vault, index).rglob("*") if path.is_file()]
            # The label, the roster, the manifest and its receipt; and a segment and a shard for each column.
            assert len(held) == 4 + 2 * len(after or ()) + repaired, (k, held)
        shutil.rmtree(tmp_path / "trial")


def test_a_read_only_server(quick_vault, monkeypatch):
    table(quick_vault, **OLD)
    original = FolderStore._write

    def write(store, *arguments):
        if store.path == server(quick_vault, 2):
            raise OSError(30, "Read-only file system")
        original(store, *arguments)

    monkeypatch.setattr(FolderStore, "_write", write)
    with pytest.raises(StoreError, match=r"server 2 .* read-only"):
        quick_vault.put(np.arange(5), "t", replace=True)
    assert state(quick_vault) == OLD and quick_vault.check().healthy
    assert len(shards(quick_vault, 0)) == 1


def crash_after_one_manifest(vault, monkeypatch):
    original = FolderStore.put

    def put_or_die(store, key, data):
        if key.endswith(".manifest") and store.path != server(vault, 0):
            raise Killed
        original(store, key, data)

    with monkeypatch.context() as patch, pytest.raises(Killed):
        patch.setattr(FolderStore, "put", put_or_die)
        vault.put(np.array([7, 8]), "t", replace=True)


def test_an_interrupted_put_is_not_replaced_by_other_content(quick_vault, monkeypatch):
    crash_after_one_manifest(quick_vault, monkeypatch)
    with pytest.raises(RefusedError, match="exists already"):
        quick_vault.put(np.array([9]), "t")
    quick_vault.repair()
    lose(quick_vault, 0, 1)
    assert quick_vault.get("t").tolist() == [7, 8]


def test_a_manifest_whose_shards_were_cleared_cannot_win_later(quick_vault, monkeypatch, tmp_path):
    quick_vault.put(np.array([1]), "t")
    crash_after_one_manifest(quick_vault, monkeypatch)
    server(quick_vault, 0).rename(tmp_path / "old disk")
    quick_vault.repair()
    assert len(shards(quick_vault, 1)) == 1
    lose(quick_vault, 0)
    (tmp_path / "old disk").rename(server(quick_vault, 0))
    assert quick_vault.get("t").tolist() == [1]


def test_repair_spares_another_machines_put_in_progress(quick_vault):
    quick_vault.put(np.array([1]), "t")
    foreign = shards(quick_vault, 0)[0].with_name("2-0-12345678.0.0.0.00000000")
    foreign.write_bytes(b"in flight")
    quick_vault.repair()
    assert foreign.exists()
