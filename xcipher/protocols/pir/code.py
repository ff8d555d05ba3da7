"""The random linear fountain code over GF(2) that a group's servers hold (section III of the SAPIR paper).

Blocks are coded in generations of up to 64, and every generation of a size class has the same code.
"""

import secrets
from collections.abc import Iterable, Mapping, Sequence
from itertools import combinations, count

import numpy as np
from numpy.typing import NDArray

from fountain.codes.elimination import Elimination
from fountain.codes.jit import Symbols
from fountain.codes.xor import row_sums

MAX_GENERATION = 64
Masks = NDArray[np.uint64]
"""One server's code: for each of its blocks in a generation, bit i says whether source block i is in it."""
Bits = NDArray[np.uint8]

_DRAWS_FOR_EACH_SIZE = 64


def _as_matrix(masks: Masks, generation: int) -> Bits:
    return (masks[:, None] >> np.arange(generation, dtype=np.uint64) & np.uint64(1)).astype(np.uint8)


def _multiply(matrix: Bits, blocks: Symbols) -> Symbols:
    """Apply a matrix with no empty row to each generation of `blocks`."""
    width = matrix.shape[1]
    generations = np.arange(len(blocks) // width)[:, None]
    columns = (np.nonzero(matrix)[1] + width * generations).ravel()
    starts = np.cumsum([0, *np.tile(matrix.sum(axis=1, dtype=np.int64), len(generations))])
    return row_sums((starts.astype(np.int32), columns.astype(np.int32)), blocks)


def encode(masks: Masks, generation: int, source: Symbols) -> Symbols:
    """One server's blocks for whole generations of source blocks."""
    return _multiply(_as_matrix(masks, generation), source)


class Solution:
    """How to get the source blocks from the blocks of some servers, by elimination.

    Servers are taken in the order given, and only until they have full rank. `servers` lists those that count.
    """

    def __init__(self, codes: Iterable[tuple[int, Masks]], generation: int) -> None:
        self._elimination, self._generation = Elimination(generation), generation
        self._kept: dict[int, tuple[NDArray[np.int32], int]] = {}  # Which rows count, and of how many.
        for server, masks in codes:
            if not self.complete and len(kept := self._elimination.add(masks.reshape(-1, 1).copy())):
                self._kept[server] = kept, len(masks)

    @property
    def complete(self) -> bool:
        return not self._elimination.missing

    @property
    def servers(self) -> list[int]:
        return list(self._kept)

    def _inverse(self) -> Bits:
        """Row i marks the kept rows that add up to source block i."""
        starts, columns = self._elimination.recipes()
        inverse = np.zeros((self._generation, self._generation), np.uint8)
        inverse[np.repeat(np.arange(self._generation), np.diff(starts)), columns] = 1
        return inverse

    def selections(self, wanted: Bits) -> dict[int, Bits]:
        """For each server, the blocks that it must XOR, so that all replies add up to the `wanted` source blocks."""
        # Sums of at most 64 ones fit in a byte.
        chosen, start = wanted.reshape(-1, self._generation) @ self._inverse() & 1, 0
        selections = {}
        for server, (kept, rows) in self._kept.items():
            selection = np.zeros((len(chosen), rows), np.uint8)
            selection[:, kept] = chosen[:, start : start + len(kept)]
            selections[server], start = selection.ravel(), start + len(kept)
        return selections

    def decode(self, blocks: Mapping[int, Symbols]) -> Symbols:
        """The source blocks, from each server's blocks of the same generations."""
        words = blocks[self.servers[0]].shape[1]
        parts = [
            blocks[server].reshape(-1, rows, words)[:, kept] for server, (kept, rows) in self._kept.items()
        ]
        return _multiply(
            self._inverse(), np.ascontiguousarray(np.concatenate(parts, axis=1).reshape(-1, words))
        )


def survives(codes: Sequence[Masks], generation: int, losses: int) -> bool:
    """Whether what is left has full rank, whichever servers are lost."""
    remainders = combinations(enumerate(codes), len(codes) - losses)
    return all(Solution(remainder, generation).complete for remainder in remainders)


def _random_masks(rows: int, generation: int) -> Masks:
    return np.array([1 + secrets.randbelow((1 << generation) - 1) for _ in range(rows)], np.uint64)


def draw(generation: int, servers: int, spare: int) -> list[Masks]:
    """A code for each server of one group. Random rows need a small surplus for full rank, found by trying."""
    fewest = -(-generation // (servers - spare))
    for attempt in count():
        codes = [_random_masks(fewest + attempt // _DRAWS_FOR_EACH_SIZE, generation) for _ in range(servers)]
        if survives(codes, generation, spare):
            break
    return codes
