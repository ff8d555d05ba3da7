"""Lines to rows of cells, one at a time. This is the definition of the CSV that is accepted.

The csv module cannot do this job: it does not say whether a cell's spaces were inside its quotes, its
field limit is shared by the whole process, and it drops the quotes of `"Big" Jim` or refuses the row.
"""

import re
from collections.abc import Callable
from typing import NamedTuple

from xcipher.errors import InputError
from xcipher.table.limits import MAX_COLUMNS, MAX_FIELD_BYTES, MAX_ROW_BYTES
from xcipher.table.options import ReadOptions

_INSIDE_QUOTES = re.compile(rb'(?:[^"]++|"")*+')


class Record(NamedTuple):
    line: int
    last_line: int
    cells: list[bytes]
    blank: bool
    """There is nothing but delimiters and spaces. A quoted empty cell is something."""
    trimmed: bool


class Splitter:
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


def _end(pattern: re.Pattern[bytes], text: bytes, start: int) -> int:
    match = pattern.match(text, start)
    return match.end() if match else start


def _over_limit(line: int, what: str) -> InputError:
    return InputError(f"line {line} has {what}. Pass --raw to store the file as bytes.")


def _long_row(line: int) -> InputError:
    return _over_limit(line, f"a row longer than the limit of {MAX_ROW_BYTES >> 20} MiB")


def _unclosed(line: int) -> InputError:
    return InputError(
        f"line {line} opens a quote that is not closed at the end of a cell, within the limit of "
        f"{MAX_FIELD_BYTES >> 20} MiB. Close it, or pass --no-quotes if quotes are ordinary text here."
    )
