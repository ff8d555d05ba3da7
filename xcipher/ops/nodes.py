"""Expressions over blocks of stored arrays: what to compute, with no regard to shape, scale or layout."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import Protocol

import numpy as np

from xcipher.he import Ciphertext, Evaluator, Noise, Plaintext, Slots
from xcipher.layout import Layout, OpenStripe
from xcipher.layout.orders import Arrangement


@dataclass(frozen=True)
class Reader:
    """Gives nodes their inputs. `stripe(array, index)` is expected to cache."""

    evaluator: Evaluator
    layout: Layout
    stripe: Callable[["Stored", int], OpenStripe]

    def encode(self, values: Slots) -> Plaintext:
        return self.evaluator.encode(self.layout.block_slots(values))


class Node(Protocol):
    """An encrypted array. Positions past its end, and the padding of tiles, are zero."""

    @property
    def bound(self) -> int:
        """No value is larger in magnitude. At least 1."""

    @property
    def depth(self) -> int:
        """Multiplications in a row, other than by a scalar."""

    def needs(self, blocks: Sequence[int]) -> Iterator[tuple["Stored", int]]:
        """The stored blocks that these blocks are computed from."""

    def evaluate(self, reader: Reader, blocks: Sequence[int]) -> list[Ciphertext]: ...

    def cut(self, start: int, stop: int) -> "Node":
        """The same node for these positions, without the plain values of others: less to send to a worker."""


@dataclass(frozen=True, order=True)
class Stored:
    """An array of a dataset. The fields after `array` are as they were when it was looked up."""

    name: str
    content: str
    array: int
    bound: int = field(compare=False)
    depth: int = field(compare=False)
    noise: Noise = field(compare=False, repr=False)

    def needs(self, blocks: Sequence[int]) -> Iterator[tuple["Stored", int]]:
        return ((self, block) for block in blocks)

    def evaluate(self, reader: Reader, blocks: Sequence[int]) -> list[Ciphertext]:
        places = (divmod(block, reader.layout.stripe_blocks) for block in blocks)
        return [reader.stripe(self, stripe).block(index) for stripe, index in places]

    def cut(self, start: int, stop: int) -> Node:
        return self


@dataclass(frozen=True, eq=False)
class Plain:
    """Unencrypted values: a flat array from position `start` on, or a matrix to be arranged as an `operand`."""

    values: Slots
    bound: int
    start: int = 0
    operand: Arrangement | None = None
    all_ones: bool = False
    depth = 0

    def block(self, size: int, index: int) -> Slots:
        if self.operand:
            return self.operand.operand_block(self.values, index)
        return self.values[index * size - self.start :][:size]

    def needs(self, blocks: Sequence[int]) -> Iterator[tuple[Stored, int]]:
        return iter(())

    def evaluate(self, reader: Reader, blocks: Sequence[int]) -> list[Ciphertext]:
        return Combination(((1, self),)).evaluate(reader, blocks)

    def cut(self, start: int, stop: int) -> Node:
        if self.operand:
            return self
        return replace(self, values=self.values[start - self.start : stop - self.start], start=start)


@dataclass(frozen=True)
class Combination:
    """A sum of integer multiples. Build it with `combine`."""

    terms: tuple[tuple[int, Node], ...]

    @property
    def bound(self) -> int:
        return max(1, sum(abs(weight) * node.bound for weight, node in self.terms))

    @property
    def depth(self) -> int:
        return max((node.depth for _, node in self.terms), default=0)

    def needs(self, blocks: Sequence[int]) -> Iterator[tuple[Stored, int]]:
        return (need for _, node in self.terms for need in node.needs(blocks))

    def constant(self, size: int, block: int) -> Slots:
        """The sum of the plain terms in one block."""
        total = np.zeros(size, np.int64)
        for weight, node in self.terms:
            if isinstance(node, Plain):
                values = node.block(size, block)
                total[: values.size] += weight * values
        return total

    def evaluate(self, reader: Reader, blocks: Sequence[int]) -> list[Ciphertext]:
        e = reader.evaluator
        scaled = (
            [e.scale(a, weight) for a in node.evaluate(reader, blocks)]
            for weight, node in self.terms
            if not isinstance(node, Plain)
        )
        totals = next(scaled, None) or [e.zero()] * len(blocks)
        for more in scaled:
            totals = list(map(e.add, totals, more))
        if any(isinstance(node, Plain) for _, node in self.terms):
            constants = (reader.encode(self.constant(reader.layout.block_size, block)) for block in blocks)
            totals = list(map(e.add_plain, totals, constants))
        return totals

    def cut(self, start: int, stop: int) -> Node:
        return Combination(tuple((weight, node.cut(start, stop)) for weight, node in self.terms))


def _factors(node: Node, reader: Reader, blocks: Sequence[int]) -> Sequence[Ciphertext | Plaintext]:
    if isinstance(node, Plain):
        return [reader.encode(node.block(reader.layout.block_size, block)) for block in blocks]
    return node.evaluate(reader, blocks)


def _times(evaluator: Evaluator, a: Ciphertext | Plaintext, b: Ciphertext | Plaintext) -> Ciphertext:
    if isinstance(a, Plaintext):
        a, b = b, a
    assert isinstance(a, Ciphertext), "one factor is always encrypted"
    return evaluator.multiply(a, b) if isinstance(b, Ciphertext) else evaluator.multiply_plain(a, b)


@dataclass(frozen=True)
class Product:
    """Position by position. Build it with `multiply`."""

    left: Node
    right: Node

    @property
    def bound(self) -> int:
        return self.left.bound * self.right.bound

    @property
    def depth(self) -> int:
        return max(self.left.depth, self.right.depth) + 1

    def needs(self, blocks: Sequence[int]) -> Iterator[tuple[Stored, int]]:
        yield from self.left.needs(blocks)
        yield from self.right.needs(blocks)

    def evaluate(self, reader: Reader, blocks: Sequence[int]) -> list[Ciphertext]:
        left = _factors(self.left, reader, blocks)
        right = left if self.right == self.left else _factors(self.right, reader, blocks)
        return [_times(reader.evaluator, a, b) for a, b in zip(left, right, strict=True)]

    def cut(self, start: int, stop: int) -> Node:
        return Product(self.left.cut(start, stop), self.right.cut(start, stop))


@dataclass(frozen=True)
class MatrixProduct:
    """Section 3.3: each tile is a sum of `inner` products of permuted copies, one multiplication deep.

    The operands are in the orders "left" and "right", and the result is "tiled", `across` tiles to a row.
    """

    left: Node
    right: Node
    inner: int
    across: int

    @property
    def bound(self) -> int:
        return self.inner * self.left.bound * self.right.bound

    @property
    def depth(self) -> int:
        return max(self.left.depth, self.right.depth) + 1

    def _copies(self, blocks: Sequence[int], k: int) -> tuple[list[int], list[int]]:
        tiles = [divmod(block, self.across) for block in blocks]
        return [down * self.inner + k for down, _ in tiles], [across * self.inner + k for _, across in tiles]

    def needs(self, blocks: Sequence[int]) -> Iterator[tuple[Stored, int]]:
        for k in range(self.inner):
            for node, copies in zip((self.left, self.right), self._copies(blocks, k), strict=True):
                yield from node.needs(sorted(set(copies)))

    def evaluate(self, reader: Reader, blocks: Sequence[int]) -> list[Ciphertext]:
        def load_each_once(node: Node, copies: list[int]) -> list[Ciphertext | Plaintext]:
            distinct = sorted(set(copies))
            loaded = dict(zip(distinct, _factors(node, reader, distinct), strict=True))
            return [loaded[copy] for copy in copies]

        def products(k: int) -> list[Ciphertext]:
            left, right = map(load_each_once, (self.left, self.right), self._copies(blocks, k))
            return [_times(reader.evaluator, a, b) for a, b in zip(left, right, strict=True)]

        return reduce(lambda a, b: list(map(reader.evaluator.add, a, b)), map(products, range(self.inner)))

    def cut(self, start: int, stop: int) -> Node:
        return self


def as_combination(node: Node) -> Combination:
    return node if isinstance(node, Combination) else Combination(((1, node),))


def combine(terms: Iterable[tuple[int, Node]]) -> Node:
    """Like terms are merged, so that `x - x` costs neither range nor noise."""
    weights: dict[Node, int] = defaultdict(int)
    for outer, node in terms:
        for inner, part in as_combination(node).terms:
            weights[part] += outer * inner
    kept = tuple((weight, part) for part, weight in weights.items() if weight)
    if len(kept) == 1 and kept[0][0] == 1 and not isinstance(kept[0][1], Plain):
        return kept[0][1]
    return Combination(kept)


def multiply(left: Node, right: Node) -> Node:
    """A factor that is the same everywhere costs no depth."""
    for factor, other in ((left, right), (right, left)):
        terms = as_combination(factor).terms
        if all(isinstance(part, Plain) and part.all_ones for _, part in terms):
            return combine([(sum(weight for weight, _ in terms), other)])
    return Product(left, right)


def is_linear(node: Node) -> bool:
    """Whether applying the node to whole shards, parity included, gives a valid stripe."""
    return all(isinstance(part, Stored | Plain) for _, part in as_combination(node).terms)
