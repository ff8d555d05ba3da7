"""Exact or refused: the checks that an expression passes before any ciphertext is touched."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from xcipher.errors import RefusedError
from xcipher.he import Ciphertext, Evaluator, NoiseError
from xcipher.layout import Layout, OpenStripe
from xcipher.ops.nodes import Node, Reader, Stored, is_linear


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
    layout: Layout
    depth: int

    def _rehearse(self, node: Node) -> tuple[Evaluator, Ciphertext]:
        rehearsal = Evaluator(self.layout.parameters, keys=None)

        def stripe(array: Stored, _: int) -> OpenStripe:
            return OpenStripe(lambda _: rehearsal.placeholder(array.noise), list)

        (block,) = node.evaluate(Reader(rehearsal, self.layout, stripe), [0])
        return rehearsal, rehearsal.relinearize(block)

    def check(self, node: Node) -> Node:
        if node.depth > self.depth:
            raise RefusedError(
                f"this takes {node.depth} multiplications in a row, and the vault was made with --depth "
                f"{self.depth}. Skipping missing values can take one.\nUse a vault made with --depth {node.depth}, "
                "or store a partial result and have the owner run `xcipher refresh` on it."
            )
        if node.bound > self.layout.parameters.largest_value:
            raise RefusedError(
                f"the result could need {node.bound.bit_length()} bits, and this vault is exact up to "
                f"{self.layout.parameters.value_bits}.\n"
                "Store the inputs with fewer decimals (--scale COLUMN=DIGITS) or in "
                "larger units. For a stored result, `xcipher refresh` narrows its bound to its real values."
            )
        with noise_explained():
            self._rehearse(node)
        return node

    def check_storable(self, node: Node) -> Node:
        with noise_explained():
            rehearsal, block = self._rehearse(self.check(node))
            if not is_linear(node):
                self.layout.add_parity(rehearsal, [block] * self.layout.n)
        return node
