"""A table as text, in runs of rows. Every reader produces this, whatever the source."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import numpy as np
import pyarrow as pa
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
    """Large strings in order of first appearance. Only a frame has nulls."""
    codes: NDArray[np.integer[Any]]
    """For each row, its index in `distinct`."""

    @classmethod
    def of(cls, cells: arrow.Arrow) -> Self:
        """From strings, or from strings that are already a dictionary."""
        encoded = cells if pa.types.is_dictionary(cells.type) else cells.dictionary_encode("encode")
        codes = arrow.to_numpy(encoded.indices, np.int32)
        return cls(encoded.dictionary, codes.astype(np.min_scalar_type(len(encoded.dictionary))))

    @property
    def size(self) -> int:
        return int(self.distinct.nbytes + self.codes.nbytes)

    def in_rows(self) -> arrow.Arrow:
        return self.distinct.take(arrow.from_numpy(self.codes))


@dataclass(frozen=True)
class Batch:
    """A run of rows, by column. `lines` says where each row starts, if the source has lines."""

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
        return Spot(self.rows_before + index + 1, line, cells.distinct[code].as_py() or "")


@dataclass(frozen=True)
class Table:
    """Rows of text, which can be read again and again."""

    headings: Sequence[str]
    batches: Callable[[], Iterator[Batch]]
    digest: bytes
    notices: Callable[[], list[str]]
    """Called after the first pass."""
    header: bool = True
    delimiter: str | None = None
    """Only delimited text has one, and only there must the decimal mark be found."""
    typed: bool = False
    """The source's columns have types, and its numbers were spelled by this package."""
    known_text: Mapping[int, str] = field(default_factory=dict)
    """Columns whose type says that they are text, each with the reason."""
