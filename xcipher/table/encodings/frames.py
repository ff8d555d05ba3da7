"""Text and bytes as compressed frames. docs/formats/table.md is the format."""

import struct
from collections.abc import Iterable, Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from xcipher.errors import IntegrityError
from xcipher.table import arrow
from xcipher.table.cells import Cells
from xcipher.table.limits import MAX_FIELD_BYTES
from xcipher.table.source import Frame

MAGIC = b"XCTF\x01"
FRAME_ROWS = 8192
FRAME_BYTES = 1 << 20
# UTF-8 uses neither byte.
END_OF_CELL = b"\xff"
_NULL = b"\xfe"
_HEADER = struct.Struct("<5sI")  # Magic, plain size.
_WAITING_BYTES = 64 << 20


def damaged(what: str) -> IntegrityError:
    return IntegrityError(f"a stored stream does not match its schema: {what}.")


class TextFramer:
    """Cuts a text column into frames. The cuts depend on the cells alone, not on how they arrive."""

    def __init__(self, text_columns: int = 1) -> None:
        # Every text column has a frame in the making, so a table with many gets smaller ones.
        self._limit = min(FRAME_BYTES, _WAITING_BYTES // text_columns)
        self._plain = bytearray()
        self._waiting_rows = 0
        self._rows_left = FRAME_ROWS

    def add(self, cells: Cells) -> Iterator[Frame]:
        distinct = arrow.concatenate(pc.coalesce(cells.distinct, arrow.scalar(_NULL)), END_OF_CELL)
        data = arrow.all_bytes(Cells(distinct, cells.codes).in_rows())
        ends = np.cumsum(arrow.lengths(distinct).take(cells.codes))
        row = start = 0
        while row < len(ends):
            fitting = int(np.searchsorted(ends, start + self._limit - len(self._plain), "right")) - row
            count = min(max(fitting, 0 if self._plain else 1), self._rows_left)
            if count:
                row += count
                self._plain += data[start : ends[row - 1]]
                start = int(ends[row - 1])
                self._waiting_rows += count
                self._rows_left -= count
            if row < len(ends) or not self._rows_left:
                yield from self.flush()

    def flush(self) -> Iterator[Frame]:
        if self._plain:
            yield _compressed(self._waiting_rows, bytes(self._plain))
        self._plain, self._waiting_rows = bytearray(), 0
        self._rows_left = self._rows_left or FRAME_ROWS


def frame_bytes(blocks: Iterable[bytes]) -> Iterator[Frame]:
    """Every frame but the last is full."""
    rest = b""
    for block in blocks:
        block = rest + block
        whole = len(block) - len(block) % FRAME_BYTES
        for start in range(0, whole, FRAME_BYTES):
            yield _compressed(FRAME_BYTES, block[start : start + FRAME_BYTES])
        rest = block[whole:]
    if rest:
        yield _compressed(len(rest), rest)


def bytes_in(frame: Frame) -> bytes:
    plain = _decompressed(frame, FRAME_BYTES)
    if len(plain) != frame.rows:
        raise damaged("a frame has the wrong number of bytes")
    return plain


def cells_in(frame: Frame) -> arrow.Arrow:
    plain = _decompressed(frame, max(FRAME_BYTES, MAX_FIELD_BYTES + 1))
    if not plain.endswith(END_OF_CELL) or plain.count(END_OF_CELL) != frame.rows:
        raise damaged("a frame has the wrong number of cells")
    return split_cells(plain)


def split_cells(plain: bytes) -> arrow.Arrow:
    """Strings from whole cells, each followed by END_OF_CELL."""
    data = np.frombuffer(plain, np.uint8)
    ends = data == END_OF_CELL[0]
    cells = arrow.from_lengths(data[~ends], np.diff(np.flatnonzero(ends), prepend=-1) - 1)
    if _NULL in plain:
        cells = pc.if_else(pc.equal(cells, arrow.scalar(_NULL)), pa.nulls(len(cells), cells.type), cells)
    try:
        cells.validate(full=True)
    except pa.ArrowInvalid as error:
        raise damaged("its text is not UTF-8") from error
    return cells


def decompress(data: bytes, size: int) -> bytes:
    """Exactly `size` bytes. No more is ever allocated, whatever the data claims."""
    try:
        plain: bytes = pa.Codec("zstd").decompress(data, size, asbytes=True)
    except (OSError, pa.ArrowException) as error:
        raise damaged("a frame does not decompress") from error
    return plain


def _compressed(rows: int, plain: bytes) -> Frame:
    return Frame(rows, _HEADER.pack(MAGIC, len(plain)) + pa.Codec("zstd", 3).compress(plain, asbytes=True))


def _decompressed(frame: Frame, limit: int) -> bytes:
    if len(frame.data) < _HEADER.size or not frame.data.startswith(MAGIC):
        raise damaged("it is not a frame of a known version")
    _, size = _HEADER.unpack_from(frame.data)
    if not 0 < size <= limit:
        raise damaged("a frame has an impossible size")
    return decompress(frame.data[_HEADER.size :], size)
