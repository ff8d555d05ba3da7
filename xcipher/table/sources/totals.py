"""Rows that hold a total of other rows, which a sum would count twice."""

import re
from collections import Counter, deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from xcipher.errors import InputError
from xcipher.table import arrow
from xcipher.table.cells import Batch
from xcipher.table.encodings.decimals import Notation, Numbers, read_numbers
from xcipher.table.encodings.number_syntax import looks_numeric, parse_number
from xcipher.table.quoting import quoted

_WORDS = "totals?|totale|totaal|sum|summe|summa|suma|gesamt|итого|合计|合計"
_TOTAL = rf"(?i)^((grand|sub)[ -]?)?({_WORDS})( general| général)?:?$"
_MAYBE_TOTAL = rf"(?i)^(((grand|sub)[ -]?)?({_WORDS})|all|overall|insgesamt)($|[ :,(*])| totals?:?$"
_NOTE = re.compile(r"[*#(]|(sources?|notes?|quelle|fuente|updated|generated|exported)\b", re.IGNORECASE)
_FOOTER_ROWS = 30
_SUSPECTS = 8
_LABEL_COLUMNS = 4


class _Row(NamedTuple):
    """A row's cells, and the line on which it starts."""

    line: int
    cells: list[str]

    @property
    def label(self) -> str:
        return next((cell for cell in self.cells if cell and not looks_numeric(cell)), "")

    @property
    def has_figures(self) -> bool:
        """False for the sources and notes below a table."""
        return any(map(looks_numeric, self.cells)) and not _NOTE.match(self.label)


class TotalRows:
    """Watches the first pass for totals. A label that occurs more than once may be a category."""

    def __init__(self) -> None:
        self._last_batches: deque[Batch] = deque()
        self._suspects: list[_Row] = []
        self._labels: Counter[str] = Counter()

    def add(self, batch: Batch, text_columns: Sequence[int]) -> None:
        if not batch.lines:  # A typed source has no totals.
            return
        self._last_batches.append(batch)
        while sum(kept.rows for kept in self._last_batches) - self._last_batches[0].rows >= _FOOTER_ROWS:
            self._last_batches.popleft()
        for cells in (batch.columns[index] for index in text_columns[:_LABEL_COLUMNS]):
            if (found := arrow.matches(cells.distinct, _MAYBE_TOTAL)).any():
                counts = np.bincount(cells.codes)
                for code in np.flatnonzero(arrow.matches(cells.distinct, _TOTAL)).tolist():
                    self._labels[cells.distinct[code].as_py()] += int(counts[code])
                rows = np.flatnonzero(found[cells.codes])[: _SUSPECTS - len(self._suspects)]
                self._suspects += [_row(batch, index) for index in rows.tolist()]

    def judge(self, batches: Callable[[], Iterator[Batch]], notations: Mapping[int, Notation]) -> list[str]:
        """Refuses a row whose label and place, or whose numbers, make it a total. Notices of other likely ones."""
        suspects = [row for row in self._suspects if row.has_figures and re.search(_MAYBE_TOTAL, row.label)]
        labels = Counter(row.label for row in suspects)
        lone = [row for row in suspects if labels[row.label] == 1]
        footer: list[int] = []
        for last in self._rows_upwards():
            if last.has_figures:
                if self._labels[last.label] == 1:
                    raise _refusal(last, footer)
                if re.search(_MAYBE_TOTAL, last.label) or not last.cells[0]:
                    lone += [last] * (labels[last.label] < 2)
                break
            footer.insert(0, last.line)
        if lone and (total := _sum_of_the_others(lone, batches, notations)):
            raise _refusal(total, footer if total == last else [])
        return [
            f"Line {row.line}, labelled {quoted(row.label)}, is stored as a row. If it is a total of other "
            f"rows, sums count them twice: pass --skip-line {row.line}."
            for row in suspects
            if row.label in self._labels
        ][:1]

    def _rows_upwards(self) -> Iterator[_Row]:
        """The last rows of the table, but never its first."""
        places = (
            (batch, index) for batch in reversed(self._last_batches) for index in reversed(range(batch.rows))
        )
        for _, (batch, index) in zip(range(_FOOTER_ROWS), places, strict=False):
            if batch.rows_before + index:
                yield _row(batch, index)


def _row(batch: Batch, index: int) -> _Row:
    cells = [cells.distinct[int(cells.codes[index])].as_py() for cells in batch.columns]
    return _Row(batch.lines[index] if batch.lines else 0, cells)


def _sum_of_the_others(
    rows: Sequence[_Row], batches: Callable[[], Iterator[Batch]], notations: Mapping[int, Notation]
) -> _Row | None:
    """The first of these rows in which at least half of the numbers are the sum of the rest of their column."""
    sums = dict.fromkeys(notations, Fraction())
    terms: Counter[int] = Counter()
    for batch in batches():
        for index, notation in notations.items():
            cells = batch.columns[index]
            if isinstance(numbers := read_numbers(cells.distinct, notation), Numbers):
                counts = np.bincount(cells.codes)
                terms[index] += int(counts[numbers.digits != 0].sum())
                for places, where in numbers.by_places():
                    sums[index] += Fraction(numbers.digits[where].astype(object) @ counts[where], 10**places)
    for row in rows:
        parsed = {index: parse_number(row.cells[index].strip(), n.mark) for index, n in notations.items()}
        values = {index: Fraction(n.digits, 10**n.places) for index, n in parsed.items() if n and n.digits}
        totals = sum(terms[index] > 2 and 2 * value == sums[index] for index, value in values.items())
        if 2 * totals >= len(values) > 0:
            return row
    return None


def _refusal(row: _Row, footer: Sequence[int]) -> InputError:
    skips = " ".join(f"--skip-line {line}" for line in (row.line, *footer))
    labelled = f", labelled {quoted(row.label)}," if row.label else ""
    return InputError(
        f"line {row.line}{labelled} looks like a total, which sums would count twice. "
        f"Pass {skips} to leave it out{', with the notes below it' * bool(footer)}, or --all-rows to keep it."
    )
