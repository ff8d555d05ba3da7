"""Exact conversions between plain numbers and integers with a scale."""

from decimal import Decimal
from typing import Any

import numpy as np
from numpy.typing import NDArray

from xcipher.errors import InputError
from xcipher.table.encodings.number_syntax import Number, parse_number
from xcipher.table.quoting import quoted

_MAX_OPERAND_SCALE = 30


def from_fixed_point(value: int, scale: int) -> Decimal:
    """value / 10**scale, whatever the precision of the decimal context."""
    sign, digits, _ = Decimal(int(value)).as_tuple()
    return Decimal((sign, digits, -scale))


def to_fixed_point(values: object) -> tuple[NDArray[np.int64], int]:
    """Integers of the same shape, and the least scale that makes them exact. A float means its repr."""
    if np.ma.is_masked(values):
        raise InputError("masked values have no number. Fill them first.")
    try:
        # Left to itself, numpy would round the large integers of a list that also holds a float.
        array = np.asarray(values, dtype=None if hasattr(values, "dtype") else object)
    except ValueError as error:
        raise InputError("the values do not form a rectangular array.") from error
    if np.can_cast(array.dtype, np.int64):
        return array.astype(np.int64), 0
    distinct, codes = array.ravel(), np.arange(array.size)
    if array.dtype.kind == "f":
        distinct, codes = np.unique(distinct, return_inverse=True)
    numbers = [_exact(value) for value in distinct]
    scale = max((number.places for number in numbers), default=0)
    integers = [number.digits * 10 ** (scale - number.places) for number in numbers]
    if scale > _MAX_OPERAND_SCALE or any(abs(integer) >> 63 for integer in integers):
        raise InputError(
            f"the values are too large or too precise: at {scale} decimals they must fit 63 bits, "
            f"and {_MAX_OPERAND_SCALE} decimals is the limit. Round them first."
        )
    return np.array(integers, np.int64)[codes].reshape(array.shape), scale


def number_text(value: Any) -> str | None:
    """The shortest exact spelling of a number, or None for any other object."""
    if isinstance(value, np.timedelta64):  # numpy counts it among the integers.
        return None
    if isinstance(value, int | np.integer | np.bool_):
        if int(value).bit_length() > 10_000:
            raise InputError("an integer of over 10,000 bits is too large.")
        return str(int(value))
    return str(value) if isinstance(value, float | np.floating | Decimal) else None


def _exact(value: object) -> Number:
    text = number_text(value)
    if text is None:
        raise InputError(f"expected a number or a rectangular array of numbers, not {type(value).__name__}.")
    number = parse_number(text)
    if number is None:
        raise InputError(f"{quoted(text)} is not a finite number of a usable size.")
    return number
