"""How each surveyed column is stored, and what the owner is told about it."""

import re

from xcipher.errors import InputError
from xcipher.table.cells import Spot
from xcipher.table.encodings.fixed_point import from_fixed_point
from xcipher.table.encodings.number_syntax import USUAL_MISSING, parse_number
from xcipher.table.limits import MAX_DIGITS, MAX_WHOLE_BITS
from xcipher.table.options import EVERY_COLUMN
from xcipher.table.quoting import counted, flag, listed, quoted
from xcipher.table.schema import Column
from xcipher.table.sources.profile import Profile
from xcipher.table.sources.survey import Survey, Surveyed

# Such as $5, (12), 7 kg or 3%.
_DECORATED_NUMBER = re.compile(r"\W{0,3}\d[\d.,\s]{0,30}\D{0,4}")


def plan_columns(survey: Survey) -> tuple[list[Column], list[str]]:
    """Column i is stream i. Presence streams follow, one for each pattern of missing rows."""
    columns, notices, ordinary_text = [], [], []
    presences: dict[bytes, int] = {}
    for column in survey.columns:
        heading = None if column.heading == column.name else column.heading
        fields: dict[str, object]
        reason, advice = why_text(column)
        if reason or column.profile is None:
            if column.demanded:
                raise InputError(f"--scale cannot apply to column {quoted(column.name)}: {advice or reason}")
            if advice:
                notices.append(f"Column {quoted(column.name)} is kept as text: {advice}")
            else:
                ordinary_text.append(column.name)
            fields = {"text": True, "reason": reason, "temporal": column.temporal}
        else:
            profile = column.profile
            if profile.absent:
                presences.setdefault(profile.pattern, len(survey.columns) + len(presences))
            shown = profile.least_shown or 0
            fields = {
                "scale": scale_for(profile, column.digits),
                "presence": presences.get(profile.pattern),
                "missing": profile.spellings[0] if profile.spellings else "",
                "min_decimals": shown if column.digits is None else min(shown, column.digits),
            }
            notices += number_notices(column, profile)
        columns.append(
            Column.model_validate({"name": column.name, "stream": column.index, "heading": heading, **fields})
        )
    if ordinary_text:
        notices.insert(0, f"Kept as text, which cannot be computed on: {listed(ordinary_text, 20)}.")
    return columns, notices


def scale_for(profile: Profile, digits: int | None) -> int:
    return profile.places if digits is None else min(profile.places, digits)


def why_text(column: Surveyed) -> tuple[str, str]:
    """A reason that quotes no cell, and advice that may. No reason means that the column is numbers."""
    profile = column.profile
    if profile is None:
        return column.reason, ""
    if stray := profile.stray:
        spot = profile.stray_at
        advice = f"{spot.place}, {quoted(spot.cell)}, {stray.why}."
        if stray.identifier:
            advice += f" To compute on it, pass {_scale_flag(column.name, 'DIGITS')}."
        elif stray.among_numbers or profile.present:
            advice += f" To compute on it, mend the cell or pass {flag('--missing', spot.cell[:60])}"
            advice += f" or --skip-line {spot.line}." if spot.line else "."
            if spot.line and spot.row <= 2:
                advice += f" If that line names the columns, pass --header-line {spot.line}."
        elif _DECORATED_NUMBER.fullmatch(spot.cell):
            advice += " To compute on it, write bare numbers, with no unit and one decimal mark in the file."
        elif not column.demanded:
            advice = ""
        return f"{spot.place} {stray.why}", advice
    if not column.demanded:
        if not profile.present and set(profile.spellings) - {"", *profile.notation.missing}:
            return "it holds no numbers", ""  # NA is also Namibia.
        if profile.addresses:
            return "it holds network addresses", ""
        if profile.whole and (code := profile.code):
            return (
                f"{code.place} may be a code, not a number with an exponent",
                f"{code.place}, {quoted(code.cell)}, may be a code. If it is a number with an exponent, "
                f"pass {_scale_flag(column.name, 0)}.",
            )
    reason, advice = why_unfit(profile, column.digits, column.name)
    if not (reason or column.demanded) and profile.whole and profile.bits(0) > MAX_WHOLE_BITS:
        return why_identifiers(profile.largest.cell, profile.largest.place, column.name)
    return reason, advice


def why_identifiers(cell: str, place: str = "", name: str = EVERY_COLUMN) -> tuple[str, str]:
    return (
        f"it has a whole number of over {MAX_WHOLE_BITS} bits; --scale would make it a number",
        f"{_described(cell, place, name)} is a whole number of over {MAX_WHOLE_BITS} bits, as identifiers "
        f"often are. To compute on it, pass {_scale_flag(name, 0)}.",
    )


def why_unfit(profile: Profile, digits: int | None, name: str = EVERY_COLUMN) -> tuple[str, str]:
    """As `why_text`, for numbers that may have too many digits."""
    if profile.fits(scale_for(profile, digits), 10**MAX_DIGITS):
        return "", ""
    finest = profile.finest_scale(10**MAX_DIGITS)
    if finest is None:
        return (
            f"it has a number too large for {MAX_DIGITS} digits",
            f"{_described(profile.largest.cell, profile.largest.place, name)} is too large for "
            f"{MAX_DIGITS} digits. To compute on it, use a larger unit.",
        )
    spot = profile.most_precise
    return (
        f"its numbers need more than {MAX_DIGITS} digits; --scale would round them",
        f"{_described(spot.cell, spot.place, name)} has {counted(profile.places, 'decimal')}, and {finest} "
        f"fit in {MAX_DIGITS} digits. To round and compute on it, pass {_scale_flag(name, finest)} "
        "or fewer digits.",
    )


def number_notices(column: Surveyed, profile: Profile, matrix: bool = False) -> list[str]:
    name, notices, mark = quoted(column.name), [], profile.notation.mark
    keep = [] if matrix else [f"To keep the cells as they are written, pass {flag('--text', column.name)}."]
    if spot := profile.grouped:
        other = "comma" if mark == "." else "point"
        if parse_number(spot.cell.strip(), "," if mark == "." else "."):
            keep.insert(0, f"If the {other} is a decimal mark, pass --decimal {other}.")
        told = f"In column {name}, a {other} is taken to separate thousands: {_reading(spot, mark)}."
        notices.append(" ".join([told, *keep]))
    if column.digits is not None and column.digits < profile.places:
        notices.append(f"Rounded column {name} to {counted(column.digits, 'decimal')}, as --scale asked.")
    elif (spot := profile.respelled) and not profile.grouped:
        told = f"Column {name} keeps each number's value but not its spelling: {_reading(spot, mark)}."
        notices.append(" ".join([told, *keep]))
    spellings = profile.spellings
    if len(spellings) > 1 or any(spelling.lower() not in USUAL_MISSING for spelling in spellings):
        notices.append(
            f"Column {name} has {counted(profile.absent, 'missing value')}, written {listed(spellings)}"
            + (f"; all come back as {quoted(spellings[0])}." if len(spellings) > 1 else ".")
        )
    return notices


def _reading(spot: Spot, mark: str) -> str:
    number = parse_number(spot.cell.strip(), mark)
    value = f"{from_fixed_point(number.digits, number.places):f}" if number else ""
    return f"{quoted(spot.cell)} in {spot.place} is read as {value}"


def _described(cell: str, place: str, name: str) -> str:
    return quoted(cell) if name == EVERY_COLUMN else f"{place}, {quoted(cell)},"


def _scale_flag(name: str, digits: int | str) -> str:
    return flag("--scale", f"{name}={digits}")
