"""A CSV or TSV file as batches of cells."""

import codecs
from array import array
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from xcipher.errors import InputError
from xcipher.table import arrow
from xcipher.table.cells import Batch, Cells
from xcipher.table.csv.charsets import LINE, Text
from xcipher.table.csv.delimiter import Sample, find_delimiter
from xcipher.table.csv.header import find_header
from xcipher.table.csv.records import Record, Regular, Splitter, split_regular
from xcipher.table.files import Repeatable
from xcipher.table.options import ReadOptions
from xcipher.table.quoting import counted, quoted

KEEP_BLANK_ROWS = " Pass --all-rows to keep blank rows as missing values."
_KEPT_BYTES = 24 << 20
_BATCH_CELLS = 1 << 18
_Rows = tuple[list[Cells], Sequence[int]]
"""Columns, and the line on which each row starts."""


@dataclass
class Tidied:
    """What one pass left out or found odd."""

    trimmed: bool = False
    blank_rows: int = 0
    first_blank_line: int = 0
    swallowing_line: int = 0
    repeated_header_line: int = 0
    last_line: int = 0

    def leave_out(self, blank_rows: int, line: int) -> None:
        self.blank_rows += blank_rows
        self.first_blank_line = self.first_blank_line or line

    def notices(self) -> list[str]:
        notices = []
        if self.trimmed:
            notices.append("Dropped the spaces around unquoted cells. Pass --keep-spaces to keep them.")
        if self.blank_rows:
            notices.append(
                f"Left out {counted(self.blank_rows, 'blank row')}, from line {self.first_blank_line}."
                + KEEP_BLANK_ROWS
            )
        if self.swallowing_line:
            notices.append(
                f"A quoted cell from line {self.swallowing_line} runs over lines that look like rows. "
                "If its quote is ordinary text, pass --no-quotes."
            )
        if self.repeated_header_line:
            notices.append(
                f"Left out the header where a joined file repeats it, from line {self.repeated_header_line}."
            )
        return notices


class DelimitedFile:
    """A text file whose encoding, delimiter and header have been found."""

    def __init__(self, content: Repeatable, suffix: str, options: ReadOptions) -> None:
        self._content = content
        self.digest = self._content.digest
        self._options = options
        self._text = Text(self._content, options.encoding)
        sample = Sample(self._blocks_from(options.header_line or 1), options)
        self.delimiter = find_delimiter(sample, suffix, options)
        self.header = find_header(sample.rows(self.delimiter), options)
        self._splitter = Splitter(self.delimiter, options)
        self._tidied = Tidied()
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
        self._tidied = Tidied()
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
        return self._text.notices + self.header.notices + self._tidied.notices()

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
                if text.startswith(codecs.BOM_UTF8) and self._is_header(record):
                    self._tidied.repeated_header_line = self._tidied.repeated_header_line or record.line
                elif self._admit(record):
                    records.append(record)
                    size += len(record.cells) + sum(map(len, record.cells)) // 16
            self._tidied.last_line = line
            line += 1
            if records and (size >= _BATCH_CELLS or not pending):
                yield records
                records, size = [], 0

    def _is_header(self, record: Record) -> bool:
        return self.header.present and [cell.decode() for cell in record.cells] == self.header.headings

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
