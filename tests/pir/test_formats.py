"""The frozen library stays readable, by the code and by docs/formats/pir.md. Bad catalogs and requests are refused."""

import json
import shutil
import struct
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from blake3 import blake3
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
from hypothesis import given
from hypothesis import strategies as st

from xcipher import InputError, IntegrityError, Library, StoreError, WrongKeyError, XCipherError
from xcipher.protocols.pir.catalog import Catalog, Publisher
from xcipher.server import retrieval
from xcipher.stores import FolderStore, read_only_address

SAMPLES = Path(__file__).parents[1] / "samples" / "pir"
FINGERPRINT = "e524feb6995e4569ffc29b700e349b01"
FILES = {"empty": b"", "sub/zoë.txt": b"hello\n", "count": bytes(range(200)), "long": bytes(range(256)) * 17}
CATALOG = Catalog.load(SAMPLES / "catalog")[0]
PUBLISHER = Publisher.load(SAMPLES / "catalog.publisher", FINGERPRINT)
REQUEST = (SAMPLES / "request.bin").read_bytes()


def answer(request, folder=SAMPLES / "server-0"):
    return retrieval.answer(FolderStore(folder), request, lambda *_: None)


def test_the_frozen_library_is_fetched_and_found_healthy(servers, tmp_path):
    urls, path = servers.start(4), tmp_path / "catalog"
    for number in range(4):
        shutil.copytree(SAMPLES / f"server-{number}", servers.folder(number), dirs_exist_ok=True)
    path.write_bytes(PUBLISHER.sign(replace(CATALOG, servers=list(map(read_only_address, urls)))))
    replace(PUBLISHER, servers=urls).save(tmp_path / "catalog.publisher")
    library = Library(path, publisher=FINGERPRINT)
    assert {file.name: library.fetch(file.name) for file in library.ls()} == FILES
    report = library.repair()
    assert report.healthy and report.rebuilt_tiles == 0


def test_the_catalog_the_request_and_the_reply_are_written_as_they_were():
    assert PUBLISHER.sign(CATALOG) == (SAMPLES / "catalog").read_bytes()
    assert retrieval.Request.unpack(REQUEST).pack() == REQUEST
    assert answer(REQUEST) == (SAMPLES / "reply.bin").read_bytes()


def test_the_documented_format_gives_every_stored_byte():
    data = (SAMPLES / "catalog").read_bytes()
    assert data[:6] == b"XPRC\1\0" and blake3(data[6:38]).hexdigest(16) == FINGERPRINT
    Ed25519PublicKey.from_public_bytes(data[6:38]).verify(data[-64:], data[:-64])
    catalog = json.loads(data[38:-64])
    for number, size_class in enumerate(catalog["classes"]):
        size, width, blocks = size_class["block_size"], size_class["slice_size"], []
        for position, file in enumerate(size_class["files"]):
            counter = modes.CTR(struct.pack(">IIQ", number, position, 0))
            cipher = Cipher(algorithms.AES(bytes.fromhex(catalog["key"])), counter).encryptor()
            blocks.append(np.frombuffer(cipher.update(FILES[file["name"]].ljust(size, b"\0")), np.uint8))
            assert blake3(blocks[-1].tobytes()).hexdigest() == file["digest"]
        for server, holding in enumerate(size_class["holdings"]):
            masks = np.frombuffer(bytes.fromhex(holding["code"]), "<u8").tolist()
            rows = np.array(
                [np.bitwise_xor.reduce([b for i, b in enumerate(blocks) if m >> i & 1]) for m in masks]
            )
            folder = SAMPLES / f"server-{server}" / "pir" / catalog["library"]
            assert (folder / "server").read_bytes() == b"XPRM\1\0" + bytes([server])
            for slice_, digest in enumerate(holding["digests"]):
                tile = b"XPRT\1\0".ljust(64, b"\0") + rows[:, slice_ * width : (slice_ + 1) * width].tobytes()
                assert (folder / f"{number}/0-{slice_}").read_bytes() == tile and blake3(
                    tile
                ).hexdigest() == digest


def test_any_changed_or_missing_byte_of_a_catalog_is_noticed(tmp_path):
    good, path = (SAMPLES / "catalog").read_bytes(), tmp_path / "catalog"
    places = [*range(40), *range(40, len(good), 37), len(good) - 1]
    flipped = [good[:at] + bytes([good[at] ^ 1]) + good[at + 1 :] for at in places]
    for bad in (*flipped, *(good[:at] for at in places), good + b"\0"):
        path.write_bytes(bad)
        with pytest.raises(IntegrityError if bad.startswith(b"XPRC") else InputError):
            Library(path)


