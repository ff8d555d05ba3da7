"""Streams back to runs of rows or of array values, however their chunks were cut."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from xcipher.table.encodings import npy
from xcipher.table.encodings.decimals import nearest_floats
from xcipher.table.encodings.fixed_point import from_fixed_point
from xcipher.table.encodings.packed import damaged, unpack, unpack_cells
from xcipher.table.schema import ArraySchema, Column, RawSchema, TableSchema
from xcipher.table.source import Integers

ReadStream = Callable[[int], Iterator[Integers]]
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


def integer_runs(chunks: Iterator[Integers], total: int) -> Iterator[Integers]:
    cursor = _Cursor(chunks)
    return (cursor.take(min(_RUN_CELLS, total - start)) for start in range(0, total, _RUN_CELLS))


def table_runs(
    schema: TableSchema, columns: Sequence[Column], read_stream: ReadStream
) -> Iterator[list[Run]]:
    step = max(1, _RUN_CELLS // max(len(columns), 16))
    text = {column.stream for column in columns if column.text}
    needed = dict.fromkeys(s for column in columns for s in (column.stream, column.presence) if s is not None)
    cursors = {
        stream: _Cursor(unpack_cells(iter(read_stream(stream)), schema.packing))
        if stream in text
        else _Cursor(read_stream(stream))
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


def byte_runs(schema: RawSchema | ArraySchema, size: int, read_stream: ReadStream) -> Iterator[bytes]:
    for block in unpack(iter(read_stream(0)), schema.packing):
        if (size := size - len(block)) < 0:
            raise damaged("it is too long")
        yield block
    if size:
        raise damaged("it ends early")


def array_dtype(schema: ArraySchema) -> np.dtype[Any]:
    if schema.dtype is None:
        return np.dtype(object if schema.scale else np.int64)
    dtype = npy.parse_dtype(schema.dtype)
    if dtype.hasobject if schema.text else dtype.kind not in ("fO" if schema.scale else "biufO"):
        raise damaged(f"it cannot hold values of dtype {dtype}")
    return dtype


def array_runs(schema: ArraySchema, dtype: np.dtype[Any], read_stream: ReadStream) -> Iterator[NDArray[Any]]:
    count = math.prod(schema.shape)
    if schema.text:
        rest = b""
        for block in byte_runs(schema, count * dtype.itemsize, read_stream):
            block = rest + block
            whole = len(block) // dtype.itemsize
            rest = block[whole * dtype.itemsize :]
            yield np.frombuffer(block, dtype, whole)
        return
    for values in integer_runs(read_stream(0), count):
        if dtype.kind == "f":
            yield nearest_floats(values, schema.scale, dtype)
        elif dtype.kind == "O":
            yield np.array(exact_values(values, schema.scale), object)
        else:
            yield values.astype(dtype)


def exact_values(values: Integers, scale: int) -> list[Any]:
    integers: list[int] = values.tolist()
    return [from_fixed_point(value, scale) for value in integers] if scale else integers
