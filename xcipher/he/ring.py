"""Polynomials modulo X^N + 1 and a list of primes, as arrays of residues. The safe face of `loops`."""

from collections.abc import Iterable, Sequence
from functools import cached_property, lru_cache
from itertools import count

import numpy as np
from numpy.typing import NDArray

from xcipher.he import jit
from xcipher.he.parameters import MAX_PRIME_BITS, Parameters

Polys = NDArray[np.uint64]
"""Shape (polynomials, primes, N): each polynomial's residues, in SEAL's NTT form unless said otherwise."""

COSETS = 8
_FEWEST_SLOTS = 2048  # A packed row, of N/64 residues, is a whole number of the loops' vectors.
_SHORTEST_RUN = 256  # Shorter lists of twiddles are repeated, so that a vectorised loop has enough to do.


class Ring:
    """Arithmetic on arrays whose last two axes are (primes, n). Only the transforms need n to be N.

    Operands hold residues below their primes. Other words give wrong residues, and do no other harm.
    """

    def __init__(self, primes: tuple[int, ...], slots: int) -> None:
        if any(q.bit_length() > MAX_PRIME_BITS or q % (2 * slots) != 1 for q in primes):
            raise ValueError(f"primes must be 1 modulo {2 * slots}, and of at most {MAX_PRIME_BITS} bits")
        if slots < _FEWEST_SLOTS or slots.bit_count() != 1:
            raise ValueError(
                f"the number of slots must be a power of two, at least {_FEWEST_SLOTS}; got {slots}"
            )
        self.primes, self.slots, self.levels = primes, slots, len(primes)
        self.moduli = np.array(
            [(q, q.bit_length(), 2 ** (63 + q.bit_length()) // q) for q in primes], np.uint64
        )
        self.column = self.moduli[:, :1].copy()
        """The primes, shaped to broadcast over polynomials."""
        self.packed_size = slots * sum(q.bit_length() for q in primes) // 8
        self._tables: dict[tuple[str, int], tuple[Polys, Polys]] = {}

    def zeros(self, *counts: int) -> Polys:
        """An array of so many zero polynomials."""
        polys = jit.empty(*counts, self.levels, self.slots)
        polys.fill(0)
        return polys

    def checked(self, polys: Polys, *counts: int) -> Polys:
        """Return `polys` in one run of memory, or raise unless it is so many (-1: any number of) polynomials."""
        shape = (*counts, self.levels, self.slots)
        if (
            polys.dtype != np.uint64
            or polys.ndim != len(shape)
            or any(wanted not in (-1, size) for wanted, size in zip(shape, polys.shape, strict=True))
        ):
            raise ValueError(f"expected uint64 residues of shape {shape}; got {polys.dtype} {polys.shape}")
        return np.ascontiguousarray(polys)

    def is_reduced(self, polys: Polys) -> bool:
        """Whether every word is below its prime."""
        return bool((polys.max(axis=-1, keepdims=True, initial=0) < self.column).all())

    def add(self, a: Polys, b: Polys) -> Polys:
        """a + b."""
        total: Polys = a + b
        np.minimum(total, total - self.column, out=total)  # Words wrap, so the smaller is reduced.
        return total

    def subtract(self, a: Polys, b: Polys) -> Polys:
        """a − b."""
        total: Polys = a - b
        np.minimum(total, total + self.column, out=total)
        return total

    def add_scaled(self, out: Polys, a: Polys, factor: int | Iterable[int]) -> Polys:
        """out += a·factor, for one integer or one for each prime. `a` may hold any words."""
        factors = [factor] * self.levels if isinstance(factor, int) else factor
        words = np.array([each % q for each, q in zip(factors, self.primes, strict=True)], np.uint64)
        n = a.shape[-1]
        if self._count(out, n) != (polynomials := self._count(a, n)):
            raise ValueError("the sum and its term differ in shape")
        jit.run("add_scaled", out, a, words, polynomials, self.moduli, self.levels, n)
        return out

    def scale(self, a: Polys, factor: int | Iterable[int]) -> Polys:
        """a·factor, as in `add_scaled`."""
        return self.add_scaled(np.zeros(a.shape, np.uint64), np.ascontiguousarray(a), factor)

    def add_product(self, out: Polys, a: Polys, b: Polys) -> Polys:
        """out[j + k] += a[j]·b[k], residue by residue: the product of two ciphertexts, of any lengths."""
        n = a.shape[-1]
        a_count, b_count = self._count(a, n), self._count(b, n)
        if self._count(out, n) < a_count + b_count - 1:
            raise ValueError("the sum has too few polynomials for this product")
        jit.run("add_product", out, a, a_count, b, b_count, self.moduli, self.levels, n)
        return out

    def multiply(self, a: Polys, b: Polys) -> Polys:
        """The product of `add_product`, alone."""
        n = a.shape[-1]
        out = np.zeros((self._count(a, n) + self._count(b, n) - 1, self.levels, n), np.uint64)
        return self.add_product(out, a, b)

    def dot(self, a: Polys, b: Polys) -> NDArray[np.uint64]:
        """Σ a[..., i]·b[:, i] over the last axis, for one polynomial `b`."""
        n = a.shape[-1]
        if self._count(b, n) != 1:
            raise ValueError("a dot product takes one polynomial of weights")
        out = np.empty(a.shape[:-1], np.uint64)
        jit.run("dot", out, a, self._count(a, n), b, self.moduli, self.levels, n)
        return out

    def _count(self, polys: Polys, n: int) -> int:
        if polys.dtype != np.uint64 or polys.shape[-2:] != (self.levels, n):
            raise ValueError(
                f"expected uint64 residues of shape (..., {self.levels}, {n}); got {polys.shape}"
            )
        return polys.size // (self.levels * n)

    def powers(self, bases: Sequence[int]) -> Polys:
        """Shape (primes, N): the powers of one base for each prime, from the zeroth."""
        table = np.ones((self.levels, 1), np.uint64)
        while (known := table.shape[1]) < self.slots:
            steps = (pow(base, known, q) for base, q in zip(bases, self.primes, strict=True))
            table = np.hstack([table, self.scale(table, steps)])
        return table

    def to_values(self, polys: Polys, out: Polys | None = None, coset: int = 0) -> Polys:
        """Turn coefficients into values, in `out` or in place. Value i is at g^coset·ψ^(2·reversed(i) + 1).

        Coset 0 is SEAL's NTT form. On any coset, X^N has one value: −g^(coset·N).
        """
        return self._transform("forward", polys, polys if out is None else out, coset)

    def to_coefficients(self, polys: Polys, out: Polys | None = None, coset: int = 0) -> Polys:
        """Undo `to_values`."""
        return self._transform("backward", polys, polys if out is None else out, coset)

    @cached_property
    def shifts(self) -> list[int]:
        """For each prime, the smallest g whose first `COSETS` cosets all differ."""
        if min(self.primes) <= COSETS * self.slots:
            raise ValueError(f"a prime is too small to have {COSETS} cosets")
        return [
            next(g for g in count(2) if len({pow(g, k * self.slots, q) for k in range(COSETS)}) == COSETS)
            for q in self.primes
        ]

    def evaluation_weights(self, points: Sequence[int]) -> Polys:
        """Lagrange's weights: their `dot` with a polynomial in NTT form is its value at each prime's point.

        The weight of the root w is Π (1 + (point/w)^(2^j)) / N over j < log N, and roots that are neighbours
        in SEAL's order share all but the first factors. So the weights double in number stage by stage.
        """
        weights = np.array([[pow(self.slots, -1, q)] for q in self.primes], np.uint64)
        while (m := weights.shape[1]) < self.slots:
            raised = (
                pow(point, self.slots // (2 * m), q) for point, q in zip(points, self.primes, strict=True)
            )
            change = self.multiply(weights, self.scale(self._inverse_roots[:, m : 2 * m], raised))[0]
            halves = self.add(weights, change), self.subtract(weights, change)
            weights = np.stack(halves, axis=-1).reshape(self.levels, 2 * m)
        return weights

    def _transform(self, loop: str, polys: Polys, out: Polys, coset: int) -> Polys:
        n = self.slots
        if (polynomials := self._count(polys, n)) != self._count(out, n):
            raise ValueError("a transform and its result differ in shape")
        if (loop, coset) not in self._tables:
            self._tables[loop, coset] = self._twiddles(coset, inverse=loop == "backward")
        twiddles, ratios = self._tables[loop, coset]
        tables = twiddles, ratios, twiddles.shape[1], _SHORTEST_RUN
        jit.run(loop, out, polys, polynomials, jit.empty(2 * n), *tables, self.moduli, self.levels, n)
        return out

    @cached_property
    def _psi(self) -> list[int]:
        """SEAL's root for each prime: the smallest of order 2N."""
        n = self.slots
        roots = [
            next(root for base in count(2) if pow(root := pow(base, q // (2 * n), q), n, q) == q - 1)
            for q in self.primes
        ]
        odd_powers = self.scale(self.powers([root * root for root in roots]), roots)
        return [int(root) for root in odd_powers.min(axis=1)]

    @cached_property
    def _inverse_roots(self) -> Polys:
        return self._roots(-1)

    def _roots(self, sign: int) -> Polys:
        """The powers of ψ^sign in bit-reversed order, where those from m to 2m are the twiddles of one stage."""
        bases = [pow(psi, sign, q) for psi, q in zip(self._psi, self.primes, strict=True)]
        return self.powers(bases).take(bit_reversal(self.slots), axis=1)

    def _twiddles(self, coset: int, inverse: bool) -> tuple[Polys, Polys]:
        sign = -1 if inverse else 1
        roots, stages = self._roots(sign), []
        shifts = self.shifts if coset else [1] * self.levels
        for m in (1 << stage for stage in range(self.slots.bit_length() - 1)):
            exponent = sign * coset * (self.slots // (2 * m))
            factors = (pow(g, exponent, q) for g, q in zip(shifts, self.primes, strict=True))
            stages.append(np.tile(self.scale(roots[:, m : 2 * m], factors), max(1, _SHORTEST_RUN // m)))
        twiddles, ratios = jit.empty(2, self.levels, sum(stage.shape[1] for stage in stages))
        np.concatenate(stages, axis=1, out=twiddles)
        jit.run("ratios", ratios, twiddles, self.moduli, self.levels, twiddles.shape[1])
        return twiddles, ratios


def bit_reversal(size: int) -> NDArray[np.intp]:
    """Each index below `size`, a power of two, with its bits reversed."""
    order = np.zeros(1, np.intp)
    while len(order) < size:
        order = np.concatenate([2 * order, 2 * order + 1])
    return order


@lru_cache(maxsize=16)  # A server takes its parameters from requests.
def ring_over(primes: tuple[int, ...], slots: int) -> Ring:
    """The one `Ring` over these primes, so that its tables are made once in a process."""
    return Ring(primes, slots)


def ring_of(parameters: Parameters, level: int | None = None) -> Ring:
    """The ring of a ciphertext with `level` primes (default: a fresh one)."""
    if level is not None and not 1 <= level <= parameters.levels:
        raise ValueError(f"a ciphertext has 1 to {parameters.levels} primes; got {level}")
    return ring_over(parameters.primes[: level or parameters.levels], parameters.slots)
