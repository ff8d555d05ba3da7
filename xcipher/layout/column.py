"""The paper's layout: one ciphertext per column, with m blocks of n slots stacked in each half of its slots.

Recovery and parity refresh are linear maps on the cells of a block. Each runs one plaintext multiplication deep:
a column is `sum over d of rotate(sum over j of mask[j][d] * column[j], d)`, taken in Horner form so that it needs
only the rotations by +1 and -1. `stepwise` has the paper's own procedure.
"""

from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from functools import cache, lru_cache, reduce
from operator import or_

import numpy as np

from xcipher.he import Arithmetic, Ciphertext, Decryptor, Noise, Plaintext, Slots
from xcipher.layout.base import Layout, OpenStripe, Shard
from xcipher.xcode import Cell, Plan, Sum, encoding_plan, flatten, recovery_plan, run_plan

Pattern = tuple[int, ...]
"""A weight for each row of a block."""


@lru_cache(maxsize=512)
def _encoded_mask(layout: "ColumnLayout", arithmetic: Arithmetic, pattern: Pattern) -> Plaintext:
    return arithmetic.encode(layout.stack(np.tile(pattern, (2 * layout.m, 1))), mask=True)


class ColumnLayout(Layout):
    """Each server holds one ciphertext of a stripe, with data and parity side by side in its slots."""

    name = "column"
    exact_repair = False

    @property
    def block_size(self) -> int:
        return 2 * self.m * (self.n - 2)

    @property
    def stripe_blocks(self) -> int:
        return self.n

    @property
    def stride(self) -> int:
        return self.n

    def summed_offsets(self, from_parity: bool) -> Sequence[int]:
        return (self.n - 2,) if from_parity else range(self.n - 2)

    def rotations(self) -> tuple[tuple[int, ...], ...]:
        return ((1, -1), *super().rotations())

    def count_cells(self, column: int, length: int) -> int:
        return 1

    def stack(self, rows: Slots) -> Slots:
        """Lay a column of 2m blocks, shaped (2m, n), out in slots."""
        slots = np.zeros((2, self.parameters.slots // 2), np.int64)
        slots[:, : self.m * self.n] = rows.reshape(2, -1)
        return slots.ravel()

    def unstack(self, slots: Slots) -> Slots:
        return slots.reshape(2, -1)[:, : self.m * self.n].reshape(-1, self.n)

    def _data_rows(self, values: Slots) -> Slots:
        padded: Slots = np.pad(values, (0, self.block_size - values.size)).reshape(-1, self.n - 2)
        return np.hstack([padded, np.zeros((len(padded), 2), np.int64)])

    def block_slots(self, values: Slots) -> Slots:
        return self.stack(self._data_rows(values))

    def block_values(self, slots: Slots) -> Slots:
        return self.unstack(slots)[:, : self.n - 2].ravel()

    def _run_in_clear(self, plan: Plan, columns: Mapping[int, Slots]) -> list[Slots]:
        t, zero = self.parameters.t, np.zeros(2 * self.m, np.int64)

        def combine(_: Cell, added: list[Slots], subtracted: list[Slots]) -> Slots:
            total: Slots = sum(added, zero) - sum(subtracted, zero)
            return (total + t // 2) % t - t // 2

        known = {Cell(row, j): rows[:, row] for j, rows in columns.items() for row in range(self.n)}
        cells = run_plan(plan, known, combine)
        return [
            self.stack(np.column_stack([cells.get(Cell(row, j), zero) for row in range(self.n)]))
            for j in range(self.n)
        ]

    def encode(self, values: Slots) -> list[Slots]:
        """The slots of each column, parity included. Data fills the columns one after another."""
        data = dict(enumerate(map(self._data_rows, self.split(values))))
        return self._run_in_clear(encoding_plan(self.code), data)

    def addends(self, values: Slots, column: int) -> list[list[Slots]]:
        return [[self.encode(values)[column]]]

    def _shard(self, arithmetic: Arithmetic, a: Ciphertext) -> Shard:
        return self.dump(arithmetic, a)[np.newaxis]

    def _load_all(
        self, arithmetic: Arithmetic, shards: Mapping[int, Shard], noise: Noise
    ) -> dict[int, Ciphertext]:
        return {column: self.load(arithmetic, shard[0], noise) for column, shard in shards.items()}

    def encrypt(self, owner: Decryptor, values: Slots) -> list[Shard]:
        return [self._shard(owner.arithmetic, owner.encrypt(slots)) for slots in self.encode(values)]

    def decrypt(self, owner: Decryptor, shards: Mapping[int, Shard], length: int, noise: Noise) -> Slots:
        occupied = range(self.count_blocks(length))
        if all(column in shards for column in occupied):
            shards, plan = {column: shards[column] for column in occupied}, Plan()
        else:
            plan = recovery_plan(self.code, set(range(self.n)) - set(shards))
        loaded = self._load_all(owner.arithmetic, shards, noise)
        columns = self._run_in_clear(plan, {j: self.unstack(owner.decrypt(a)) for j, a in loaded.items()})
        return np.concatenate([self.block_values(columns[column]) for column in occupied])[:length]

    def masked(self, arithmetic: Arithmetic, a: Ciphertext, pattern: Sequence[int]) -> Ciphertext:
        """Multiply each row of every block by its weight."""
        if arithmetic.rehearsal:
            return arithmetic.multiply_plain(a, Plaintext(None, self.model.mask))
        return arithmetic.multiply_plain(a, _encoded_mask(self, arithmetic, tuple(pattern)))

    def _apply(
        self, arithmetic: Arithmetic, sums: Mapping[Cell, Sum], columns: Mapping[int, Ciphertext], target: int
    ) -> Ciphertext:
        """Compute column `target` of a linear map. Columns absent from `columns` are zero."""
        masks: dict[int, dict[int, list[int]]] = defaultdict(lambda: defaultdict(lambda: [0] * self.n))
        for row in range(self.n):
            for source, weight in sums[Cell(row, target)].items():
                if source.column in columns:
                    masks[source.row - row][source.column][source.row] = weight

        def terms(distance: int) -> list[Ciphertext]:
            return [self.masked(arithmetic, columns[j], pattern) for j, pattern in masks[distance].items()]

        parts = terms(0)
        for step in (1, -1):
            pending: list[Ciphertext] = []
            for distance in range(step * (self.n - 1), 0, -step):
                if pending := pending + terms(distance):
                    pending = [arithmetic.rotate(reduce(arithmetic.add, pending), step)]
            parts += pending
        return reduce(arithmetic.add, parts)

    def recover(
        self, arithmetic: Arithmetic, columns: Mapping[int, Ciphertext], wanted: Collection[int]
    ) -> dict[int, Ciphertext]:
        """One mask deep, for one lost column or two."""
        sums = flatten(recovery_plan(self.code, set(range(self.n)) - set(columns)))
        return {target: self._apply(arithmetic, sums, columns, target) for target in wanted}

    def refresh_parity(self, arithmetic: Arithmetic, blocks: Sequence[Ciphertext]) -> list[Ciphertext]:
        """Keep the data rows and recompute the parity rows, as a product needs. One mask deep."""
        columns = dict(enumerate(map(arithmetic.relinearize, blocks)))
        data = {Cell(row, j): {Cell(row, j): 1} for row in range(self.n - 2) for j in range(self.n)}
        sums = data | flatten(encoding_plan(self.code))
        return [self._apply(arithmetic, sums, columns, target) for target in range(self.n)]

    def rebuild(
        self,
        arithmetic: Arithmetic,
        shards: Mapping[int, Shard],
        wanted: Collection[int],
        length: int,
        noise: Noise,
    ) -> dict[int, Shard]:
        rebuilt = self.recover(arithmetic, self._load_all(arithmetic, shards, noise), wanted)
        return {column: self._shard(arithmetic, a) for column, a in rebuilt.items()}

    def noise_after_rebuild(self, noise: Noise) -> Noise:
        """The worst case over all losses, so that every repair counts alike."""
        distances = 2 * self.n - 1
        term = noise * self.model.mask + self.model.fresh
        return term.times((self.n - 1) * distances) + self.model.key_switch.times(distances)

    def open(
        self, arithmetic: Arithmetic, shards: Mapping[int, Shard], length: int, noise: Noise
    ) -> OpenStripe:
        survivors = self._load_all(arithmetic, shards, noise)

        @cache
        def column(index: int) -> Ciphertext:
            return survivors.get(index) or self.recover(arithmetic, survivors, [index])[index]

        return OpenStripe(column, parity=lambda: [column(index) for index in range(self.n)])

    def add_parity(self, arithmetic: Arithmetic, blocks: Sequence[Ciphertext]) -> tuple[list[Shard], Noise]:
        columns = self.refresh_parity(arithmetic, blocks)
        noise = reduce(or_, (a.noise for a in columns))
        return [] if arithmetic.rehearsal else [self._shard(arithmetic, a) for a in columns], noise
