"""The .npy format, read in row-major slabs of bounded size. Nothing is ever unpickled."""

import ast
import io
import math
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from tokenize import TokenError
from typing import Any, BinaryIO

import numpy as np
from numpy.lib import format as npy_format
from numpy.typing import NDArray

from xcipher.errors import InputError
from xcipher.table.encodings.frames import damaged
from xcipher.table.files import InputFile, changed
from xcipher.table.quoting import quoted

MAGIC = b"\x93NUMPY"
SLAB_BYTES = 1 << 20
_TRANSPOSED_BYTES = 16 << 20
_HEADER_BYTES = 1 << 16
_MALFORMED = (ValueError, TypeError, SyntaxError, LookupError, OverflowError, RecursionError, TokenError)


@dataclass(frozen=True)
class Array:
    """An array in memory or in a file, which can be read again and again."""

    name: str
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    slabs: Callable[[], Iterator[bytes]]
    """Whole values, in row-major order."""


def dtype_text(dtype: np.dtype[Any]) -> str:
    description = npy_format.dtype_to_descr(dtype)
    return description if isinstance(description, str) else repr(description)


def parse_dtype(text: str) -> np.dtype[Any]:
    try:
        return npy_format.descr_to_dtype(ast.literal_eval(text)) if text.startswith("[") else np.dtype(text)
    except _MALFORMED as error:
        raise damaged(f"{quoted(text)} is not a dtype") from error


def header_bytes(shape: tuple[int, ...], dtype: np.dtype[Any]) -> bytes:
    header = io.BytesIO()
    try:
        fields = {"descr": npy_format.dtype_to_descr(dtype), "fortran_order": False, "shape": shape}
        npy_format.write_array_header_1_0(header, fields)
    except ValueError as error:
        raise InputError(
            "the array's fields overlap, or have names that are too long or not Latin-1."
        ) from error
    return header.getvalue()


def in_memory(array: NDArray[Any]) -> Array:
    step = _values_per_slab(array.dtype)

    def slabs() -> Iterator[bytes]:
        flat = array.reshape(-1) if array.flags.c_contiguous else array.flat
        for start in range(0, array.size if array.itemsize else 0, step):
            yield flat[start : start + step].tobytes()

    return Array("the array", array.shape, array.dtype, slabs)


def in_file(file: InputFile) -> Array:
    head = file.head(_HEADER_BYTES)
    shape, fortran_order, dtype, start = _read_header(file.name, head)
    size = math.prod(shape) * dtype.itemsize
    with file.open() as opened:
        found = opened.seek(0, io.SEEK_END) - start
    if found != size:
        raise InputError(
            f"{file.name} has {found:,} bytes of values, but its header promises {size:,}. "
            "Save it again, or pass --raw to store it as it is."
        )

    def slabs() -> Iterator[bytes]:
        with file.open() as opened:
            if opened.read(start) != head[:start]:
                raise changed(file.name)
            values = _Values(opened, file.name, start, dtype.itemsize)
            step, count = _values_per_slab(dtype), math.prod(shape) if size else 0
            if fortran_order and len(shape) > 1 and count:
                for rows in _transposed(values, shape):
                    yield from in_memory(rows).slabs()
            else:
                for first in range(0, count, step):
                    yield values.read(first, min(step, count - first)).tobytes()

    return Array(file.name, shape, dtype, slabs)


def _values_per_slab(dtype: np.dtype[Any]) -> int:
    return max(1, SLAB_BYTES // max(dtype.itemsize, 8))


def _read_header(name: str, head: bytes) -> tuple[tuple[int, ...], bool, np.dtype[Any], int]:
    readers = {(1, 0): npy_format.read_array_header_1_0, (2, 0): npy_format.read_array_header_2_0}
    stream = io.BytesIO(head)
    try:
        with warnings.catch_warnings(action="ignore"):
            shape, fortran_order, dtype = readers[npy_format.read_magic(stream)](stream)
        if any(type(length) is not int for length in shape) or dtype.subdtype:
            raise ValueError(shape)
        np.broadcast_to(np.empty((), np.uint8), shape)  # Refuses a shape that no array can have.
    except _MALFORMED as error:
        raise InputError(
            f"{name} has no valid .npy header of version 1 or 2. Pass --raw to store it as it is."
        ) from error
    if dtype.hasobject:
        raise InputError(
            f"{name} holds pickled Python objects, which can run code when they are loaded. "
            "Save an array of numbers, or pass --raw to store the file as it is."
        )
    return shape, fortran_order, dtype, stream.tell()


@dataclass(frozen=True)
class _Values:
    """The values of an open .npy file, by position."""

    file: BinaryIO
    name: str
    start: int
    itemsize: int

    def read(self, first: int, count: int) -> NDArray[np.void]:
        self.file.seek(self.start + first * self.itemsize)
        data = self.file.read(count * self.itemsize)
        if len(data) != count * self.itemsize:
            raise changed(self.name)
        return np.frombuffer(data, f"V{self.itemsize}")


def _transposed(values: _Values, shape: tuple[int, ...]) -> Iterator[NDArray[np.void]]:
    """Runs of rows of a column-major file. Short columns are read many at a time."""
    height, width = shape[0], math.prod(shape[1:])
    rows_at_once = max(1, _TRANSPOSED_BYTES // (width * values.itemsize))
    columns_at_once = SLAB_BYTES // (height * values.itemsize)
    for top in range(0, height, rows_at_once):
        rows = min(rows_at_once, height - top)
        columns = np.empty((width, rows), f"V{values.itemsize}")
        for left in range(0, width, columns_at_once or 1):
            if count := min(columns_at_once, width - left):
                whole = values.read(left * height, count * height).reshape(count, height)
                columns[left : left + count] = whole[:, top : top + rows]
            else:
                columns[left] = values.read(left * height + top, rows)
        yield columns.reshape(*reversed(shape[1:]), rows).T
