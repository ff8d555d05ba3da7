"""The stored format: packed bytes, and the frozen sample that every release must read."""

import json
import random
import struct
from pathlib import Path

import numpy as np
import pytest

from tests.table.trips import SCHEMA, Stored
from xcipher.errors import InputError, IntegrityError
from xcipher.table import RawSchema, read_dataset
from xcipher.table.encodings.packed import FRAME_BYTES

SAMPLES = Path(__file__).parents[1] / "samples" / "table"
FROZEN = json.loads((SAMPLES / "version-1.json").read_text())


def thawed(kind):
    sample = FROZEN[kind]
    schema = SCHEMA.validate_json(json.dumps(sample["schema"]))
    return read_dataset(schema, lambda stream: iter([np.array(sample["streams"][stream])]))


def test_the_frozen_samples_are_read():
    table = thawed("table")
    assert table["customer"] == ["Ada O'Neil", "Smith, John", "Mary Jones", "NA"]
    assert table["weight_kg"] == [2.25, 0.5, 12, None]
    assert table == Stored(SAMPLES / "orders.csv").values()
    assert thawed("frame") == {"word": ["é", "", None]}
    assert thawed("array").tolist() == [[0.5, -2], [3, 0.25]] and thawed("array").dtype == np.float32
    assert thawed("raw") == b"compressible " * 20


def test_packing_is_as_documented():
    data = b"XCT\x01" + struct.pack("<II", 3, 3) + b"abc" + bytes(8) + bytes(2)
    expected = [int.from_bytes(data[start : start + 5], "little") for start in range(0, 25, 5)]
    assert Stored(b"abc", bits=47).streams[0].tolist() == expected


@pytest.mark.parametrize("bits", [38, 40, 48])
@pytest.mark.parametrize("size", [0, 1, 4, 5, 6, FRAME_BYTES + 1])
def test_bytes_come_back(bits, size):
    data = random.Random(size).randbytes(size)
    stored = Stored(data, bits=bits, cut=100_000)
    stored.streams[0] = np.append(stored.streams[0], [0] * 9)  # As the last stripe is padded.
    assert stored.schema == RawSchema(size=size, packing=bits // 8)
    assert stored.file() == stored.values() == data


def test_other_files_are_raw(put):
    assert put("a;b\r\n", raw=True).file() == put("a;b\r\n", "notes.md").file() == b"a;b\r\n"
    for name in ("book.xlsx", "misnamed.csv"):
        stored = put(b"PK\x03\x04\xff", name)
        assert stored.file() == b"PK\x03\x04\xff" and "save the sheet as CSV" in stored.notices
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
def test_damaged_streams_raise_the_projects_error(damage):
    stored = Stored(b"compressible " * 20, bits=38)
    stored.streams[0] = damage(stored.streams[0])
    with pytest.raises(IntegrityError):
        stored.file()


def test_a_short_column_is_not_a_shorter_table(put):
    stored = put("a\n1\n2\n")
    stored.streams[0] = stored.streams[0][:1]
    with pytest.raises(IntegrityError, match="ends early"):
        stored.file()
