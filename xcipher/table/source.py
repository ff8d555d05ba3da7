"""Input that has been checked and is ready to be stored."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from xcipher.table.schema import Schema

Integers = NDArray[np.int64]
Runs = Iterator[tuple[int, Integers]]


@dataclass(frozen=True)
class Source:
    schema: Schema
    notices: list[str]
    """What to tell the owner. Unlike the schema, these quote cells."""
    digest: bytes
    """Identifies the content and how it is read. It is an unkeyed hash of plaintext: keep it from servers."""
    streams: int
    chunks: Callable[[], Runs]
    """Reads the input again and yields (stream, its next values). A stream with no values never appears.

    Raises InputError, before yielding anything that differs, if the input has changed.
    """