def test_a_catalog_that_a_stranger_signed_again_has_another_fingerprint(tmp_path):
    (tmp_path / "catalog").write_bytes(Publisher("22" * 32, []).sign(CATALOG))
    with pytest.raises(WrongKeyError, match="was signed by"):
        Library(tmp_path / "catalog", publisher=FINGERPRINT)


def with_class(**changes):
    return {"classes": [replace(CATALOG.classes[0], **changes)]}


def with_name(name):
    first, *others = CATALOG.classes[0].files
    return with_class(files=[replace(first, name=name), *others])


def with_code(code):
    return with_class(holdings=[replace(holding, code=code) for holding in CATALOG.classes[0].holdings])


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        *(
            (with_name(name), "escape a folder")
            for name in ("../x", "a/../../x", "/etc/x", "", ".", "a/", "a\0")
        ),
        *(
            ({"servers": [address, *CATALOG.servers[1:]]}, "read-only")
            for address in (
                "/home",
                "s3://bucket",
                "falcon://127.0.0.1:1?key=k",
                CATALOG.servers[0] + "&key=k",
            )
        ),
        *(
            (changes, "contradict")
            for changes in (
                {"groups": 1},
                {"groups": 0},
                {"groups": 3},
                {"key": "00"},
                {"library": "../" * 10 + "aa"},
                {"servers": CATALOG.servers[:2] * 2},
                with_name("empty"),
                with_class(generation=0),
                with_class(band_generations=0),
                with_class(slice_size=0),
                with_class(block_size=64),
                with_class(block_size=1 << 39),
                with_class(files=[]),
                with_class(holdings=[]),
                *map(with_code, ("", "00" * 8, "ff" * 8, "zz" * 8, "01" + "00" * 8)),
            )
        ),
    ],
)
def test_a_signed_catalog_is_still_checked(tmp_path, changes, cause):
    (tmp_path / "catalog").write_bytes(PUBLISHER.sign(replace(CATALOG, **changes)))
    with pytest.raises(IntegrityError, match=cause):
        Library(tmp_path / "catalog")


@given(at=st.integers(0, len(REQUEST) - 1), value=st.integers(0, 255), cut=st.integers(-2, 2))
def test_a_server_answers_any_request_or_refuses_it(at, value, cut):
    request = (REQUEST[:at] + bytes([value]) + REQUEST[at + 1 :] + b"\0\0")[: len(REQUEST) + cut]
    try:
        assert len(answer(request)) == CATALOG.classes[0].block_size
    except XCipherError as error:
        assert str(error)


def test_a_request_for_too_much_is_refused():
    request = retrieval.Request.unpack(REQUEST)
    huge = replace(request.tiling, block_size=1 << 40, slice_size=1 << 31)
    with pytest.raises(IntegrityError, match="too much"):
        answer(replace(request, tiling=huge).pack())


def test_a_server_notices_a_tile_that_changes_after_it_was_mapped(tmp_path):
    shutil.copytree(SAMPLES / "server-0", tmp_path / "server")
    (tile,) = (tmp_path / "server").glob("pir/*/0/*")
    good, reply = tile.read_bytes(), answer(REQUEST, tmp_path / "server")
    FolderStore(tmp_path / "server").put(
        str(tile.relative_to(tmp_path / "server")), good[:-1] + bytes([good[-1] ^ 1])
    )
    assert answer(REQUEST, tmp_path / "server") == reply[:-1] + bytes([reply[-1] ^ 1])
    (tmp_path / "outside").write_bytes(good)
    for spoil in (
        lambda: tile.write_bytes(good[:70]),
        tile.unlink,
        lambda: tile.symlink_to(tmp_path / "outside"),
    ):
        spoil()
        with pytest.raises(StoreError, match="missing or damaged"):
            answer(REQUEST, tmp_path / "server")


@pytest.mark.skipif(not Path("/proc/self/maps").exists(), reason="needs Linux's list of mappings")
def test_a_deleted_tile_is_unmapped_so_that_its_space_is_freed(tmp_path, monkeypatch):
    monkeypatch.setattr(retrieval, "_SWEEP_SECONDS", 0.05)
    monkeypatch.setattr(retrieval, "_mapped", type(retrieval._mapped)())
    shutil.copytree(SAMPLES / "server-0", tmp_path / "server")
    answer(REQUEST, tmp_path / "server")
    assert str(tmp_path) in Path("/proc/self/maps").read_text()
    shutil.rmtree(tmp_path / "server")
    deadline = time.monotonic() + 60
    while str(tmp_path) in Path("/proc/self/maps").read_text():
        assert time.monotonic() < deadline
        time.sleep(0.05)
