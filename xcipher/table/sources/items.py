"""A file as a list of strings, for callers that match items and store nothing."""

import codecs
import os
from collections.abc import Callable, Iterator

from xcipher.errors import InputError
from xcipher.table.csv.charsets import Text
from xcipher.table.csv.header import name_columns
from xcipher.table.csv.reader import KEEP_BLANK_ROWS
from xcipher.table.csv.records import without_marks
from xcipher.table.files import InputFile
from xcipher.table.options import ReadOptions
from xcipher.table.quoting import find_column
from xcipher.table.sources.dispatch import binary_form, open_table

Notify = Callable[[str], None]


def _ignore(notice: str) -> None:
    pass


def read_column(
    path: str | os.PathLike[str], column: str, options: ReadOptions | None = None, notify: Notify = _ignore
) -> Iterator[str]:
    """The cells of one column as text, empty ones included. `notify` then hears how the file was read."""
    table = open_table(InputFile(path), options or ReadOptions())
    index = find_column(column, name_columns(table.headings)[0])

    def cells() -> Iterator[str]:
        for batch in table.batches():
            yield from (cell or "" for cell in batch.columns[index].in_rows().to_pylist())
        for notice in table.notices():
            notify(notice.removesuffix(KEEP_BLANK_ROWS))  # A blank row holds no item.

    return cells()


def read_lines(
    path: str | os.PathLike[str], options: ReadOptions | None = None, notify: Notify = _ignore
) -> Iterator[str]:
    """Every line, blank ones included, without its line end or byte-order mark and otherwise as written."""
    file = InputFile(path)
    if form := binary_form(file):
        raise InputError(
            f"{file.name} is a binary {form} file, and has no lines. Name a column with --column."
        )
    text = Text(file.text_content(), options.encoding if options else None)
    for notice in text.notices:
        notify(notice)

    def lines() -> Iterator[str]:
        joined = False
        for block in text.blocks():
            for line in block.splitlines():
                line = without_marks(line)
                if text.marked and codecs.BOM_UTF8 in line:  # The first of two files had no last line end.
                    joined = True
                    yield from line.decode().split("\ufeff")
                else:
                    yield line.decode()
        if joined:
            notify("Started a new line at each byte-order mark, where files seem to have been joined.")

    return lines()
