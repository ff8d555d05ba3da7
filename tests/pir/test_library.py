"""Publishing, fetching and repair over real sockets, against the files themselves."""

import os
import re
import shutil
import stat
from collections import Counter
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from xcipher import InputError, IntegrityError, Library, StoreError, UnrecoverableError, WrongKeyError, stores
from xcipher.protocols.pir import fetching, publishing
from xcipher.protocols.pir.catalog import Catalog, Publisher, key_file_beside
from xcipher.server import retrieval, services

MIXED = {"empty": 0, "tiny": 1, "sub/dir/é x.txt": 4096, "just over": 4097, "other": 8192, "large": 300_001}
SMALL = {f"{n:02}": 100 + n for n in range(9)}


@pytest.fixture
def small_tiles(monkeypatch):
    """So that small libraries have many slices, bands and requests."""
    monkeypatch.setattr(publishing, "_BATCH_SIZE", 1 << 16)
    monkeypatch.setattr(fetching, "_REPLY_SIZE", 1 << 17)


def flip(at):
    def lie(reply):
        changed = bytearray(reply)
        changed[at] ^= 1
        return bytes(changed)

    return lie


def everything(library):
    return {file.name: library.fetch(file.name) for file in library.ls()}


@pytest.mark.parametrize(("count", "groups", "spare"), [(2, 2, 0), (6, 2, 1), (6, 3, 0)])
def test_empty_tiny_and_large_files_come_back(publish, small_tiles, count, groups, spare):
    library, contents = publish(MIXED, count, groups=groups, spare=spare)
    assert everything(Library(library.path)) == contents


def test_several_generations_and_bands(publish, small_tiles):
    library, contents = publish({f"{n:03}": n for n in range(131)}, 4)
    for name in ("000", "043", "044", "087", "088", "130"):
        assert library.fetch(name) == contents[name]


def test_classes_and_what_the_servers_store(publish, servers, caplog):
    library, contents = publish(MIXED)
    padding = {file.name: (file.padded_size, file.hidden_among) for file in library.ls()}
    assert padding["empty"] == padding["sub/dir/é x.txt"] == (4096, 3)
    assert padding["just over"] == padding["other"] == (8192, 2) and padding["large"] == (300_032, 1)
    assert "alone in a size class" in caplog.text and "'large'" in caplog.text
    stored = b"".join(servers.contents(0).values())
    assert contents["large"][:16] not in stored and b"large" not in stored and bytes(80) not in stored


def test_with_one_class_every_fetch_has_the_same_requests_but_for_the_selection(
    publish, servers, small_tiles
):
    library, contents = publish(MIXED, one_class=True)
    seen = set()
    for name, content in contents.items():
        servers.requests[0].clear()
        assert library.fetch(name) == content
        requests = map(retrieval.Request.unpack, servers.requests[0])
        seen.add(tuple((request.tiling, request.slices) for request in requests))
    assert len(seen) == 1 and len(seen.pop()) > 1


def test_each_groups_view_on_the_wire_is_uniform_whatever_the_file(publish, servers):
    library, _ = publish({"a": 1, "b": 1}, 4)
    for name in "ab":
        for requests in servers.requests:
            requests.clear()
        for _ in range(60):
            library.fetch(name)
        for group in ((0, 1), (2, 3)):
            views = Counter(zip(*(servers.requests[n] for n in group if servers.requests[n]), strict=True))
            # Four shares, each expected 15 times. An honest run fails this once in a million.
            assert len(views) == 4 and sum((seen - 15) ** 2 / 15 for seen in views.values()) < 36


def test_a_group_is_no_copy_of_the_library(publish, servers):
    publish({str(n): 4096 for n in range(64)}, 6, spare=1)
    assert all(len(b"".join(servers.contents(n).values())) < 0.56 * 64 * 4096 for n in range(6))


