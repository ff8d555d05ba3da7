"""Exact or refused: the passes for range, depth and noise, which run before any ciphertext is touched."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from xcipher.errors import RefusedError
from xcipher.he import Arithmetic, NoiseError
from xcipher.layout import Layout, OpenStripe
from xcipher.query.circuit import Reader, evaluate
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
    is_linear,
)


def bound_of(node: Node) -> int:
    """No value of the node is larger in magnitude. At least 1."""
    match node:
        case Stored() | Plain():
            return node.bound
        case Ones():
            return 1
        case Repeated():
            return node.source.bound
        case Combination():
            return max(1, sum(abs(weight) * bound_of(part) for weight, part in node.terms))
        case Product():
            return bound_of(node.left) * bound_of(node.right)
        case MatrixProduct():
            return node.inner * bound_of(node.left) * bound_of(node.right)


def depth_of(node: Node) -> int:
    """Multiplications in a row, other than by a scalar."""
    if isinstance(node, Stored):
        return node.depth
    return max(map(depth_of, children(node)), default=0) + isinstance(node, Product | MatrixProduct)


@contextmanager
def noise_explained() -> Iterator[None]:
    try:
        yield
    except NoiseError as error:
        raise RefusedError(
            f"{error} Products, large factors and, in the column layout, lost servers all spend it.\n"
            "Have the owner run `xcipher refresh` on the inputs, or use a vault with a larger --depth."
        ) from None


@dataclass(frozen=True)
class Limits:
    """What a vault can compute exactly."""

    layout: Layout
    depth: int

    def check_depth(self, node: Node) -> None:
        if (depth := depth_of(node)) > self.depth:
            raise RefusedError(
                f"this takes {depth} multiplications in a row, and the vault was made with --depth "
                f"{self.depth}. Skipping missing values can take one.\nUse a vault made with --depth {depth}, "
                "or store a partial result and have the owner run `xcipher refresh` on it."
            )

    def check_range(self, node: Node) -> None:
        parameters = self.layout.parameters
        if (bound := bound_of(node)) > parameters.largest_value:
            raise RefusedError(
                f"a part of the result could need {bound.bit_length()} bits, and this vault is exact up to "
                f"{parameters.value_bits}.\nIf an input is a stored result or in format 1, `xcipher refresh` splits it "
                "into narrower parts. Otherwise store the inputs with fewer decimals (--scale COLUMN=DIGITS)."
            )

    def check_noise(self, node: Node, *, stored: bool = False) -> None:
        """Rehearse one block without keys, and with the making of parity if it is to be `stored`."""
        rehearsal = Arithmetic(self.layout.parameters, keys=None)

        def stripe(array: Stored, _: int) -> OpenStripe:
            return OpenStripe(lambda _: rehearsal.placeholder(array.noise))

        with noise_explained():
            block = rehearsal.relinearize(evaluate(node, Reader(rehearsal, self.layout, stripe), [0])[0])
            if stored and not is_linear(node):
                self.layout.add_parity(rehearsal, [block] * self.layout.n)

    def check(self, node: Node, *, stored: bool = False) -> Node:
        self.check_depth(node)
        self.check_range(node)
        self.check_noise(node, stored=stored)
        return node
