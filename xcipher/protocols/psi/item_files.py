"""A user's file as items: its lines, or the cells of some of its columns."""

import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from xcipher import table
from xcipher.errors import InputError
from xcipher.table.options import ReadOptions
from xcipher.table.quoting import counted, quoted

Cells = tuple[str, ...]
Notify = Callable[[str], None]

_BYTE_ORDER_MARK = "\ufeff"  # Files that were joined have one at the start of each part.
_WORKBOOK_MAGICS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_MAX_PIPE_SIZE = 1 << 28
# The table reader also serves `put`, and advises two of its flags that make no sense for a set.
_ADVICE_FOR_PUT = re.compile(r" Pass --(?:raw|all-rows)\b[^.]*\.|,? or (?:pass )?--raw\b[^.]*")


def read_rows(
    path: Path, key_columns: Sequence[str], label_columns: Sequence[str], options: ReadOptions, notify: Notify
) -> Iterator[tuple[str | Cells, Cells]]:
    """Each row's item and label. With no columns an item is a line.

    An item that is wholly empty is a missing value, which must match nothing, so its row is left out.
    """

    def about_file(notice: str) -> None:
        notify(f"{quoted(str(path))}: {_ADVICE_FOR_PUT.sub('', notice)}")

    _refuse_workbook(path)
    if not key_columns and (
        label_columns or replace(options, encoding=None, keep_spaces=False).asks_for_table
    ):
        raise InputError(f"without --column, {quoted(str(path))} is read as lines. Name a column of it.")
    with _advice_for_sets():
        if not key_columns:
            yield from ((line, ()) for line in _lines(path, options, notify, about_file) if line)
            return
        width = len(key_columns)
        for row in _columns(path, [*key_columns, *label_columns], options, about_file):
            key = [cell.lstrip(_BYTE_ORDER_MARK) for cell in row[:width]]
            if any(key):
                yield key[0] if width == 1 else tuple(key), row[width:]


@contextmanager
def _advice_for_sets() -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(_ADVICE_FOR_PUT.sub("", str(error))) from None


def _refuse_workbook(path: Path) -> None:
    with suppress(OSError, ValueError):  # The reader says why a file cannot be read.
        if path.is_file():
            with open(path, "rb") as file:
                if file.read(4) in _WORKBOOK_MAGICS:
                    raise InputError(
                        f"{quoted(str(path))} is a workbook or an archive, not text. "
                        "Save the sheet as CSV, and pass that file with --column."
                    )


def _columns(path: Path, names: Sequence[str], options: ReadOptions, notify: Notify) -> Iterator[Cells]:
    """Each column is a reading of its own, so all must see the same bytes."""
    source: Any = path
    if len(names) > 1 and (path.is_fifo() or path.is_char_device() or path.is_socket()):
        source = _drain(path)
    before = _version(path)
    columns = [table.read_column(source, name, options) for name in names[:-1]]
    last = table.read_column(source, names[-1], options, notify)
    if _version(path) != before:
        raise InputError(f"{quoted(str(path))} changed while it was being read. Try again.")
    return zip(*columns, last, strict=True)


def _version(path: Path) -> tuple[int, int, int] | None:
    if not path.is_file():
        return None
    status = path.stat()
    return status.st_ino, status.st_size, status.st_mtime_ns


def _drain(pipe: Path) -> bytes:
    with open(pipe, "rb") as file:
        content = file.read(_MAX_PIPE_SIZE + 1)
    if len(content) > _MAX_PIPE_SIZE:
        raise InputError(
            f"{quoted(str(pipe))} is a pipe with over {_MAX_PIPE_SIZE >> 20} MiB. Save it to a file."
        )
    return content


def _lines(path: Path, options: ReadOptions, notify: Notify, about_file: Notify) -> Iterator[str]:
    if path.suffix.lower() in (".csv", ".tsv"):
        notify(
            f"Each whole line of {quoted(str(path))} is an item, the first too. Pass --column for a column."
        )
    trimmed = 0
    for marked in table.read_lines(path, options, about_file):
        line = marked.lstrip(_BYTE_ORDER_MARK)
        item = line if options.keep_spaces else line.strip()
        trimmed += item != line
        yield item
    if trimmed:
        notify(
            f"Dropped the spaces around {counted(trimmed, 'line')} of {quoted(str(path))}. "
            "Pass --keep-spaces to keep them."
        )
