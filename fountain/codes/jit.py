"""What the compiled loops share."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar, cast

import numba
import numpy as np
from numpy.typing import NDArray

Indices = NDArray[np.int32]
Draws = NDArray[np.uint32]
Symbols = NDArray[np.uint64]  # one symbol to a line
_Loop = TypeVar("_Loop", bound=Callable[..., Any])


class Rows(NamedTuple):
    """A sparse binary matrix: row r has ones in `columns[starts[r]:starts[r + 1]]`."""

    starts: Indices
    columns: Indices


def compiled(loop: _Loop) -> _Loop:
    try:
        return cast(_Loop, numba.njit(cache=True, nogil=True)(loop))
    except RuntimeError:  # No folder is writable, so each process compiles for itself.
        return cast(_Loop, numba.njit(nogil=True)(loop))
