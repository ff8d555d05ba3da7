"""The stored format: frames, version 0.1's packed bytes, and the frozen samples that every release must read."""

import json
import random
import struct
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.table.trips import SCHEMA, Stored
from xcipher.errors import InputError, IntegrityError
from xcipher.table import Column, RawSchema, TableSchema, arrow, as_frames, byte_streams, read_dataset
from xcipher.table.cells import Cells
from xcipher.table.encodings import frames
from xcipher.table.encodings.frames import FRAME_BYTES
from xcipher.table.source import Frame

SAMPLES = Path(__file__).parents[1] / "samples" / "table"


def thawed(kind, version, migrate=False):
    sample = json.loads((SAMPLES / f"version-{version}.json").read_text())[kind]
    schema = SCHEMA.validate_json(json.dumps(sample["schema"]))

    def read_stream(stream):
        stored = sample["streams"][stream]
        if stream not in byte_streams(schema) or (version == 1 and not migrate):
            return iter([np.array(stored)])
        if migrate:
            return as_frames(schema, stream, iter([np.array(stored)]))
        return (Frame(rows, bytes.fromhex(data)) for rows, data in stored)

    return read_dataset(schema.model_copy(update={"packing": None}) if migrate else schema, read_stream)


@pytest.mark.parametrize("how", [(1,), (1, True), (2,)])
def test_the_frozen_samples_are_read(how):
    table = thawed("table", *how)
    assert table["customer"] == ["Ada O'Neil", "Smith, John", "Mary Jones", "NA"]
    assert table["weight_kg"] == [2.25, 0.5, 12, None]
    assert table == Stored(SAMPLES / "orders.csv").values()
    assert thawed("frame", *how) == {"word": ["é", "", None]}
    array = thawed("array", *how)
    assert array.tolist() == [[0.5, -2], [3, 0.25]] and array.dtype == np.float32
    assert thawed("raw", *how) == b"compressible " * 20


def frame_of(rows, plain, size=None):
    size = len(plain) if size is None else size
    return Frame(rows, b"XCTF\x01" + struct.pack("<I", size) + pa.compress(plain, "zstd", asbytes=True))


def packed(plain, width, piece=1 << 22):
    """Version 0.1's form, from its documentation."""
    pieces = [plain[start : start + piece] for start in range(0, len(plain), piece)]
    data = b"XCT\x01" + b"".join(struct.pack("<II", len(p), len(p)) + p for p in pieces) + bytes(30)
    return np.array([int.from_bytes(data[n : n + width], "little") for n in range(0, len(data), width)])


def text_schema(rows, packing=None):
    return TableSchema(rows=rows, columns=(Column(name="t", stream=0, text=True),), packing=packing)


def test_frames_are_as_documented():
    assert Stored(b"abc").streams[0] == [frame_of(3, b"abc")]
    assert Stored(pd.DataFrame({"t": ["a", None, ""]})).streams[0] == [frame_of(3, b"a\xff\xfe\xff\xff")]


@pytest.mark.parametrize("size", [0, 1, FRAME_BYTES, 5 * FRAME_BYTES + 1])
def test_bytes_come_back(size):
    data = random.Random(size).randbytes(size)
    stored = Stored(data)
    assert stored.schema == RawSchema(size=size, packing=None)
    assert stored.file() == stored.values() == data
    assert [frame.rows for frame in stored.streams[0]] == [
        min(FRAME_BYTES, size - start) for start in range(0, size, FRAME_BYTES)
    ]


def test_frames_of_text_end_at_multiples_of_8192_rows_and_decode_alone(put):
    cells = [f"k{n}" + "x" * 300 * (9000 < n < 14000) for n in range(20_000)]
    start, ends = 0, []
    for frame in put("t\n" + "\n".join(cells)).streams[0]:
        alone = read_dataset(text_schema(frame.rows), lambda _, frame=frame: iter([frame]))["t"]
        assert alone == cells[start : start + frame.rows] and len("_".join(alone)) < FRAME_BYTES
        ends.append(start := start + frame.rows)
    assert ends[0] == 8192 < ends[1] and ends[2:] == [16384, 20_000]


