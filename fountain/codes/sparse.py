"""The code for all but small blocks: LT rows over the source and, unless plain, its precode."""

from collections.abc import Sequence

import numpy as np

from fountain.codes.graph import Graph
from fountain.codes.jit import Symbols
from fountain.codes.solver import Solver, row_sums
from fountain.codes.xor import add_running_sums
from fountain.keystream import KeyStream
from fountain.shape import Shape


def _zeros(count: int, shape: Shape) -> Symbols:
    return np.zeros((count, shape.symbol_size // 8), np.uint64)


def _bytes_of(symbols: Symbols) -> memoryview:
    return symbols.reshape(-1).view(np.uint8).data


class SparseEncoder:
    def __init__(self, shape: Shape, stream: KeyStream, block: int, data: memoryview) -> None:
        self._graph = graph = Graph(shape, stream, block)
        self._values = values = _zeros(graph.width, shape)
        _bytes_of(values)[: len(data)] = data
        # The code is not systematic, so the parities are plain sums and nothing has to be solved.
        values[shape.block_symbols : graph.sparse_width] = row_sums(graph.checks, values)
        add_running_sums(graph.dense_targets, values, values[graph.sparse_width :])

    def symbols(self, rows: Sequence[int]) -> memoryview:
        return _bytes_of(row_sums(self._graph.rows(rows), self._values))


class SparseDecoder:
    """Collects k symbols before it does any work, and after those keeps only the ones that help."""

    def __init__(self, shape: Shape, stream: KeyStream, block: int) -> None:
        self._shape = shape
        self._graph = Graph(shape, stream, block)
        self._sums = _zeros(self._graph.sparse_width, shape)
        self._space = _bytes_of(self._sums)
        self._filled = self._graph.sparse_parities * shape.symbol_size
        self._rows: list[int] = []
        self._late = bytearray()
        self._solver: Solver | None = None
        self.missing = shape.block_symbols

    def add(self, row: int, symbol: bytes) -> None:
        if self._solver is None:
            start = self._filled
            self._filled = end = start + len(symbol)
            self._space[start:end] = symbol
            self._rows.append(row)
            self.missing -= 1
            if self.missing:
                return
            self._solver = Solver(self._graph, self._rows)
        elif self._solver.add(row):
            self._late += symbol
        self.missing = self._solver.missing

    def solve(self) -> memoryview:
        assert self._solver is not None
        late = np.frombuffer(self._late, np.uint64).reshape(-1, self._sums.shape[1])
        return _bytes_of(self._solver.solve(self._sums, late)[: self._shape.block_symbols])
