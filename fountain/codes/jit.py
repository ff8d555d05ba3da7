"""What the compiled loops share.

A compiled loop calls only loops of its own file: numba's cache does not notice a change to another.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numpy.typing import NDArray

Indices = NDArray[np.int32]
Draws = NDArray[np.uint32]
Symbols = NDArray[np.uint64]  # one symbol to a line
# Plain tuples, because numba takes far longer to recognise named ones.
# (starts, columns), a sparse binary matrix: row r has ones in columns[starts[r]:starts[r + 1]].
Rows = tuple[Indices, Indices]
# (rows, those that peeling used in their order, the unused rows, the inactive columns)
Plan = tuple[Rows, Indices, Indices, Indices]
_Loop = TypeVar("_Loop", bound=Callable[..., Any])


def compiled(loop: _Loop) -> _Loop:
    try:
        return cast(_Loop, numba.njit(cache=True, nogil=True)(loop))
    except RuntimeError:  # No folder is writable, so each process compiles for itself.
        return cast(_Loop, numba.njit(nogil=True)(loop))


def inlined(loop: _Loop) -> _Loop:
    """For a loop that is so short that a call to it would cost as much."""
    return cast(_Loop, numba.njit(inline="always")(loop))
