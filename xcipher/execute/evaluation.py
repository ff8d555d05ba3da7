"""One server's share of some totals: the same code on a chunk server, on a worker and at the client.

Block b of every array lies on server b mod n, so a server needs only its own data cells, and no key.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from xcipher.errors import InputError, IntegrityError
from xcipher.framing import Format
from xcipher.he import Polys, cells
from xcipher.he.tags import tag_shape
from xcipher.he.totals import RunningTotals, Terms, degree, total_shape
from xcipher.layout import Layout
from xcipher.layout.codecs import OWNERS_TAGS, NumberCodec, Tags
from xcipher.query.polynomials import MAX_DEGREE, MAX_INPUTS, MAX_MONOMIALS, MAX_POLYNOMIALS
from xcipher.repository.requests import Setting
from xcipher.repository.shards import Held
from xcipher.xcode import Cell

SERVICE = "evaluate"
REQUEST, REPLY = Format(b"XCEQ", "evaluation request"), Format(b"XCEP", "evaluation reply")
MAX_STRIPES = 1024
MAX_REPLY_BYTES = 128 << 20
MAX_MEMORY_BYTES = 1 << 30
MAX_WORK = 1 << 42
"""In products of two residues: about an hour on one core."""

ReadCells = Callable[[int, int, range], tuple[NumberCodec, Held]]
"""Gives some rows of an input's shard, by the numbers of the input and of the stripe."""


@dataclass(frozen=True)
class Work:
    """Totals over the data cells of `column`, in stripes of these `lengths`.

    Each of the `totals` is a polynomial in the `inputs`, and the number of rows after which a new partial sum starts.
    """

    column: int
    lengths: tuple[int, ...]
    inputs: int
    totals: tuple[tuple[Terms, int], ...]
    prove: bool

    def rows(self, layout: Layout) -> list[int]:
        """How many data cells the server has in each stripe."""
        return [len(range(self.column, layout.count_blocks(length), layout.n)) for length in self.lengths]

    def spans(self, layout: Layout) -> Iterator[tuple[int, range]]:
        """Each partial sum of the reply in turn: its total, and the rows that it covers."""
        count = sum(self.rows(layout))
        for number, (terms, room) in enumerate(self.totals):
            yield from (
                (number, range(start, min(count, start + room))) for start in range(0, count, room) if terms
            )

    def _polynomials(self, layout: Layout, terms: Terms) -> int:
        return math.prod(total_shape(layout.parameters, terms, self.prove)[:2])

    def tags_shape(self, layout: Layout) -> tuple[int, ...]:
        return sum(self.rows(layout)) if self.prove else 0, self.inputs, 2, *tag_shape(layout.parameters)

    def reply_size(self, layout: Layout) -> int:
        count = sum(self.rows(layout))
        polynomials = sum(
            -(-count // room) * self._polynomials(layout, terms) for terms, room in self.totals if terms
        )
        return (
            len(REPLY.prefix)
            + 8 * math.prod(self.tags_shape(layout))
            + polynomials * cells.packed_size(layout.parameters)
        )

    def cost(self, layout: Layout) -> int:
        """About how many products of two residues it takes."""
        parameters, highest = (
            layout.parameters,
            max((degree(terms) for terms, _ in self.totals if terms), default=1),
        )
        products = sum(len(monomial) ** 2 + 1 for terms, _ in self.totals for _, monomial in terms)
        per_row = (products + self.inputs * 2 * parameters.slots.bit_length()) * (
            highest if self.prove else 1
        )
        return sum(self.rows(layout)) * per_row * parameters.residues

    def check(self, layout: Layout) -> None:
        """Raise, before any work, unless it is within a server's limits."""
        terms = [term for polynomial, _ in self.totals for term in polynomial]
        if not (
            0 < self.inputs <= MAX_INPUTS
            and len(self.lengths) <= MAX_STRIPES
            and len(self.totals) <= MAX_POLYNOMIALS
            and len(terms) <= MAX_MONOMIALS
            and all(0 < length <= layout.capacity for length in self.lengths)
            and all(room > 0 for _, room in self.totals)
            and all(
                0 < abs(weight) < 1 << 62 and 0 < len(monomial) <= MAX_DEGREE for weight, monomial in terms
            )
            and all(index in range(self.inputs) for _, monomial in terms for index in monomial)
        ):
            raise InputError("the request is malformed, or has too many inputs, stripes, terms or factors")
        held = self.inputs * (layout.n + 2 * MAX_DEGREE) + sum(
            self._polynomials(layout, t) for t, _ in self.totals if t
        )
        if (
            self.reply_size(layout) > MAX_REPLY_BYTES
            or 4 * layout.parameters.residues * held > MAX_MEMORY_BYTES
            or self.cost(layout) > MAX_WORK
        ):
            raise InputError(
                "the request would take more time or memory, or a longer reply, than a server allows"
            )


@dataclass(frozen=True)
class EvaluationRequest:
    """`shards` has, for each input, its dataset and the name of its shard in each stripe."""

    setting: Setting
    work: Work
    shards: tuple[tuple[str, tuple[str, ...]], ...]


@dataclass(frozen=True)
class Reply:
    """The partial sums in the order of `Work.spans`, each followed by its proof; and the tags of the cells used."""

    sums: Sequence[Polys]
    tags: Tags

    def to_bytes(self, layout: Layout) -> bytes:
        packed = (
            cells.pack(layout.parameters, each.reshape(-1, *each.shape[-2:])).data for each in self.sums
        )
        return b"".join((REPLY.prefix, self.tags.tobytes(), *packed))

    @classmethod
    def from_bytes(cls, data: bytes, work: Work, layout: Layout) -> "Reply":
        if len(data) != work.reply_size(layout) or not data.startswith(REPLY.prefix):
            raise IntegrityError("the reply is not one to this request.")
        parameters, start = layout.parameters, len(REPLY.prefix) + 8 * math.prod(work.tags_shape(layout))
        tags, sums = (
            np.frombuffer(data[len(REPLY.prefix) : start], "<u8").reshape(work.tags_shape(layout)),
            [],
        )
        for number, _ in work.spans(layout):
            shape = total_shape(parameters, work.totals[number][0], work.prove)
            size = shape[0] * shape[1] * cells.packed_size(parameters)
            sums.append(cells.unpack(parameters, np.frombuffer(data, np.uint8, size, start)).reshape(shape))
            start += size
        return cls(sums, tags)


def evaluate(
    work: Work, layout: Layout, read: ReadCells, progress: Callable[[int, int], None] = lambda *_: None
) -> Reply:
    live = [(terms, room) for terms, room in work.totals if terms]
    running, counts = (
        RunningTotals(layout.parameters, [terms for terms, _ in live], work.prove),
        work.rows(layout),
    )
    sums: list[list[Polys]] = [[] for _ in live]
    tags, done, every = np.zeros(work.tags_shape(layout), np.uint64), 0, sum(counts)
    for stripe, count in enumerate(counts):
        inputs = [read(number, stripe, range(count)) for number in range(work.inputs)] if count else []
        for row in range(count):
            running.add(
                [codec.polynomials(Cell(row, work.column), held.cells[row]) for codec, held in inputs]
            )
            if work.prove:
                position = sum(map(inputs[0][0].count_cells, range(work.column))) + row
                tags[done] = [held.tags[position, OWNERS_TAGS] for _, held in inputs]
            done += 1
            for number, (_, room) in enumerate(live):
                if done % room == 0 or done == every:
                    sums[number].append(running.take(number))
        progress(stripe + 1, len(counts))
    return Reply([each for partial_sums in sums for each in partial_sums], tags)
