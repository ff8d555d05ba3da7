"""The secret graph of one block: its precode, and the row of every encoded symbol."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from fountain.codes.degrees import raptor_degrees, robust_soliton
from fountain.codes.jit import Draws, Indices, Rows
from fountain.codes.structure import choose, transpose
from fountain.keystream import KeyStream, Purpose
from fountain.shape import Code, Shape, ceil_div

_DENSE_PARITIES = 32
_DENSE_PER_ROW = 3
_CHECKS_PER_SYMBOL = 3
_CELL_DRAWS = 4


def _starts(counts: Indices) -> Indices:
    starts = np.zeros(len(counts) + 1, np.int32)
    np.cumsum(counts, out=starts[1:])
    return starts


def _choose_evenly(draws: Draws, offset: int, stride: int, count: int, among: int) -> Indices:
    """From every `stride` draws, `count` different numbers below `among`."""
    groups = np.arange(len(draws) // stride, dtype=np.int32)
    chosen = np.empty(len(groups) * count, np.int32)
    choose(draws, groups * stride + offset, np.full_like(groups, count), among, groups * count, chosen)
    return chosen


class Graph:
    """The columns are the k source symbols, then the sparse parities, then the dense parities.

    Plain LT has no parities. With the precode, every row also takes a few dense parities, which makes
    the code fail about as seldom as a fully random one, while nearly all of it can still be peeled.
    """

    def __init__(self, shape: Shape, stream: KeyStream, block: int) -> None:
        self._stream = stream
        k = shape.block_symbols
        precoded = shape.code is Code.RAPTOR
        self._degrees = raptor_degrees() if precoded else robust_soliton(k)
        self.sparse_parities = ceil_div(k, 100) + math.isqrt(2 * k) if precoded else 0
        self.dense_parities = _DENSE_PARITIES if precoded else 0
        self.sparse_width = k + self.sparse_parities
        self.width = self.sparse_width + self.dense_parities
        self.checks = Rows(np.zeros(1, np.int32), np.empty(0, np.int32))
        self.dense_targets = np.empty(0, np.int32)
        if precoded:
            self._draw_precode(k, block)

    def _draws(self, purpose: Purpose, indices: ArrayLike, steps: ArrayLike, cells: int) -> Draws:
        addresses = np.empty(cells, [("index", "<u8"), ("step", "<u4"), ("purpose", "<u4")])
        addresses["index"], addresses["step"], addresses["purpose"] = indices, steps, purpose
        return np.frombuffer(self._stream.cells(addresses.tobytes()), "<u4").astype(np.uint32, copy=False)

    def _draw_precode(self, k: int, block: int) -> None:
        cells, stride = 2 * self.sparse_width, 2 * _CELL_DRAWS
        draws = self._draws(Purpose.PRECODE, block, np.arange(cells), cells)
        self.dense_targets = _choose_evenly(draws, _CELL_DRAWS, stride, 2, self.dense_parities)
        # A check adds up to zero: some source symbols, and the sparse parity of the same number.
        of_sources = _choose_evenly(draws[: k * stride], 0, stride, _CHECKS_PER_SYMBOL, self.sparse_parities)
        checks = np.concatenate([of_sources, np.arange(self.sparse_parities, dtype=np.int32)])
        counts = np.ones(self.sparse_width, np.int32)
        counts[:k] = _CHECKS_PER_SYMBOL
        self.checks = Rows(*transpose(_starts(counts), checks, self.sparse_parities))

    def rows(self, numbers: Sequence[int]) -> Rows:
        indices = np.array(numbers, np.uint64)
        heads = self._draws(Purpose.ROW, indices, 0, len(indices))
        degrees = np.searchsorted(self._degrees, heads[::_CELL_DRAWS], side="right").astype(np.int32) + 1
        cells = (degrees + (_CELL_DRAWS - 1)) // _CELL_DRAWS
        first_cells = _starts(cells)
        steps = np.arange(first_cells[-1]) - first_cells[:-1].repeat(cells)
        draws = self._draws(Purpose.NEIGHBOURS, indices.repeat(cells), steps, len(steps))
        dense_degree = _DENSE_PER_ROW if self.dense_parities else 0
        starts = _starts(degrees + dense_degree)
        columns = np.empty(starts[-1], np.int32)
        choose(draws, first_cells * _CELL_DRAWS, degrees, self.sparse_width, starts, columns)
        if dense_degree:
            dense = _choose_evenly(heads, 1, _CELL_DRAWS, dense_degree, self.dense_parities)
            columns[(starts[1:, None] + np.arange(-dense_degree, 0)).ravel()] = dense + self.sparse_width
        return Rows(starts, columns)
