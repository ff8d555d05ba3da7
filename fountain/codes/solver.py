"""Maximum-likelihood decoding: peel what can be peeled, and eliminate the few columns that remain."""

from collections.abc import Sequence

import numpy as np

from fountain.codes.elimination import Elimination, unit_vectors
from fountain.codes.graph import Graph
from fountain.codes.jit import Indices, Rows, Symbols
from fountain.codes.structure import plan
from fountain.codes.xor import misses, residues, row_sums, substitute


class Solver:
    """Works out from row numbers alone how to decode, so symbols are touched only when that will succeed.

    Peeling runs once, and expresses every column in the inactive ones. Each row that it did not use,
    and each that comes later, is then one equation in those.
    """

    def __init__(self, graph: Graph, numbers: Sequence[int]) -> None:
        self._graph = graph
        self._plan = plan(graph.checks, graph.rows(numbers), graph.sparse_width, graph.width)
        self._unknowns = len(self._plan[-1])
        self._elimination = Elimination(self._unknowns)
        self._late: list[tuple[Rows, Indices, Symbols]] = []
        # With bit i standing for inactive column i, the decoder's own steps yield the equations.
        zeros = np.zeros((graph.sparse_parities + len(numbers), self._elimination.words), np.uint64)
        self._in_inactive = np.empty((graph.width, self._elimination.words), np.uint64)
        substitute(self._plan, unit_vectors(self._unknowns), zeros, self._in_inactive)
        self._kept = self._elimination.add(misses(self._plan, graph.dense_targets, zeros, self._in_inactive))

    @property
    def missing(self) -> int:
        return self._elimination.missing

    def add(self, numbers: Sequence[int], symbols: Symbols) -> None:
        """Take more rows. Their symbols are kept only if they tell something new."""
        rows = self._graph.rows(numbers)
        kept = self._elimination.add(row_sums(rows, self._in_inactive))
        if len(kept):
            self._late.append((rows, kept, symbols))

    def solve(self, sums: Symbols) -> Symbols:
        """Every column. `sums` has a zero for each check, then the symbols of the first rows."""
        values = np.empty((self._graph.width, sums.shape[1]), np.uint64)
        missed = np.zeros((self._unknowns, sums.shape[1]), np.uint64)
        substitute(self._plan, missed, sums, values)
        if self._unknowns:
            # That took the inactive columns for zero. By how much the other equations miss reveals them.
            filled = len(self._kept)
            missed[:filled] = misses(self._plan, self._graph.dense_targets, sums, values)[self._kept]
            for rows, kept, symbols in self._late:
                residues(rows, kept, symbols, values, missed[filled:])
                filled += len(kept)
            substitute(self._plan, row_sums(self._elimination.recipes(), missed), sums, values)
        return values
