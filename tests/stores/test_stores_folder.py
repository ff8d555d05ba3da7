import errno
import os
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from xcipher.errors import StoreError
from xcipher.stores import FolderStore


@pytest.fixture
def store(tmp_path):
    return FolderStore(tmp_path / "server")


def test_a_removed_folder_is_an_empty_server(store):
    store.put("a/b", b"old")
    shutil.rmtree(store.path)
    assert (store.list(""), store.get("a/b", 9)) == ({}, None)
    store.put("a/b", b"new")
    assert store.get("a/b", 9) == b"new"


def test_a_file_or_a_broken_link_is_an_unreachable_server(store, tmp_path):
    store.path.symlink_to(tmp_path / "disk")
    with pytest.raises(StoreError, match="links to no folder"):
        store.list("")
    store.path.unlink()
    store.path.write_text("not a folder")
    with pytest.raises(StoreError, match="not a folder"):
        store.get("a", 1)


def test_put_syncs_the_file_before_the_rename_and_every_folder_after(store, monkeypatch):
    value, synced, fsync = store.path / "a/b/c", [], os.fsync
    monkeypatch.setattr(
        os, "fsync", lambda fd: (synced.append((os.fstat(fd).st_ino, value.exists())), fsync(fd))
    )
    store.put("a/b/c", b"x")
    folders = [(folder.stat().st_ino, True) for folder in value.parents[:4]]
    assert synced == [(value.stat().st_ino, False), *folders]


def test_a_crash_in_put_keeps_the_old_value_and_leaves_what_can_be_deleted(store):
    store.put("d/a", b"old")
    program = (
        "import os, sys; from xcipher.stores import FolderStore;"
        "os.fsync = lambda fd: os._exit(9); FolderStore(sys.argv[1]).put('d/a', b'newer')"
    )
    assert subprocess.run([sys.executable, "-c", program, store.path]).returncode == 9
    (leftover,) = set(store.list("d/")) - {"d/a"}
    assert leftover.startswith("d/a.")
    store.delete(leftover)
    assert (store.list(""), store.get("d/a", 9)) == ({"d/a": 3}, b"old")


@pytest.mark.parametrize(("code", "cause"), [(errno.ENOSPC, "disk is full"), (errno.EROFS, "read-only")])
def test_a_failing_disk_is_named_and_loses_nothing(store, monkeypatch, code, cause):
    def fail(_):
        raise OSError(code, os.strerror(code))

    store.put("a", b"old")
    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(StoreError, match=cause):
        store.put("a", b"newer")
    assert (store.list(""), store.get("a", 9)) == ({"a": 3}, b"old")


def test_delete_prunes_folders_while_others_put_into_them(store):
    def churn(name):
        for _ in range(60):
            store.put(f"a/b/c/{name}", b"x")
            assert store.list("a/")[f"a/b/c/{name}"] == 1
            store.delete(f"a/b/c/{name}")

    with ThreadPoolExecutor(3) as pool:
        list(pool.map(churn, "xyz"))
    assert list(store.path.iterdir()) == []


def test_foreign_things_are_not_values_and_give_way_to_one(store, tmp_path):
    (tmp_path / "private").write_bytes(b"private")
    (store.path / "empty").mkdir(parents=True)
    os.mkfifo(store.path / "fifo")
    (store.path / "link").symlink_to(tmp_path / "private")
    (store.path / "loop").symlink_to("loop")
    for junk in (".DS_Store", "Read Me", "a\nb"):
        (store.path / junk).write_bytes(b"junk")
    assert store.list("") == {}
    for key in ("empty", "fifo", "link", "loop"):
        assert (store.get(key, 99), store.get(f"{key}/a", 99), store.list(f"{key}/")) == (None, None, {})
        store.put(key, b"ours")
        assert store.get(key, 99) == b"ours"
    assert (tmp_path / "private").read_bytes() == b"private"


def test_a_linked_folder_is_no_way_out(store, tmp_path):
    (tmp_path / "outside/empty").mkdir(parents=True)
    (tmp_path / "outside/a").write_bytes(b"private")
    store.path.mkdir()
    (store.path / "door").symlink_to(tmp_path / "outside")
    assert (store.list(""), store.list("door/"), store.get("door/a", 99)) == ({}, {}, None)
    store.delete("door/a")
    store.delete("door/empty/a")
    with pytest.raises(StoreError, match="where a folder should be"):
        store.put("door/a", b"ours")
    assert (tmp_path / "outside/a").read_bytes() == b"private"
    assert (tmp_path / "outside/empty").is_dir()


def test_a_folder_of_values_is_not_overwritten(store):
    store.put("a/b", b"kept")
    with pytest.raises(StoreError, match="a folder is in its place"):
        store.put("a", b"x")
    assert store.list("") == {"a/b": 4}
