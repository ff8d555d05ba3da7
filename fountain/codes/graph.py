"""The secret graph of one block: its precode, and the row of every encoded symbol."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from fountain.codes.degrees import raptor_degrees, robust_soliton
from fountain.codes.jit import Draws, Indices, Rows, compiled
from fountain.codes.structure import transpose
from fountain.keystream import KeyStream, Purpose
from fountain.shape import Code, Shape, ceil_div

_DENSE_PARITIES = 32
_DENSE_PER_ROW = 3
_CHECKS_PER_SYMBOL = 3
_CELL_DRAWS = 4

Numbers = NDArray[np.uint64]


@compiled
def _addresses(purpose: int, indices: Numbers, cells: Indices) -> NDArray[np.uint8]:
    """The key stream's addresses of the first `cells[i]` cells of each `indices[i]`.

    Addresses and draws are little-endian, as is every processor that numba supports.
    """
    addresses, filled = np.empty(2 * cells.sum(), np.uint64), 0
    for place in range(len(indices)):
        for step in range(cells[place]):
            addresses[filled], addresses[filled + 1] = indices[place], purpose << 32 | step
            filled += 2
    return addresses.view(np.uint8)


@compiled
def _choose(draws: Draws, low: int, among: int, out: Indices) -> None:
    """Fill `out` with different numbers from `low` to `low + among - 1`.

    Floyd's sampling: it uses exactly one draw a number, and rejects none.
    """
    for step in range(len(out)):
        top = among - len(out) + step
        number = low + ((np.int64(draws[step]) * (top + 1)) >> 32)
        taken = False
        for earlier in range(step):
            taken |= out[earlier] == number
        out[step] = low + top if taken else number


@compiled
def _precode(draws: Draws, k: int, sparse: int, dense: int) -> tuple[Indices, Indices, Indices]:
    """The checks of each sparse column, as rows, and its two dense targets."""
    starts, checks = np.zeros(k + sparse + 1, np.int32), np.empty(_CHECKS_PER_SYMBOL * k + sparse, np.int32)
    targets = np.empty(2 * (k + sparse), np.int32)
    for column in range(k + sparse):
        own = draws[2 * _CELL_DRAWS * column :]
        starts[column + 1] = starts[column] + (_CHECKS_PER_SYMBOL if column < k else 1)
        if column < k:
            _choose(own, 0, sparse, checks[starts[column] : starts[column + 1]])
        else:
            checks[starts[column]] = column - k
        _choose(own[_CELL_DRAWS:], 0, dense, targets[2 * column : 2 * column + 2])
    return starts, checks, targets


@compiled
def _degrees(heads: Draws, table: Draws) -> tuple[Indices, Indices]:
    """Each row's degree, and the cells that its neighbours take."""
    degrees = np.empty(len(heads) // _CELL_DRAWS, np.int32)
    cells = np.empty_like(degrees)
    for row in range(len(degrees)):
        degree = 1
        while degree <= len(table) and heads[_CELL_DRAWS * row] >= table[degree - 1]:
            degree += 1
        degrees[row], cells[row] = degree, (degree + _CELL_DRAWS - 1) // _CELL_DRAWS
    return degrees, cells


@compiled
def _rows(
    heads: Draws, draws: Draws, degrees: Indices, cells: Indices, sparse_width: int, dense: int
) -> Rows:
    dense_degree = _DENSE_PER_ROW if dense else 0
    starts, used = np.zeros(len(degrees) + 1, np.int32), 0
    columns = np.empty(degrees.sum() + dense_degree * len(degrees), np.int32)
    for row in range(len(degrees)):
        middle = starts[row] + degrees[row]
        starts[row + 1] = middle + dense_degree
        _choose(draws[used:], 0, sparse_width, columns[starts[row] : middle])
        _choose(heads[_CELL_DRAWS * row + 1 :], sparse_width, dense, columns[middle : starts[row + 1]])
        used += _CELL_DRAWS * cells[row]
    return starts, columns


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
        self.checks: Rows = (np.zeros(1, np.int32), np.empty(0, np.int32))
        self.dense_targets = np.empty(0, np.int32)
        if precoded:
            cells = np.array([2 * self.sparse_width], np.int32)
            draws = self._draws(Purpose.PRECODE, np.array([block], np.uint64), cells)
            starts, checks, self.dense_targets = _precode(draws, k, self.sparse_parities, self.dense_parities)
            # A check adds up to zero: some source symbols, and the sparse parity of the same number.
            self.checks = transpose(starts, checks, self.sparse_parities)

    def _draws(self, purpose: Purpose, indices: Numbers, cells: Indices) -> Draws:
        return np.frombuffer(self._stream.cells(_addresses(int(purpose), indices, cells).data), np.uint32)

    def rows(self, numbers: Sequence[int]) -> Rows:
        indices = np.fromiter(numbers, np.uint64, len(numbers))
        heads = self._draws(Purpose.ROW, indices, np.ones(len(indices), np.int32))
        degrees, cells = _degrees(heads, self._degrees)
        draws = self._draws(Purpose.NEIGHBOURS, indices, cells)
        return _rows(heads, draws, degrees, cells, self.sparse_width, self.dense_parities)
