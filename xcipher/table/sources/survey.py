"""The first pass over a table: everything that must be known before a value is emitted."""

from collections.abc import Mapping
from dataclasses import dataclass

from xcipher.errors import InputError
from xcipher.table.cells import Table
from xcipher.table.csv.header import name_columns
from xcipher.table.encodings.decimals import Notation
from xcipher.table.options import EVERY_COLUMN, ReadOptions
from xcipher.table.quoting import find_column, quoted
from xcipher.table.schema import Temporal
from xcipher.table.sources.profile import ColumnSurvey, Profile
from xcipher.table.sources.totals import TotalRows
from xcipher.table.temporal import TemporalSurvey

_ASK = "Pass --decimal point if 1.5 is one and a half in this file, or --decimal comma if 1,5 is."


@dataclass(frozen=True)
class Surveyed:
    """What the first pass found in one column, and what the options ask of it."""

    index: int
    name: str
    heading: str
    profile: Profile | None
    """None if the column is text by its type or by request; `reason` then says which."""
    reason: str
    digits: int | None
    """Decimals to round to."""
    demanded: bool
    """--scale named this column, so it must be numbers."""
    temporal: Temporal


@dataclass(frozen=True)
class Survey:
    """What the first pass found in a table."""

    rows: int
    columns: list[Surveyed]
    notices: list[str]


def survey_table(table: Table, options: ReadOptions) -> Survey:
    names, _ = name_columns(table.headings)
    scales = {find_column(name, names): n for name, n in options.scales.items() if name != EVERY_COLUMN}
    asked = {find_column(name, names): "--text asked for it" for name in options.text}
    text = {**table.known_text, **asked}
    for index in scales.keys() & text.keys():
        raise InputError(f"--scale cannot apply to column {quoted(names[index])}: {text[index]}.")
    either_mark = table.delimiter is not None and options.decimal is None
    missing = frozenset(map(str.strip, options.missing))
    surveys = {
        index: ColumnSurvey(Notation(options.decimal or ".", missing, index in scales), either_mark)
        for index in range(len(names))
        if index not in text
    }
    temporals = {index: TemporalSurvey() for index in range(len(names)) if index not in asked}
    rows, totals = 0, TotalRows()
    for batch in table.batches():
        rows += batch.rows
        for index, survey in surveys.items():
            survey.add(batch, index)
        for index, temporal in temporals.items():
            temporal.add(batch.columns[index].distinct)
        totals.add(batch, [i for i in range(len(names)) if i in text or surveys[i].under(".").stray])

    notices = table.notices()
    mark = options.decimal or "."
    if either_mark:
        mark = find_decimal_mark({names[i]: survey for i, survey in surveys.items()}, table.delimiter or "")
        if mark == ",":
            notices.append("Read commas in numbers as decimal marks. If that is wrong, pass --decimal point.")
    profiles = {index: survey.under(mark) for index, survey in surveys.items()}
    if not options.all_rows:
        notices += totals.judge(table.batches, {i: p.notation for i, p in profiles.items() if not p.stray})
    if table.typed:
        profiles = {index: profile.ignoring_spelling() for index, profile in profiles.items()}
    columns = [
        Surveyed(
            index,
            name,
            table.headings[index],
            profiles.get(index),
            text.get(index, ""),
            scales.get(index, options.scales.get(EVERY_COLUMN)),
            index in scales,
            temporals[index].kind if index in temporals else "",
        )
        for index, name in enumerate(names)
    ]
    while not table.typed and len(columns) > 1 and _is_trailing_delimiter(columns[-1]):
        columns.pop()
    if table.header:
        notices += name_columns([column.heading for column in columns])[1]
    return Survey(rows, columns, notices)


def _is_trailing_delimiter(column: Surveyed) -> bool:
    profile = column.profile
    if column.heading or profile is None:
        return False
    return not (profile.stray or profile.present or any(profile.spellings))


def find_decimal_mark(surveys: Mapping[str, ColumnSurvey], delimiter: str) -> str:
    """Whether a file writes 1,234.5 or 1.234,5. A file has one decimal mark."""
    proof: dict[str, str] = {}  # A mark, and a cell of a column that is numbers only under it.
    doubt: dict[str, str] = {}  # A symbol, and a cell that has it and reads either way.
    for name, survey in surveys.items():
        if survey.under(",").addresses:
            continue
        possible = [mark for mark in ".," if not survey.under(mark).stray]
        for symbol, spot in survey.first_with.items():
            cell = f"{quoted(spot.cell)} in {spot.place} of column {quoted(name)}"
            if len(possible) == 2:
                doubt.setdefault(symbol, cell)
            # Without a comma, 1.200.100 is a number only among semicolons. Elsewhere it may be a version.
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
