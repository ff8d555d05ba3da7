"""The code for small blocks: each row is a uniformly random, non-empty set of source symbols."""

from collections.abc import Iterable, Sequence

from fountain.codes.echelon import Echelon, xor_selected
from fountain.keystream import KeyStream, Purpose
from fountain.shape import Shape

DENSE_LIMIT = 64


def _masks(shape: Shape, stream: KeyStream, rows: Sequence[int]) -> list[int]:
    choices = (1 << shape.block_symbols) - 1
    return [1 + draw % choices for draw in stream.numbers(Purpose.ROW, rows)]


def _join(symbols: Iterable[int], size: int) -> memoryview:
    return memoryview(b"".join([symbol.to_bytes(size, "little") for symbol in symbols]))


class DenseEncoder:
    def __init__(self, shape: Shape, stream: KeyStream, data: memoryview) -> None:
        self._shape, self._stream = shape, stream
        size = shape.symbol_size
        self._source = [
            int.from_bytes(data[start : start + size], "little") for start in range(0, shape.block_size, size)
        ]

    def symbols(self, rows: Sequence[int]) -> memoryview:
        masks = _masks(self._shape, self._stream, rows)
        return _join((xor_selected(self._source, mask) for mask in masks), self._shape.symbol_size)


class DenseDecoder:
    def __init__(self, shape: Shape, stream: KeyStream) -> None:
        self._shape, self._stream = shape, stream
        self._equations = Echelon(shape.block_symbols)
        self.missing = shape.block_symbols

    def add(self, row: int, symbol: bytes) -> None:
        (mask,) = _masks(self._shape, self._stream, [row])
        self._equations.add(mask, int.from_bytes(symbol, "little"))
        self.missing = self._equations.missing

    def solve(self) -> memoryview:
        return _join(self._equations.solve(), self._shape.symbol_size)
