"""Degree distributions as integer tables, so that every platform builds the same graph.

A table holds ascending 32-bit thresholds. A draw has degree one more than the thresholds it reaches.
"""

from decimal import ROUND_HALF_EVEN, Context, Decimal, localcontext
from functools import lru_cache
from itertools import accumulate

import numpy as np
from numpy.typing import NDArray

_ONE = 1 << 48
_RAPTOR_TOP_DEGREE = 40
_ROBUST_C = Decimal("0.05")
_ROBUST_DELTA = Decimal("0.01")


def _table(weights: list[int]) -> NDArray[np.uint32]:
    total = sum(weights)
    return np.array([(below << 32) // total for below in accumulate(weights[:-1])], np.uint32)


def _soliton(top: int) -> list[int]:
    return [_ONE // (degree * (degree - 1)) for degree in range(2, top + 1)]


@lru_cache(maxsize=1)
def raptor_degrees() -> NDArray[np.uint32]:
    """The ideal soliton with its tail folded into the top degree. The precode covers what that misses."""
    return _table([_ONE // 1024, *_soliton(_RAPTOR_TOP_DEGREE - 1), _ONE // (_RAPTOR_TOP_DEGREE - 1)])


@lru_cache(maxsize=8)
def robust_soliton(k: int) -> NDArray[np.uint32]:
    """Luby's distribution. Decimal's logarithm is correctly rounded, which that of floats is not."""
    with localcontext(Context(prec=30, rounding=ROUND_HALF_EVEN)):
        ripple = max(Decimal(1), _ROBUST_C * (k / _ROBUST_DELTA).ln() * Decimal(k).sqrt())
        spike = int(k / ripple)
        boost = int(_ONE * ripple / k)
        spike_boost = int(boost * (ripple / _ROBUST_DELTA).ln())
    weights = [_ONE // k, *_soliton(k)]
    for degree in range(1, spike):
        weights[degree - 1] += boost // degree
    weights[spike - 1] += spike_boost
    return _table(weights)
