"""Whether a file writes 1,234.5 or 1.234,5. A file has one decimal mark."""

from collections.abc import Mapping

from xcipher.errors import InputError
from xcipher.table.profile import ColumnSurvey
from xcipher.table.wording import quoted

_ASK = "Pass --decimal point if 1.5 is one and a half in this file, or --decimal comma if 1,5 is."


def find_decimal_mark(surveys: Mapping[str, ColumnSurvey], delimiter: str) -> str:
    proof: dict[str, str] = {}  # A mark, and a cell of a column that is numbers only under it.
    doubt: dict[str, str] = {}  # A symbol, and a cell that has it and reads either way.
    for name, survey in surveys.items():
        possible = [mark for mark in ".," if not survey.under(mark).stray]
        for symbol, spot in survey.first_with.items():
            cell = f"{quoted(spot.cell)} in {spot.place} of column {quoted(name)}"
            if len(possible) == 2:
                doubt.setdefault(symbol, cell)
            # Without a comma, 10.200.100.250 is more likely an address than a number.
            elif possible == ["."] or (possible and (symbol == "," or delimiter == ";")):
                proof.setdefault(possible[0], cell)
    if len(proof) == 2:
        if delimiter == "," and "," not in doubt:
            return "."  # Cells such as "1,2" are lists, and stay text.
        raise InputError(f"{proof['.']} and {proof[',']} have different decimal marks. {_ASK}")
    if "." in proof:
        return "."
    # Only among semicolons is a point likely to group thousands; elsewhere 1.234 is what it seems.
    if "," in proof:
        unsettled = doubt.get(".") if delimiter != ";" else None
    else:
        unsettled = doubt.get(",") or (doubt.get(".") if delimiter == ";" else None)
    if unsettled:
        raise InputError(f"{unsettled} may have decimals or a thousands separator. {_ASK}")
    return "," if proof else "."
