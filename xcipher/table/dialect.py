"""The delimiter of a CSV file, from its first rows."""

import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress

from xcipher.errors import InputError
from xcipher.table.options import ReadOptions
from xcipher.table.records import Record, Splitter
from xcipher.table.spelling import looks_numeric
from xcipher.table.wording import flag, quoted

SAMPLE_ROWS = 200
_EXCEL_HINT = re.compile(rb'"?sep=([,;|\t ^~:])"?[,;\t]*[\r\n]*', re.IGNORECASE)


class Sample:
    """The first lines of a file, less Excel's `sep=` line and those above --header-line."""

    def __init__(self, lines: Sequence[bytes], first_line: int, options: ReadOptions) -> None:
        self._options = options
        self._lines = list(enumerate(lines, first_line))
        hint = _EXCEL_HINT.fullmatch(lines[0]) if lines and first_line == 1 else None
        self.hint = hint[1].decode() if hint else None
        if hint:
            del self._lines[0]

    def rows(self, delimiter: str) -> list[Record]:
        """The rows that are not blank. Only the first must be readable: the sample may end inside a cell."""
        splitter = Splitter(delimiter, self._options)
        lines = iter(self._lines)
        rows: list[Record] = []
        try:
            for line, text in lines:
                if line not in self._options.skip_lines:
                    row = splitter.split(text, line, lambda: next(lines, (0, b""))[1])
                    rows += [] if row.blank else [row]
                if len(rows) == SAMPLE_ROWS:
                    break
        except InputError:
            if not rows:
                raise
        return rows


def usual_width(rows: Sequence[Record]) -> int:
    counts = Counter(len(row.cells) for row in rows)
    return max(counts, key=lambda width: (counts[width], width), default=0)


def find_delimiter(sample: Sample, suffix: str, options: ReadOptions) -> str:
    if chosen := options.delimiter or sample.hint:
        return chosen
    readings: dict[str, list[Record]] = {}
    for delimiter in ",;\t|":
        with suppress(InputError):
            readings[delimiter] = sample.rows(delimiter)
    expected = "\t" if suffix in (".tsv", ".tab") else ","
    scores = {delimiter: _agreeing_rows(rows) for delimiter, rows in readings.items()}
    best = [delimiter for delimiter, score in scores.items() if score == max(scores.values()) > 0]
    if not best:
        spaced = options.matrix and usual_width(sample.rows(" ")) > 1
        return " " if spaced else expected
    if best == [","] and not options.matrix and _is_one_column_of_numbers(readings.get(";", [])):
        return ";"
    if "\t" in best:  # Commas are common inside cells, and tabs are not.
        return "\t"
    return best[0] if len(best) == 1 else _break_tie({delimiter: readings[delimiter] for delimiter in best})


def _agreeing_rows(rows: Sequence[Record]) -> int:
    widths = Counter(len(row.cells) for row in rows)
    splits_header = bool(rows) and len(rows[0].cells) > 1 and len(rows) < 3
    if usual_width(rows) < 2 and not splits_header:
        return 0
    return max(count for width, count in widths.items() if width > 1)


def _is_one_column_of_numbers(rows: Sequence[Record]) -> bool:
    """A name with no comma, above numbers such as 12,5."""
    cells = [b";".join(row.cells).decode() for row in rows]
    return len(cells) > 1 and "," not in cells[0] and all(map(looks_numeric, cells[1:]))


def _break_tie(readings: dict[str, list[Record]]) -> str:
    """A wrong delimiter leaves the right one inside cells. Only a number's commas are innocent."""
    clean = [
        delimiter
        for delimiter, rows in readings.items()
        if len(rows) > 1
        and all(
            looks_numeric(cell) or not any(other in cell for other in readings)
            for row in rows[1:]
            for cell in map(bytes.decode, row.cells)
        )
    ]
    if len(clean) == 1:
        return clean[0]
    delimiter, rows = next(iter(readings.items()))
    raise InputError(
        f"line {rows[0].line}, {quoted(delimiter.encode().join(rows[0].cells))}, splits into columns in more "
        f"than one way. Pass {' or '.join(flag('--delimiter', other) for other in readings)}."
    )
