"""Between pyarrow and numpy by way of buffers. pyarrow's own conversions import pandas, which is slow."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

Arrow: TypeAlias = Any  # pyarrow ships no types.


def from_numpy(values: NDArray[Any]) -> Arrow:
    data = np.packbits(values, bitorder="little") if values.dtype == bool else np.ascontiguousarray(values)
    return pa.Array.from_buffers(pa.from_numpy_dtype(values.dtype), len(values), [None, pa.py_buffer(data)])


def to_numpy(array: Arrow, dtype: type[np.generic]) -> NDArray[Any]:
    """A read-only copy or view of an array with no nulls."""
    array = array.cast(pa.uint8() if dtype is np.bool_ else pa.from_numpy_dtype(dtype))
    if not len(array):
        return np.empty(0, dtype)
    return np.frombuffer(array.buffers()[1], dtype, array.offset + len(array))[array.offset :]


def matches(cells: Arrow, pattern: str) -> NDArray[np.bool_]:
    """A null matches nothing."""
    found = pc.match_substring_regex(cells, pattern)
    return to_numpy(pc.and_kleene(found, found.is_valid()) if found.null_count else found, np.bool_)


def lengths(cells: Arrow) -> NDArray[np.int64]:
    return to_numpy(pc.binary_length(cells), np.int64)


def from_lengths(data: bytes | NDArray[np.uint8], lengths: Sequence[int] | NDArray[np.int64]) -> Arrow:
    """Strings of these lengths, cut from `data`. The caller answers for their being UTF-8."""
    offsets = np.zeros(len(lengths) + 1, np.int64)
    np.cumsum(lengths, out=offsets[1:])
    buffers = [None, pa.py_buffer(offsets), pa.py_buffer(data)]
    return pa.Array.from_buffers(pa.large_string(), len(lengths), buffers)


def strings(cells: Sequence[bytes]) -> Arrow:
    return from_lengths(b"".join(cells), list(map(len, cells)))


def scalar(text: str | bytes) -> Arrow:
    return strings([text.encode() if isinstance(text, str) else text])[0]


def concatenate(*parts: Arrow | str | bytes) -> Arrow:
    """Row by row, the parts one after another."""
    arguments = [scalar(part) if isinstance(part, str | bytes) else part for part in (*parts, "")]
    return pc.binary_join_element_wise(*arguments)


def all_bytes(cells: Arrow) -> bytes:
    if not len(cells):
        return b""
    _, offsets, data = cells.buffers()
    start, end = np.frombuffer(offsets, np.int64)[[cells.offset, cells.offset + len(cells)]]
    return bytes(memoryview(data)[start:end]) if end > start else b""
