"""Totals as polynomials in stored arrays, which a server can evaluate on its own cells, and prove."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from xcipher.he import Noise
from xcipher.he.totals import Terms
from xcipher.layout import Layout
from xcipher.query.nodes import Combination, Node, Ones, Product, Stored

MAX_MONOMIALS, MAX_INPUTS, MAX_POLYNOMIALS, MAX_DEGREE = 4096, 256, 512, 8
"""For all the polynomials that are evaluated together."""

_SPARE_BITS = 3  # for relinearising a partial sum
_Expansion = dict[tuple[Stored, ...], int]


@dataclass(frozen=True)
class Polynomial:
    """`constant + terms`. One block of `terms` is within `bound` and `noise`, and `room` of them add up exactly."""

    constant: int
    terms: Terms
    bound: int
    noise: Noise
    room: int


@dataclass(frozen=True)
class Circuit:
    """Polynomials whose terms index `inputs`."""

    inputs: tuple[Stored, ...]
    polynomials: tuple[Polynomial, ...]


def _expand(node: Node) -> _Expansion | None:
    """Each monomial's weight, or None if the node is no polynomial of a manageable size."""
    total: Counter[tuple[Stored, ...]] = Counter()
    match node:
        case Stored() | Ones():
            return {(node,) if isinstance(node, Stored) else (): 1}
        case Combination():
            for weight, part in node.terms:
                if (expansion := _expand(part)) is None:
                    return None
                total.update({monomial: weight * each for monomial, each in expansion.items()})
        case Product():
            left, right = _expand(node.left), _expand(node.right)
            if left is None or right is None or len(left) * len(right) > MAX_MONOMIALS:
                return None
            for (a, x), (b, y) in ((p, q) for p in left.items() for q in right.items()):
                total[tuple(sorted(a + b))] += x * y
        case _:
            return None
    return {monomial: weight for monomial, weight in total.items() if weight}


def _polynomial(expansion: _Expansion, numbers: dict[Stored, int], layout: Layout) -> Polynomial:
    monomials = {monomial: weight for monomial, weight in sorted(expansion.items()) if monomial}
    bound = max(1, sum(abs(w) * math.prod(array.bound for array in m) for m, w in monomials.items()))
    terms = tuple(
        (weight, tuple(numbers[array] for array in monomial)) for monomial, weight in monomials.items()
    )
    noise = layout.model.total(terms, [array.noise for array in numbers], rows=1)
    quiet = int(2 ** min(62, layout.model.budget(noise) - _SPARE_BITS))
    return Polynomial(
        expansion.get((), 0), terms, bound, noise, min(quiet, layout.parameters.largest_value // bound)
    )


def as_circuit(nodes: Sequence[Node], layout: Layout) -> Circuit | None:
    """None unless every node is a polynomial in whole ciphertexts, within the limits of a request."""
    expansions = [expansion for node in nodes if (expansion := _expand(node)) is not None]
    monomials = [monomial for expansion in expansions for monomial in expansion]
    inputs = tuple(sorted({array for monomial in monomials for array in monomial}))
    all_are_polynomials = layout.exact_repair and len(expansions) == len(nodes)
    are_few = len(nodes) <= MAX_POLYNOMIALS and len(monomials) <= MAX_MONOMIALS and len(inputs) <= MAX_INPUTS
    if not (all_are_polynomials and are_few and all(len(monomial) <= MAX_DEGREE for monomial in monomials)):
        return None
    numbers = {array: number for number, array in enumerate(inputs)}
    polynomials = tuple(_polynomial(expansion, numbers, layout) for expansion in expansions)
    return Circuit(inputs, polynomials) if all(each.room for each in polynomials) else None
