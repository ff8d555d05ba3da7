"""Bound arrays with numpy's habits: shapes, fixed-point scales, limbs and missing values, through arithmetic."""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from xcipher.errors import InputError, RefusedError
from xcipher.he import Parameters
from xcipher.layout.limbs import limb_bits
from xcipher.layout.orders import OPERANDS, Arrangement, arrange
from xcipher.query.formula import Constant, Operator, PlainArray, Scalar
from xcipher.query.limits import Limits, bound_of
from xcipher.query.nodes import (
    MatrixProduct,
    Node,
    Ones,
    Plain,
    Stored,
    combine,
    multiply,
    product_of,
    terms_of,
)

Shape = tuple[int, ...]
Limbs = tuple[tuple[int, Node], ...]
"""The number `sum(node << shift)` as (shift, node) pairs. A narrow number has one, with shift 0."""

_ROOM_BITS = 2  # A term leaves these free, for the terms that are added to it.


def weighted_sum(terms: Iterable[tuple[int, Limbs]], parameters: Parameters) -> Limbs:
    """A weight that would overflow a slot is itself spread over several limbs."""
    width, by_shift = limb_bits(parameters), defaultdict(list)
    for outer, limbs in terms:
        for shift, (inner, part) in ((shift, term) for shift, node in limbs for term in terms_of(node)):
            weight = outer * inner
            if abs(weight) * bound_of(part) <= parameters.largest_value >> _ROOM_BITS:
                by_shift[shift].append((weight, part))
                continue
            sign = -1 if weight < 0 else 1
            for more in range(0, weight.bit_length(), width):
                digit = (abs(weight) >> more) % (1 << width)
                by_shift[shift + more].append((sign * digit, part))
    summed = ((shift, combine(by_shift[shift])) for shift in sorted(by_shift))
    return tuple((shift, node) for shift, node in summed if terms_of(node)) or ((0, combine([])),)


def limb_product(left: Limbs, right: Limbs, parameters: Parameters) -> Limbs:
    return weighted_sum(((1, ((a + b, multiply(x, y)),)) for a, x in left for b, y in right), parameters)


@dataclass(frozen=True)
class Value:
    """An array of `limbs / 10**scale`, with a value wherever every array in `presence` holds 1.

    `limbs` are arbitrary where a value is missing. `zeroed` is zero there, as totals need, and may be deeper.
    `operands` has the array permuted for each side of a matrix product for which its inputs were stored so.
    """

    shape: Shape
    scale: int
    arrangement: Arrangement
    limbs: Limbs
    zeroed: Limbs
    presence: frozenset[Stored] = frozenset()
    operands: Mapping[str, Node] = field(default_factory=dict)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def arranged(self, order: str) -> Arrangement:
        return arrange(order, self.shape, self.arrangement.block_size)

    def zeroed_also(self, presence: Iterable[Stored], parameters: Parameters) -> Limbs:
        """Zero also where the rows of other arrays are missing."""
        further = sorted(set(presence) - self.presence)
        return limb_product(self.zeroed, ((0, product_of(further)),), parameters) if further else self.zeroed


def shape_of(operand: Value | Constant) -> Shape:
    return () if isinstance(operand, Scalar) else operand.shape


def _plain(plain: Constant, arrangement: Arrangement, shape: Shape) -> Node:
    if isinstance(plain, Scalar):
        return combine([(plain.digits, Ones(arrangement))])
    try:
        whole = np.broadcast_to(plain.values, shape)
    except ValueError:
        raise InputError(f"plain values of shape {plain.shape} do not fit the shape {shape}.") from None
    bound = max(1, -int(plain.values.min(initial=0)), int(plain.values.max(initial=0)))
    if arrangement.order in OPERANDS:
        return Plain(whole.reshape(arrangement.rows, arrangement.columns), bound, operand=arrangement)
    return Plain(arrangement.flatten(whole), bound)


