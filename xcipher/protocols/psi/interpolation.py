"""The polynomials through given points modulo a prime below 2^50, by Newton's method, in compiled loops.

Every column is a problem of its own. The innermost loops run across columns, so that they are vectorised.
"""

import numpy as np

from fountain.codes.jit import compiled, inlined
from xcipher.he import Slots
from xcipher.protocols.psi.field import centre

_COLUMNS_IN_CACHE = 128


@inlined
def _multiply_add(a: int, b: int, c: int, t: int, reciprocal: float) -> int:
    """`a·b + c`, reduced to about ±t/2. Floats find the quotient, and the integers' wrapping cancels."""
    quotient = np.int64(np.rint((np.float64(a) * np.float64(b) + np.float64(c)) * reciprocal))
    return a * b + c - quotient * t  # type: ignore[return-value]


@compiled
def _evaluate(polynomial: Slots, terms: int, x: Slots, t: int) -> Slots:
    """By Horner's rule, from the first `terms` rows."""
    value, reciprocal = np.zeros_like(x), 1 / t
    for power in range(terms - 1, -1, -1):
        row = polynomial[power]
        for column in range(len(x)):
            value[column] = _multiply_add(value[column], x[column], row[column], t, reciprocal)
    return value


@compiled
def _invert(x: Slots, t: int) -> Slots:
    """By Fermat's little theorem."""
    result, square, exponent, reciprocal = np.ones_like(x), x.copy(), t - 2, 1 / t
    while exponent:
        if exponent & 1:
            for column in range(len(x)):
                result[column] = _multiply_add(result[column], square[column], 0, t, reciprocal)
        for column in range(len(x)):
            square[column] = _multiply_add(square[column], square[column], 0, t, reciprocal)
        exponent >>= 1
    return result


@compiled
def _newton(xs: Slots, ys: Slots, t: int) -> Slots:
    count, columns = xs.shape
    result, reciprocal = np.zeros_like(ys), 1 / t
    vanishing = np.zeros((count + 1, columns), np.int64)  # It is zero at each point that has been fitted.
    vanishing[0] = 1
    for point in range(count):
        x = xs[point]
        weight = _invert(_evaluate(vanishing, point + 1, x, t), t)
        for index in range(len(ys)):
            # Add the multiple of `vanishing` that mends the value at this point.
            step, wanted = _evaluate(result[index], point, x, t), ys[index, point]
            for column in range(columns):
                step[column] = _multiply_add(wanted[column] - step[column], weight[column], 0, t, reciprocal)
            for power in range(point + 1):
                row, term = result[index, power], vanishing[power]
                for column in range(columns):
                    row[column] = _multiply_add(step[column], term[column], row[column], t, reciprocal)
        below = np.zeros(columns, np.int64)
        for power in range(point + 2):  # Multiply `vanishing` by (X - x).
            row = vanishing[power]
            for column in range(columns):
                old = row[column]
                row[column] = _multiply_add(-x[column], old, below[column], t, reciprocal)
                below[column] = old
    return result


def interpolate(xs: Slots, ys: Slots, t: int) -> Slots:
    """`xs` is indexed by point and column, and no column repeats a value. `ys` is indexed by polynomial too.

    The result is indexed by polynomial, power and column.
    """
    result = np.empty_like(ys)
    for start in range(0, xs.shape[1], _COLUMNS_IN_CACHE):
        columns = np.s_[..., start : start + _COLUMNS_IN_CACHE]
        result[columns] = _newton(np.ascontiguousarray(xs[columns]), np.ascontiguousarray(ys[columns]), t)
    return centre(result, t)
