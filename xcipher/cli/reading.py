"""The flags that say how to read a user's file, shared by the commands that take one."""

import functools
import inspect
from collections.abc import Callable, Sequence
from typing import Annotated, Any

import typer

from xcipher.errors import InputError
from xcipher.table.options import EVERY_COLUMN, ReadOptions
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


FLAGS = ReadOptions()
"""The default of a command's `options`, which `with_flags` replaces."""


def _options(
    scale: Scale = None, raw: Raw = False, table: Table = False, sheet: Sheet = None, matrix: Matrix = False,
    encoding: Encoding = None, delimiter: Delimiter = None, decimal: DecimalMark = None,
    header_line: HeaderLine = None, no_header: NoHeader = False, missing: Missing = None, text: Text = None,
    skip_line: SkipLine = None, all_rows: AllRows = False, pad_rows: PadRows = False,
    keep_spaces: KeepSpaces = False, no_quotes: NoQuotes = False,
) -> ReadOptions:  # fmt: skip
    return ReadOptions(
        scales=parse_scales(scale), raw=raw, table=table, sheet=sheet, matrix=matrix,
        encoding=encoding, delimiter=delimiter, decimal=decimal,
        header_line=header_line, no_header=no_header, missing=missing or (), text=text or (),
        skip_lines=skip_line or (), all_rows=all_rows, pad_rows=pad_rows,
        keep_spaces=keep_spaces, no_quotes=no_quotes,
    )  # fmt: skip


def with_flags(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command every reading flag in place of its parameter `options`."""
    flags, own = inspect.signature(_options).parameters, inspect.signature(command).parameters

    @functools.wraps(command)
    def wrapper(**given: Any) -> None:
        options = _options(**{name: given.pop(name) for name in flags})
        command(**given, options=options)

    parameters = [*(each for name, each in own.items() if name != "options"), *flags.values()]
    wrapper.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    wrapper.__annotations__ = {each.name: each.annotation for each in parameters}
    return wrapper