@given(st.lists(st.lists(st.text("aé", max_size=9), max_size=7), max_size=5))
def test_frames_do_not_depend_on_how_cells_arrive(batches):
    def cut(batches):
        framer = frames.TextFramer()
        added = [
            f for batch in batches for f in framer.add(Cells.of(arrow.strings([c.encode() for c in batch])))
        ]
        return [frames.cells_in(frame).to_pylist() for frame in [*added, *framer.flush()]]

    cells, expected = [cell for batch in batches for cell in batch], []
    for row, cell in enumerate(cells):
        if row % 4 == 0 or len("_".join([*expected[-1], cell]).encode()) >= 12:
            expected.append([])
        expected[-1].append(cell)
    with patch.multiple(frames, FRAME_ROWS=4, FRAME_BYTES=12):
        assert cut(batches) == cut([cells]) == expected


@pytest.mark.parametrize("width", range(1, 8))
def test_packed_streams_are_read_and_become_the_frames_of_a_new_put(put, width):
    cells = [f"é{n}" for n in range(9000)]
    values = packed(b"".join(cell.encode() + b"\xff" for cell in cells), width, piece=1001)
    schema = text_schema(9000, width)
    assert read_dataset(schema, lambda _: iter(np.array_split(values, 7))) == {"t": cells}
    assert list(as_frames(schema, 0, iter([values]))) == put("t\n" + "\n".join(cells)).streams[0]
    for rows in (8999, 9001):
        with pytest.raises(IntegrityError, match="9,000 rows"):
            list(as_frames(text_schema(rows, width), 0, iter([values])))


def test_other_files_are_raw(put):
    assert put("a;b\r\n", raw=True).file() == put("a;b\r\n", "notes.md").file() == b"a;b\r\n"
    for name in ("book.xlsx", "misnamed.csv"):
        stored = put(b"PK\x03\x04\xff", name)
        assert stored.file() == b"PK\x03\x04\xff" and "--table or --sheet" in stored.notices
    with pytest.raises(InputError, match="only to a table"):
        stored.file(columns=["a"])


@pytest.mark.parametrize(
    "damage",
    [
        lambda values: values[:-3],
        lambda values: values + 1,
        lambda values: -values,
        lambda values: np.concatenate([values[:1], [2**32 - 1], values[2:]]),
        lambda values: np.concatenate([values[:3], [0], values[4:]]),
    ],
)
def test_damaged_packed_streams_raise_the_projects_error(damage):
    sample = json.loads((SAMPLES / "version-1.json").read_text())["raw"]
    with pytest.raises(IntegrityError):
        read_dataset(RawSchema(**sample["schema"]), lambda _: iter([damage(np.array(sample["streams"][0]))]))


@pytest.mark.parametrize("schema", [RawSchema(size=2), text_schema(2)])
@pytest.mark.parametrize(
    "frame",
    [
        Frame(2, b""),
        Frame(2, b"XCTF\x02" + frame_of(2, b"\xff\xff").data[5:]),
        Frame(2, frame_of(2, b"\xff\xff").data[:-1]),
        frame_of(1, b"\xff\xff"),
        frame_of(1, b"\xff"),
        frame_of(2, b"\xff", size=2),
        frame_of(2, b"\xff\xffa"),
        frame_of(2, b"\xc3\xff\xff"),
        frame_of(2, bytes(8 << 20), size=2),
        frame_of(2, bytes(8 << 20) + b"\xff\xff"),
        np.array([1, 2]),
    ],
)
def test_damaged_frames_and_bombs_raise_the_projects_error(schema, frame):
    assert len(read_dataset(schema, lambda _: iter([frame_of(2, b"\xff\xff")]))) > 0
    with pytest.raises(IntegrityError):
        read_dataset(schema, lambda _: iter([frame]))


def test_a_short_column_is_not_a_shorter_table(put):
    stored = put("a\n1\n2\n")
    stored.streams[0] = stored.streams[0][:1]
    with pytest.raises(IntegrityError, match="ends early"):
        stored.file()
