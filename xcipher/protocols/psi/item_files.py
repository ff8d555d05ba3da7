"""A user's file as items."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path

from xcipher import table
from xcipher.errors import InputError
from xcipher.table.options import ReadOptions
from xcipher.table.quoting import counted, quoted


def read_items(
    path: Path, column: str | None, options: ReadOptions, notify: Callable[[str], None]
) -> Iterator[str]:
    """A column's cells, or else the lines. An empty one is a missing value, which must match nothing."""

    def about_file(notice: str) -> None:
        notify(f"{quoted(str(path))}: {notice}")

    if column is not None:
        return filter(None, table.read_column(path, column, options, about_file))
    if replace(options, encoding=None, keep_spaces=False).asks_for_table:
        raise InputError(f"without --column, {quoted(str(path))} is read as lines. Name a column of it.")
    if path.suffix.lower() in (".csv", ".tsv"):
        notify(
            f"Each whole line of {quoted(str(path))} is an item, the first too. Pass --column for a column."
        )
    lines = table.read_lines(path, options, about_file)
    return filter(None, lines if options.keep_spaces else _trimmed(lines, path, notify))


def _trimmed(lines: Iterator[str], path: Path, notify: Callable[[str], None]) -> Iterator[str]:
    changed = 0
    for line in lines:
        item = line.strip()
        changed += item != line
        yield item
    if changed:
        notify(
            f"Dropped the spaces around {counted(changed, 'line')} of {quoted(str(path))}. "
            "Pass --keep-spaces to keep them."
        )
