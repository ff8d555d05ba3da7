"""Numbers too wide for a product, as several narrow ones: `value = sum(limb << shift)`."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from xcipher.he import Parameters, Slots

Integers = NDArray[Any]
"""int64, or Python integers where those would not do."""

_INT64_BITS = 62


def limb_bits(parameters: Parameters) -> int:
    """Less than half a slot, so that many products of two limbs add up in one: 20 bits of 48."""
    return parameters.value_bits // 2 * 5 // 6


def shifts_for(bits: int, parameters: Parameters, *, multiplies: bool) -> tuple[int, ...]:
    """The limbs of numbers of that width. Those whose product fits a slot stay whole."""
    if bits <= parameters.value_bits // (2 if multiplies else 1):
        return (0,)
    return tuple(range(0, bits, limb_bits(parameters)))


def split(values: Integers, shifts: Sequence[int]) -> list[Slots]:
    """Every limb has the sign of its number."""
    if len(shifts) == 1:
        return [values.astype(np.int64, copy=False)]
    magnitudes: Integers = abs(values)
    signs = np.sign(values).astype(np.int64)
    mask = (1 << shifts[1]) - 1
    limbs = [(magnitudes >> shift) & mask for shift in shifts[:-1]] + [magnitudes >> shifts[-1]]
    return [limb.astype(np.int64) * signs for limb in limbs]


def join(limbs: Sequence[tuple[int, Slots]]) -> Integers:
    """The numbers of (shift, limb) pairs."""
    if len(limbs) == 1 and limbs[0][0] == 0:
        return limbs[0][1]
    bound = sum(int(abs(limb).max(initial=0)) << shift for shift, limb in limbs)
    kind = object if bound >> _INT64_BITS else np.int64
    return np.asarray(sum(limb.astype(kind) << shift for shift, limb in limbs), kind)
