"""Lines to rows of cells. `Splitter` defines the CSV that is accepted; `split_regular` is its fast path.

The csv module cannot do this job: it does not say whether a cell's spaces were inside its quotes, its
field limit is shared by the whole process, and it drops the quotes of `"Big" Jim` or refuses the row.
"""

import codecs
import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray
from pyarrow import csv

from xcipher.errors import InputError
from xcipher.table import arrow
from xcipher.table.cells import Cells
from xcipher.table.files import UnreadableError
from xcipher.table.limits import MAX_COLUMNS, MAX_FIELD_BYTES, MAX_ROW_BYTES
from xcipher.table.options import ReadOptions

_INSIDE_QUOTES = re.compile(rb'(?:[^"]++|"")*+')


class Record(NamedTuple):
    """One row as it was split, which may run over several lines."""

    line: int
    last_line: int
    cells: list[bytes]
    blank: bool
    """There is nothing but delimiters and spaces. A quoted empty cell is something."""
    trimmed: bool


class Splitter:
    """Splits rows one at a time, at one delimiter."""

    def __init__(self, delimiter: str, options: ReadOptions) -> None:
        self.delimiter = delimiter.encode()
        self.quotes = not options.no_quotes
        self.padding = b"" if options.keep_spaces else b" \t".replace(self.delimiter, b"")
        self._nothing = self.delimiter + self.padding + b"\r\n"
        spaces = b"[%s]*+" % self.padding if self.padding else b""
        mark = re.escape(self.delimiter)
        self._opening = re.compile(spaces + b'"')
        self._closing = re.compile(b'"%s(?=%s|[\r\n]|\\Z)' % (spaces, mark))
        self._bare = re.compile(b"[^%s\r\n]*" % mark)

    def split(self, text: bytes, line: int, next_line: Callable[[], bytes]) -> Record:
        """The row that starts with `text`. `next_line` continues a quoted cell, and gives b"" at the end."""
        text = without_marks(text)
        if self.quotes and b'"' in text:
            record = self._split_quoted(text, line, next_line)
        else:
            written = text.rstrip(b"\r\n").split(self.delimiter, MAX_COLUMNS)
            cells = [cell.strip(self.padding) for cell in written]
            record = Record(line, line, cells, not text.strip(self._nothing), cells != written)
        if len(record.cells) > MAX_COLUMNS:
            raise _over_limit(line, f"more than the limit of {MAX_COLUMNS:,} columns")
        if len(text) > MAX_FIELD_BYTES or record.last_line > line:
            if max(map(len, record.cells)) > MAX_FIELD_BYTES:
                raise _over_limit(line, f"a cell longer than the limit of {MAX_FIELD_BYTES >> 20} MiB")
            if sum(map(len, record.cells)) > MAX_ROW_BYTES:
                raise _long_row(line)
        return record

    def _split_quoted(self, text: bytes, line: int, next_line: Callable[[], bytes]) -> Record:
        cells: list[bytes] = []
        position, last_line, trimmed, size = 0, line, False, 0
        while len(cells) <= MAX_COLUMNS:
            closing = None
            if opening := self._opening.match(text, position):
                cell, start, opened = bytearray(), opening.end(), last_line
                while (end := _end(_INSIDE_QUOTES, text, start)) == len(text):
                    cell += text[start:]
                    text, start, last_line = next_line(), 0, last_line + 1
                    if not text or len(cell) > 2 * MAX_FIELD_BYTES:
                        raise _unclosed(opened)
                closing = self._closing.match(text, end)
                if closing:
                    cells.append((bytes(cell) + text[start:end]).replace(b'""', b'"'))
                    position = closing.end()
                elif last_line > opened:
                    raise _unclosed(opened)
            if not closing:  # Quotes that do not enclose the whole cell are part of its text.
                end = _end(self._bare, text, position)
                cells.append(text[position:end].strip(self.padding))
                trimmed |= len(cells[-1]) < end - position
                position = end
            size += len(cells[-1])
            if size > MAX_ROW_BYTES:
                raise _long_row(line)
            if not text.startswith(self.delimiter, position):
                break
            position += 1
        return Record(line, last_line, cells, False, trimmed)


def without_marks(line: bytes) -> bytes:
    """A byte-order mark starts a line where files were joined."""
    return line.decode().lstrip("\ufeff").encode() if line.startswith(codecs.BOM_UTF8) else line


def _end(pattern: re.Pattern[bytes], text: bytes, start: int) -> int:
    match = pattern.match(text, start)
    return match.end() if match else start


def _over_limit(line: int, what: str) -> InputError:
    return UnreadableError(f"line {line} has {what}.")


def _long_row(line: int) -> InputError:
    return _over_limit(line, f"a row longer than the limit of {MAX_ROW_BYTES >> 20} MiB")


def _unclosed(line: int) -> InputError:
    return InputError(
        f"line {line} opens a quote that is not closed at the end of a cell, within the limit of "
        f"{MAX_FIELD_BYTES >> 20} MiB. Close it, or pass --no-quotes if quotes are ordinary text here."
    )


class Regular(NamedTuple):
    """A block that was split at once."""

    columns: list[Cells]
    """With a row for every line, blank or not."""
    blank: NDArray[np.bool_]
    trimmed: bool


def split_regular(block: bytes, splitter: Splitter, width: int) -> Regular | None:
    """A block in which each line is one full row, or blank. None if it needs reading row by row."""
    quotes = splitter.quotes and b'"' in block
    if not width or len(block) > MAX_ROW_BYTES or (not block.isascii() and codecs.BOM_UTF8 in block):
        return None
    if quotes and not arrow.matches(arrow.strings([block]), _simply_quoted(splitter))[0]:
        return None
    names = list(map(str, range(width)))
    try:
        table = csv.read_csv(
            pa.BufferReader(block),
            csv.ReadOptions(column_names=names, use_threads=False, block_size=len(block) + 1),
            csv.ParseOptions(
                delimiter=splitter.delimiter.decode(),
                quote_char='"' if quotes else False,
                ignore_empty_lines=False,
            ),
            csv.ConvertOptions(
                column_types=dict.fromkeys(names, pa.dictionary(pa.int32(), pa.large_string())),
                check_utf8=False,
            ),
        )
    except pa.ArrowInvalid:
        return None
    columns, trimmed = [], False
    blank = np.ones(table.num_rows, bool)
    for column in table.columns:
        written = Cells.of(column.chunk(0) if column.num_chunks == 1 else column.combine_chunks())
        cells = Cells(pc.ascii_trim(written.distinct, splitter.padding.decode()), written.codes)
        trimmed |= not cells.distinct.equals(written.distinct)
        lengths = arrow.lengths(cells.distinct)
        if lengths.max() > MAX_FIELD_BYTES:
            return None
        if blank.any():
            blank &= (lengths == 0)[cells.codes]
        columns.append(cells)
    # pyarrow does not say whether an empty cell was quoted, or whether trimmed spaces were a blank row's.
    if blank.any() and (trimmed or (quotes and b'""' in block)):
        return None
    return Regular(columns, blank, trimmed)


def _simply_quoted(splitter: Splitter) -> str:
    """Quotes enclose whole cells, with no line end inside and no space at either end."""
    mark = f"\\x{splitter.delimiter[0]:02x}"
    edge, inner = r'(?:[^"\r\n \t]|"")', r'(?:[^"\r\n]|"")'
    cell = rf'(?:"(?:{edge}(?:{inner}*{edge})?)?"|[^"\r\n{mark}]*)'
    return rf"\A{cell}(?:[{mark}\r\n]{cell})*\z"
