"""Some rows of one column, in memory: what a table's changes are made of. Only text needs pyarrow."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from xcipher.table.source import INT64_BITS, Frame, Integers

Mask = NDArray[np.bool_]
_END_OF_CELL, _NULL = b"\xff", b"\xfe"  # UTF-8 uses neither byte.


def magnitude(values: Integers) -> int:
    return max(-int(values.min()), int(values.max())) if len(values) else 0


def wide_enough(values: Integers, bound: int) -> Integers:
    """The values in a type that also holds `bound`."""
    return values.astype(object if bound >> INT64_BITS else np.int64, copy=False)


def narrowed(values: Integers) -> Integers:
    """The values in the smallest type that holds them, for keeping."""
    bound = magnitude(values)
    return values.astype(object if bound >> INT64_BITS else np.min_scalar_type(-bound - 1), copy=False)


@dataclass(frozen=True)
class Vector:
    """The numbers `values / 10**scale`, or with `scale=None` text as UTF-8. A missing cell holds 0, or no bytes."""

    values: NDArray[Any]
    present: Mask
    scale: int | None

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, rows: Any) -> "Vector":
        return Vector(self.values[rows], self.present[rows], self.scale)

    def at_scale(self, scale: int | None) -> "Vector":
        """With so many decimals, which are no fewer than it has."""
        if scale is None or self.scale is None or scale == self.scale:
            return self
        assert scale > self.scale
        factor = 10 ** (scale - self.scale)
        return Vector(
            wide_enough(self.values, max(1, magnitude(self.values)) * factor) * factor, self.present, scale
        )

    def replaced(self, rows: NDArray[np.int64], new: "Vector") -> "Vector":
        both = concatenate([self, new])
        order = np.arange(len(self))
        order[rows] = np.arange(len(self), len(both))
        return both[order]

    def text_bytes(self) -> bytes:
        cells = (
            self.values
            if self.present.all()
            else np.where(self.present, self.values, np.array(_NULL, object))
        )
        return _END_OF_CELL.join([*cells.tolist(), b""])

    @classmethod
    def of_text(cls, data: bytes) -> "Vector":
        """The inverse of `text_bytes`."""
        cells = np.array(data.split(_END_OF_CELL)[:-1], object)
        present = cells != np.array(_NULL, object) if _NULL in data else np.ones(len(cells), bool)
        cells[~present] = b""
        return cls(cells, present, None)

    def arrow_strings(self) -> Any:
        from xcipher.table.encodings.frames import split_cells

        return split_cells(self.text_bytes())


def empty(scale: int | None) -> Vector:
    return Vector(np.zeros(0, object if scale is None else np.int64), np.zeros(0, bool), scale)


def concatenate(vectors: Sequence[Vector]) -> Vector:
    """At the largest of their scales."""
    scale = None if vectors[0].scale is None else max(each.scale or 0 for each in vectors)
    values = np.concatenate([each.at_scale(scale).values for each in vectors])
    return Vector(values, np.concatenate([each.present for each in vectors]), scale)


def from_frame(frame: Frame) -> Vector:
    import pyarrow.compute as pc

    from xcipher.table import arrow
    from xcipher.table.encodings.frames import cells_in

    cells = pc.coalesce(cells_in(frame), arrow.scalar(_NULL))
    return Vector.of_text(arrow.all_bytes(arrow.concatenate(cells, _END_OF_CELL)))


def to_frames(vectors: Iterable[Vector]) -> Iterator[Frame]:
    from xcipher.table.cells import Cells
    from xcipher.table.encodings.frames import TextFramer

    framer = TextFramer()
    for vector in filter(len, vectors):
        yield from framer.add(Cells(vector.arrow_strings(), np.arange(len(vector))))
    yield from framer.flush()
