"""Which row names the columns, and what stands above it."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import pairwise

from xcipher.errors import InputError
from xcipher.table.csv.delimiter import usual_width
from xcipher.table.csv.records import Record
from xcipher.table.encodings.number_syntax import MISSING, looks_numeric
from xcipher.table.limits import MAX_NAME_CHARACTERS
from xcipher.table.options import ReadOptions
from xcipher.table.quoting import counted, listed, quoted

_LONGEST_TITLE = 50
# A number with a unit, a date or a time.
_FIGURE = re.compile(r"\W{0,3}\d[\d.,:/\s-]{0,30}\D{0,4}")
_YEAR = re.compile(r"(19|20)\d\d")


@dataclass(frozen=True)
class Header:
    """A table's column names, and the line on which its rows start."""

    headings: list[str]
    """One for each column; empty where the file gives none."""
    present: bool
    data_line: int
    notices: list[str] = field(default_factory=list)


def find_header(rows: Sequence[Record], options: ReadOptions) -> Header:
    if options.header_line is not None:
        if not rows or rows[0].line != options.header_line:
            raise InputError(f"--header-line {options.header_line} is blank, skipped or past the end.")
        return _named_by(rows[0], [])
    if not rows:
        return Header([], True, 1)
    if options.no_header:
        return _unnamed(rows, [])
    titles = _count_titles(rows)
    notices = []
    if titles:
        notices.append(
            f"Left out {counted(titles, 'line')} above the table, from line {rows[0].line}: "
            f"{_shown(rows[0])}. If the header is elsewhere, pass --header-line."
        )
    first, *below = rows = rows[titles:]
    numbers = [cell.decode() for cell in first.cells if looks_numeric(cell.decode())]
    if options.matrix and len(numbers) == _filled(first):
        if len(numbers) > 1 and (_are_years(numbers) or _are_positions(numbers)):
            notices.append(
                f"Read line {first.line}, {_shown(first)}, as the matrix's first row. "
                f"If it names the columns, pass --header-line {first.line}."
            )
        return _unnamed(rows, notices)
    if numbers:
        labelled = len(numbers) < len(first.cells)
        positions = _are_positions(numbers) and not first.cells[0]
        if not (labelled and (_are_years(numbers) or positions or _has_years_above_text(first, below))):
            raise InputError(
                f"line {first.line} holds the number {quoted(numbers[0])}, so it may not be a header. "
                f"Pass --no-header if it is data, or --header-line {first.line} if it names the columns."
            )
        notices.append(f"Read line {first.line}, {_shown(first)}, as the header. If not, pass --no-header.")
    elif below and not all(first.cells[1 : _extent(below[0])]) and _heads_numbers(below, every_cell=True):
        raise _two_headers(first, below[0])
    return _named_by(first, notices)


def name_columns(headings: Sequence[str]) -> tuple[list[str], list[str]]:
    """A distinct name for each column, and a notice of those that had to be made up."""
    if max(map(len, headings), default=0) > MAX_NAME_CHARACTERS:
        raise InputError(
            f"the column name {quoted(max(headings, key=len))} is longer than the limit of "
            f"{MAX_NAME_CHARACTERS:,} characters. Shorten it, or pass --no-header if it is data."
        )
    names: dict[str, str] = {}
    given = set(headings)
    for position, heading in enumerate(headings, 1):
        name = heading
        if not name or name in names:
            name = f"{heading or 'column'}_{position}"
            while name in given or name in names:
                name += "_"
        names[name] = heading
    made_up = [name for name, heading in names.items() if name != heading]
    return list(names), [f"Columns with no name of their own are called {listed(made_up)}."] * bool(made_up)


def _named_by(row: Record, notices: list[str]) -> Header:
    return Header([cell.decode() for cell in row.cells], True, row.last_line + 1, notices)


def _unnamed(rows: Sequence[Record], notices: list[str]) -> Header:
    return Header([""] * max(len(rows[0].cells), usual_width(rows)), False, rows[0].line, notices)


