"""Buffers: the sealed levels of LULDC's hierarchy, which hold a table's latest changes.

An entry is a whole row at an address, with a sign. A new row is +1, a deleted one is -1 with the values that it had,
and an update is both. So any total of the table is that of its parts, plus the signed total of the entries.
"""

import struct
import zlib
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from xcipher.framing import Format
from xcipher.repository.records.description import Buffer
from xcipher.table import vectors
from xcipher.table.source import Frame
from xcipher.table.vectors import Vector

BUFFER = Format(b"XCBF", "buffer")
BLOCK_ENTRIES = 8192
_HEADER = struct.Struct("<hH")  # The scale, or -1 for text; the bytes of a number.
_GRAIN = 64  # Chunks are padded to it, or the size of a small one would give its digits away.

Indexes = NDArray[np.int64]
ReadChunks = Callable[[int, Collection[int]], Mapping[int, bytes]]
"""Gives chunks of a sealed array, opened, by the array's number and their indexes."""


@dataclass(frozen=True)
class Entries:
    """Rows in the order of their addresses, -1 before +1. `columns` has those that were read, by their number."""

    addresses: Indexes
    signs: Indexes
    columns: Mapping[int, Vector]

    def __len__(self) -> int:
        return len(self.addresses)

    def __getitem__(self, which: Any) -> "Entries":
        return Entries(
            self.addresses[which], self.signs[which], {c: each[which] for c, each in self.columns.items()}
        )

    @classmethod
    def of(cls, addresses: Indexes, sign: int, columns: Mapping[int, Vector]) -> "Entries":
        return cls(addresses, np.full(len(addresses), sign), columns)


def merged(levels: Sequence[Entries]) -> Entries:
    """The net effect of levels, the oldest first. A row that came and went leaves nothing."""
    if len(levels) == 1:
        return levels[0]
    columns = {c: vectors.concatenate([level.columns[c] for level in levels]) for c in levels[0].columns}
    addresses, signs = (
        np.concatenate(each) for each in zip(*((e.addresses, e.signs) for e in levels), strict=True)
    )
    order = np.argsort(addresses, kind="stable")
    is_boundary = np.diff(addresses[order], prepend=-1, append=-1) != 0
    kept = np.where(signs[order] < 0, is_boundary[:-1], is_boundary[1:])
    return Entries(addresses, signs, columns)[order[kept]]


def _encode(vector: Vector) -> bytes:
    if vector.scale is None:
        header, body = _HEADER.pack(-1, 0), vector.text_bytes()
    else:
        values = vectors.narrowed(vector.values)
        size = (
            max(9, vectors.magnitude(values).bit_length() // 8 + 1)
            if values.dtype == object
            else values.itemsize
        )
        digits = (
            b"".join(value.to_bytes(size, "little", signed=True) for value in values.tolist())
            if values.dtype == object
            else values.astype(f"<i{size}").tobytes()
        )
        header, body = _HEADER.pack(vector.scale, size), vector.present.tobytes() + digits
    data = zlib.compress(header + body, 1)
    return data + bytes(-len(data) % _GRAIN)


def _decode(data: bytes) -> Vector:
    plain = zlib.decompressobj().decompress(data)
    (scale, size), body = _HEADER.unpack_from(plain), plain[_HEADER.size :]
    if scale < 0:
        return Vector.of_text(body)
    count = len(body) // (size + 1)
    if size <= 8:
        values = np.frombuffer(body, f"<i{size}", offset=count).astype(np.int64)
    else:
        starts = range(count, len(body), size)
        values = np.array(
            [int.from_bytes(body[at : at + size], "little", signed=True) for at in starts], object
        )
    return Vector(values, np.frombuffer(body, bool, count), scale)


def to_frames(entries: Entries) -> Iterator[Frame]:
    """The chunks of a buffer: the addresses with their signs, then block by block every column."""
    steps = np.diff(entries.addresses, prepend=0) * 2 + (entries.signs > 0)
    yield Frame(len(entries), BUFFER.prefix + _encode(Vector(steps, np.ones(len(steps), bool), 0)))
    for start in range(0, len(entries), BLOCK_ENTRIES):
        block = entries[start : start + BLOCK_ENTRIES]
        yield from (Frame(len(block), _encode(block.columns[number])) for number in sorted(block.columns))


def chunks_for(buffer: Buffer, columns: Collection[int], width: int) -> list[int]:
    """The chunks that `read_buffer` takes for these of a table's `width` columns."""
    return [
        0,
        *(1 + block * width + c for block in range(-(-buffer.entries // BLOCK_ENTRIES)) for c in columns),
    ]


def read_buffer(buffer: Buffer, columns: Collection[int], width: int, read: ReadChunks) -> Entries:
    chunks = read(buffer.array, indexes := chunks_for(buffer, columns, width))
    steps = _decode(BUFFER.strip(chunks[0], "a buffer")).values
    found = {
        c: vectors.concatenate([_decode(chunks[i]) for i in indexes[1:] if (i - 1) % width == c])
        for c in columns
    }
    return Entries(np.cumsum(steps >> 1), (steps & 1) * 2 - 1, found)
