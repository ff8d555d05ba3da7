"""The flags that say how to read a user's file, shared by the commands that take one."""

from collections.abc import Sequence
from typing import Annotated, Any

import typer

from xcipher.errors import InputError
from xcipher.table.options import EVERY_COLUMN
from xcipher.table.quoting import quoted


def _option(name: str, explanation: str, metavar: str | None = None) -> Any:
    return typer.Option(name, help=explanation, metavar=metavar, rich_help_panel="Reading the file")


Scale = Annotated[
    list[str] | None,
    _option("--scale", "Round a column to so many decimals; '*' for all. Repeatable.", "COLUMN=DIGITS"),
]
Raw = Annotated[bool, _option("--raw", "Store the file's bytes as they are.")]
Table = Annotated[bool, _option("--table", "Read Parquet, Arrow, a workbook or gzipped CSV as a table.")]
Sheet = Annotated[str | None, _option("--sheet", "Read this sheet of a workbook as a table.", "NAME")]
Matrix = Annotated[bool, _option("--matrix", "Store a table of numbers as one matrix.")]
Encoding = Annotated[str | None, _option("--encoding", "The text encoding, such as cp1252.", "NAME")]
Delimiter = Annotated[
    str | None, _option("--delimiter", "What separates cells: a symbol, tab or space.", "X")
]
DecimalMark = Annotated[str | None, _option("--decimal", "The decimal mark.", "point|comma")]
HeaderLine = Annotated[int | None, _option("--header-line", "The line that names the columns.", "N")]
NoHeader = Annotated[bool, _option("--no-header", "The first row is data; columns are column_1, ...")]
Missing = Annotated[
    list[str] | None, _option("--missing", "This means a missing number. Repeatable.", "TEXT")
]
Text = Annotated[list[str] | None, _option("--text", "Keep a column as text. Repeatable.", "COLUMN")]
SkipLine = Annotated[list[int] | None, _option("--skip-line", "Leave out a line. Repeatable.", "N")]
AllRows = Annotated[bool, _option("--all-rows", "Keep blank rows, and rows that look like totals.")]
PadRows = Annotated[bool, _option("--pad-rows", "Fill short rows with empty cells.")]
KeepSpaces = Annotated[bool, _option("--keep-spaces", "Keep the spaces around unquoted text.")]
NoQuotes = Annotated[bool, _option("--no-quotes", "Read double quotes as ordinary characters.")]


def parse_scales(given: Sequence[str] | None) -> dict[str, int]:
    """The values of --scale, as ReadOptions takes them. Bare DIGITS means every column."""
    scales: dict[str, int] = {}
    for item in given or ():
        column, equals, digits = item.rpartition("=")
        if not (digits.isascii() and digits.isdecimal() and len(digits) < 10):
            raise InputError(f"--scale takes COLUMN=DIGITS, such as price=2, not {quoted(item)}.")
        if scales.setdefault(column if equals else EVERY_COLUMN, int(digits)) != int(digits):
            raise InputError(f"--scale is given twice for {quoted(column or EVERY_COLUMN)}. Pass it once.")
    return scales
