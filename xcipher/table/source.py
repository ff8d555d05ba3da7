"""Input that has been checked and is ready to be stored."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

from numpy.typing import NDArray

from xcipher.table.schema import Schema

INT64_BITS = 62
Integers = NDArray[Any]
"""int64, or an object array of Python integers in a stream of more than INT64_BITS bits."""


class Frame(NamedTuple):
    """A compressed piece of a stream of text or bytes, which can be decoded alone."""

    rows: int
    """Cells of a text column; otherwise plain bytes."""
    data: bytes


Runs = Iterator[tuple[int, Integers | Frame]]
ReadStream = Callable[[int], Iterator[Integers | Frame]]
"""The way back: a stream's number to its content, in order. Integers may be of any width."""


@dataclass(frozen=True)
class Source:
    """A dataset's schema, and a way to read its streams. A stream is all numbers or all frames."""

    schema: Schema
    notices: list[str]
    """What to tell the owner. Unlike the schema, these quote cells."""
    digest: bytes
    """Identifies the content and how it is read. It is an unkeyed hash of plaintext: keep it from servers."""
    bits: tuple[int | None, ...]
    """For each stream, the bit length of its largest magnitude, at least 1; None for frames."""
    chunks: Callable[[], Runs]
    """Reads the input again and yields (stream, its next values). A stream with no values never appears.

    Raises InputError, before yielding anything that differs, if the input has changed.
    """

    @property
    def streams(self) -> int:
        return len(self.bits)
