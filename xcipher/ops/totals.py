"""Sums of whole arrays. Slots are added only as far as range and noise allow, and the owner adds the rest."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

from xcipher.errors import RefusedError
from xcipher.he import Ciphertext, Evaluator, Noise
from xcipher.layout import Layout
from xcipher.ops.job import Job, Piece, evaluate
from xcipher.ops.nodes import Node, Reader, Stored

_SPARE_BITS = 2  # kept for relinearising a partial sum


@dataclass(frozen=True)
class Part:
    """A ciphertext on its way to the owner. `Layout.folded_slots` says which slots count, if it is a total."""

    data: bytes
    noise: Noise
    width: int = 1
    from_parity: bool = False


class Totaller:
    """Adds up one array of `length` values, keeping as few partial sums as stay exact."""

    def __init__(self, evaluator: Evaluator, layout: Layout, node: Node, length: int) -> None:
        self._evaluator, self._layout, self._node, self._length = evaluator, layout, node, length
        self.sums: list[tuple[Ciphertext, int]] = []
        """Each partial sum, with the most values that any one of its slots has gathered."""
        # Algorithm 3: a stored array's parity has done part of the adding already.
        self._from_parity = (
            isinstance(node, Stored)
            and self._in_range(layout.n - 2)
            and layout.model.budget(node.noise.times(layout.n)) > _SPARE_BITS
        )

    def _in_range(self, count: int) -> bool:
        return min(count, self._length) * self._node.bound <= self._layout.parameters.largest_value

    def include(self, a: Ciphertext, count: int) -> None:
        if self.sums:
            last, so_far = self.sums[-1]
            spare = self._layout.model.budget(last.noise + a.noise + self._layout.model.fresh)
            if self._in_range(so_far + count) and spare > _SPARE_BITS:
                self.sums[-1] = self._evaluator.add(last, a), so_far + count
                return
        self.sums.append((a, count))

    def include_stripe(self, reader: Reader, index: int, blocks: range) -> None:
        if self._from_parity and isinstance(self._node, Stored):
            for a in reader.stripe(self._node, index).parity():
                self.include(a, self._layout.n - 2)
        else:
            for a in evaluate(self._node, reader, blocks):
                self.include(a, 1)

    def _plan_fold(self, a: Ciphertext, count: int) -> tuple[int, int]:
        """The widest fold that is exact, at the lowest level that bears it: rotations are cheapest there."""
        layout, rehearsal = self._layout, Evaluator(self._layout.parameters, keys=None)
        for width in range(layout.m, 1, -1):
            if layout.m % width == 0 and self._in_range(count * width):
                for level in range(1, a.level + 1):
                    with suppress(RefusedError):  # for want of noise, or of a key
                        layout.fold(rehearsal, rehearsal.lower(a, level), width)
                        return width, level
        return 1, a.level

    def finish(self) -> Iterator[Part]:
        e = self._evaluator
        for a, count in self.sums:
            width, level = self._plan_fold(a, count)
            folded = e.shrink(self._layout.fold(e, e.lower(a, level), width))
            yield Part(e.dump(folded), folded.noise, width, self._from_parity)


def _add_stripe(piece: Piece, length: int) -> list[list[tuple[Part, int]]]:
    reader = piece.reader()
    e, outcomes = reader.evaluator, []
    for node in piece.nodes:
        totaller = Totaller(e, reader.layout, node, length)
        totaller.include_stripe(reader, piece.index, piece.blocks)
        sums = [(e.relinearize(a), count) for a, count in totaller.sums]
        outcomes.append([(Part(e.dump(a), a.noise), count) for a, count in sums])
    return outcomes


def totals(job: Job, nodes: Sequence[Node], length: int) -> list[list[Part]]:
    """The total of each node, all from one reading of the servers."""
    evaluator = job.site.evaluator()
    totallers = [Totaller(evaluator, job.site.layout, node, length) for node in nodes]
    tasks = (partial(_add_stripe, piece, length) for piece in job.pieces(nodes, length))
    for outcomes in job.run(tasks, job.count_pieces(length)):
        for totaller, sums in zip(totallers, outcomes, strict=True):
            for part, count in sums:
                totaller.include(evaluator.load(part.data, part.noise), count)
    return [list(totaller.finish()) for totaller in totallers]


def _shrunk_blocks(piece: Piece) -> list[Part]:
    reader = piece.reader()
    blocks = map(reader.evaluator.shrink, evaluate(piece.nodes[0], reader, piece.blocks))
    return [Part(reader.evaluator.dump(a), a.noise) for a in blocks]


def all_blocks(job: Job, node: Node, length: int) -> list[Part]:
    """The array itself, in place of its total."""
    tasks = (partial(_shrunk_blocks, piece) for piece in job.pieces([node], length))
    return [part for parts in job.run(tasks, job.count_pieces(length)) for part in parts]
