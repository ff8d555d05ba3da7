"""A CSV or TSV file as batches of cells. Every reader of users' text goes through here."""

import os
from array import array
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from xcipher.errors import InputError
from xcipher.table import arrow
from xcipher.table.cells import Batch, Cells
from xcipher.table.csv.charsets import LINE, Text
from xcipher.table.csv.delimiter import Sample, find_delimiter
from xcipher.table.csv.header import find_header, name_columns
from xcipher.table.csv.records import Record, Regular, Splitter, split_regular
from xcipher.table.files import InputFile
from xcipher.table.options import ReadOptions
from xcipher.table.quoting import counted, find_column, quoted

_KEPT_BYTES = 24 << 20
_BATCH_CELLS = 1 << 18
_Rows = tuple[list[Cells], Sequence[int]]
"""Columns, and the line on which each row starts."""


@dataclass
class _Tidied:
    """What one pass left out or found odd."""

    trimmed: bool = False
    blank_rows: int = 0
    first_blank_line: int = 0
    swallowing_line: int = 0
    last_line: int = 0

    def leave_out(self, blank_rows: int, line: int) -> None:
        self.blank_rows += blank_rows
        self.first_blank_line = self.first_blank_line or line


class DelimitedFile:
    def __init__(self, file: InputFile, options: ReadOptions) -> None:
        self._content = file.content()
        self.digest = self._content.digest
        self._options = options
        self._text = Text(self._content, options.encoding)
        sample = Sample(self._blocks_from(options.header_line or 1), options)
        self.delimiter = find_delimiter(sample, file.suffix, options)
        self.header = find_header(sample.rows(self.delimiter), options)
        self._splitter = Splitter(self.delimiter, options)
        self._tidied = _Tidied()
        self._kept: list[Batch] | None = None
        headings = self.header.headings
        self._needed = max((n for n, heading in enumerate(headings, 1) if heading), default=len(headings))

    def batches(self) -> Iterator[Batch]:
        """The rows, as often as asked. Those of a small file are kept, which saves parsing it again."""
        if self._kept is not None:
            self._content.verify()
            yield from self._kept
            return
        kept: list[Batch] = []
        size = 0
        for batch in self._parse():
            size += sum(cells.size for cells in batch.columns) + 8 * batch.rows
            kept = [*kept, batch] if size <= _KEPT_BYTES else []
            yield batch
        self._kept = kept if size <= _KEPT_BYTES else None

    def _parse(self) -> Iterator[Batch]:
        self._tidied = _Tidied()
        rows, line = 0, self.header.data_line
        blocks = self._blocks_from(line)
        for block in blocks:
            regular = split_regular(block, self._splitter, len(self.header.headings))
            if regular and not any(0 <= n - line < len(regular.blank) for n in self._options.skip_lines):
                parts = self._at_once(regular, line)
            else:
                parts = map(_transposed, self._row_by_row(block, blocks, line))
            for columns, lines in parts:
                yield Batch(columns, rows, lines)
                rows += len(lines)
            line = self._tidied.last_line + 1

    def _at_once(self, regular: Regular, line: int) -> Iterator[_Rows]:
        tidied, (columns, blank, trimmed) = self._tidied, regular
        tidied.trimmed |= trimmed
        tidied.last_line = line + len(blank) - 1
        if self._options.all_rows or not blank.any():
            yield columns, range(line, line + len(blank))
            return
        tidied.leave_out(int(blank.sum()), line + int(blank.argmax()))
        if not blank.all():
            kept = [Cells.of(cells.in_rows().filter(arrow.from_numpy(~blank))) for cells in columns]
            yield kept, array("q", (line + np.flatnonzero(~blank)).astype(np.int64).tobytes())

    def notices(self) -> list[str]:
        """Complete once `batches` has run to its end."""
        notices, tidied = self._text.notices + self.header.notices, self._tidied
        if tidied.trimmed:
            notices.append("Dropped the spaces around unquoted cells. Pass --keep-spaces to keep them.")
        if tidied.blank_rows:
            notices.append(
                f"Left out {counted(tidied.blank_rows, 'blank row')}, from line {tidied.first_blank_line}. "
                "Pass --all-rows to keep blank rows as missing values."
            )
        if tidied.swallowing_line:
            notices.append(
                f"A quoted cell from line {tidied.swallowing_line} runs over lines that look like rows. "
                "If its quote is ordinary text, pass --no-quotes."
            )
        return notices

    def _blocks_from(self, line: int) -> Iterator[bytes]:
        unwanted = line - 1
        for block in self._text.blocks():
            start = 0
            while unwanted and (skipped := LINE.match(block, start)):
                start, unwanted = skipped.end(), unwanted - 1
            if start < len(block):
                yield block[start:]

    def _row_by_row(self, block: bytes, blocks: Iterator[bytes], line: int) -> Iterator[list[Record]]:
        """Reads on into further blocks for as long as they start inside a quoted cell."""
        pending = deque(block.splitlines(keepends=True))

        def next_line() -> bytes:
            if not pending:
                pending.extend(next(blocks, b"").splitlines(keepends=True))
            return pending.popleft() if pending else b""

        records: list[Record] = []
        size = 0
        while pending:
            text = next_line()
            if line not in self._options.skip_lines:
                record = self._splitter.split(text, line, next_line)
                line = record.last_line
                if self._admit(record):
                    records.append(record)
                    size += len(record.cells) + sum(map(len, record.cells)) // 16
            self._tidied.last_line = line
            line += 1
            if records and (size >= _BATCH_CELLS or not pending):
                yield records
                records, size = [], 0

    def _admit(self, record: Record) -> bool:
        """Whether the record is a row. If so, it is given the header's width."""
        tidied, cells, width = self._tidied, record.cells, len(self.header.headings)
        if record.blank and not (self._options.all_rows and width):
            tidied.leave_out(1, record.line)
            return False
        tidied.trimmed |= record.trimmed
        if record.last_line > record.line and width > 1 and not tidied.swallowing_line:
            spanning = (cell for cell in cells if b"\n" in cell or b"\r" in cell)
            if any(cell.count(self._splitter.delimiter) >= width - 1 for cell in spanning):
                tidied.swallowing_line = record.line
        if len(cells) != width:
            short = len(cells) < self._needed and not (record.blank or self._options.pad_rows)
            if short or any(cells[width:]):
                raise self._ragged(record, short)
            cells[:] = (cells + [b""] * width)[:width]
        return True

    def _ragged(self, record: Record, short: bool) -> InputError:
        remedy = "Pass --pad-rows to fill short rows" if short else "Quote any cell that holds the delimiter"
        return InputError(
            f"line {record.line} has {counted(len(record.cells), 'cell')}, but the table has "
            f"{counted(len(self.header.headings), 'column')}: "
            f"{quoted(self._splitter.delimiter.join(record.cells))}. {remedy}, or pass --skip-line "
            f"{record.line} to leave it out. If the table was misread, pass --delimiter or --header-line."
        )


def _transposed(records: list[Record]) -> _Rows:
    columns = zip(*(record.cells for record in records), strict=True)
    return [Cells.of(arrow.strings(cells)) for cells in columns], array("q", (r.line for r in records))


Notify = Callable[[str], None]


def _ignore(notice: str) -> None:
    pass


def read_column(
    path: str | os.PathLike[str], column: str, options: ReadOptions | None = None, notify: Notify = _ignore
) -> Iterator[str]:
    """The cells of one column as text, empty ones included. `notify` then hears how the file was read."""
    table = DelimitedFile(InputFile(path), options or ReadOptions())
    index = find_column(column, name_columns(table.header.headings)[0])

    def cells() -> Iterator[str]:
        for batch in table.batches():
            yield from batch.columns[index].in_rows().to_pylist()
        for notice in table.notices():
            notify(notice)

    return cells()


def read_lines(
    path: str | os.PathLike[str], options: ReadOptions | None = None, notify: Notify = _ignore
) -> Iterator[str]:
    """Every line, blank ones included, without its line end and otherwise as written."""
    text = Text(InputFile(path).content(), options.encoding if options else None)
    for notice in text.notices:
        notify(notice)
    return (line.decode() for block in text.blocks() for line in block.splitlines())
