"""The delimiter of a CSV file, from its first rows."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import islice

from xcipher.errors import InputError
from xcipher.table.csv.charsets import LINE
from xcipher.table.csv.records import Record, Splitter
from xcipher.table.encodings.number_syntax import MISSING, looks_numeric
from xcipher.table.options import ReadOptions
from xcipher.table.quoting import flag, quoted

SAMPLE_ROWS = 200
_SAMPLE_LINES = 20_000
_EXCEL_HINT = re.compile(rb'"?sep=([,;|\t ^~:])"?[,;\t]*(?:\r\n?|\n)', re.IGNORECASE)


class Sample:
    """The first lines of a file, less Excel's `sep=` line and those above --header-line."""

    def __init__(self, blocks: Iterator[bytes], options: ReadOptions) -> None:
        self._options = options
        self._head = b"".join(islice(blocks, 2))
        self._first_line = options.header_line or 1
        self._readings: dict[str | None, list[Record]] = {}
        self.hint = None
        if self._first_line == 1 and (hint := _EXCEL_HINT.match(self._head)):
            self.hint, self._head, self._first_line = hint[1].decode(), self._head[hint.end() :], 2

    def rows(self, delimiter: str) -> list[Record]:
        """The rows that are not blank. Only the first must be readable: the sample may end inside a cell."""
        key = delimiter if delimiter.encode() in self._head else None  # All that never occur read alike.
        if key not in self._readings:
            self._readings[key] = self._split(delimiter)
        return list(self._readings[key])

    def _split(self, delimiter: str) -> list[Record]:
        splitter = Splitter(delimiter, self._options)
        lines = enumerate((match[0] for match in LINE.finditer(self._head)), self._first_line)
        rows: list[Record] = []
        try:
            for line, text in islice(lines, _SAMPLE_LINES):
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
    failures = []
    for delimiter in ",;\t|":
        try:
            readings[delimiter] = sample.rows(delimiter)
        except InputError as error:
            failures.append(error)
    expected = "\t" if suffix in (".tsv", ".tab", ".txt") else ","
    scores = {delimiter: _agreeing_rows(rows, options) for delimiter, rows in readings.items()}
    best = [delimiter for delimiter, score in scores.items() if score == max(scores.values()) > 0]
    if best in ([], [","]) and not options.matrix and _has_decimal_commas_only(readings.get(";", [])):
        return ";"
    if not best:
        if failures:
            raise failures[0]
        if options.matrix and usual_width(sample.rows(" ")) > 1:
            return " "
        # One column, which must not be split at a comma in one of its cells.
        return expected if usual_width(readings[expected]) < 2 else "\t"
    if expected == "\t" and expected in best:  # Commas are common inside cells, and tabs are not.
        return expected
    return best[0] if len(best) == 1 else _break_tie({delimiter: readings[delimiter] for delimiter in best})


def _agreeing_rows(rows: Sequence[Record], options: ReadOptions) -> int:
    """How many rows split into the same number of cells, or 0 if this leaves one column."""
    splits_first = bool(rows) and len(rows[0].cells) > 1
    if not splits_first and (options.header_line or usual_width(rows) < 2):
        return 0
    return max(Counter(len(row.cells) for row in rows if len(row.cells) > 1).values())


def _has_decimal_commas_only(rows: Sequence[Record]) -> bool:
    """One column as a European spreadsheet saves it: a name with no comma, above numbers such as 12,5."""
    name, *cells = [b";".join(row.cells).decode() for row in rows] or [""]
    if "," in name or looks_numeric(name) or not any("," in cell for cell in cells):
        return False
    return all(looks_numeric(cell) or cell.lower() in MISSING for cell in cells)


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
