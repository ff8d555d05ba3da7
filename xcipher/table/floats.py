"""Binary floats to their shortest decimal spelling, and back."""

from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from xcipher.table import arrow


def spell(values: NDArray[Any]) -> arrow.Arrow:
    """A flat array of integers or floats as strings. Each float parses back to itself in its own type."""
    values = values.astype(values.dtype.newbyteorder("="), copy=False)
    if values.dtype.kind == "f" and values.itemsize not in (4, 8):
        return arrow.strings([str(value).encode() for value in values])
    return arrow.from_numpy(values).cast(pa.large_string())


def nearest_floats(values: NDArray[np.int64], scale: int, dtype: np.dtype[Any]) -> NDArray[Any]:
    """values / 10**scale, rounded once. Dividing would round twice."""
    text = arrow.concatenate(spell(values), f"e-{scale}")
    return arrow.to_numpy(text, np.float32 if dtype.itemsize == 4 else np.float64).astype(dtype)
