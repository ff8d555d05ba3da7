"""Changes under crashes, rival machines and servers that forget."""

import itertools
import shutil
import subprocess
import sys
import threading
from contextlib import suppress

import pytest

from tests.changes.tables import Twin, make_rows, write_csv
from tests.vaults import clone, home, lose, server
from xcipher import Auditor, RefusedError, UnrecoverableError, Vault
from xcipher.repository import ledger, transaction
from xcipher.stores import FolderStore
from xcipher.vault.tables import changes


class Killed(BaseException):
    """Stands for kill -9: from then on nothing reaches any disk."""


def kill_at(patch, should_die):
    dead, lock = [], threading.Lock()

    def guarding(original):
        def guarded(*arguments):
            with lock:
                dead.extend([True] * should_die(*arguments))
            if dead:
                raise Killed
            return original(*arguments)

        return guarded

    for owner, name in ((FolderStore, "put"), (FolderStore, "delete"), (ledger, "write_file")):
        patch.setattr(owner, name, guarding(getattr(owner, name)))
    return dead


def ids(vault):
    return vault.get("t", columns=["id"])["id"]


@pytest.mark.parametrize("change", ["append", "delete"])
def test_a_change_killed_at_any_write_is_applied_once_by_running_it_again(
    change, new_vault, tmp_path, monkeypatch
):
    twin = Twin(new_vault("cell"), make_rows(1, 3))
    twin.append(make_rows(4, 1))  # So that the change also merges a buffer.
    more = write_csv(tmp_path / "more.csv", make_rows(5, 1))
    command, after = {
        "append": (lambda vault: vault.append("t", more), [1, 2, 3, 4, 5]),
        "delete": (lambda vault: vault.delete("t", 1), [2, 3, 4]),
    }[change]
    outcomes = set()
    for k in itertools.count(1, 1 if change == "append" else 3):
        vault, writes = clone(home(twin.vault), tmp_path / "trial"), itertools.count(1)
        with monkeypatch.context() as patch:
            dead = kill_at(patch, lambda *_, writes=writes, k=k: next(writes) == k)
            with suppress(Killed):
                command(vault)
        if not dead:
            break
        outcomes.add(state := tuple(ids(vault)))
        assert list(state) in ([1, 2, 3, 4], after), k
        if k % 4 == 0:
            vault.repair()
        command(vault)
        assert ids(vault) == after, k
        shutil.rmtree(tmp_path / "trial")
    assert len(outcomes) == 2 and k > 30


@pytest.fixture
def machines(tmp_path):
    """Two owners' folders that share five stores."""
    a = Vault.create(tmp_path / "a", servers=[tmp_path / f"store-{index}" for index in range(5)])
    twin = Twin(Vault(home(a), jobs=1), make_rows(1, 3))
    return twin.vault, clone(home(a), tmp_path / "b")


def append_and_die(vault, path, monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(Killed):
        kill_at(patch, lambda _, key, *__: str(key).endswith(".receipt"))
        vault.append("t", path)


def test_a_retry_is_recognised_after_another_machine_has_written(machines, tmp_path, monkeypatch):
    monkeypatch.setattr("xcipher.repository.locks.EXPIRY_SECONDS", 0.2)
    (a, b), mine = machines, write_csv(tmp_path / "mine.csv", make_rows(4, 1))
    append_and_die(a, mine, monkeypatch)
    b.append("t", write_csv(tmp_path / "theirs.csv", make_rows(5, 1)))
    a.append("t", mine)
    assert ids(b) == [1, 2, 3, 4, 5]
    a.append("t", mine)  # This one is no retry.
    assert ids(b) == [1, 2, 3, 4, 5, 4]


def test_a_retry_that_comes_too_late_to_tell_is_refused_once(machines, tmp_path, monkeypatch):
    monkeypatch.setattr("xcipher.repository.locks.EXPIRY_SECONDS", 0.2)
    for module in (transaction, changes):
        monkeypatch.setattr(module, "ANCESTORS_KEPT", 2)
    (a, b), mine = machines, write_csv(tmp_path / "mine.csv", make_rows(4, 1))
    append_and_die(a, mine, monkeypatch)
    for _ in range(3):
        b.delete("t", 1)
    with pytest.raises(RefusedError, match="too often since to tell"):
        a.append("t", mine)
    assert ids(a) == [4]


def test_two_machines_that_append_at_once_lose_no_acknowledged_row(machines, tmp_path):
    def start(vault, number):
        path = write_csv(tmp_path / f"{number}.csv", make_rows(number, 1))
        return subprocess.Popen(
            [sys.executable, "-m", "xcipher", "--vault", home(vault), "append", "t", path]
        )

    processes = {number: start(machines[number % 2], number) for number in range(10, 14)}
    acknowledged = {number for number, process in processes.items() if process.wait() == 0}
    assert {process.returncode for process in processes.values()} <= {0, 1}
    held = ids(machines[0])
    assert len(acknowledged) >= 2 and acknowledged <= set(held) and len(held) == len(set(held))


@pytest.mark.parametrize("forgetful", [2, 5])
def test_servers_that_drop_the_newest_change_are_caught(twin, tmp_path, forgetful):
    vault = twin.vault
    twin.append(make_rows(21, 2))
    shutil.copytree(home(vault) / "servers", tmp_path / "old")
    twin.update(1, x=5)
    vault.auditor(tmp_path / "third party")
    lose(vault, *range(forgetful))
    for index in range(forgetful):
        (tmp_path / "old" / str(index)).rename(server(vault, index))
    for report in (vault.check(), vault.audit(), Auditor(tmp_path / "third party").audit()):
        assert not report.healthy and report.recoverable == (forgetful == 2)
    if forgetful == 2:
        twin.check_rows()
    else:
        with pytest.raises(UnrecoverableError, match="rolled back"):
            vault["t"].sum("x")
