"""Cells as clean CSV text."""

import logging
from collections.abc import Sequence

import numpy as np
import pyarrow.compute as pc

from xcipher.table import arrow
from xcipher.table.encodings.decimals import spell
from xcipher.table.quoting import listed
from xcipher.table.source import Integers

_FORMULA = r"(?s)\A\s*[=+\-@]."
_HARMLESS = r"\A\s*(?:[-+][\d.,]+(?:[eE][-+]?\d+)?%?|-+)\s*\z"


class Formulas:
    """Finds the text that a spreadsheet would run as a formula, and either escapes or reports it."""

    def __init__(self, escape: bool) -> None:
        self._escape = escape
        self._columns: dict[str, None] = {}

    def screen(self, cells: arrow.Arrow, column: str) -> arrow.Arrow:
        if column in self._columns or not (found := arrow.matches(cells, _FORMULA)).any():
            return cells
        found = found & ~arrow.matches(cells, _HARMLESS)
        if self._escape:
            return pc.if_else(arrow.from_numpy(found), arrow.concatenate("'", cells), cells)
        if found.any():
            self._columns[column] = None
        return cells

    def report(self) -> None:
        if self._columns:
            logging.getLogger("xcipher").warning(
                "A spreadsheet would run some cells of %s as formulas. To keep them text, pass --escape-formulas.",
                listed(list(self._columns)),
            )


def print_numbers(values: Integers, scale: int, min_decimals: int = 0) -> arrow.Arrow:
    if not (scale or min_decimals):
        return spell(values)
    digits = pc.ascii_lpad(pc.ascii_ltrim(spell(values), "-"), scale + 1, "0")
    pointed = (
        pc.binary_replace_slice(digits, -scale, -scale, ".") if scale else arrow.concatenate(digits, ".")
    )
    whole, fraction = (
        pc.list_flatten(pc.list_slice(pc.split_pattern(pointed, "."), n, n + 1)) for n in (0, 1)
    )
    fraction = pc.ascii_rpad(pc.ascii_rtrim(fraction, "0"), min_decimals, "0")
    sign = pc.if_else(arrow.from_numpy(values < 0), arrow.scalar("-"), arrow.scalar(""))
    return pc.ascii_rtrim(arrow.concatenate(sign, whole, ".", fraction), ".")


def print_text(cells: arrow.Arrow, delimiter: str, alone: bool = False) -> arrow.Arrow:
    """Quoted wherever a reader would otherwise split or trim. A lone column could suggest any delimiter."""
    cells = pc.coalesce(cells, arrow.scalar(""))
    marks = ",;|\t" if alone else delimiter
    needs_quotes = arrow.matches(cells, rf'["\r\n{marks}]|\A[ \t\x{{feff}}]|[ \t]\z')
    if not needs_quotes.any():
        return cells
    enclosed = arrow.concatenate('"', pc.replace_substring(cells, '"', '""'), '"')
    return pc.if_else(arrow.from_numpy(needs_quotes), enclosed, cells)


def print_rows(columns: Sequence[arrow.Arrow], delimiter: str) -> bytes:
    rows = pc.binary_join_element_wise(*columns, arrow.scalar(delimiter))
    # A row of nothing but delimiters would be read back as a blank line.
    blank = arrow.lengths(rows) == len(columns) - 1
    if blank.any():
        rows = pc.if_else(arrow.from_numpy(blank), arrow.concatenate('""', rows), rows)
    return arrow.all_bytes(arrow.concatenate(rows, "\n"))


def print_grid(cells: arrow.Arrow, before: int, width: int, delimiter: str) -> bytes:
    """The next cells of a matrix, after `before` others."""
    ends_row = np.arange(before + 1, before + len(cells) + 1) % width == 0
    ends = pc.if_else(arrow.from_numpy(ends_row), arrow.scalar("\n"), arrow.scalar(delimiter))
    return arrow.all_bytes(arrow.concatenate(cells, ends))
