"""Streams back to runs of rows or of array values, however their chunks were cut."""

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from xcipher.errors import InputError
from xcipher.table import arrow
from xcipher.table.cells import Cells
from xcipher.table.encodings import npy
from xcipher.table.encodings.decimals import nearest_floats
from xcipher.table.encodings.fixed_point import from_fixed_point
from xcipher.table.encodings.frames import TextFramer, bytes_in, cells_in, damaged, frame_bytes
from xcipher.table.encodings.packed import unpack, unpack_cells
from xcipher.table.schema import ArraySchema, Column, RawSchema, Schema, TableSchema, byte_streams
from xcipher.table.source import Frame, Integers, ReadStream

Run = tuple[Any, NDArray[np.bool_] | None]
"""A column's next rows: strings or integers, and which of them are present."""

_RUN_CELLS = 1 << 19


class _Cursor:
    """A stream's values in runs of any length. What follows the last one asked for is never looked at."""

    def __init__(self, chunks: Iterable[Any]) -> None:
        self._chunks = iter(chunks)
        self._held: Any = ()

    def available(self) -> int:
        while not len(self._held):
            self._held = next(self._chunks, None)
            if self._held is None:
                raise damaged("it ends early")
        return len(self._held)

    def take(self, count: int) -> Any:
        parts = []
        while count:
            size = min(count, self.available())
            parts.append(self._held[:size])
            self._held, count = self._held[size:], count - size
        return parts[0] if len(parts) == 1 else np.concatenate(parts)


def choose_columns(schema: Schema, names: Sequence[str] | None) -> Sequence[Column]:
    if not isinstance(schema, TableSchema):
        if names is not None:
            raise InputError("--columns applies only to a table, and this dataset is not one.")
        return ()
    if names is None:
        return schema.columns
    if not names:
        raise InputError("--columns needs at least one name.")
    return list(dict.fromkeys(map(schema.column, [names] if isinstance(names, str) else names)))


def integer_runs(schema: ArraySchema, read_stream: ReadStream) -> Iterator[Integers]:
    cursor, total = _Cursor(_integers(read_stream(0))), math.prod(schema.shape)
    step = _RUN_CELLS // _weight(schema.scale)
    return (cursor.take(min(step, total - start)) for start in range(0, total, step))


def table_runs(
    schema: TableSchema, columns: Sequence[Column], read_stream: ReadStream
) -> Iterator[list[Run]]:
    weight = sum(_weight(max(column.scale, column.min_decimals)) for column in columns)
    step = max(1, _RUN_CELLS // max(weight, 16))
    text = {column.stream for column in columns if column.text}
    needed = dict.fromkeys(s for column in columns for s in (column.stream, column.presence) if s is not None)
    cursors = {
        stream: _Cursor(
            _cells(schema, read_stream(stream)) if stream in text else _integers(read_stream(stream))
        )
        for stream in needed
    }
    left = schema.rows if columns else 0
    while left:
        # Cells can be long, so a run never takes more text than one frame holds.
        rows = min(left, step, *(cursors[stream].available() for stream in text))
        values = {stream: cursor.take(rows) for stream, cursor in cursors.items()}
        yield [
            (values[c.stream], None if c.presence is None else values[c.presence] == c.present_at)
            for c in columns
        ]
        left -= rows


def byte_runs(schema: RawSchema | ArraySchema, chunks: Iterable[Integers | Frame]) -> Iterator[bytes]:
    size = (
        schema.size
        if isinstance(schema, RawSchema)
        else math.prod(schema.shape) * array_dtype(schema).itemsize
    )
    for block in (
        unpack(_integers(chunks), schema.packing) if schema.packing else map(bytes_in, _frames(chunks))
    ):
        if (size := size - len(block)) < 0:
            raise damaged("it is too long")
        yield block
    if size:
        raise damaged("it ends early")


def as_frames(schema: Schema, stream: int, chunks: Iterable[Integers]) -> Iterator[Frame]:
    """A stream of text or bytes that version 0.1 packed into integers, as it would be stored today."""
    if schema.packing is None or stream not in byte_streams(schema):
        raise ValueError(f"stream {stream} is not packed text or bytes")
    if not isinstance(schema, TableSchema):
        yield from frame_bytes(byte_runs(schema, chunks))
        return
    framer, rows = TextFramer(len(byte_streams(schema))), 0
    for cells in _cells(schema, chunks):
        rows += len(cells)
        yield from framer.add(Cells(cells, np.arange(len(cells))))
    if rows != schema.rows:
        raise damaged(f"it has {rows:,} rows, not {schema.rows:,}")
    yield from framer.flush()


def array_dtype(schema: ArraySchema) -> np.dtype[Any]:
    """Where the schema names none, `array_runs` gives Python integers for runs that int64 cannot hold."""
    if schema.dtype is None:
        return np.dtype(object if schema.scale else np.int64)
    dtype = npy.parse_dtype(schema.dtype)
    if dtype.hasobject if schema.text else dtype.kind not in ("fO" if schema.scale else "biufO"):
        raise damaged(f"it cannot hold values of dtype {dtype}")
    return dtype


def array_runs(schema: ArraySchema, dtype: np.dtype[Any], read_stream: ReadStream) -> Iterator[NDArray[Any]]:
    if schema.text:
        rest = b""
        for block in byte_runs(schema, read_stream(0)):
            block = rest + block
            whole = len(block) // dtype.itemsize
            rest = block[whole * dtype.itemsize :]
            yield np.frombuffer(block, dtype, whole)
        return
    for values in integer_runs(schema, read_stream):
        if dtype.kind == "f":
            yield nearest_floats(values, schema.scale, dtype)
        elif dtype.kind == "O":
            yield np.array(exact_values(values, schema.scale), object)
        elif holds(dtype, values):
            yield values.astype(dtype)
        elif schema.dtype is None:
            yield values
        else:
            raise damaged(f"a value does not fit dtype {dtype}")


def holds(dtype: np.dtype[Any], values: Integers) -> bool:
    least, most = (0, 1) if dtype.kind == "b" else (np.iinfo(dtype).min, np.iinfo(dtype).max)
    return least <= int(values.min()) and int(values.max()) <= most


def exact_values(values: Integers, scale: int) -> list[Any]:
    integers: list[int] = values.tolist()
    return [from_fixed_point(value, scale) for value in integers] if scale else integers


def _weight(decimals: int) -> int:
    """How many ordinary cells a number with so many decimals is worth, once it is printed."""
    return 1 + decimals // 16


def _cells(schema: TableSchema, chunks: Iterable[Integers | Frame]) -> Iterator[arrow.Arrow]:
    return (
        unpack_cells(_integers(chunks), schema.packing) if schema.packing else map(cells_in, _frames(chunks))
    )


def _integers(chunks: Iterable[Integers | Frame]) -> Iterator[Integers]:
    for chunk in chunks:
        if isinstance(chunk, Frame):
            raise damaged("it holds frames, not integers")
        yield chunk


def _frames(chunks: Iterable[Integers | Frame]) -> Iterator[Frame]:
    for chunk in chunks:
        if not isinstance(chunk, Frame):
            raise damaged("it holds integers, not frames")
        yield chunk
