"""The code for all but small blocks: LT rows over the source and, unless plain, its precode."""

from collections.abc import Sequence

import numpy as np

from fountain.codes.graph import Graph
from fountain.codes.jit import Symbols
from fountain.codes.solver import Solver
from fountain.codes.xor import add_running_sums, row_sums
from fountain.keystream import KeyStream
from fountain.shape import Shape


def _bytes_of(symbols: Symbols) -> memoryview:
    return symbols.reshape(-1).view(np.uint8).data


class SparseEncoder:
    """Encodes a block by XOR along a sparse graph."""

    def __init__(self, shape: Shape, stream: KeyStream, block: int, data: memoryview) -> None:
        self._graph = graph = Graph(shape, stream, block)
        self._values = values = np.empty((graph.width, shape.symbol_size // 8), np.uint64)
        values[len(data) // shape.symbol_size :] = 0
        _bytes_of(values)[: len(data)] = data
        # The code is not systematic, so the parities are plain sums and nothing has to be solved.
        values[shape.block_symbols : graph.sparse_width] = row_sums(graph.checks, values)
        add_running_sums(graph.dense_targets, values, values[graph.sparse_width :])

    def symbols(self, rows: Sequence[int]) -> memoryview:
        return _bytes_of(row_sums(self._graph.rows(rows), self._values))


class SparseDecoder:
    """Collects k symbols before it does any work."""

    def __init__(self, shape: Shape, stream: KeyStream, block: int) -> None:
        self._k = self.missing = shape.block_symbols
        self._graph = Graph(shape, stream, block)
        self._sums = np.empty((self._graph.sparse_width, shape.symbol_size // 8), np.uint64)
        self._sums[: self._graph.sparse_parities] = 0
        self._rows: list[int] = []
        self._solver: Solver | None = None

    def add(self, rows: Sequence[int], symbols: bytes) -> None:
        lines = np.frombuffer(symbols, np.uint64).reshape(len(rows), -1)
        if self._solver is None:
            count, start = min(len(rows), self.missing), len(self._sums) - self.missing
            self._sums[start : start + count] = lines[:count]
            self._rows += rows[:count]
            self.missing -= count
            if self.missing:
                return
            self._solver = Solver(self._graph, self._rows)
            rows, lines = rows[count:], lines[count:]
        if rows and self._solver.missing:
            self._solver.add(rows, lines.copy())  # A view would keep all of `symbols` alive.
        self.missing = self._solver.missing

    def solve(self) -> memoryview:
        assert self._solver is not None
        return _bytes_of(self._solver.solve(self._sums)[: self._k])
