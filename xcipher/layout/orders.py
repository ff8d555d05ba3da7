"""Ways to flatten a matrix into an array's positions (paper, figure 5 and section 3.3)."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from xcipher.he import Slots

ORDERS = ("row-major", "column-major", "z-order", "hilbert", "tiled")
OPERANDS = ("left", "right")

_Indexes = NDArray[np.int64]


def _z_order(row: _Indexes, column: _Indexes, bits: int) -> _Indexes:
    rank = np.zeros_like(row)
    for bit in range(bits):
        rank |= (row >> bit & 1) << (2 * bit + 1) | (column >> bit & 1) << (2 * bit)
    return rank


def _hilbert(row: _Indexes, column: _Indexes, bits: int) -> _Indexes:
    rank = np.zeros_like(row)
    for bit in reversed(range(bits)):
        low, right, inner = row >> bit & 1, column >> bit & 1, (1 << bit) - 1
        rank = rank << 2 | right << 1 | right ^ low
        # The curve runs through the two upper quadrants transposed, and through the last one mirrored too.
        mirror = np.where(right > low, inner, 0)
        row, column = (row & inner) ^ mirror, (column & inner) ^ mirror
        row, column = np.where(low, row, column), np.where(low, column, row)
    return rank


@dataclass(frozen=True)
class Arrangement:
    """A rows × columns matrix in one of `ORDERS`, or as one of the `OPERANDS` of a product.

    "tiled" gives each tile of the matrix a block of its own; products come out that way. For a product with inner
    dimension q, Jiang et al.'s permutations put q blocks in place of each row of tiles of the left operand, and
    of each column of tiles of the right one. Copy k holds `left[i, i+j+k]` or `right[i+j+k, j]`, modulo q, at
    position (i, j), so that the slot-wise products, summed over k, are one tile of the result.
    """

    order: str
    rows: int
    columns: int
    block_size: int

    @property
    def tile(self) -> tuple[int, int]:
        bits = self.block_size.bit_length() - 1
        return 1 << bits // 2, 1 << bits - bits // 2

    @property
    def tiles(self) -> tuple[int, int]:
        return -(-self.rows // self.tile[0]), -(-self.columns // self.tile[1])

    @property
    def length(self) -> int:
        down, across = self.tiles
        blocks = {"tiled": down * across, "left": down * self.columns, "right": across * self.rows}
        return blocks[self.order] * self.block_size if self.order in blocks else self.rows * self.columns

    def _positions(self) -> _Indexes:
        """Where each element goes, for the elements in row-major order."""
        row, column = np.divmod(np.arange(self.rows * self.columns), max(self.columns, 1))
        if self.order == "column-major":
            return np.asarray(column * self.rows + row)
        if self.order == "tiled":
            (down, i), (across, j) = np.divmod(row, self.tile[0]), np.divmod(column, self.tile[1])
            return np.asarray((down * self.tiles[1] + across) * self.block_size + i * self.tile[1] + j)
        curve = {"z-order": _z_order, "hilbert": _hilbert}[self.order]
        ranks = curve(row, column, (max(self.rows, self.columns, 1) - 1).bit_length())
        return np.argsort(np.argsort(ranks))

    def operand_block(self, matrix: Slots, index: int) -> Slots:
        """One block of the permuted copies."""
        i, j = np.ogrid[: self.tile[0], : self.tile[1]]
        tile = np.zeros(self.tile, np.int64)
        if self.order == "left":
            band, k = divmod(index, self.columns)
            part = matrix[band * self.tile[0] :][: self.tile[0]]
            i = i[: len(part)]
            tile[: len(part)] = part[i, (i + j + k) % self.columns]
        else:
            band, k = divmod(index, self.rows)
            part = matrix[:, band * self.tile[1] :][:, : self.tile[1]]
            j = j[:, : part.shape[1]]
            tile[:, : part.shape[1]] = part[(i + j + k) % self.rows, j]
        return np.pad(tile.ravel(), (0, self.block_size - tile.size))

    def ones(self, index: int) -> Slots:
        """One block of the matrix that is 1 everywhere. Padding is 0."""
        if self.order in OPERANDS:
            return self.operand_block(np.broadcast_to(np.int64(1), (self.rows, self.columns)), index)
        if self.order != "tiled":
            return np.ones(min(self.block_size, self.length - index * self.block_size), np.int64)
        (down, across), tile = divmod(index, self.tiles[1]), np.zeros(self.tile, np.int64)
        tile[: self.rows - down * self.tile[0], : self.columns - across * self.tile[1]] = 1
        return tile.ravel()

    def flatten(self, matrix: Slots) -> Slots:
        if self.order == "row-major":
            return matrix.reshape(-1)
        flat = np.zeros(self.length, np.int64)
        if self.order in OPERANDS:
            for index, block in enumerate(flat.reshape(-1, self.block_size)):
                block[:] = self.operand_block(matrix.reshape(self.rows, self.columns), index)
        else:
            flat[self._positions()] = matrix.reshape(-1)
        return flat

    def restore(self, flat: Slots) -> Slots:
        """The elements in row-major order."""
        return flat if self.order == "row-major" else flat[self._positions()]


def arrange(order: str, shape: tuple[int, ...], block_size: int) -> Arrangement:
    """Leading axes count as rows. A vector is a column, except on the left of a product."""
    if len(shape) < 2:
        size = math.prod(shape)
        return Arrangement(order, *((1, size) if order == "left" else (size, 1)), block_size)
    return Arrangement(order, math.prod(shape[:-1]), shape[-1], block_size)
