"""Real processes at once, on every kind of store."""

import multiprocessing
import os
import subprocess
import sys
from contextlib import ExitStack, suppress

import pytest

from benchmarks.machines import another_evaluator, another_owner, small_vault
from tests.stores.servers import rclone_s3
from tests.vaults import table
from xcipher import RefusedError, StoreError
from xcipher.demo.cluster import ServerProcess
from xcipher.repository import servers
from xcipher.stores import open_store

WRITER = """
import sys
from pathlib import Path
from xcipher import RefusedError, Vault

home = Path(sys.argv[1])
vault = Vault(home, jobs=1)
vault.get("t")
print("ready", flush=True)
for line in sys.stdin:
    (home / "t.csv").write_text("a\\n" + line)
    try:
        vault.put(home / "t.csv", replace=True)
        print("stored", flush=True)
    except RefusedError:
        print("refused", flush=True)
"""


@pytest.fixture(scope="module")
def s3(tmp_path_factory):
    with rclone_s3(tmp_path_factory.mktemp("s3")) as server:
        yield server


@pytest.fixture(params=["folders", "chunk servers", "S3"])
def stores(request, tmp_path):
    with ExitStack() as stack:
        if request.param == "folders":
            yield [str(tmp_path / str(index)) for index in range(5)]
        elif request.param == "S3":
            yield [request.getfixturevalue("s3").url(f"race-{index}") for index in range(5)]
        else:
            yield [stack.enter_context(ServerProcess(tmp_path / str(index))).url for index in range(5)]


def test_two_owners_and_an_evaluator_write_at_once(stores, tmp_path):
    owner = small_vault(tmp_path / "a", "cell", stores)
    table(owner, a=[0])
    evaluator = another_evaluator(tmp_path / "a", tmp_path / "e")
    with ExitStack() as stack:
        writers = []
        for name in "bc":
            another_owner(tmp_path / "a", tmp_path / name)
            command = [sys.executable, "-c", WRITER, tmp_path / name]
            writers.append(
                stack.enter_context(
                    subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)
                )
            )
        assert [writer.stdout.readline() for writer in writers] == ["ready\n"] * 2
        for turn in (1, 2):
            values = [10 * turn, 10 * turn + 1]
            for writer, value in zip(writers, values, strict=True):
                print(value, file=writer.stdin, flush=True)
            with suppress(RefusedError):
                evaluator["t"].derive(f"minus{turn}", "-a")
            outcomes = [writer.stdout.readline() for writer in writers]
            assert set(outcomes) <= {"stored\n", "refused\n"}
            found = owner.get("t")
            (value,) = found.pop("a")
            assert value in values or "stored\n" not in outcomes
            assert all(column == [-value] for column in found.values())
    assert evaluator.repair().healthy and owner.get("t")["a"] == [value] != [0]


@pytest.mark.skipif(not hasattr(os, "fork"), reason="there is no fork")
def test_a_child_that_is_forked_after_s3_was_used(s3, tmp_path):
    vault = small_vault(tmp_path / "a", "cell", [s3.url(f"fork-{index}") for index in range(5)])
    vault.put(b"parent", "x")
    child = multiprocessing.get_context("fork").Process(target=lambda: vault.put(vault.get("x") + b"!", "y"))
    child.start()
    child.join()
    assert child.exitcode == 0 and vault.get("y") == b"parent!"


def test_a_move_to_the_owners_own_credentials_waits_for_its_consent(cell, s3, monkeypatch, caplog):
    cell.a.put(b"data", "x")
    s3.url("moved")
    monkeypatch.setenv("TEST_SECRET", s3.secret_key)
    cell.e.repair(
        {1: f"s3://moved/?endpoint={s3.endpoint}&access_key={s3.access_key}&secret_key_env=TEST_SECRET"}
    )
    opened = []
    with monkeypatch.context() as patch:
        patch.setattr(servers, "open_store", lambda address: opened.append(address) or open_store(address))
        assert cell.a.get("x") == b"data" and "this machine's credentials" in caplog.text
        for command in (lambda: cell.a.put(b"more", "y"), cell.a.repair):
            with pytest.raises(StoreError, match="--accept-servers"):
                command()
        with pytest.raises(RefusedError, match="server 1 comes first"):
            cell.a.repair({2: cell.home / "spare"})
    assert set(opened) == set(map(str, cell.stores))
    assert cell.a.repair(accept_servers=True).healthy
    cell.a.put(b"more", "y")
    cell.wipe(0, 1, 2)
    assert cell.a.get("y") == b"more"
