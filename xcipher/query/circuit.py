"""Passes that follow a node block by block: what it reads, and its ciphertexts. Without keys, only their noise."""

from bisect import bisect_left
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from xcipher.he import Arithmetic, Ciphertext, Plaintext, Slots
from xcipher.layout import Layout, OpenStripe
from xcipher.query.nodes import (
    Combination,
    MatrixProduct,
    Node,
    Ones,
    Plain,
    Product,
    Repeated,
    Stored,
    children,
    terms_of,
)


@dataclass(frozen=True)
class Reader:
    """Gives nodes their inputs. `stripe(array, index)` is expected to cache."""

    arithmetic: Arithmetic
    layout: Layout
    stripe: Callable[[Stored, int], OpenStripe]

    def encode(self, values: Slots) -> Plaintext:
        return self.arithmetic.encode(self.layout.block_slots(values))


def _copies(node: MatrixProduct, blocks: Sequence[int], k: int) -> tuple[list[int], list[int]]:
    """The blocks of both operands that make the k-th product of these tiles."""
    tiles = [divmod(block, node.across) for block in blocks]
    return [down * node.inner + k for down, _ in tiles], [across * node.inner + k for _, across in tiles]


def _sources(node: Repeated, blocks: Sequence[int]) -> list[int]:
    return [node.first + block // node.times * node.step for block in blocks]


def needs(node: Node, blocks: Sequence[int]) -> Iterator[tuple[Stored, int]]:
    """The stored blocks that these blocks are computed from."""
    match node:
        case Stored():
            yield from ((node, block) for block in blocks)
        case Repeated():
            yield from needs(node.source, _sources(node, blocks))
        case MatrixProduct():
            for k in range(node.inner):
                for operand, copies in zip(children(node), _copies(node, blocks, k), strict=True):
                    yield from needs(operand, sorted(set(copies)))
        case _:
            for child in children(node):
                yield from needs(child, blocks)


def cut(node: Node, start: int, stop: int) -> Node:
    """The same node for these positions, without the plain values of others: less to send to a worker."""
    match node:
        case Plain(operand=None):
            return replace(node, values=node.values[start - node.start : stop - node.start], start=start)
        case Combination():
            return Combination(tuple((weight, cut(part, start, stop)) for weight, part in node.terms))
        case Product():
            return Product(cut(node.left, start, stop), cut(node.right, start, stop))
    return node


def plain_part(node: Node, size: int, block: int) -> Slots:
    """The sum of a node's unencrypted terms in one block of `size` positions."""
    total = np.zeros(size, np.int64)
    for weight, part in terms_of(node):
        if isinstance(part, Ones):
            values = part.arrangement.ones(block)
        elif isinstance(part, Plain) and part.operand:
            values = part.operand.operand_block(part.values, block)
        elif isinstance(part, Plain):
            values = part.values[block * size - part.start :][:size]
        else:
            continue
        total[: values.size] += weight * values
    return total


def _factors(node: Node, reader: Reader, blocks: Sequence[int]) -> list[Ciphertext | Plaintext]:
    """Each distinct block is loaded once."""
    distinct = sorted(set(blocks))
    loaded: Sequence[Ciphertext | Plaintext]
    if isinstance(node, Plain):
        loaded = [reader.encode(plain_part(node, reader.layout.block_size, block)) for block in distinct]
    else:
        loaded = evaluate(node, reader, distinct)
    return [loaded[bisect_left(distinct, block)] for block in blocks]


def _products(
    node: Product | MatrixProduct, reader: Reader, left_blocks: Sequence[int], right_blocks: Sequence[int]
) -> list[Ciphertext]:
    def times(a: Ciphertext | Plaintext, b: Ciphertext | Plaintext) -> Ciphertext:
        if isinstance(a, Plaintext):
            a, b = b, a
        assert isinstance(a, Ciphertext), "one factor is always encrypted"
        return (
            reader.arithmetic.multiply(a, b)
            if isinstance(b, Ciphertext)
            else reader.arithmetic.multiply_plain(a, b)
        )

    left = _factors(node.left, reader, left_blocks)
    is_square = (node.left, left_blocks) == (node.right, right_blocks)
    return list(map(times, left, left if is_square else _factors(node.right, reader, right_blocks)))


def _sum(node: Node, reader: Reader, blocks: Sequence[int]) -> list[Ciphertext]:
    arithmetic, terms = reader.arithmetic, terms_of(node)
    scaled = (
        [arithmetic.scale(a, weight) for a in evaluate(part, reader, blocks)]
        for weight, part in terms
        if not isinstance(part, Plain | Ones)
    )
    totals = next(scaled, None) or [arithmetic.zero()] * len(blocks)
    for more in scaled:
        totals = list(map(arithmetic.add, totals, more))
    if any(isinstance(part, Plain | Ones) for _, part in terms):
        constants = (reader.encode(plain_part(node, reader.layout.block_size, block)) for block in blocks)
        totals = list(map(arithmetic.add_plain, totals, constants))
    return totals


def evaluate(node: Node, reader: Reader, blocks: Sequence[int]) -> list[Ciphertext]:
    """The ciphertexts of these blocks."""
    match node:
        case Stored():
            places = (divmod(block, reader.layout.stripe_blocks) for block in blocks)
            return [reader.stripe(node, stripe).block(index) for stripe, index in places]
        case Repeated():
            factors = _factors(node.source, reader, _sources(node, blocks))
            return [each for each in factors if isinstance(each, Ciphertext)]
        case Product():
            return _products(node, reader, blocks, blocks)
        case MatrixProduct():
            products = (_products(node, reader, *_copies(node, blocks, k)) for k in range(node.inner))
            return reduce(lambda a, b: list(map(reader.arithmetic.add, a, b)), products)
    return _sum(node, reader, blocks)
