"""Totals of polynomials over rows of cells, with no key, and the proof that `tags` checks (docs/proofs.md).

Without the reduction modulo Z = X^N + 1, a total of degree d is T_0 + T_1·Z + ... + T_(d−1)·Z^(d−1). T_0 is the
ordinary ciphertext, and the other digits are the proof. To find them, the same circuit runs on d cosets of SEAL's
points. Z is constant on each, so the digits follow by interpolation.
"""

from collections.abc import Mapping, Sequence
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from xcipher.he.parameters import Parameters
from xcipher.he.ring import COSETS, Polys, Ring, ring_of

Terms = tuple[tuple[int, tuple[int, ...]], ...]
"""A polynomial with no constant term. Each term is a weight and the inputs multiplied, repeated for powers."""

Total = NDArray[np.uint64]
"""Shape (digits, degree + 1, primes, N): the ciphertext, then its proof, all in SEAL's NTT form."""

MAX_DEGREE = COSETS


def degree(terms: Terms) -> int:
    """The length of the longest monomial."""
    if not terms or not all(1 <= len(inputs) <= MAX_DEGREE and min(inputs) >= 0 for _, inputs in terms):
        raise ValueError(f"a total needs terms, each a product of 1 to {MAX_DEGREE} inputs numbered from 0")
    return max(len(inputs) for _, inputs in terms)


def total_shape(parameters: Parameters, terms: Terms, prove: bool) -> tuple[int, int, int, int]:
    """The shape of what `RunningTotals.take` returns."""
    d = degree(terms)
    return d if prove else 1, d + 1, parameters.levels, parameters.slots


def add_totals(parameters: Parameters, a: Total, b: Total) -> Total:
    """The total of the rows of both, with its proof if they have theirs."""
    ring = ring_of(parameters)
    return ring.add(ring.checked(a, -1, -1), ring.checked(b, *a.shape[:2]))


class RunningTotals:
    """The sums of several polynomials over the rows added so far. One thread uses it at a time.

    Nothing is relinearised, and noise is the caller's to bound: `NoiseModel.total` does so.
    """

    def __init__(self, parameters: Parameters, polynomials: Sequence[Terms], prove: bool) -> None:
        self._ring = ring_of(parameters)
        self._polynomials = [
            [(int(w), tuple(sorted(inputs))) for w, inputs in terms] for terms in polynomials
        ]
        self._sums = [self._ring.zeros(*total_shape(parameters, terms, prove)[:2]) for terms in polynomials]
        self._cosets_of_input: dict[int, int] = {}
        for terms, sums in zip(polynomials, self._sums, strict=True):
            for index in {index for _, inputs in terms for index in inputs}:
                self._cosets_of_input[index] = max(len(sums), self._cosets_of_input.get(index, 0))
        # Room for the inputs that a proof needs, kept because fresh memory costs as much as a transform.
        shifted = [index for index, cosets in self._cosets_of_input.items() if cosets > 1]
        self._coefficients = {index: self._ring.zeros(2) for index in shifted}
        self._shifted = {index: self._ring.zeros(2) for index in shifted}

    def add(self, cells: Sequence[Polys]) -> None:
        """Add one row: a ciphertext of two polynomials for each input."""
        ring, needs = self._ring, self._cosets_of_input
        row = {index: ring.checked(cells[index], 2) for index in needs}
        self._add_on_coset(0, row)
        for index, coefficients in self._coefficients.items():
            ring.to_coefficients(row[index], coefficients)
        for coset in range(1, max(needs.values(), default=0)):
            for index, shifted in self._shifted.items():
                if needs[index] > coset:
                    ring.to_values(self._coefficients[index], shifted, coset)
            self._add_on_coset(coset, self._shifted)

    def take(self, index: int) -> Total:
        """Return one polynomial's total, and start it again from zero."""
        ring, sums = self._ring, self._sums[index]
        self._sums[index] = ring.zeros(*sums.shape[:2])
        if len(sums) == 1:
            return sums
        for coset in range(1, len(sums)):  # Back to SEAL's points, where the remainders can be combined.
            ring.to_values(ring.to_coefficients(sums[coset], coset=coset))
        total = np.zeros(sums.shape, np.uint64)
        for digit, factors in zip(total, _interpolation(ring, len(sums)), strict=True):
            for remainder, factor in zip(sums, factors, strict=True):
                ring.add_scaled(digit, remainder, factor)
        return total

    def _add_on_coset(self, coset: int, row: Mapping[int, Polys]) -> None:
        ring = self._ring
        for terms, sums in zip(self._polynomials, self._sums, strict=True):
            if coset >= len(sums):
                continue
            for weight, (first, *others) in terms:
                if not others:
                    ring.add_scaled(sums[coset, :2], row[first], weight)
                    continue
                product = row[first] if weight == 1 else ring.scale(row[first], weight)
                for index in others[:-1]:
                    product = ring.multiply(product, row[index])
                ring.add_product(sums[coset], product, row[others[-1]])


@lru_cache(maxsize=16)
def _interpolation(ring: Ring, cosets: int) -> NDArray[np.object_]:
    """Entry [j, k, prime] is the coefficient of Z^j in the polynomial that is 1 on coset k and 0 on the others."""
    table = np.zeros((cosets, cosets, ring.levels), object)
    for level, (g, q) in enumerate(zip(ring.shifts, ring.primes, strict=True)):
        nodes = [1 - pow(g, k * ring.slots, q) for k in range(cosets)]
        for k, node in enumerate(nodes):
            basis = np.ones(1, object)
            for other in nodes[:k] + nodes[k + 1 :]:
                basis = np.convolve(basis, np.array([-other, 1], object)) * pow(node - other, -1, q) % q
            table[:, k, level] = basis
    return table
