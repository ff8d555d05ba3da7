"""What format 2 stores: cells that are ordinary ciphertexts, and that can be read and verified one at a time."""

from contextlib import ExitStack, contextmanager

import numpy as np
import pytest

from tests.stores.servers import rclone_s3
from tests.vaults import files, flip, home, layout_of, lose, server, shards, table
from xcipher import UnrecoverableError, Vault
from xcipher.demo.cluster import ServerProcess
from xcipher.he import Decryptor, cells, wire
from xcipher.repository import shards as shard_format
from xcipher.xcode import Cell

BLOCK, CELL = 8192, 165_888
VALUES = np.random.default_rng(12).integers(-999, 999, 16 * BLOCK - 5)
RAW = np.random.default_rng(12).bytes(3_000_000)


@contextmanager
def reading(vault, name):
    with (
        vault.engine.as_owner() as snapshot,
        vault.engine.decryption(snapshot, snapshot.require(name)) as each,
    ):
        yield each


def block(number):
    return np.pad(VALUES, (0, 5))[number * BLOCK :][:BLOCK]


@pytest.mark.parametrize("backend", ["pyfhel", "seal"])
def test_a_stored_cell_expands_to_an_ordinary_ciphertext(new_vault, backend):
    (vault := new_vault("cell")).put(VALUES, "x")
    layout, keys = layout_of(vault), vault.engine.keys.data.decryptor()._keys
    owner = Decryptor(layout.parameters, *keys, backend)
    with vault.engine.as_owner() as snapshot:
        place, stripe = snapshot.require("x").stripes_of(0)[0]
        codec, held = stripe.codec(layout), snapshot.io.read_cells(place, stripe, 2, range(5))
    for row, summed in enumerate(codec.grid.column(2).values()):  # Three of data, and two of parity.
        serialised = wire.from_polys(layout.parameters, codec.polynomials(Cell(row, 2), held.cells[row]))
        ciphertext = owner.arithmetic.load(serialised, stripe.noise.times(len(summed)))
        assert np.array_equal(owner.decrypt(ciphertext), sum(map(block, summed)))


def test_sizes(new_vault):
    vault = new_vault("cell")
    assert vault.put(VALUES[: 15 * BLOCK], "x").stored_bytes <= 35 * 15 * BLOCK
    assert vault.put(RAW, "raw").stored_bytes <= 1.9 * len(RAW)
    on_disk = sum(path.stat().st_size for index in range(5) for path in shards(vault, index))
    assert on_disk == vault["x"].stored_bytes + vault["raw"].stored_bytes


def test_equal_data_is_stored_differently_and_text_is_not_in_sight(new_vault):
    vault = new_vault("cell")
    for name in "ab":
        table(vault, name, number=[1, 1], word=["confidential", "confidential"])
    held = [data for name, data in files(server(vault, 0)).items() if "shards" in name.parts]
    assert len({data[-4:] for data in held}) == len(held) == 4
    assert not any(b"confidential" in data for data in files(home(vault) / "servers").values())


def test_one_cell_or_chunk_is_read_alone_from_every_kind_of_store(tmp_path, monkeypatch):
    moved = []

    def counting(read):
        def counted(*arguments):
            moved.append(len(data := read(*arguments)))
            return data

        return counted

    with ExitStack() as stack:
        s3 = stack.enter_context(rclone_s3(tmp_path / "s3"))
        chunks = stack.enter_context(ServerProcess(tmp_path / "chunks"))
        stores = [tmp_path / "a", s3.url("one"), chunks.url, f"file://{tmp_path}/b", tmp_path / "c"]
        Vault.create(tmp_path / "vault", servers=stores, depth=0)
        vault = Vault(tmp_path / "vault", jobs=1)
        size, cell = layout_of(vault).block_size, cells.packed_size(layout_of(vault).parameters)
        vault.put(VALUES[: 15 * size], "x")
        vault.put(RAW, "raw")
        monkeypatch.setattr(shard_format, "_read_rows", counting(shard_format._read_rows))
        monkeypatch.setattr(shard_format.ShardIO, "peek", counting(shard_format.ShardIO.peek))
        monkeypatch.setattr(
            "xcipher.repository.servers._GRACE_SECONDS", 60
        )  # A busy machine is not a slow server.
        with reading(vault, "x") as x:
            for number in range(15):
                moved.clear()
                assert np.array_equal(x.block(0, number), VALUES[number * size :][:size])
                assert cell < sum(moved) < 1.1 * cell
        with reading(vault, "raw") as raw:
            whole = list(raw.frames(0))
            assert len(whole) > 1
            for number, frame in enumerate(whole):
                moved.clear()
                assert raw.chunks(0, [number]) == {number: frame.data}
                assert sum(moved) == len(frame.data) + 16  # AES-GCM's tag
            moved.clear()
            assert raw.chunks(0, [0, 1]) == {0: whole[0].data, 1: whole[1].data}
            assert sum(moved) < 1.1 * (len(whole[0].data) + len(whole[1].data) + 2 * cell)


@pytest.mark.parametrize("position", [0, 100, 1000, -3 * CELL - 1], ids=["magic", "hash", "tag", "cell"])
def test_a_damaged_cell_is_rebuilt_from_the_others_or_refused(new_vault, position):
    (vault := new_vault("cell")).put(VALUES, "x")
    flip(shards(vault, 1)[0], position)
    lose(vault, 3)
    with reading(vault, "x") as x:
        assert np.array_equal(x.block(0, 6), block(6))
        assert np.array_equal(x.block(0, 15), block(15))
        shards(vault, 4)[0].unlink()
        assert np.array_equal(x.block(0, 5), block(5))  # Its own server is whole.
        with pytest.raises(UnrecoverableError):
            x.block(0, 6)


def test_a_chunk_is_read_with_two_servers_lost(quick_vault):
    quick_vault.put(RAW, "raw")
    with reading(quick_vault, "raw") as raw:
        *others, last = raw.frames(0)
        lose(quick_vault, 0, 4)
        assert raw.chunks(0, [len(others)]) == {len(others): last.data}


def test_a_chunk_that_a_server_changed_is_read_from_the_others(new_vault):
    (vault := new_vault("cell")).put(b"0123456789" * 100, "raw")
    with reading(vault, "raw") as raw:
        whole = raw.chunks(0, [0])
        flip(shards(vault, 0)[0])
        assert raw.chunks(0, [0]) == whole
        for index in range(1, 5):
            flip(shards(vault, index)[0])
        with pytest.raises(UnrecoverableError):
            raw.chunks(0, [0])


def test_put_says_beforehand_that_a_short_wide_table_will_grow(new_vault, caplog, monkeypatch):
    vault = new_vault("cell")
    table(vault, "narrow", a=range(10), b=range(10))
    assert "times its size" not in caplog.text
    monkeypatch.setattr("xcipher.vault.owner_writes.encrypt_arrays", lambda *_: pytest.fail("it has begun"))
    with pytest.raises(pytest.fail.Exception, match="it has begun"):
        table(vault, "wide", **{f"c{number}": range(10) for number in range(500)})
    assert "this will take 250 MB" in caplog.text and "--matrix" in caplog.text
