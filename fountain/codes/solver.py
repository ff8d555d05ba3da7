"""Maximum-likelihood decoding: peel what can be peeled, and eliminate the few columns that remain."""

from collections.abc import Sequence

import numpy as np

from fountain.codes.echelon import Echelon
from fountain.codes.graph import Graph
from fountain.codes.jit import Indices, Rows, Symbols
from fountain.codes.structure import peel, transpose
from fountain.codes.xor import add_rows, add_running_sums, substitute
from fountain.shape import ceil_div


def row_sums(rows: Rows, values: Symbols, only: Indices | None = None) -> Symbols:
    chosen = np.arange(len(rows.starts) - 1, dtype=np.int32) if only is None else only
    sums = np.zeros((len(chosen), values.shape[1]), np.uint64)
    add_rows(*rows, chosen, values, sums)
    return sums


def _others(taken: Indices, count: int) -> Indices:
    free = np.ones(count, np.bool_)
    free[taken] = False
    return np.flatnonzero(free).astype(np.int32)


class Solver:
    """Works out from row numbers alone how to decode, so symbols are touched only when that will succeed.

    Peeling runs once, and expresses every column in the inactive ones. Each row that it did not use,
    and each that comes later, is then one equation in those.
    """

    def __init__(self, graph: Graph, numbers: Sequence[int]) -> None:
        self._graph = graph
        checks, received = graph.checks, graph.rows(numbers)
        self._rows = Rows(
            np.concatenate([checks.starts[:-1], received.starts + checks.starts[-1]]),
            np.concatenate([checks.columns, received.columns]),
        )
        height = len(self._rows.starts) - 1
        self._order, self._pivots = peel(*self._rows, *transpose(*self._rows, graph.sparse_width))
        self._unused = _others(self._order, height)
        self._inactive = _others(self._pivots, graph.width)
        self._late: list[int] = []

        bits = np.arange(len(self._inactive), dtype=np.uint64)
        words = ceil_div(len(bits), 64)
        self._in_inactive = np.zeros((graph.width, words), np.uint64)
        self._in_inactive[self._inactive, bits // 64] = np.uint64(1) << bits % 64
        self._substitute(np.zeros((height, words), np.uint64), self._in_inactive)

        # An equation's value is a bit that names it, so the solution says which equations to add up.
        self._echelon = Echelon(len(bits))
        equations = self._leftovers(self._in_inactive)
        self._early = len(equations)
        for number, equation in enumerate(equations):
            self._keep(equation, number)

    @property
    def missing(self) -> int:
        return self._echelon.missing

    def _keep(self, equation: Symbols, number: int) -> bool:
        mask = int.from_bytes(equation.astype("<u8", copy=False).tobytes(), "little")
        return self._echelon.add(mask, 1 << number)

    def _substitute(self, sums: Symbols, values: Symbols) -> None:
        substitute(*self._rows, self._order, self._pivots, sums, values)

    def _leftovers(self, values: Symbols) -> Symbols:
        """What the unused rows, then the dense checks, add up to."""
        dense = values[self._graph.sparse_width :].copy()
        add_running_sums(self._graph.dense_targets, values, dense)
        return np.concatenate([row_sums(self._rows, values, self._unused), dense])

    def add(self, number: int) -> bool:
        """Take one more row. False if it tells nothing new, so that its symbol need not be kept."""
        (equation,) = row_sums(self._graph.rows([number]), self._in_inactive)
        useful = self._keep(equation, self._early + len(self._late))
        if useful:
            self._late.append(number)
        return useful

    def solve(self, sums: Symbols, late_sums: Symbols) -> Symbols:
        """Every column. `sums` has a zero for each check, then the symbols of the first rows."""
        values = np.zeros((self._graph.width, sums.shape[1]), np.uint64)
        self._substitute(sums, values)
        if not len(self._inactive):
            return values
        # That took the inactive columns for zero. By how much the other equations miss reveals them.
        misses = self._leftovers(values)
        misses[: len(self._unused)] ^= sums[self._unused]
        if self._late:
            misses = np.concatenate([misses, row_sums(self._graph.rows(self._late), values) ^ late_sums])
        values[self._inactive] = row_sums(self._recipes(len(misses)), misses)
        self._substitute(sums, values)
        return values

    def _recipes(self, equations: int) -> Rows:
        """For each inactive column, the equations that add up to it."""
        size = ceil_div(equations, 8)
        packed = b"".join([recipe.to_bytes(size, "little") for recipe in self._echelon.solve()])
        bits = np.unpackbits(np.frombuffer(packed, np.uint8).reshape(-1, size), axis=1, bitorder="little")
        rows, columns = np.nonzero(bits)
        starts = np.searchsorted(rows, np.arange(len(bits) + 1))
        return Rows(starts.astype(np.int32), columns.astype(np.int32))
