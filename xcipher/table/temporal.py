"""Which text columns hold ISO 8601 dates or times. They are stored as text, and typed only for SQL."""

import pyarrow as pa
import pyarrow.compute as pc

from xcipher.table import arrow
from xcipher.table.encodings.number_syntax import USUAL_MISSING
from xcipher.table.schema import Temporal

NO_DATE = tuple(sorted(USUAL_MISSING | {"nat"}))
"""How a missing date or time may be written, in lower case."""

_DATE = r"([1-9]\d{3}|0[1-9]\d\d|00[1-9]\d|000[1-9])-\d\d-\d\d"
_MINUTE = r"([01]\d|2[0-3]):[0-5]\d"
_SECOND = r":[0-5]\d(\.\d{1,6}0{0,3})?"  # SQL keeps microseconds, so anything finer stays text.
_PATTERNS: dict[Temporal, str] = {
    "date": _DATE,
    "time": f"{_MINUTE}({_SECOND})?",
    "timestamp": f"{_DATE}[T ]{_MINUTE}({_SECOND})?",
    "timestamptz": rf"{_DATE}[T ]{_MINUTE}{_SECOND}(Z|[-+](0\d|1[0-5])(:?[0-5]\d)?)",
}


class TemporalSurvey:
    """The kind of date or time that all of a column's cells are, of those seen so far."""

    def __init__(self) -> None:
        self._kind: Temporal | None = None  # None until a cell is present.

    @property
    def kind(self) -> Temporal:
        return self._kind or ""

    def add(self, cells: arrow.Arrow) -> None:
        if self._kind == "" or not len(cells := _present(cells)):
            return
        if self._kind is None:
            self._kind = next((kind for kind in _PATTERNS if _all_are(kind, cells[:1])), "")
        if self._kind and not _all_are(self._kind, cells):
            self._kind = ""


def merge_temporal(current: str, cells: arrow.Arrow) -> Temporal:
    """A column's `temporal` once it also has these cells. Missing ones change nothing."""
    for kind in _PATTERNS:
        if kind == current and _all_are(kind, _present(cells.unique())):
            return kind
    return ""


def _present(cells: arrow.Arrow) -> arrow.Arrow:
    cells = cells.drop_null().cast(pa.large_string())
    missing = pc.is_in(pc.ascii_lower(cells), arrow.strings([word.encode() for word in NO_DATE]))
    return cells.filter(pc.invert(missing))


def _all_are(kind: Temporal, cells: arrow.Arrow) -> bool:
    if not arrow.matches(cells, f"^{_PATTERNS[kind]}$").all():
        return False
    try:
        if kind != "time":
            pc.utf8_slice_codeunits(cells, 0, 10).cast(pa.date32())
    except pa.ArrowInvalid:  # A day that the calendar lacks.
        return False
    return True
