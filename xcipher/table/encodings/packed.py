"""Text and bytes as version 0.1 stored them, packed into integers. They are only read."""

import struct
from collections.abc import Iterator

import numpy as np

from xcipher.table import arrow
from xcipher.table.encodings.frames import END_OF_CELL, damaged, decompress, split_cells
from xcipher.table.limits import MAX_FIELD_BYTES
from xcipher.table.source import Integers

MAGIC = b"XCT\x01"
FRAME_BYTES = 4 << 20
_FRAME = struct.Struct("<II")  # Stored size, plain size.


def unpack(chunks: Iterator[Integers], width: int) -> Iterator[bytes]:
    held = bytearray()

    def take(size: int) -> bytes:
        while len(held) < size:
            chunk = next(chunks, None)
            if chunk is None:
                raise damaged("it ends early")
            if (chunk >> (8 * width)).any():
                raise damaged("a value is out of range")
            held.extend(np.ascontiguousarray(chunk, "<i8").view(np.uint8).reshape(-1, 8)[:, :width].tobytes())
        data = bytes(held[:size])
        del held[:size]
        return data

    if take(len(MAGIC)) != MAGIC:
        raise damaged("it is not packed bytes of a known version")
    while (sizes := _FRAME.unpack(take(_FRAME.size))) != (0, 0):
        stored, plain = sizes
        if not 0 < stored <= plain <= FRAME_BYTES:
            raise damaged("a frame has an impossible size")
        data = take(stored)
        yield data if stored == plain else decompress(data, plain)


def unpack_cells(chunks: Iterator[Integers], width: int) -> Iterator[arrow.Arrow]:
    rest = b""
    for frame in unpack(chunks, width):
        whole, end, rest = (rest + frame).rpartition(END_OF_CELL)
        if len(rest) > MAX_FIELD_BYTES:
            raise damaged("a cell is longer than the limit")
        yield split_cells(whole + end)
    if rest:
        raise damaged("it ends inside a cell")