def test_a_fetch_survives_the_spare_losses_and_no_more(publish, servers, caplog):
    library, contents = publish(SMALL, 6, spare=1)
    servers.stop(0)
    servers.tiles(4)[0].unlink()
    assert library.fetch("03") == contents["03"] and "Did without server 0" in caplog.text
    servers.tiles(5)[0].write_bytes(b"cut short")
    with pytest.raises(UnrecoverableError, match=r"(?s)group 1.*Server 4.*missing or damaged"):
        library.fetch("03")


@pytest.mark.parametrize("lie", [flip(0), flip(-1), lambda reply: bytes(len(reply) - 1) + b"\1"])
def test_a_wrong_reply_is_an_error_even_in_the_padding_and_leaves_no_file(publish, servers, tmp_path, lie):
    library, _ = publish({"short": 10, "long": 4000})
    (tmp_path / "out").mkdir()
    (tmp_path / "out" / "kept").write_bytes(b"old")
    servers.lies[1] = lie
    with pytest.raises(IntegrityError, match="at least one is wrong"):
        library.fetch_to("short", tmp_path / "out" / "kept", force=True)
    assert [path.read_bytes() for path in (tmp_path / "out").iterdir()] == [b"old"]


@pytest.mark.parametrize("lie", [lambda reply: reply[:-8], lambda reply: reply + bytes(8)])
def test_a_reply_of_the_wrong_length_is_a_failed_server(publish, servers, lie):
    library, _ = publish(SMALL)
    servers.lies[0] = lie
    with pytest.raises(UnrecoverableError, match="Server 0"):
        library.fetch("00")


