"""The code for small blocks: each row is a uniformly random, non-empty set of source symbols.

Rows and symbols are Python integers, so that a short message needs neither numpy nor numba.
"""

from collections.abc import Iterable, Sequence

from fountain.keystream import KeyStream, Purpose
from fountain.shape import Shape

DENSE_LIMIT = 64


def _masks(shape: Shape, stream: KeyStream, rows: Sequence[int]) -> list[int]:
    choices = (1 << shape.block_symbols) - 1
    return [1 + draw % choices for draw in stream.numbers(Purpose.ROW, rows)]


def _split(data: bytes | memoryview, count: int, size: int) -> list[int]:
    return [int.from_bytes(data[start : start + size], "little") for start in range(0, count * size, size)]


def _join(symbols: Iterable[int], size: int) -> memoryview:
    return memoryview(b"".join([symbol.to_bytes(size, "little") for symbol in symbols]))


def _xor_selected(symbols: list[int], mask: int) -> int:
    total = 0
    while mask:
        top = mask.bit_length() - 1
        total ^= symbols[top]
        mask ^= 1 << top
    return total


class DenseEncoder:
    """Encodes a small block as dense random combinations."""

    def __init__(self, shape: Shape, stream: KeyStream, data: memoryview) -> None:
        self._shape, self._stream = shape, stream
        self._source = _split(data, shape.block_symbols, shape.symbol_size)

    def symbols(self, rows: Sequence[int]) -> memoryview:
        masks = _masks(self._shape, self._stream, rows)
        return _join((_xor_selected(self._source, mask) for mask in masks), self._shape.symbol_size)


class DenseDecoder:
    """Gaussian elimination, a row at a time."""

    def __init__(self, shape: Shape, stream: KeyStream) -> None:
        self._shape, self._stream = shape, stream
        self._by_top_bit: dict[int, tuple[int, int]] = {}
        self.missing = shape.block_symbols

    def add(self, rows: Sequence[int], symbols: bytes) -> None:
        masks = _masks(self._shape, self._stream, rows)
        for mask, symbol in zip(masks, _split(symbols, len(rows), self._shape.symbol_size), strict=True):
            while known := self._by_top_bit.get(mask.bit_length() - 1):
                mask ^= known[0]
                symbol ^= known[1]
            if mask:
                self._by_top_bit[mask.bit_length() - 1] = mask, symbol
                self.missing -= 1

    def solve(self) -> memoryview:
        source: list[int] = []
        for top, (mask, symbol) in sorted(self._by_top_bit.items()):
            source.append(symbol ^ _xor_selected(source, mask ^ (1 << top)))
        return _join(source, self._shape.symbol_size)
