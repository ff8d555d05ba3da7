"""What counts as a number, and as a missing one."""

import re
from typing import NamedTuple

from xcipher.table.limits import MAX_EXPONENT, MAX_NUMBER_CHARACTERS

USUAL_MISSING = frozenset(["", "na", "n/a", "nan", "null", "none", "#n/a", "<na>", "\\n"])
MISSING = USUAL_MISSING | {"n.a.", "#na", "-nan", "nil", "missing", "-", "--", "–", "—", "?", "."}


def _grammar(mark: str, other: str) -> re.Pattern[str]:
    thousands = rf"[1-9]\d{{0,2}}(?P<gap>[{other} '’\xa0\u2009\u202f])\d{{3}}(?:(?P=gap)\d{{3}})*"
    lakhs = r"|[1-9]\d?(?:,\d\d)+,\d{3}" if mark == "." else ""
    return re.compile(
        rf"(?P<sign>[-+−]?)(?=[{mark}]?\d)(?:(?P<whole>\d*)|(?P<grouped>{thousands}{lakhs}))"
        rf"(?:[{mark}](?P<fraction>\d*))?(?:[eE](?P<exponent>[-+]?\d+))?",
        re.ASCII,
    )


_GRAMMARS = {".": _grammar(".", ","), ",": _grammar(",", ".")}


class Number(NamedTuple):
    """digits / 10**places, with as few places as possible."""

    digits: int
    places: int
    shown: int
    """Decimals as written, or -1 with an exponent."""
    plain: bool
    """It is printed as it was written, given `shown` and the decimal mark."""
    identifier: bool
    """It looks like a postcode or a telephone number, whose first character matters."""


def parse_number(cell: str, mark: str = ".") -> Number | None:
    """None for anything else, and for a number past the limits on length and exponent."""
    match = _GRAMMARS[mark].fullmatch(cell) if len(cell) <= MAX_NUMBER_CHARACTERS else None
    if match is None:
        return None
    sign, whole, grouped, fraction, exponent = match.group("sign", "whole", "grouped", "fraction", "exponent")
    if abs(power := int(exponent or 0)) > MAX_EXPONENT:
        return None
    whole = re.sub(r"\D", "", grouped) if grouped else whole
    written = whole + (fraction or "")
    significant = written.rstrip("0")
    digits = int(significant or 0) * (-1 if sign in ("-", "−") else 1)
    places = len(significant) - len(whole) - power if digits else 0
    zero_led = len(whole) > 1 and whole[0] == "0"
    telephone = sign == "+" and len(whole) >= 7 and fraction is None and not exponent
    plain = bool(whole) and sign == "-" * (digits < 0) and fraction != "" and not (grouped or exponent)
    return Number(
        digits * 10 ** max(-places, 0),
        max(places, 0),
        -1 if exponent else len(fraction or ""),
        plain and not zero_led,
        zero_led or telephone,
    )


def looks_numeric(cell: str) -> bool:
    return any(parse_number(cell.strip(), mark) for mark in _GRAMMARS)
