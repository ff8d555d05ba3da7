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
_MAX_WEIGHT = 1 << 62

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

    def _live(self) -> list[tuple[Terms, int]]:
        """A total without terms is zero, and takes no part in a reply."""
        return [(terms, room) for terms, room in self.totals if terms]

    def spans(self, layout: Layout) -> Iterator[tuple[int, range]]:
        """Each partial sum of the reply in turn: its total, and the rows that it covers."""
        count = sum(self.rows(layout))
        for number, (terms, room) in enumerate(self.totals):
            for start in range(0, count if terms else 0, room):
                yield number, range(start, min(count, start + room))

    def _polynomials(self, layout: Layout, terms: Terms) -> int:
        """How many one partial sum has, with its proof."""
        return math.prod(total_shape(layout.parameters, terms, self.prove)[:2])

    def tags_shape(self, layout: Layout) -> tuple[int, ...]:
        return sum(self.rows(layout)) if self.prove else 0, self.inputs, 2, *tag_shape(layout.parameters)

    def reply_size(self, layout: Layout) -> int:
        count, tags = sum(self.rows(layout)), 8 * math.prod(self.tags_shape(layout))
        polynomials = sum(
            -(-count // room) * self._polynomials(layout, terms) for terms, room in self._live()
        )
        return len(REPLY.prefix) + tags + polynomials * cells.packed_size(layout.parameters)

    def cost(self, layout: Layout) -> int:
        """About how many products of two residues it takes."""
        passes = max((degree(terms) for terms, _ in self._live()), default=1) if self.prove else 1
        products = sum(len(monomial) ** 2 + 1 for terms, _ in self.totals for _, monomial in terms)
        transforms = self.inputs * 2 * layout.parameters.slots.bit_length()
        return sum(self.rows(layout)) * passes * (products + transforms) * layout.parameters.residues

    def _memory(self, layout: Layout) -> int:
        """About how many bytes it holds besides the reply: a shard and a row of each input, and the running sums."""
        sums = sum(self._polynomials(layout, terms) for terms, _ in self._live())
        polynomial_bytes = 8 * layout.parameters.levels * layout.parameters.slots
        return polynomial_bytes * (self.inputs * (layout.n + 2 * MAX_DEGREE) + sums)

    def check(self, layout: Layout) -> None:
        """Raise, before any work, unless it is well formed and within a server's limits."""
        terms = [term for polynomial, _ in self.totals for term in polynomial]
        _within("inputs", self.inputs, MAX_INPUTS)
        _within("stripes", len(self.lengths), MAX_STRIPES)
        _within("totals", len(self.totals), MAX_POLYNOMIALS)
        _within("terms", len(terms), MAX_MONOMIALS)
        _within("factors in a term", max((len(monomial) for _, monomial in terms), default=0), MAX_DEGREE)
        share_exists = self.column in range(layout.n) and self.inputs > 0
        stripes_exist = all(0 < length <= layout.capacity for length in self.lengths)
        sums_advance = all(room > 0 for _, room in self.totals)
        weights_fit = all(0 < abs(weight) < _MAX_WEIGHT for weight, _ in terms)
        inputs_exist = all(
            factors and 0 <= min(factors) <= max(factors) < self.inputs for _, factors in terms
        )
        if not (share_exists and stripes_exist and sums_advance and weights_fit and inputs_exist):
            raise InputError("the request is malformed")
        _within("bytes of reply", self.reply_size(layout), MAX_REPLY_BYTES)
        _within("bytes of memory", self._memory(layout), MAX_MEMORY_BYTES)
        _within("multiplications", self.cost(layout), MAX_WORK)


def _within(what: str, count: int, limit: int) -> None:
    if count > limit:
        raise InputError(f"the request needs {count:,} {what}, and a server allows {limit:,}")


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
        tags = np.frombuffer(data[len(REPLY.prefix) : start], "<u8").reshape(work.tags_shape(layout))
        sums = []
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
    running = RunningTotals(layout.parameters, [terms for terms, _ in live], work.prove)
    counts = work.rows(layout)
    sums: list[list[Polys]] = [[] for _ in live]
    tags, done, every = np.zeros(work.tags_shape(layout), np.uint64), 0, sum(counts)
    for stripe, count in enumerate(counts):
        inputs = [read(number, stripe, range(count)) for number in range(work.inputs)] if count else []
        for row in range(count):
            cell = Cell(row, work.column)
            running.add([codec.polynomials(cell, held.cells[row]) for codec, held in inputs])
            if work.prove:
                tags[done] = [held.tags[codec.grid.position(cell), OWNERS_TAGS] for codec, held in inputs]
            done += 1
            for number, (_, room) in enumerate(live):
                if done % room == 0 or done == every:
                    sums[number].append(running.take(number))
        progress(stripe + 1, len(counts))
    return Reply([each for partial_sums in sums for each in partial_sums], tags)
