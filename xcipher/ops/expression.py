"""Arrays with numpy's habits: shapes, fixed-point scales and missing values, carried through arithmetic."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from xcipher.errors import InputError, RefusedError
from xcipher.he import Slots
from xcipher.layout.orders import OPERANDS, Arrangement
from xcipher.ops.limits import Limits
from xcipher.ops.nodes import MatrixProduct, Node, Plain, Stored, combine, multiply
from xcipher.table import to_fixed_point

Shape = tuple[int, ...]


def arrange(order: str, shape: Shape, block_size: int) -> Arrangement:
    """Leading axes count as rows. A vector is a column, except on the left of a product."""
    if len(shape) < 2:
        size = math.prod(shape)
        return Arrangement(order, *((1, size) if order == "left" else (size, 1)), block_size)
    return Arrangement(order, math.prod(shape[:-1]), shape[-1], block_size)


def product_of(nodes: Sequence[Node]) -> Node:
    """As a balanced tree, which is the shallowest."""
    half = len(nodes) // 2
    return multiply(product_of(nodes[:half]), product_of(nodes[half:])) if half else nodes[0]


def _plain(values: Slots, arrangement: Arrangement, shape: Shape) -> Node:
    is_scalar = values.ndim == 0
    whole = np.broadcast_to(np.int64(1) if is_scalar else values, shape)
    bound = 1 if is_scalar else max(1, int(np.abs(values.astype(object)).max(initial=0)))
    if arrangement.order in OPERANDS:
        matrix = whole.reshape(arrangement.rows, arrangement.columns)
        plain = Plain(matrix, bound, operand=arrangement, all_ones=is_scalar)
    else:
        plain = Plain(arrangement.flatten(whole), bound, all_ones=is_scalar)
    return combine([(int(values), plain)]) if is_scalar else plain


@dataclass(frozen=True)
class Expression:
    """An array of `node / 10**scale`, with a value wherever every array in `presence` holds 1.

    `node` is arbitrary where a value is missing. `zeroed` is zero there, as totals need, and may be deeper.
    `operand(side)` is the array permuted for that side of a matrix product, if its inputs were stored so.
    """

    limits: Limits
    shape: Shape
    scale: int
    arrangement: Arrangement
    node: Node
    zeroed: Node
    presence: frozenset[Stored] = frozenset()
    operand: Callable[[str], Node | None] = lambda side: None

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def arranged(self, order: str) -> Arrangement:
        return arrange(order, self.shape, self.arrangement.block_size)

    def lift(self, other: object) -> "Expression":
        """Check an encrypted operand against this one, or broadcast a plain one to its shape."""
        if isinstance(other, Expression):
            if other.shape != self.shape:
                raise InputError(f"the shapes {self.shape} and {other.shape} differ.")
            both_flat = self.arrangement.order == other.arrangement.order == "row-major"
            if other.arrangement != self.arrangement and not both_flat:
                raise RefusedError(
                    f"the arrays are flattened differently ({self.arrangement.order} and {other.arrangement.order})."
                    "\nHave the owner run `xcipher refresh NAME --order ORDER` to make them alike."
                )
            return other
        values, scale = to_fixed_point(other)
        try:
            node = _plain(values, self.arrangement, self.shape)
        except ValueError:
            raise InputError(
                f"plain values of shape {values.shape} do not fit the shape {self.shape}."
            ) from None
        return replace(
            self,
            scale=scale,
            node=node,
            zeroed=node,
            presence=frozenset(),
            operand=lambda side: _plain(values, self.arranged(side), self.shape),
        )

    def zeroed_also(self, presence: Iterable[Stored]) -> Node:
        """Zero also where the rows of other arrays are missing."""
        further = sorted(set(presence) - self.presence)
        return multiply(self.zeroed, product_of(further)) if further else self.zeroed

    def _join(
        self, other: "Expression", build: Callable[[Node, Node], Node], zeroed: Node, scale: int
    ) -> "Expression":
        def operand(side: str) -> Node | None:
            mine, theirs = self.operand(side), other.operand(side)
            return build(mine, theirs) if mine and theirs else None

        node = self.limits.check(build(self.node, other.node))
        presence = self.presence | other.presence
        zeroed = zeroed if presence else node
        return Expression(self.limits, self.shape, scale, self.arrangement, node, zeroed, presence, operand)

    def plus(self, other: object, *, signs: tuple[int, int] = (1, 1)) -> "Expression":
        other = self.lift(other)
        scale = max(self.scale, other.scale)
        weights = signs[0] * 10 ** (scale - self.scale), signs[1] * 10 ** (scale - other.scale)

        def build(*nodes: Node) -> Node:
            return combine(zip(weights, nodes, strict=True))

        zeroed = build(self.zeroed_also(other.presence), other.zeroed_also(self.presence))
        return self._join(other, build, zeroed, scale)

    def times(self, other: object) -> "Expression":
        other = self.lift(other)
        return self._join(other, multiply, multiply(self.zeroed, other.zeroed), self.scale + other.scale)


def matrix_product(left: object, right: object) -> Expression:
    """`left @ right` for matrices, or a matrix and a vector. At least one is an `Expression`."""
    encrypted = left if isinstance(left, Expression) else right
    assert isinstance(encrypted, Expression)
    block_size = encrypted.arrangement.block_size
    factors = [each if isinstance(each, Expression) else to_fixed_point(each) for each in (left, right)]
    a, b = (each.shape if isinstance(each, Expression) else each[0].shape for each in factors)
    if not (1 <= len(a) <= 2 and 1 <= len(b) <= 2 and a[-1] == b[0] and 0 not in a + b):
        raise InputError(f"the shapes {a} and {b} cannot be multiplied as matrices.")
    nodes, scale = [], 0
    for side, factor in zip(OPERANDS, factors, strict=True):
        if not isinstance(factor, Expression):
            nodes.append(_plain(factor[0], arrange(side, factor[0].shape, block_size), factor[0].shape))
        elif node := factor.operand(side):
            nodes.append(node)
        else:
            raise RefusedError(
                f"the {side} operand has no permuted copies, and only the owner can make them.\n"
                f"Store it if it is a result, then run `xcipher refresh NAME --operand {side}`."
            )
        scale += factor.scale if isinstance(factor, Expression) else factor[1]
    tiled = Arrangement("tiled", math.prod(a[:-1]), math.prod(b[1:]), block_size)
    product = encrypted.limits.check(MatrixProduct(nodes[0], nodes[1], inner=b[0], across=tiled.tiles[1]))
    return Expression(encrypted.limits, a[:-1] + b[1:], scale, tiled, product, product)
