"""Gauss-Jordan elimination over GF(2) for the inactive columns, an equation at a time."""

import numpy as np
from numpy.typing import NDArray

from fountain.codes.jit import Indices, Rows, Symbols, compiled
from fountain.shape import ceil_div


@compiled
def _has(bits: Symbols, place: int) -> bool:
    return bool((bits[place >> 6] >> np.uint64(place & 63)) & np.uint64(1))


@compiled
def _insert(table: Symbols, is_pivot: NDArray[np.bool_], equations: Symbols) -> Indices:
    unknowns, words = len(table), equations.shape[1]
    rank, kept, count = is_pivot.sum(), np.empty(len(equations), np.int32), 0
    line = np.empty(2 * words, np.uint64)
    for number in range(len(equations)):
        for word in range(words):
            line[word], line[words + word] = equations[number, word], 0
        for unknown in range(unknowns):
            if is_pivot[unknown] and _has(equations[number], unknown):
                for word in range(2 * words):
                    line[word] ^= table[unknown, word]
        pivot = 0
        while pivot < unknowns and not _has(line, pivot):
            pivot += 1
        if pivot == unknowns:
            continue
        line[words + (rank >> 6)] ^= np.uint64(1) << np.uint64(rank & 63)
        for unknown in range(unknowns):
            if unknown == pivot or _has(table[unknown], pivot):
                for word in range(2 * words):
                    table[unknown, word] ^= line[word]
        is_pivot[pivot], kept[count] = True, number
        rank, count = rank + 1, count + 1
    return kept[:count]


@compiled
def _recipes(table: Symbols) -> Rows:
    unknowns, words = len(table), table.shape[1] // 2
    starts, columns = np.zeros(unknowns + 1, np.int32), np.empty(unknowns * unknowns + 1, np.int32)
    filled = 0
    for unknown in range(unknowns):
        recipe = table[unknown, words:]
        for equation in range(unknowns):
            columns[filled] = equation
            filled += _has(recipe, equation)
        starts[unknown + 1] = filled
    return starts, columns[:filled]


@compiled
def unit_vectors(count: int) -> Symbols:
    """Line i has bit i alone."""
    units = np.zeros((count, (count + 63) >> 6), np.uint64)
    for place in range(count):
        units[place, place >> 6] = np.uint64(1) << np.uint64(place & 63)
    return units


class Elimination:
    """Each line of the table is an equation's unknowns, then which of the kept equations add up to it."""

    def __init__(self, unknowns: int) -> None:
        self.missing = unknowns
        self.words = ceil_div(unknowns, 64)
        self._table = np.zeros((unknowns, 2 * self.words), np.uint64)
        self._is_pivot = np.zeros(unknowns, np.bool_)

    def add(self, equations: Symbols) -> Indices:
        """Keep the equations that do not follow from earlier ones, and return their places."""
        kept = _insert(self._table, self._is_pivot, equations)
        self.missing -= len(kept)
        return kept

    def recipes(self) -> Rows:
        """For each unknown, the kept equations that add up to it. None may be missing."""
        return _recipes(self._table)
