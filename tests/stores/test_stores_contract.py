"""One contract for every kind of store, each on a real server."""

import random
import secrets
from concurrent.futures import ThreadPoolExecutor

import fsspec
import pytest
from fsspec.implementations.local import LocalFileSystem

from tests.stores.servers import rclone_s3
from xcipher.demo.cluster import ServerProcess
from xcipher.errors import StoreError
from xcipher.stores import new_store, parse_address


class OtherDisk(LocalFileSystem):
    """fsspec's own local file system, under a name that no FolderStore stands in for."""

    @classmethod
    def _strip_protocol(cls, path):
        return super()._strip_protocol(path.removeprefix("otherdisk://"))


fsspec.register_implementation("otherdisk", OtherDisk, clobber=True)


@pytest.fixture(scope="module")
def s3(tmp_path_factory):
    with rclone_s3(tmp_path_factory.mktemp("s3")) as server:
        server.url("bucket")
        yield server


@pytest.fixture(scope="module")
def falcon(tmp_path_factory):
    with ServerProcess(tmp_path_factory.mktemp("falcon"), loss=0.1, corruption=0.05, seed=1) as server:
        yield server


@pytest.fixture(params=["folder", "file", "memory", "fsspec-on-disk", "s3", "falcon"])
def place(request, tmp_path):
    """The address of an empty store, and the folder behind it if there is one."""
    name = secrets.token_hex(6)
    if request.param == "s3":
        server = request.getfixturevalue("s3")
        return parse_address(server.url("bucket", name)), None
    if request.param == "falcon":
        server = request.getfixturevalue("falcon")
        if server.folder.exists():
            server.folder.rename(tmp_path / "earlier")
        return parse_address(server.url), server.folder
    if request.param == "memory":
        return parse_address(f"memory://{name}/shards"), None
    scheme = {"folder": "", "file": "file://", "fsspec-on-disk": "otherdisk://"}[request.param]
    return parse_address(f"{scheme}{tmp_path}"), tmp_path


@pytest.fixture
def store(place):
    return new_store(place[0])


def test_a_new_store_is_empty(store):
    assert store.list("") == store.list("a/") == {}
    assert store.get("a/b", 10) is None
    store.delete("a/b")


def test_values_come_back_exactly(store):
    values = {f"d/{size}": random.Random(size).randbytes(size) for size in (0, 1, 1127, 1129, 2_500_000)}
    for (key, value), kind in zip(values.items(), (memoryview, bytearray, bytes) * 2, strict=False):
        store.put(key, kind(value))
    assert {key: store.get(key, len(value)) for key, value in values.items()} == values
    assert store.list("") == {key: len(value) for key, value in values.items()}


def test_a_long_value_is_cut_to_one_byte_past_the_limit(store):
    store.put("a", b"0123456789")
    cuts = [store.get("a", limit) for limit in (0, 3, 9, 10, 1 << 60)]
    assert cuts == [b"0", b"0123", b"0123456789", b"0123456789", b"0123456789"]


def test_a_range_starts_where_it_is_asked_to(store):
    value = random.Random(1).randbytes(5000)
    store.put("a", value)
    store.put("empty", b"")
    for start, limit in [
        (1, 0),
        (1200, 2000),
        (4990, 9),
        (4990, 10),
        (4999, 1 << 70),
        (5000, 5),
        (1 << 50, 5),
    ]:
        assert store.get("a", limit, start) == value[start : start + limit + 1]
    assert (store.get("empty", 5, 1), store.get("absent", 5, 1)) == (b"", None)
    with pytest.raises(StoreError, match="from byte -1"):
        store.get("a", 5, -1)


def test_put_replaces_and_delete_removes_only_its_key(store):
    for key, value in [("d/a", b"a long old value"), ("d/a", b"new"), ("d/ab", b"other")]:
        store.put(key, value)
    assert store.get("d/a", 99) == b"new"
    assert store.get("d", 99) is None
    for key in ("d/a", "d/a", "d"):
        store.delete(key)
    assert store.get("d/a", 99) is None
    assert store.list("") == {"d/ab": 5}


