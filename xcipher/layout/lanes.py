"""Lanes: placing rows so that totals by slot are totals by group.

A lane is one slot position on one server. Its rows lie in that slot of the server's blocks, one below the other, and
all belong to one group. What no row takes is zero.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from xcipher.layout.base import Layout

Indexes = NDArray[np.int64]


def most_groups(layout: Layout) -> int:
    """With half of the lanes to spare, padding can at worst double a table."""
    return layout.n * layout.block_size // 2


@dataclass(frozen=True)
class Lanes:
    """Groups of these `counts` in `width` lanes. Each group takes adjacent lanes, and fills them in turn."""

    counts: Indexes
    width: int

    def _taken(self, depth: int) -> Indexes:
        return -(-self.counts // depth)

    @cached_property
    def depth(self) -> int:
        """The fewest rows to a lane with which the groups fit."""
        low, high = 1, max(1, int(self.counts.max(initial=0)))
        while low < high:
            middle = (low + high) // 2
            low, high = (low, middle) if self._taken(middle).sum() <= self.width else (middle + 1, high)
        return low

    @cached_property
    def starts(self) -> Indexes:
        """Each group's first lane."""
        taken = self._taken(self.depth)
        return np.cumsum(taken) - taken

    @property
    def length(self) -> int:
        """The positions of an array, up to the end of its last used lane."""
        return (self.depth - 1) * self.width + int(self._taken(self.depth).sum())

    def positions(self, groups: NDArray[np.integer]) -> Indexes:
        """Where each row goes, given each row's group."""
        rank = np.empty(len(groups), np.int64)
        rank[np.argsort(groups, kind="stable")] = np.arange(len(groups))
        rank -= (np.cumsum(self.counts) - self.counts)[groups]
        lane, row = np.divmod(rank, self.depth)
        return np.asarray(row * self.width + lane + self.starts[groups])

    def group_totals(self, lanes: NDArray[np.object_]) -> NDArray[np.object_]:
        """From each lane's total. Lanes that no group has hold zero."""
        return np.add.reduceat(lanes, self.starts) if len(self.counts) else lanes[:0]
