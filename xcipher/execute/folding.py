"""Totals and arrays as small ciphertexts that carry no proof. Slots are added only as far as range and noise allow."""

from collections.abc import Iterator
from contextlib import closing, suppress
from dataclasses import dataclass
from functools import partial

import numpy as np

from xcipher.errors import IntegrityError
from xcipher.execute.pieces import Piece, ciphertexts, pieces
from xcipher.he import Arithmetic, Ciphertext, Decryptor, Noise, NoiseError, Slots
from xcipher.layout import Layout
from xcipher.query.bind import Versions
from xcipher.query.circuit import Reader
from xcipher.query.limits import bound_of
from xcipher.query.nodes import Node, Stored
from xcipher.query.plan import Batch
from xcipher.repository.tasks import Run, Site

_SPARE_BITS = 2  # kept for relinearising a partial sum
_WITNESSES = 64  # Garbage passes the bound in one slot with probability at most 1/2.


@dataclass(frozen=True)
class Part:
    """A ciphertext on its way to the owner. If it is a total, runs of `width` slots were folded.

    No sum or value in it exceeds `bound`.
    """

    data: bytes
    noise: Noise
    bound: int
    width: int = 1
    from_parity: bool = False

    def _slots(self, owner: Decryptor) -> Slots:
        return owner.decrypt(owner.arithmetic.load(self.data, self.noise))

    def values(self, owner: Decryptor, layout: Layout) -> Slots:
        bound = min(self.bound, layout.parameters.largest_value)
        return owner.expect_within(layout.block_values(self._slots(owner)), bound)

    def total(self, owner: Decryptor, layout: Layout) -> int:
        if self.width < 1 or layout.m % self.width:
            raise IntegrityError("the result was folded in no way that is known.")
        slots = self._slots(owner)
        sums = slots[layout.whole_folds(self.width, self.from_parity)]
        owner.expect_within(sums, min(self.bound, layout.parameters.largest_value))
        if self.width == layout.m and layout.stride == 1 and np.ptp(sums.reshape(2, -1), axis=1).any():
            raise IntegrityError("the slots of a folded total disagree: the computation was faulty.")
        return sum(slots[layout.folded_slots(self.width, self.from_parity)].tolist())


class Totaller:
    """Adds up one array of `length` values within `bound`, keeping as few partial sums as stay exact.

    With `from_parity` it takes the column layout's parity slots, which have done part of the adding (Algorithm 3).
    """

    def __init__(
        self, arithmetic: Arithmetic, layout: Layout, bound: int, length: int, from_parity: bool = False
    ) -> None:
        self._arithmetic, self._layout, self._bound, self._length = arithmetic, layout, bound, length
        self._from_parity = from_parity
        self.sums: list[tuple[Ciphertext, int]] = []
        """Each partial sum, with the most values that any one of its slots has gathered."""

    @classmethod
    def of(cls, arithmetic: Arithmetic, layout: Layout, node: Node, length: int) -> "Totaller":
        from_parity = (
            isinstance(node, Stored)
            and not layout.exact_repair
            and min(layout.n - 2, length) * node.bound <= layout.parameters.largest_value
            and layout.model.budget(node.noise.times(layout.n)) > _SPARE_BITS
        )
        return cls(arithmetic, layout, bound_of(node), length, from_parity)

    def _bound_of(self, count: int) -> int:
        return min(count, self._length) * self._bound

    def _in_range(self, count: int) -> bool:
        return self._bound_of(count) <= self._layout.parameters.largest_value

    def include(self, a: Ciphertext, count: int) -> None:
        if self.sums:
            last, so_far = self.sums[-1]
            spare = self._layout.model.budget(last.noise + a.noise + self._layout.model.fresh)
            if self._in_range(so_far + count) and spare > _SPARE_BITS:
                self.sums[-1] = self._arithmetic.add(last, a), so_far + count
                return
        self.sums.append((a, count))

    def include_stripe(self, node: Node, reader: Reader, index: int, blocks: range) -> None:
        if self._from_parity and isinstance(node, Stored):
            for a in reader.stripe(node, index).parity():
                self.include(a, self._layout.n - 2)
        else:
            for a in ciphertexts(node, reader, blocks):
                self.include(a, 1)

    def _plan_fold(self, a: Ciphertext, count: int) -> tuple[int, int]:
        """The widest fold that is exact, at the lowest level that bears it: rotations are cheapest there."""
        layout, rehearsal = self._layout, Arithmetic(self._layout.parameters, keys=None)
        keyed = {step for group in layout.parameters.rotations for step in group}
        widest = layout.m if layout.stride == 1 else layout.m - _WITNESSES
        for width in range(widest, 1, -1):
            has_keys = keyed.issuperset(layout.stride << bit for bit in range(width.bit_length() - 1))
            if layout.m % width == 0 and has_keys and self._in_range(count * width):
                for level in range(1, a.level + 1):
                    with suppress(NoiseError):
                        layout.fold(rehearsal, rehearsal.lower(a, level), width)
                        return width, level
        return 1, a.level

    def finish(self) -> Iterator[Part]:
        arithmetic = self._arithmetic
        for a, count in self.sums:
            width, level = self._plan_fold(a, count)
            folded = arithmetic.shrink(self._layout.fold(arithmetic, arithmetic.lower(a, level), width))
            yield Part(
                arithmetic.dump(folded), folded.noise, self._bound_of(count * width), width, self._from_parity
            )


def _add_stripe(piece: Piece, length: int) -> list[list[tuple[bytes, Noise, int]]]:
    reader = piece.reader()
    arithmetic, outcomes = reader.arithmetic, []
    for node in piece.nodes:
        totaller = Totaller.of(arithmetic, reader.layout, node, length)
        totaller.include_stripe(node, reader, piece.index, piece.blocks)
        sums = [(arithmetic.relinearize(a), count) for a, count in totaller.sums]
        outcomes.append([(arithmetic.dump(a), a.noise, count) for a, count in sums])
    return outcomes


def folded_totals(site: Site, run: Run, versions: Versions, batch: Batch) -> list[list[Part]]:
    """The total of each node, all from one reading of the servers."""
    arithmetic, layout = site.arithmetic(), site.layout
    totallers = [Totaller.of(arithmetic, layout, node, batch.length) for node in batch.nodes]
    tasks = (
        partial(_add_stripe, piece, batch.length)
        for piece in pieces(site, versions, batch.nodes, batch.length)
    )
    with closing(run("adding up", tasks, len(layout.stripe_lengths(batch.length)))) as stripes:
        for outcomes in stripes:
            for totaller, sums in zip(totallers, outcomes, strict=True):
                for data, noise, count in sums:
                    totaller.include(arithmetic.load(data, noise), count)
    return [list(totaller.finish()) for totaller in totallers]


def _shrunk_blocks(piece: Piece) -> list[list[Part]]:
    reader = piece.reader()
    shrunk = [
        (node, map(reader.arithmetic.shrink, ciphertexts(node, reader, piece.blocks))) for node in piece.nodes
    ]
    return [
        [Part(reader.arithmetic.dump(a), a.noise, bound_of(node)) for a in blocks] for node, blocks in shrunk
    ]


def all_blocks(site: Site, run: Run, versions: Versions, batch: Batch) -> list[list[Part]]:
    """Each node itself, in place of its total."""
    tasks = (partial(_shrunk_blocks, piece) for piece in pieces(site, versions, batch.nodes, batch.length))
    stripes = list(run("computing", tasks, len(site.layout.stripe_lengths(batch.length))))
    return [[part for parts in stripes for part in parts[number]] for number in range(len(batch.nodes))]
