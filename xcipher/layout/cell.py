"""The cell layout: each cell of the n×n block is a whole ciphertext, and each slot is one block of the code.

Parity cells are sums of the data ciphertexts themselves, modulo q. Recovery is therefore subtraction alone, adds
no noise, and returns the lost bytes. Cells that hold no data are zero and are not stored.
"""

from collections.abc import Collection, Mapping, Sequence
from functools import partial, reduce
from operator import or_

import numpy as np

from xcipher.he import Arithmetic, Ciphertext, Decryptor, Noise, Slots
from xcipher.he.cells import word_sum
from xcipher.layout.base import Layout, OpenStripe, Shard
from xcipher.layout.grid import Grid
from xcipher.xcode import Cell


class CellLayout(Layout):
    """Each server holds up to n ciphertexts of a stripe: n-2 of data above two of parity."""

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

    def grid(self, length: int) -> Grid:
        return Grid(self.code, self.count_blocks(length))

    def count_cells(self, column: int, length: int) -> int:
        return len(self.grid(length).column(column))

    def block_slots(self, values: Slots) -> Slots:
        return values

    def block_values(self, slots: Slots) -> Slots:
        return slots

    def addends(self, values: Slots, column: int) -> list[list[Slots]]:
        blocks = self.split(values)
        return [
            [blocks[block] for block in summed] for summed in self.grid(values.size).column(column).values()
        ]

    def encrypt(self, owner: Decryptor, values: Slots) -> list[Shard]:
        return self.add_parity(owner.arithmetic, [owner.encrypt(block) for block in self.split(values)])[0]

    def decrypt(self, owner: Decryptor, shards: Mapping[int, Shard], length: int, noise: Noise) -> Slots:
        stripe = self.open(owner.arithmetic, shards, length, noise)
        blocks = [owner.decrypt(stripe.block(index)) for index in range(self.count_blocks(length))]
        return np.concatenate(blocks)[:length]

    def rebuild(
        self,
        arithmetic: Arithmetic,
        shards: Mapping[int, Shard],
        wanted: Collection[int],
        length: int,
        noise: Noise,
    ) -> dict[int, Shard]:
        return self.grid(length).rebuild(shards, wanted, partial(word_sum, self.parameters))

    def noise_after_rebuild(self, noise: Noise) -> Noise:
        return noise

    def open(
        self, arithmetic: Arithmetic, shards: Mapping[int, Shard], length: int, noise: Noise
    ) -> OpenStripe:
        lost = set(range(self.n)) - set(shards)
        cells = self.grid(length).cells({**shards, **self.rebuild(arithmetic, shards, lost, length, noise)})
        return OpenStripe(lambda index: self.load(arithmetic, cells[Cell(*divmod(index, self.n))], noise))

    def add_parity(self, arithmetic: Arithmetic, blocks: Sequence[Ciphertext]) -> tuple[list[Shard], Noise]:
        blocks = [arithmetic.relinearize(block) for block in blocks]
        noise = reduce(or_, (block.noise for block in blocks))
        if arithmetic.rehearsal:
            return [], noise
        data = [self.dump(arithmetic, block) for block in blocks]
        return Grid(self.code, len(data)).encode(data, partial(word_sum, self.parameters)), noise
