"""Upper bounds on BGV noise, computed without any key.

A ciphertext decrypts to `v mod t`, where `v = c0 + c1·s mod q`, as long as every coefficient of `v` is below
q/2. Three norms of `v` are bounded together, because each keeps another tight across a product. The rules for
sums, products and rotations are theorems. Only the freshly drawn terms rest on tail bounds, each of which
fails with probability below 2^-50.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import reduce
from operator import mul

from xcipher.he.parameters import Parameters

_COMPLEX_TAIL = 7  # exp(-7²), over 2^14 roots of unity
_REAL_TAIL = 10  # exp(-10²/2), over 2^15 coefficients or roots
_ERROR_OVER_SECRET = 4  # standard deviations: 3.24 for SEAL's errors, 0.82 for its ternary secret


@dataclass(frozen=True)
class Noise:
    """Bounds on a polynomial: largest coefficient, Euclidean norm, and largest value at a root of unity."""

    largest: float
    length: float
    peak: float

    def __add__(self, other: "Noise") -> "Noise":
        return Noise(self.largest + other.largest, self.length + other.length, self.peak + other.peak)

    def __mul__(self, other: "Noise") -> "Noise":
        return Noise(
            self.length * other.length,  # Cauchy-Schwarz
            min(self.peak * other.length, self.length * other.peak),  # Parseval
            self.peak * other.peak,
        )

    def __or__(self, other: "Noise") -> "Noise":
        """A bound that holds for both."""
        return Noise(
            max(self.largest, other.largest), max(self.length, other.length), max(self.peak, other.peak)
        )

    def times(self, factor: float) -> "Noise":
        return Noise(self.largest * factor, self.length * factor, self.peak * factor)


class NoiseModel:
    """The noise that each source adds under one parameter set."""

    def __init__(self, parameters: Parameters) -> None:
        n, t = parameters.slots, float(parameters.t)
        *primes, special = parameters.primes
        self._half_modulus = [math.prod(primes[:level]) / 2 for level in range(len(primes) + 1)]

        # Dropping a prime adds t·(u0 + u1·s). SEAL draws u from [0, 1), not around zero, and the mean
        # alone reaches n/π at the root nearest to 1. The 2 covers u0 and the message.
        secret_peak = _COMPLEX_TAIL * math.sqrt(2 * n / 3) + 2
        self.rounding = Noise(
            _REAL_TAIL * math.sqrt(2 * n / 9) + 2,
            1.1 * math.sqrt(n / 3) * secret_peak,
            (n / math.pi + _COMPLEX_TAIL * math.sqrt(n / 12)) * secret_peak,
        ).times(t)
        # Public-key encryption ends by dropping the special prime, which leaves little else.
        self.fresh = self.rounding.times(1.01)
        self.key_switch = self.rounding.times(1 + _ERROR_OVER_SECRET * sum(primes) / special)
        # Any plaintext at all, centred as it is in a product.
        self.plaintext = Noise(1, math.sqrt(n), n).times(t / 2)
        # A layout's mask, whose coefficients behave as uniform draws.
        self.mask = Noise(0.5, 1.1 * math.sqrt(n / 12), _REAL_TAIL * math.sqrt(n / 12)).times(t)

    def total(self, terms: Iterable[tuple[int, Sequence[int]]], inputs: Sequence[Noise], rows: int) -> Noise:
        """The noise of `totals.RunningTotals` after so many rows, given that of each input."""
        noise = Noise(0, 0, 0)
        for weight, (first, *others) in terms:
            noise += reduce(mul, (inputs[index] for index in others), inputs[first]).times(abs(weight))
        return noise.times(rows)

    def budget(self, noise: Noise, level: int | None = None) -> float:
        """Bits to spare at `level` primes (default: all). Decryption is exact while this is positive."""
        half_modulus = self._half_modulus[-1 if level is None else level]
        return math.log2(half_modulus) - math.log2(max(noise.largest, 1)) - 1