def test_a_prefix_is_a_folder(store):
    for key in ("a/x", "a/b/c/y", "ab/x", "a.b"):
        store.put(key, b"12")
    assert store.list("a/") == {"a/x": 2, "a/b/c/y": 2}
    assert store.list("a/b/") == {"a/b/c/y": 2}
    assert store.list("a.b/") == store.list("b/") == {}


def test_another_client_is_never_hidden_by_a_cache(place):
    ours, theirs = new_store(place[0]), new_store(place[0])
    assert (ours.list(""), ours.get("d/a", 9)) == ({}, None)
    for value in (b"1", b"222"):
        theirs.put("d/a", value)
        assert (ours.list("d/"), ours.get("d/a", 9)) == ({"d/a": len(value)}, value)
    theirs.delete("d/a")
    assert (ours.list(""), ours.get("d/a", 9)) == ({}, None)


def test_a_listing_goes_past_a_thousand_keys(place, store):
    folder, keys = place[1], [f"many/{number}" for number in range(1100)]
    store.put("many/0", b"x")
    for key in keys[1:]:
        if folder:
            (folder / key).write_bytes(b"x")
        else:
            store.put(key, b"x")
    assert store.list("many/") == dict.fromkeys(keys, 1)


def test_the_longest_key_and_its_leftover(store):
    key = "a" * 99 + "/" + "b" * 100
    leftover = key + ".0123abcd.part"
    store.put(key, b"whole")
    store.put(leftover, b"half")
    assert store.list("") == {key: 5, leftover: 4}
    store.delete(leftover)
    assert store.list("") == {key: 5}


def test_bad_keys_are_refused(store):
    for key in ("", "../a", "a/../../b", "/etc/a", "a//b", "a/", ".a", "A", "a\\b", "a\n", "é", "a" * 201):
        for call, *rest in ((store.put, b"x"), (store.get, 1), (store.delete,)):
            with pytest.raises(StoreError, match="not a key"):
                call(key, *rest)
    for prefix in ("a", "/", "../"):
        with pytest.raises(StoreError, match="not a prefix"):
            store.list(prefix)
    assert store.list("") == {}


def test_threads_share_a_store(store):
    def work(number):
        key, value = f"d/e/{number}", bytes([number]) * 30_000
        store.put(key, value)
        found = store.get(key, len(value))
        if number % 2:
            store.delete(key)
        return found == value

    with ThreadPoolExecutor(6) as pool:
        assert all(pool.map(work, range(24)))
    assert store.list("") == {f"d/e/{number}": 30_000 for number in range(0, 24, 2)}


def test_a_value_is_never_seen_half_written(store):
    values = [b"a" * 300_000, b"b" * 300_000]
    store.put("a", values[0])
    with ThreadPoolExecutor(1) as pool:
        writing = pool.submit(lambda: [store.put("a", values[turn % 2]) for turn in range(1, 9)])
        while not writing.done():
            assert store.get("a", 10**6) in values
        writing.result()
    assert store.get("a", 10**6) == values[0]


@pytest.mark.parametrize("kind", ["folder", "fsspec", "s3-bucket", "s3-server", "falcon"])
def test_an_unreachable_store_never_looks_empty(kind, s3, tmp_path):
    if kind == "falcon":
        with ServerProcess(tmp_path) as server:
            url = server.url
    elif kind == "s3-server":
        with rclone_s3(tmp_path) as server:
            url = server.url("bucket")
    else:
        url = {
            "folder": f"{tmp_path}/unmounted/shards",
            "fsspec": f"otherdisk://{tmp_path}/unmounted/shards",
            "s3-bucket": s3.url("bucket").replace("bucket", "absent"),
        }[kind]

    def fails(call):
        with pytest.raises(StoreError):  # A store of its own, so that none fails only by another's verdict.
            getattr(new_store(parse_address(url)), call[0])(*call[1:])

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(fails, [("list", ""), ("get", "a", 1), ("put", "a", b""), ("delete", "a")]))
    assert not (tmp_path / "unmounted").exists()
