"""A run of a table's rows, as text."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from xcipher.table import arrow


class Spot(NamedTuple):
    """A cell and where it is. Rows are counted from 1, below the header."""

    row: int
    line: int | None
    cell: str

    @property
    def place(self) -> str:
        return f"row {self.row}" + (f" (line {self.line})" if self.line else "")


@dataclass(frozen=True)
class Cells:
    """One column of the run. Cells repeat, so each distinct one is held, and later parsed, once."""

    distinct: arrow.Arrow
    """Large strings in order of first appearance. Only a frame's text columns have nulls."""
    codes: NDArray[np.int32]
    """For each row, its index in `distinct`."""

    @classmethod
    def of(cls, cells: arrow.Arrow) -> Self:
        encoded = cells.dictionary_encode(null_encoding="encode")
        return cls(encoded.dictionary, arrow.to_numpy(encoded.indices, np.int32))

    def in_rows(self) -> arrow.Arrow:
        return self.distinct.take(arrow.from_numpy(self.codes))


@dataclass(frozen=True)
class Batch:
    columns: Sequence[Cells]
    rows_before: int
    lines: Sequence[int] | None = None

    @property
    def rows(self) -> int:
        return len(self.columns[0].codes)

    def spot(self, column: int, code: int) -> Spot:
        """The first row that holds a distinct cell."""
        cells = self.columns[column]
        index = int(np.argmax(cells.codes == code))
        line = self.lines[index] if self.lines else None
        return Spot(self.rows_before + index + 1, line, cells.distinct[code].as_py())
