"""Bytes and text as a self-delimiting stream of small integers. docs/formats/table.md is the format."""

import struct
from collections.abc import Iterable, Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from xcipher.errors import IntegrityError
from xcipher.table import arrow
from xcipher.table.cells import Cells
from xcipher.table.limits import MAX_FIELD_BYTES
from xcipher.table.source import Integers

MAGIC = b"XCT\x01"
FRAME_BYTES = 4 << 20
_FRAME = struct.Struct("<II")  # Stored size, plain size.
# UTF-8 uses neither byte.
_END_OF_CELL = b"\xff"
_NULL = b"\xfe"


def damaged(what: str) -> IntegrityError:
    return IntegrityError(f"a stored stream does not match its schema: {what}.")


class Packer:
    def __init__(self, width: int) -> None:
        self._width = width
        self._pending = MAGIC

    def add(self, data: bytes) -> Integers:
        parts = []
        for start in range(0, len(data), FRAME_BYTES):
            plain = data[start : start + FRAME_BYTES]
            stored = min(plain, pa.Codec("zstd", 3).compress(plain, asbytes=True), key=len)
            parts += [_FRAME.pack(len(stored), len(plain)), stored]
        return self._pack(parts)

    def add_cells(self, cells: Cells) -> Integers:
        distinct = cells.distinct
        if distinct.null_count:
            distinct = pc.coalesce(distinct, arrow.scalar(_NULL))
        ended = Cells(arrow.concatenate(distinct, _END_OF_CELL), cells.codes)
        return self.add(arrow.all_bytes(ended.in_rows()))

    def finish(self) -> Integers:
        return self._pack([_FRAME.pack(0, 0), bytes(self._width - 1)])

    def _pack(self, parts: list[bytes]) -> Integers:
        data = b"".join([self._pending, *parts])
        count = len(data) // self._width
        self._pending = data[count * self._width :]
        words = np.zeros((count, 8), np.uint8)
        words[:, : self._width] = np.frombuffer(data, np.uint8, count * self._width).reshape(-1, self._width)
        return words.view("<i8").ravel()


def pack(blocks: Iterable[bytes], width: int) -> Iterator[tuple[int, Integers]]:
    """The chunks of a dataset whose only stream is these bytes."""
    packer = Packer(width)
    for block in blocks:
        yield 0, packer.add(block)
    yield 0, packer.finish()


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
        try:
            data = data if stored == plain else pa.Codec("zstd").decompress(data, plain, asbytes=True)
        except (OSError, pa.ArrowException) as error:
            raise damaged("a frame does not decompress") from error
        yield data


def unpack_cells(chunks: Iterator[Integers], width: int) -> Iterator[arrow.Arrow]:
    rest = b""
    for frame in unpack(chunks, width):
        whole, end, rest = (rest + frame).rpartition(_END_OF_CELL)
        if len(rest) > MAX_FIELD_BYTES:
            raise damaged("a cell is longer than the limit")
        data = np.frombuffer(whole + end, np.uint8)
        ends = data == _END_OF_CELL[0]
        cells = arrow.from_lengths(data[~ends], np.diff(np.flatnonzero(ends), prepend=-1) - 1)
        if _NULL in whole:
            cells = pc.if_else(pc.equal(cells, arrow.scalar(_NULL)), pa.nulls(len(cells), cells.type), cells)
        try:
            cells.validate(full=True)
        except pa.ArrowInvalid as error:
            raise damaged("its text is not UTF-8") from error
        yield cells
    if rest:
        raise damaged("it ends inside a cell")
