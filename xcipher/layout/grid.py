"""X-Code over whole cells of any kind: ciphertexts, which add modulo q, or sealed bytes, which add by XOR."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from xcipher.layout.base import Shard
from xcipher.xcode import Cell, Plan, XCode, encoding_plan, recovery_plan, run_plan

Content = NDArray[Any]
Adder = Callable[[Content, Sequence[Content], Sequence[Content]], object]
"""`add(out, added, subtracted)` writes the signed sum of cells to `out`."""


@lru_cache(maxsize=64)
def _columns(code: XCode, blocks: int) -> tuple[dict[Cell, list[int]], ...]:
    data = {Cell(*divmod(block, code.n)): [block] for block in range(blocks)}
    sums = run_plan(encoding_plan(code), data, lambda _, added, __: [part[0] for part in added] or None)
    return tuple({cell: sums[cell] for cell in sorted(sums) if cell.column == j} for j in range(code.n))


@lru_cache(maxsize=64)
def _positions(code: XCode, blocks: int) -> dict[Cell, int]:
    stored = (cell for column in _columns(code, blocks) for cell in column)
    return {cell: position for position, cell in enumerate(stored)}


@dataclass(frozen=True)
class Grid:
    """One stripe's n×n cells, filled row by row with `blocks` blocks. A cell that no block reaches is not stored."""

    code: XCode
    blocks: int

    @cached_property
    def _columns(self) -> tuple[dict[Cell, list[int]], ...]:
        return _columns(self.code, self.blocks)

    def column(self, column: int) -> dict[Cell, list[int]]:
        """A server's stored cells from top to bottom, each with the blocks that it sums."""
        return self._columns[column]

    def stored(self) -> list[Cell]:
        """Every stored cell, server by server."""
        return list(_positions(self.code, self.blocks))

    def position(self, cell: Cell) -> int:
        """A cell's place in `stored`, which is also that of its tags."""
        return _positions(self.code, self.blocks)[cell]

    def cells(self, shards: Mapping[int, Shard]) -> dict[Cell, Content]:
        return {
            cell: content
            for column, shard in shards.items()
            for cell, content in zip(self.column(column), shard, strict=True)
        }

    def _blank(self, columns: Collection[int], like: Content) -> dict[int, Shard]:
        return {j: np.empty((len(self.column(j)), like.shape[-1]), like.dtype) for j in columns}

    def _run(
        self, plan: Plan, known: Mapping[Cell, Content], places: Mapping[Cell, Content], add: Adder
    ) -> None:
        def combine(target: Cell, added: list[Content], subtracted: list[Content]) -> Content | None:
            if target in places:
                add(places[target], added, subtracted)
            return places.get(target)

        run_plan(plan, known, combine)

    def encode(self, data: Sequence[Content], add: Adder) -> list[Shard]:
        """Every server's shard, parity included."""
        shards = self._blank(range(self.code.n), data[0])
        cells = self.cells(shards)
        for block, content in enumerate(data):
            cells[Cell(*divmod(block, self.code.n))][:] = content
        self._run(encoding_plan(self.code), cells, cells, add)
        return list(shards.values())

    def rebuild(self, shards: Mapping[int, Shard], wanted: Collection[int], add: Adder) -> dict[int, Shard]:
        """The very bytes of the `wanted` shards, from any n-2 others."""
        lost = self._blank([j for j in range(self.code.n) if j not in shards], next(iter(shards.values())))
        self._run(recovery_plan(self.code, lost), self.cells(shards), self.cells(lost), add)
        return {column: lost[column] for column in wanted}
