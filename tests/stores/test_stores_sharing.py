"""Stores that are shared: within a process, with a forked child, and with other writers."""

import os
import subprocess
import sys
from contextlib import contextmanager

import pytest

from tests.stores.servers import rclone_s3
from xcipher.demo.cluster import ServerProcess
from xcipher.stores import FolderStore, new_store, open_store, read_only_address, uses_own_credentials

FORKING = """
import faulthandler, gc, os, signal, sys
from xcipher.stores import open_store

held = [open_store(url) for url in sys.argv[1:]]
for store in held:
    store.put("parent", b"1")
if os.fork() == 0:
    faulthandler.register(signal.SIGALRM)  # A child that hangs shows where.
    signal.alarm(55)
    for url, store in zip(sys.argv[1:], held):
        assert open_store(url) is not store
        open_store(url).put("child", store.get("parent", 9) + b"2")
    gc.collect()
    sys.exit()
print(os.wait()[1], [store.get("child", 9) for store in held])
"""


def test_a_process_has_one_store_for_each_remote_address():
    assert open_store("memory://a") is open_store("memory://a") is not new_store("memory://a")


def test_a_forked_child_uses_old_and_new_stores_and_spoils_none(tmp_path):
    with rclone_s3(tmp_path) as s3, ServerProcess(tmp_path) as falcon:
        command = [sys.executable, "-W", "ignore", "-c", FORKING, s3.url("bucket"), falcon.url]
        try:
            finished = subprocess.run(command, capture_output=True, text=True, timeout=120)
        except subprocess.TimeoutExpired as hang:
            pytest.fail((hang.stderr or b"it hung, and said nothing").decode())
    assert (finished.stdout, finished.stderr) == ("0 [b'12', b'12']\n", "")


@pytest.mark.parametrize(("changes", "expected"), [(3, {"d/3": 1, "d/still": 0}), (10**6, {"d/still": 0})])
def test_a_folder_that_changes_under_a_listing_is_listed_again(tmp_path, monkeypatch, changes, expected):
    store, scandir, turns = FolderStore(tmp_path), os.scandir, iter(range(changes))
    store.put("d/0", b"x")
    store.put("d/still", b"")

    @contextmanager
    def overtaken(path):
        entries = list(scandir(path))
        if (turn := next(turns, None)) is not None:
            store.put(f"d/{turn + 1}", b"x")
            store.delete(f"d/{turn}")
        yield entries

    monkeypatch.setattr(os, "scandir", overtaken)
    assert store.list("d/") == expected


@pytest.mark.parametrize(
    ("address", "own"),
    [
        ("/srv/shards?password_env=A", False),
        ("file:///srv/shards", False),
        ("memory://a", False),
        ("falcon://host:1?key=/a.key", False),
        ("s3://bucket?access_key=a&secret_key=b", False),
        ("s3://bucket?access_key=a&secret_key=b&session_token_env=C", True),
        ("s3://bucket?access_key_env=A&secret_key_env=B", True),
        ("S3A://bucket?profile=a", True),
        ("s3://bucket?endpoint=http://host", True),
        ("memory://a?password_env=A", True),
        ("memory://a?broken", True),
        ("sftp://me:secret@host/a", True),
        ("simplecache::memory://a", True),
    ],
)
def test_which_addresses_draw_on_this_machines_credentials(address, own):
    assert uses_own_credentials(address) is own


def test_a_folder_is_its_own_read_only_address_and_s3_has_none(tmp_path):
    assert read_only_address(str(tmp_path)) == str(tmp_path)
    assert read_only_address("s3://bucket?access_key=a&secret_key=b") is None
    assert read_only_address("memory://a") is None