def alike(operand: Value | Constant, model: Value) -> Value:
    """Check an encrypted operand against `model`, or broadcast a plain one to its shape."""
    if not isinstance(operand, Value):
        limbs = ((0, _plain(operand, model.arrangement, model.shape)),)
        copies = {side: _plain(operand, model.arranged(side), model.shape) for side in model.operands}
        return replace(
            model, scale=operand.scale, limbs=limbs, zeroed=limbs, presence=frozenset(), operands=copies
        )
    if operand.shape != model.shape:
        raise InputError(f"the shapes {model.shape} and {operand.shape} differ.")
    both_flat = model.arrangement.order == operand.arrangement.order == "row-major"
    if operand.arrangement != model.arrangement and not both_flat:
        raise RefusedError(
            f"the arrays are flattened differently ({model.arrangement.order} and {operand.arrangement.order}).\n"
            "Have the owner run `xcipher refresh NAME --order ORDER` to make them alike."
        )
    return operand


def _add(a: Value, b: Value, sign: int, parameters: Parameters) -> Value:
    scale = max(a.scale, b.scale)
    x, y = 10 ** (scale - a.scale), sign * 10 ** (scale - b.scale)
    zeroed = [(x, a.zeroed_also(b.presence, parameters)), (y, b.zeroed_also(a.presence, parameters))]
    return replace(
        a,
        scale=scale,
        limbs=weighted_sum([(x, a.limbs), (y, b.limbs)], parameters),
        zeroed=weighted_sum(zeroed, parameters),
        operands={
            s: combine([(x, a.operands[s]), (y, b.operands[s])]) for s in a.operands if s in b.operands
        },
    )


def _multiply(a: Value, b: Value, parameters: Parameters) -> Value:
    return replace(
        a,
        scale=a.scale + b.scale,
        limbs=limb_product(a.limbs, b.limbs, parameters),
        zeroed=limb_product(a.zeroed, b.zeroed, parameters),
        operands={
            side: multiply(a.operands[side], b.operands[side]) for side in a.operands if side in b.operands
        },
    )


def _matrix_product(left: Value | Constant, right: Value | Constant, block_size: int) -> Value:
    a, b = shape_of(left), shape_of(right)
    if not (1 <= len(a) <= 2 and 1 <= len(b) <= 2 and a[-1] == b[0] and 0 not in a + b):
        raise InputError(f"the shapes {a} and {b} cannot be multiplied as matrices.")
    nodes = []
    for side, factor in zip(OPERANDS, (left, right), strict=True):
        if isinstance(factor, PlainArray):
            nodes.append(_plain(factor, arrange(side, factor.shape, block_size), factor.shape))
        elif isinstance(factor, Value) and side in factor.operands:
            nodes.append(factor.operands[side])
        else:
            raise RefusedError(
                f"the {side} operand has no permuted copies, and only the owner can make them.\n"
                f"Store it if it is a result, then run `xcipher refresh NAME --operand {side}`."
            )
    tiled = Arrangement("tiled", math.prod(a[:-1]), math.prod(b[1:]), block_size)
    product = ((0, MatrixProduct(nodes[0], nodes[1], inner=b[0], across=tiled.tiles[1])),)
    return Value(a[:-1] + b[1:], left.scale + right.scale, tiled, product, product)


def apply(operator: Operator, left: Value | Constant, right: Value | Constant, limits: Limits) -> Value:
    """`left operator right`, if the vault can compute it exactly."""
    model, parameters = left if isinstance(left, Value) else right, limits.layout.parameters
    if not isinstance(model, Value):
        raise InputError("an operation needs an encrypted operand.")
    if operator == "@":
        value = _matrix_product(left, right, limits.layout.block_size)
    else:
        a, b = alike(left, model), alike(right, model)
        value = (
            _multiply(a, b, parameters)
            if operator == "*"
            else _add(a, b, -1 if operator == "-" else 1, parameters)
        )
        value = replace(value, presence=a.presence | b.presence)
    for _, node in value.limbs:
        limits.check(node)
    return value