def _count_titles(rows: Sequence[Record]) -> int:
    """Titles are comments, rows with one cell, and narrow rows that a blank line sets apart."""
    width = usual_width(rows)
    extent = max(map(_extent, rows[len(rows) // 2 :]))
    count = 0
    for index, (row, following) in enumerate(pairwise(rows[:_LONGEST_TITLE])):
        like_header = len(row.cells) == width and _extent(row) >= extent
        comment = row.cells[0].startswith(b"#") and (
            not like_header or _is_above_header(row, rows[index + 1 :])
        )
        if not comment and _extent(row) >= extent:
            break
        set_apart = following.line > row.last_line + 1
        if comment or (set_apart and (_extent(row) == 1 or not _has_numbers(following))):
            count = index + 1
        elif _extent(row) == 1 and count == index and not _has_numbers(following):
            # With nothing but text below, a lone name and a title look alike.
            if _extent(following) > 1 and not _heads_figures(rows[index + 1 :]):
                raise _two_headers(row, following)
            count = index + 1
        elif _has_numbers(following) and _extent(following) >= extent:
            break
    # Titles stand above something that can be a header.
    return count if count and _extent(rows[count]) >= min(extent, 2) else 0


def _heads_numbers(rows: Sequence[Record], every_cell: bool = False) -> bool:
    """Whether the first row is all words, above a row with numbers."""
    first = rows[0]
    words = not _has_numbers(first) and (not every_cell or all(first.cells[: _extent(first)]))
    return words and any(map(_has_numbers, rows[1:3]))


def _heads_figures(rows: Sequence[Record]) -> bool:
    """As `_heads_numbers`, but amounts with a unit and dates count too."""

    def has_figures(row: Record) -> bool:
        return any(_FIGURE.fullmatch(cell.decode()) for cell in row.cells)

    return _heads_numbers(rows) or (not has_figures(rows[0]) and any(map(has_figures, rows[1:3])))


def _is_above_header(comment: Record, rows: Sequence[Record]) -> bool:
    """For a line that starts with # and is as wide as the table: False if it is itself the header."""
    first = rows[0]
    if first.cells[0].startswith(b"# "):
        return True
    if not _heads_numbers(rows, every_cell=True):
        return False
    if any(b": " in cell for cell in comment.cells) or (comment.trimmed and not first.trimmed):
        return True  # A sentence.
    cells = [cell.decode().lower() for cell in first.cells]
    above_numbers = [c for n, c in enumerate(cells) if any(map(looks_numeric, _column(rows[1:3], n)))]
    names = [cell for cell in above_numbers if cell not in MISSING]
    if len(names) == 1 < len(cells) and len(above_numbers) == 1:
        raise _two_headers(comment, first)  # The one word may be a name, or stand for a missing number.
    return bool(names)


def _two_headers(upper: Record, lower: Record) -> InputError:
    return InputError(
        f"the header may be line {upper.line}, {_shown(upper)}, or line {lower.line}, {_shown(lower)}. "
        f"Pass --header-line {upper.line} or --header-line {lower.line}."
    )


def _has_numbers(row: Record) -> bool:
    numbers = [cell for cell in map(bytes.decode, row.cells) if looks_numeric(cell)]
    return bool(numbers) and not _are_years(numbers)


def _are_years(numbers: Sequence[str]) -> bool:
    years = all(map(_YEAR.fullmatch, numbers))
    steps = {int(b) - int(a) for a, b in pairwise(numbers)} if years else set()
    return steps in ({1}, {-1}) or (len(steps) == 1 and len(numbers) > 2 and steps != {0})


def _has_years_above_text(row: Record, below: Sequence[Record]) -> bool:
    """Whether each number in the row is a year, and heads a column that has words and no number."""
    for index, cell in enumerate(map(bytes.decode, row.cells)):
        if looks_numeric(cell):
            column = _column(below, index)
            words = any(other.lower() not in MISSING for other in column)
            if not (_YEAR.fullmatch(cell) and words) or any(map(looks_numeric, column)):
                return False
    return True


def _column(rows: Sequence[Record], index: int) -> list[str]:
    return [row.cells[index].decode() for row in rows if index < len(row.cells)]


def _are_positions(numbers: Sequence[str]) -> bool:
    """As pandas names the columns of a bare matrix."""
    return list(numbers) == list(map(str, range(len(numbers))))


def _filled(row: Record) -> int:
    return sum(map(bool, row.cells))


def _extent(row: Record) -> int:
    """The row's width without its trailing empty cells."""
    return max((position for position, cell in enumerate(row.cells, 1) if cell), default=0)


def _shown(row: Record) -> str:
    return quoted(b", ".join(row.cells[: _extent(row)]))
