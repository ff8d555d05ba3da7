"""Plain arithmetic modulo a prime t below 2^50, on arrays of residues centred on zero."""

import secrets

import numpy as np
from numpy.typing import NDArray

from xcipher.he import Slots

MAX_MODULUS = 1 << 50
_COLUMNS_IN_CACHE = 512


def centre(values: Slots, t: int) -> Slots:
    return values - (values + t // 2) // t * t


def from_words(words: NDArray[np.uint64], t: int) -> Slots:
    return centre((words % np.uint64(t)).astype(np.int64), t)


def random_residues(shape: tuple[int, ...], t: int) -> Slots:
    words = np.frombuffer(secrets.token_bytes(8 * int(np.prod(shape))), np.uint64)
    return from_words(words.reshape(shape), t)


def multiply_add(a: Slots, b: Slots, c: Slots | int, t: int) -> Slots:
    """`a·b + c`. Floats find the quotient to within one, so what is left is small and the wrapping cancels."""
    quotient: Slots = (a * (b / t)).astype(np.int64)
    remainder: Slots = a * b - quotient * t
    return centre(remainder + c, t)


def powers(values: Slots, highest: int, t: int) -> Slots:
    """Row i holds `values` to the power i + 1."""
    rows = [values]
    while len(rows) < highest:
        rows.append(multiply_add(rows[-1], values, 0, t))
    return np.stack(rows)


def from_roots(roots: Slots, t: int) -> Slots:
    """For each column, the monic polynomial with those roots: row i for x^i, less the leading one."""
    degree, columns = roots.shape
    result = np.empty_like(roots)
    for start in range(0, columns, _COLUMNS_IN_CACHE):
        negated = -roots[:, start : start + _COLUMNS_IN_CACHE]
        falling = np.zeros((degree + 1, negated.shape[1]), np.int64)  # From the highest power down.
        falling[0] = 1
        for count, factor in enumerate(negated, 1):
            falling[1 : count + 1] = multiply_add(falling[:count], factor, falling[1 : count + 1], t)
        result[:, start : start + _COLUMNS_IN_CACHE] = falling[:0:-1]
    return result
