"""Nodes: arithmetic on blocks of stored arrays, with no regard to shape, scale or layout. They are only data.

In every node, positions past the array's end, and the padding of tiles, are zero.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field

from xcipher.he import Noise, Slots
from xcipher.layout.orders import Arrangement


@dataclass(frozen=True, order=True)
class Stored:
    """An array of a dataset. `unverifiable` says why a total of it cannot be proved, if so."""

    dataset: str
    array: int
    bound: int = field(compare=False)
    depth: int = field(compare=False)
    noise: Noise = field(compare=False, repr=False)
    unverifiable: str = field(default="", compare=False)


@dataclass(frozen=True, eq=False)
class Plain:
    """Unencrypted values: a flat array from position `start` on, or a matrix to be arranged as an `operand`."""

    values: Slots
    bound: int
    start: int = 0
    operand: Arrangement | None = None


@dataclass(frozen=True)
class Ones:
    """The number 1 at every position of an array."""

    arrangement: Arrangement


@dataclass(frozen=True)
class Combination:
    """A sum of integer multiples. Build it with `combine`."""

    terms: tuple[tuple[int, "Node"], ...]


@dataclass(frozen=True)
class Product:
    """Position by position. Build it with `multiply`."""

    left: "Node"
    right: "Node"


@dataclass(frozen=True)
class MatrixProduct:
    """Section 3.3 of the paper: each tile is a sum of `inner` products of permuted copies, one multiplication deep.

    The operands are in the orders "left" and "right", and the result is "tiled", `across` tiles to a row.
    """

    left: "Node"
    right: "Node"
    inner: int
    across: int


@dataclass(frozen=True)
class Repeated:
    """Every `step`-th block of an array, from block `first` on, each of them `times` in a row."""

    source: Stored
    first: int
    step: int
    times: int


Node = Stored | Plain | Ones | Combination | Product | MatrixProduct | Repeated


def children(node: Node) -> Sequence[Node]:
    match node:
        case Combination():
            return [part for _, part in node.terms]
        case Product() | MatrixProduct():
            return node.left, node.right
        case Repeated():
            return (node.source,)
    return ()


def walk(node: Node) -> Iterator[Node]:
    yield node
    for child in children(node):
        yield from walk(child)


def stored_in(nodes: Iterable[Node]) -> list[Stored]:
    return sorted({part for node in nodes for part in walk(node) if isinstance(part, Stored)})


def terms_of(node: Node) -> tuple[tuple[int, Node], ...]:
    return node.terms if isinstance(node, Combination) else ((1, node),)


def combine(terms: Iterable[tuple[int, Node]]) -> Node:
    """Like terms are merged, so that `x - x` costs neither range nor noise."""
    weights: dict[Node, int] = defaultdict(int)
    for outer, node in terms:
        for inner, part in terms_of(node):
            weights[part] += outer * inner
    kept = tuple((weight, part) for part, weight in weights.items() if weight)
    if len(kept) == 1 and kept[0][0] == 1 and not isinstance(kept[0][1], Plain | Ones):
        return kept[0][1]
    return Combination(kept)


def multiply(left: Node, right: Node) -> Node:
    """A factor that is the same everywhere costs no depth."""
    for factor, other in ((left, right), (right, left)):
        if all(isinstance(part, Ones) for _, part in terms_of(factor)):
            return combine([(sum(weight for weight, _ in terms_of(factor)), other)])
    if isinstance(left, Stored) and isinstance(right, Stored):
        return Product(min(left, right), max(left, right))  # So that x*y and y*x are like terms.
    return Product(left, right)


def product_of(nodes: Sequence[Node]) -> Node:
    """As a balanced tree, which is the shallowest."""
    half = len(nodes) // 2
    return multiply(product_of(nodes[:half]), product_of(nodes[half:])) if half else nodes[0]


def is_linear(node: Node) -> bool:
    """Whether applying the node to whole shards, parity included, gives a valid stripe."""
    return all(isinstance(part, Stored | Plain | Ones) for _, part in terms_of(node))
