"""How to read a file. The command line imports this, so it stays light."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from xcipher.errors import InputError
from xcipher.table.limits import MAX_SCALE
from xcipher.table.quoting import quoted

EVERY_COLUMN = "*"
_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
_DECIMAL_NAMES = {"point": ".", "comma": ","}


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """Each field is a flag of `xcipher put`. The defaults detect what a file marks and refuse to guess."""

    scales: Mapping[str, int] = field(default_factory=dict)
    """Round these columns to so many decimals, half to even. "*" is an array, or every number column."""
    raw: bool = False
    """Store the file's bytes as they are."""
    table: bool = False
    """Read the file as a table: Parquet, Arrow, a workbook, or delimited text that may be gzipped."""
    sheet: str | None = None
    """The workbook's sheet to read as a table."""
    matrix: bool = False
    """Store a table of numbers as one two-dimensional array."""
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    """The decimal mark, "." or ",". The other one may then group thousands."""
    header_line: int | None = None
    """The line that names the columns, counted from 1. Lines above it are left out."""
    no_header: bool = False
    missing: Sequence[str] = ()
    """More spellings of a missing number."""
    text: Sequence[str] = ()
    """Columns to keep as text, whatever they hold."""
    skip_lines: Sequence[int] = ()
    all_rows: bool = False
    """Keep blank rows, and rows that look like totals."""
    pad_rows: bool = False
    """Fill short rows with empty cells."""
    keep_spaces: bool = False
    no_quotes: bool = False
    """Read double quotes as ordinary characters."""

    def __post_init__(self) -> None:
        tidied = {
            "scales": dict(self.scales),
            "delimiter": _DELIMITER_NAMES.get(self.delimiter or "", self.delimiter),
            "decimal": _DECIMAL_NAMES.get(self.decimal or "", self.decimal),
            "missing": _strings("--missing", self.missing),
            "text": _strings("--text", self.text),
            "skip_lines": tuple(self.skip_lines),
        }
        for name, value in tidied.items():
            object.__setattr__(self, name, value)
        self._check_values()
        self._check_combinations()

    def _check_values(self) -> None:
        for name, digits in self.scales.items():
            if not isinstance(name, str) or type(digits) is not int or not 0 <= digits <= MAX_SCALE:
                raise InputError(f"--scale takes a column's name and 0 to {MAX_SCALE} digits.")
        mark = self.delimiter
        if mark is not None and (len(mark) != 1 or not mark.isascii() or mark.isalnum() or mark in '"\r\n\0'):
            raise InputError(f"--delimiter takes one ASCII symbol, 'tab' or 'space', not {quoted(mark)}.")
        if self.sheet is not None and not (isinstance(self.sheet, str) and self.sheet):
            raise InputError("--sheet takes a sheet's name.")
        if self.decimal not in (None, ".", ","):
            raise InputError(f"--decimal takes '.' or ',', not {quoted(str(self.decimal))}.")
        lines = [*self.skip_lines, *([] if self.header_line is None else [self.header_line])]
        if any(type(line) is not int or line < 1 for line in lines):
            raise InputError("--header-line and --skip-line take a line's number, counted from 1.")
        if self.encoding is not None:
            try:
                "a".encode(self.encoding)
            except (LookupError, ValueError):
                raise InputError(
                    f"--encoding {quoted(self.encoding)} is not a text encoding. Try utf-8, utf-16 or cp1252."
                ) from None

    def _check_combinations(self) -> None:
        if self.no_header and self.header_line is not None:
            raise InputError("--no-header and --header-line contradict each other. Pass one of them.")
        if self.raw and (self.scales or self.asks_for_table):
            raise InputError("--raw stores the bytes as they are, so it takes no other reading option.")
        if self.matrix and self.text:
            raise InputError("--matrix stores only numbers, so it cannot be used with --text.")
        for name in self.text:
            if name in self.scales:
                raise InputError(f"column {quoted(name)} is given to both --text and --scale. Pass one.")

    @property
    def asks_for_table(self) -> bool:
        """Whether an option is set that only a table can use."""
        return any(value for name, value in vars(self).items() if name not in ("raw", "scales"))


def _strings(flag: str, given: Sequence[str]) -> tuple[str, ...]:
    values = (given,) if isinstance(given, str) else tuple(given)
    if not all(isinstance(value, str) for value in values):
        raise InputError(f"{flag} takes strings.")
    return values