@pytest.mark.parametrize("liars", [(0,), (4,), (1, 3)])
def test_spares_get_round_liars_and_the_retries_repeat_each_groups_share(publish, servers, caplog, liars):
    library, contents = publish({f"{n:02}": 64 for n in range(64)}, 6, spare=1)
    servers.lies = {liar: flip(liar) for liar in liars}
    assert library.fetch("17") == contents["17"] and "wrong reply" in caplog.text
    masks = [holding.masks for holding in Catalog.load(library.path)[0].classes[0].holdings]

    def combination(server, message):
        return int(np.bitwise_xor.reduce(masks[server][retrieval.Request.unpack(message).selection == 1]))

    # Two servers of a group are asked in each attempt. Every request must be half of one and the same share.
    asked = [(n, combination(n, message)) for n in range(6) for message in servers.requests[n]]
    assert len(asked) > 4
    shares = []
    for group in (0, 1):
        own = [(n, part) for n, part in asked if n // 3 == group]
        candidates = [{part ^ other for m, other in own if m != n} for n, part in own]
        shares.append(set.intersection(*candidates))
    assert any(first ^ second == 1 << 17 for first in shares[0] for second in shares[1])


def test_the_catalog_gives_no_write_access(publish, servers):
    library, _ = publish(SMALL)
    key = str(servers.tiles(0)[0].relative_to(servers.folder(0)))
    reader, before = stores.open_store(Catalog.load(library.path)[0].servers[0]), servers.contents(0)
    for write in (lambda: reader.put(key, b"x"), lambda: reader.delete(key)):
        with pytest.raises(StoreError, match="read-only"):
            write()
    assert servers.contents(0) == before and b"0.key" not in library.path.read_bytes()
    assert stat.S_IMODE(key_file_beside(library.path).stat().st_mode) == 0o600
    key_file_beside(library.path).unlink()
    with pytest.raises(InputError, match="key file"):
        library.repair()


def test_repair_restores_damage_bit_for_bit_even_a_whole_group(publish, servers, small_tiles):
    library, contents = publish(MIXED, 6, spare=1)
    before = [servers.contents(n) for n in range(6)]
    assert library.repair().rebuilt_tiles == 0
    for number in (0, 1, 2):
        shutil.rmtree(servers.folder(number) / "pir")
    servers.tiles(3)[0].write_bytes(flip(-1)(servers.tiles(3)[0].read_bytes()))
    report = library.repair()
    assert report.healthy and report.rebuilt_tiles == 3 * len(before[0]) + 1
    assert [servers.contents(n) for n in range(6)] == before and everything(library) == contents


def test_a_replacement_is_refilled_and_enters_a_catalog_of_the_same_publisher(publish, servers):
    library, contents = publish(SMALL, 4)
    lost, fingerprint = servers.contents(1), library.publisher
    servers.stop(1)
    assert list(library.repair().failed_servers) == [1]
    assert library.repair({1: servers.start(1)[0]}).healthy and servers.contents(4) == lost
    assert everything(Library(library.path, publisher=fingerprint)) == contents
    assert library.repair().healthy


def test_a_server_that_is_replaced_while_alive_is_a_source(publish, servers):
    library, contents = publish(SMALL)
    shutil.rmtree(servers.folder(1) / "pir")
    assert library.repair({0: servers.start(1)[0]}).healthy and library.fetch("08") == contents["08"]


def test_an_impossible_repair_changes_neither_file(publish, servers):
    library, _ = publish(SMALL)
    files = library.path, key_file_beside(library.path)
    before = [path.read_bytes() for path in files]
    for number in (0, 1):
        servers.tiles(number)[0].unlink()
    report = library.repair({0: servers.start(1)[0]})
    assert report.unrecoverable_tiles == 2 and [path.read_bytes() for path in files] == before


def test_a_repair_cut_short_between_its_two_writes_is_completed(publish, servers):
    library, contents = publish(SMALL)
    old = library.path.read_bytes()
    library.repair({0: servers.start(1)[0]})
    library.path.write_bytes(old)
    servers.stop(0)
    library = Library(library.path)
    assert library.repair().healthy and library.fetch("00") == contents["00"]


def test_bad_replacements_and_another_librarys_key_are_refused(publish, servers, tmp_path):
    library, _ = publish(SMALL)
    alias = servers.urls[1].replace("127.0.0.1", "localhost")
    shutil.rmtree(servers.folder(1) / "pir")
    for moves, cause in (
        ({2: servers.urls[0]}, "no server 2"),
        ({0: servers.urls[1]}, "another server of this library"),
        ({0: alias}, "is server 1 of this library"),
        ({0: str(tmp_path / "folder")}, "only stores bytes"),
    ):
        with pytest.raises(InputError, match=cause):
            library.repair(moves)
    Publisher("11" * 32, servers.urls).save(tmp_path / "other")
    with pytest.raises(WrongKeyError, match="another library"):
        library.repair(key=tmp_path / "other")


def test_bad_publishing_is_refused_with_its_cause_and_leaves_nothing(servers, make_folder, tmp_path):
    folder, _ = make_folder(SMALL)
    urls, catalog = servers.start(2), tmp_path / "catalog"
    (tmp_path / "none").mkdir()
    (tmp_path / "taken").write_bytes(b"mine")
    for given, cause in (
        ({"stores": [urls[0], str(tmp_path / "disk")]}, "only stores bytes"),
        ({"stores": [urls[0], "memory://x"]}, "only stores bytes"),
        ({"stores": [urls[0], urls[0]]}, "is server 0 of this library"),
        ({"stores": urls[:1]}, "cannot form 2 equal groups"),
        ({"stores": urls[0]}, "single string"),
        ({"groups": 1}, "--groups must be"),
        ({"spare": 1}, "--spare must be from 0 to 0"),
        ({"folder": tmp_path / "none"}, "holds no file"),
        ({"folder": tmp_path / "absent"}, "cannot read the folder"),
        ({"folder": tmp_path}, "is a server's key"),
        ({"catalog": tmp_path / "taken"}, "exists"),
        ({"catalog": tmp_path / "absent" / "catalog"}, "folder is missing"),
    ):
        with pytest.raises(InputError, match=cause):
            Library.publish(**{"folder": folder, "catalog": catalog, "stores": urls} | given)
    assert not list(tmp_path.glob("catalog*")) and not list(tmp_path.glob("server-*/*"))


def test_a_folder_past_a_limit_or_with_a_name_that_is_not_text_is_refused(
    servers, make_folder, tmp_path, monkeypatch
):
    folder, _ = make_folder(SMALL)
    urls = servers.start(2)
    for limit, cause in (("MAX_FILES", "at most 8 files"), ("MAX_FILE_SIZE", "over the limit")):
        with monkeypatch.context() as patch, pytest.raises(InputError, match=cause):
            patch.setattr(f"xcipher.protocols.pir.folder.{limit}", 8)
            Library.publish(folder, tmp_path / "catalog", urls)
    (folder / os.fsdecode(b"\xff")).touch()
    with pytest.raises(InputError, match="not UTF-8"):
        Library.publish(folder, tmp_path / "catalog", urls)


def test_a_server_without_the_service_is_refused(publish, monkeypatch):
    monkeypatch.delitem(services.SERVICES, "pir")
    with pytest.raises(StoreError, match="does not offer private retrieval"):
        publish(SMALL)


def test_a_file_that_changes_midway_fails_the_publishing_which_takes_its_tiles_back(
    publish, tmp_path, monkeypatch
):
    def then_append(tile):
        with open(tmp_path / "files" / "large", "ab") as file:
            file.write(b"more")
        return ""

    monkeypatch.setattr(publishing, "digest_of", then_append)
    with pytest.raises(InputError, match="changed while"):
        publish(MIXED)
    assert not list(tmp_path.glob("catalog*")) and not list(tmp_path.glob("server-*/*"))


def test_links_are_left_out_and_a_shared_key_is_warned_of(servers, make_folder, tmp_path, caplog):
    folder, _ = make_folder({"real": 1})
    urls = servers.start(1) + servers.start(1, key_file=tmp_path / "0.key")
    (folder / "link").symlink_to(tmp_path / "0.key")
    (folder / "loop").symlink_to(folder)
    os.mkfifo(folder / "fifo")
    assert [file.name for file in Library.publish(folder, tmp_path / "catalog", urls).ls()] == ["real"]
    assert "Left out 3" in caplog.text and "share a key" in caplog.text


def test_fetching_into_a_folder_stays_inside_it_and_overwrites_nothing_unasked(publish, tmp_path):
    library, contents = publish({"sub/é": 5, "link/x": 5})
    out, outside = tmp_path / "out", tmp_path / "outside"
    out.mkdir()
    outside.mkdir()
    (out / "link").symlink_to(outside)
    assert library.fetch_to("sub/e\u0301", out).read_bytes() == contents["sub/é"]
    for name, output, force, cause in (
        ("link/x", out, False, "would lead out"),
        ("sub/é", out, False, "--force"),
        ("sub/é", library.path, True, "catalog or key file"),
        ("sub/é", os.devnull, True, "not a regular file"),
        ("sub/é", out / "absent" / "x", False, "folder is missing"),
        ("absent", out, False, "no file 'absent'"),
    ):
        with pytest.raises(InputError, match=cause):
            library.fetch_to(name, output, force=force)
    assert not list(outside.iterdir())


def test_a_publisher_who_signs_a_wrong_hash_gets_no_file_through(publish):
    library, _ = publish(SMALL)
    catalog, fingerprint = Catalog.load(library.path)
    files = catalog.classes[0].files
    files[0] = replace(files[0], digest=files[1].digest)
    library.path.write_bytes(Publisher.load(key_file_beside(library.path), fingerprint).sign(catalog))
    with pytest.raises(IntegrityError):
        Library(library.path).fetch("00")


def test_the_manuals_example(servers, make_folder, tmp_path, monkeypatch):
    (example,) = re.findall(
        r"```python\n(.*?)```", (Path(__file__).parents[2] / "docs/pir.md").read_text("utf-8"), re.S
    )
    make_folder({"moby.txt": 50, "emma.txt": 60})[0].rename(tmp_path / "books")
    monkeypatch.chdir(tmp_path)
    *urls, new_url = servers.start(7)
    exec(example, {"urls": urls, "new_url": new_url})
    assert Path("moby.txt").read_bytes() == Path("books/moby.txt").read_bytes() and servers.tiles(6)
