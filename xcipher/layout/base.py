"""What both layouts offer.

An array is cut into *blocks*, each the values that one ciphertext carries. Consecutive blocks form a *stripe*,
which is coded on its own. A *shard* is one server's column of a stripe. Positions past the end hold zero.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from xcipher.he import Arithmetic, Ciphertext, Decryptor, Noise, NoiseModel, Parameters, Slots, wire
from xcipher.xcode import XCode

Shard = NDArray[Any]
"""One server's cells of a stripe, a cell to a row. A layout takes and gives them as 64-bit residues."""


@dataclass(frozen=True)
class OpenStripe:
    """A stripe's ciphertexts, parsed on demand."""

    block: Callable[[int], Ciphertext]
    parity: Callable[[], list[Ciphertext]] = list
    """In the column layout, ciphertexts whose parity slots, each a sum of n-2 values, add up to the total."""


@dataclass(frozen=True)
class Layout(ABC):
    """Where an array's values and their parity lie among the ciphertexts of n servers.

    Throughout, `length` is the number of values in one stripe, and `noise` bounds its blocks.
    """

    n: int
    parameters: Parameters

    name: ClassVar[str]
    exact_repair: ClassVar[bool]
    """Whether `rebuild` returns the lost bytes themselves."""

    @cached_property
    def code(self) -> XCode:
        return XCode(self.n)

    @cached_property
    def model(self) -> NoiseModel:
        return NoiseModel(self.parameters)

    @property
    @abstractmethod
    def block_size(self) -> int: ...

    @property
    @abstractmethod
    def stripe_blocks(self) -> int: ...

    @property
    def capacity(self) -> int:
        """Values in a full stripe."""
        return self.block_size * self.stripe_blocks

    def count_blocks(self, length: int) -> int:
        return -(-length // self.block_size)

    def stripe_lengths(self, total: int) -> list[int]:
        return [min(self.capacity, total - start) for start in range(0, total, self.capacity)]

    def split(self, values: Slots) -> list[Slots]:
        return [values[start : start + self.block_size] for start in range(0, values.size, self.block_size)]

    @abstractmethod
    def count_cells(self, column: int, length: int) -> int:
        """How many ciphertexts that column's shard holds."""

    @abstractmethod
    def block_slots(self, values: Slots) -> Slots:
        """Where one block's values go in a ciphertext."""

    @abstractmethod
    def block_values(self, slots: Slots) -> Slots:
        """The inverse of `block_slots`."""

    @abstractmethod
    def addends(self, values: Slots, column: int) -> list[list[Slots]]:
        """For each ciphertext of a shard, the plaintexts whose sum it holds when the stripe holds `values`."""

    @abstractmethod
    def encrypt(self, owner: Decryptor, values: Slots) -> list[Shard]: ...

    @abstractmethod
    def decrypt(self, owner: Decryptor, shards: Mapping[int, Shard], length: int, noise: Noise) -> Slots:
        """Works from any n-2 shards, and spends no noise."""

    @abstractmethod
    def rebuild(
        self,
        arithmetic: Arithmetic,
        shards: Mapping[int, Shard],
        wanted: Collection[int],
        length: int,
        noise: Noise,
    ) -> dict[int, Shard]:
        """Compute the `wanted` shards from any n-2 others, without the secret key."""

    @abstractmethod
    def noise_after_rebuild(self, noise: Noise) -> Noise: ...

    @abstractmethod
    def open(
        self, arithmetic: Arithmetic, shards: Mapping[int, Shard], length: int, noise: Noise
    ) -> OpenStripe:
        """Rebuilds in memory what is missing from `shards`."""

    @abstractmethod
    def add_parity(self, arithmetic: Arithmetic, blocks: Sequence[Ciphertext]) -> tuple[list[Shard], Noise]:
        """Make a stripe from computed blocks. A rehearsal returns the noise and no shards."""

    @property
    @abstractmethod
    def stride(self) -> int:
        """The distance between slots that play the same part."""

    @abstractmethod
    def summed_offsets(self, from_parity: bool) -> Sequence[int]:
        """Which of every `stride` slots count towards a total."""

    @property
    def m(self) -> int:
        """How many runs of `stride` slots fit in each half of a ciphertext."""
        return self.parameters.slots // 2 // self.stride

    def rotations(self) -> tuple[tuple[int, ...], ...]:
        """The rotation steps that need a key."""
        return (tuple(self.stride << bit for bit in range(self.m.bit_length() - 1)),)

    def fold(self, arithmetic: Arithmetic, a: Ciphertext, width: int) -> Ciphertext:
        """Add each run of `width` slots, `stride` apart, into its first: O(log width) rotations.

        Algorithm 3, corrected to follow the binary digits of `width`, so that none is dropped.
        """
        windows = [a]  # windows[bit] sums 2**bit slots
        for bit in range(width.bit_length() - 1):
            windows.append(arithmetic.add(windows[-1], arithmetic.rotate(windows[-1], self.stride << bit)))
        total = windows.pop()
        for bit, window in enumerate(windows):
            if width >> bit & 1:
                total = arithmetic.add(window, arithmetic.rotate(total, self.stride << bit))
        return total

    def folded_slots(self, width: int, from_parity: bool) -> NDArray[np.intp]:
        """The slots that add up to the total after `fold`. `width` divides `m`."""
        halves = np.array([0, self.parameters.slots // 2])
        starts = np.add.outer(halves, np.arange(0, self.m, width) * self.stride)
        return np.ravel(np.add.outer(starts, self.summed_offsets(from_parity)))

    def whole_folds(self, width: int, from_parity: bool) -> NDArray[np.intp]:
        """Every slot that holds a sum of `width` values after `fold`, and so obeys the bound on such sums."""
        halves = np.array([0, self.parameters.slots // 2])
        runs = self.m if self.stride == 1 else self.m - width + 1  # Other strides leave a gap at the end.
        starts = np.add.outer(halves, np.arange(runs) * self.stride)
        return np.ravel(np.add.outer(starts, self.summed_offsets(from_parity)))

    def repairs_left(self, noise: Noise) -> int | None:
        """How many more keyless repairs leave the data readable. None stands for any number."""
        if self.exact_repair:
            return None
        count = 0
        while self.model.budget(noise := self.noise_after_rebuild(noise)) > 0:
            count += 1
        return count

    def load(self, arithmetic: Arithmetic, residues: wire.Residues, noise: Noise) -> Ciphertext:
        return arithmetic.load(wire.from_residues(self.parameters, residues), noise)

    def dump(self, arithmetic: Arithmetic, a: Ciphertext) -> wire.Residues:
        return wire.to_residues(arithmetic.dump(a))

    def blank_shard(self, column: int, length: int) -> Shard:
        return np.empty((self.count_cells(column, length), self.parameters.residues), np.uint64)
