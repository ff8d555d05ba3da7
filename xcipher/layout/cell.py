"""The cell layout: each cell of the n×n block is a whole ciphertext, and each slot is one block of the code.

Parity cells are sums of the data ciphertexts themselves, modulo q. Recovery is therefore subtraction alone, adds
no noise, and returns the lost bytes. Cells that hold no data are zero and are not stored.
"""

from collections.abc import Collection, Mapping, Sequence
from functools import lru_cache, reduce
from operator import or_

import numpy as np

from xcipher.he import Ciphertext, Decryptor, Evaluator, Noise, Slots
from xcipher.he.residues import Kernel, numba_kernel, numpy_kernel, signed_sum
from xcipher.he.wire import Residues
from xcipher.layout.base import Layout, OpenStripe, Shard
from xcipher.xcode import Cell, Plan, XCode, encoding_plan, recovery_plan, run_plan


@lru_cache(maxsize=64)
def _contents(code: XCode, blocks: int) -> tuple[dict[Cell, list[int]], ...]:
    """For each column, its stored cells from top to bottom, with the blocks that each one sums."""
    data = {Cell(*divmod(block, code.n)): [block] for block in range(blocks)}
    sums = run_plan(encoding_plan(code), data, lambda _, added, __: [part[0] for part in added] or None)
    return tuple({cell: sums[cell] for cell in sorted(sums) if cell.column == j} for j in range(code.n))


class CellLayout(Layout):
    name = "cell"
    exact_repair = True

    @property
    def block_size(self) -> int:
        return self.parameters.slots

    @property
    def stripe_blocks(self) -> int:
        return self.n * (self.n - 2)

    @property
    def stride(self) -> int:
        return 1

    def summed_offsets(self, from_parity: bool) -> Sequence[int]:
        return (0,)

    def _stored(self, column: int, length: int) -> dict[Cell, list[int]]:
        return _contents(self.code, self.count_blocks(length))[column]

    def _cells(self, shards: Mapping[int, Shard], length: int) -> dict[Cell, Residues]:
        return {
            cell: residues
            for column, shard in shards.items()
            for cell, residues in zip(self._stored(column, length), shard, strict=True)
        }

    def _run(
        self, kernel: Kernel, plan: Plan, known: Mapping[Cell, Residues], places: Mapping[Cell, Residues]
    ) -> None:
        """Write each stored cell that `plan` computes to its place."""

        def combine(target: Cell, added: list[Residues], subtracted: list[Residues]) -> Residues | None:
            return (
                signed_sum(kernel, self.parameters, places[target], added, subtracted)
                if target in places
                else None
            )

        run_plan(plan, known, combine)

    def count_cells(self, column: int, length: int) -> int:
        return len(self._stored(column, length))

    def block_slots(self, values: Slots) -> Slots:
        return values

    def block_values(self, slots: Slots) -> Slots:
        return slots

    def addends(self, values: Slots, column: int) -> list[list[Slots]]:
        blocks = self.split(values)
        return [[blocks[block] for block in summed] for summed in self._stored(column, values.size).values()]

    def encrypt(self, owner: Decryptor, values: Slots) -> list[Shard]:
        return self.add_parity(owner.evaluator, [owner.encrypt(block) for block in self.split(values)])[0]

    def decrypt(self, owner: Decryptor, shards: Mapping[int, Shard], length: int, noise: Noise) -> Slots:
        stripe = self.open(owner.evaluator, shards, length, noise)
        blocks = [owner.decrypt(stripe.block(index)) for index in range(self.count_blocks(length))]
        return np.concatenate(blocks)[:length]

    def rebuild(
        self,
        evaluator: Evaluator,
        shards: Mapping[int, Shard],
        wanted: Collection[int],
        length: int,
        noise: Noise,
    ) -> dict[int, Shard]:
        lost = {column: self.blank_shard(column, length) for column in range(self.n) if column not in shards}
        self._run(
            numba_kernel,
            recovery_plan(self.code, lost),
            self._cells(shards, length),
            self._cells(lost, length),
        )
        return {column: lost[column] for column in wanted}

    def noise_after_rebuild(self, noise: Noise) -> Noise:
        return noise

    def open(
        self, evaluator: Evaluator, shards: Mapping[int, Shard], length: int, noise: Noise
    ) -> OpenStripe:
        lost = set(range(self.n)) - set(shards)
        cells = self._cells({**shards, **self.rebuild(evaluator, shards, lost, length, noise)}, length)
        parity = [residues for cell, residues in cells.items() if cell.row == self.n - 2]
        summed = noise.times(min(self.n - 2, self.count_blocks(length)))
        return OpenStripe(
            block=lambda index: self.load(evaluator, cells[Cell(*divmod(index, self.n))], noise),
            parity=lambda: [self.load(evaluator, residues, summed) for residues in parity],
        )

    def add_parity(self, evaluator: Evaluator, blocks: Sequence[Ciphertext]) -> tuple[list[Shard], Noise]:
        blocks = [evaluator.relinearize(block) for block in blocks]
        noise = reduce(or_, (block.noise for block in blocks))
        if evaluator.rehearsal:
            return [], noise
        length = len(blocks) * self.block_size
        shards = [self.blank_shard(column, length) for column in range(self.n)]
        cells = self._cells(dict(enumerate(shards)), length)
        for index, block in enumerate(blocks):
            cells[Cell(*divmod(index, self.n))][:] = self.dump(evaluator, block)
        self._run(numpy_kernel, encoding_plan(self.code), cells, cells)
        return shards, noise
