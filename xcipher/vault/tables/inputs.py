"""What a user gives to change a table: single values, and files."""

import logging
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from xcipher import table
from xcipher.errors import InputError
from xcipher.table import vectors
from xcipher.table.encodings.number_syntax import MISSING, parse_number
from xcipher.table.limits import MAX_DIGITS, MAX_FIELD_BYTES, MAX_SCALE
from xcipher.table.options import ReadOptions
from xcipher.table.quoting import find_column, listed, quoted
from xcipher.table.schema import Column, TableSchema
from xcipher.table.source import Frame, Source
from xcipher.table.vectors import Vector
from xcipher.vault.tables.levels import Rows

log = logging.getLogger("xcipher")


def one_value(column: Column, value: object) -> Vector:
    if column.text:
        if value is not None and not isinstance(value, str):
            raise InputError(
                f"column {quoted(column.name)} is text, so it takes a string, not {type(value).__name__}."
            )
        try:
            data = (value or "").encode()
        except UnicodeEncodeError:
            raise InputError(f"the value for column {quoted(column.name)} is not valid text.") from None
        if len(data) > MAX_FIELD_BYTES:
            raise InputError(f"a cell may have up to {MAX_FIELD_BYTES:,} bytes.")
        return Vector(np.array([data], object), np.array([value is not None]), None)
    text = "" if value is None else str(int(value) if isinstance(value, bool | np.bool_) else value).strip()
    if text.lower() in MISSING or text == column.missing:
        return Vector(np.zeros(1, np.int64), np.zeros(1, bool), 0)
    # A comma could be a decimal mark or group thousands, and one value cannot tell which.
    if "," in text or (number := parse_number(text)) is None:
        raise InputError(f"column {quoted(column.name)} holds numbers, and {quoted(text)} is not one.")
    if number.places > MAX_SCALE or abs(number.digits) >= 10**MAX_DIGITS:
        raise InputError(f"{quoted(text)} has more than {MAX_DIGITS} digits, or {MAX_SCALE} decimals.")
    return Vector(
        vectors.wide_enough(np.array([number.digits], object), abs(number.digits)),
        np.ones(1, bool),
        number.places,
    )


def rows_of(source: Source) -> Rows:
    """A table as it is read. Its text passes through, and its numbers are held until they are asked for."""
    schema = source.schema
    assert isinstance(schema, TableSchema)
    position = {column.stream: number for number, column in enumerate(schema.columns)}
    held: dict[int, list[Any]] = defaultdict(list)

    def texts() -> Iterator[tuple[int, Frame]]:
        for stream, run in source.chunks():
            if isinstance(run, Frame):
                yield position[stream], run
            else:
                held[stream].append(vectors.narrowed(run))

    def numbers(number: int) -> Vector:
        column, nothing = schema.columns[number], np.zeros(0, np.int8)
        values = np.concatenate([nothing, *held.pop(column.stream, ())])
        present = (
            np.ones(len(values), bool)
            if column.presence is None
            else np.concatenate([nothing, *held[column.presence]]) == 1
        )
        return Vector(values, present, column.scale)

    return Rows(schema, texts(), numbers)


@dataclass(frozen=True)
class Given:
    """Rows from a user's file: their `columns` by position in the table, and how the file spells a missing value."""

    columns: Mapping[int, Vector]
    missing: Mapping[int, str]
    digest: bytes

    def __len__(self) -> int:
        return len(next(iter(self.columns.values())))


def _open_table(data: object, options: ReadOptions, bits: int) -> tuple[Source, TableSchema]:
    source = table.open_source(data, options, max_bits=bits)  # type: ignore[arg-type]
    if not isinstance(source.schema, TableSchema) or not source.schema.columns:
        raise InputError("rows come from a table with at least one column, and this is not one.")
    return source, source.schema


def read_given(
    data: object, options: ReadOptions, schema: TableSchema, derived: Collection[str], bits: int
) -> Given:
    """Read a file as `put` does, but with each column of the kind that the table has."""
    if options.raw or options.matrix:
        raise InputError("rows are read as a table, so neither --raw nor --matrix applies.")
    is_file = not (hasattr(data, "__arrow_c_stream__") or hasattr(data, "dtype") or hasattr(data, "dtypes"))
    options = replace(
        options,
        table=is_file,
        no_header=options.no_header or not (schema.header or options.header_line or not is_file),
    )
    source, found = _open_table(data, options, bits)
    names = [column.name for column in schema.columns]
    numbers = [find_column(column.name, names) for column in found.columns]
    if clash := [
        column.name for column, number in zip(found.columns, numbers, strict=True) if names[number] in derived
    ]:
        raise InputError(f"{listed(clash)} is derived, and follows its expression. Leave it out of the file.")
    unlike = [
        column
        for column, number in zip(found.columns, numbers, strict=True)
        if column.text != schema.columns[number].text
    ]
    if unlike:
        scales = {**{column.name: MAX_SCALE for column in unlike if column.text}, **options.scales}
        texts = (*options.text, *(column.name for column in unlike if not column.text))
        try:
            source, found = _open_table(data, replace(options, scales=scales, text=texts), bits)
        except InputError as error:
            raise InputError(
                error.message.replace("--scale cannot apply to column", "the table has numbers in column")
            ) from None
    as_text = ("Kept as text", *(f"Column {quoted(column.name)} is kept as text" for column in found.columns))
    for notice in source.notices:
        if not notice.startswith(as_text):  # The table has decided that already.
            log.warning(notice)
    rows, frames = rows_of(source), defaultdict(list)
    for number, frame in rows.texts:
        frames[number].append(vectors.from_frame(frame))
    columns = {
        target: vectors.concatenate([vectors.empty(None), *frames[number]])
        if column.text
        else rows.numbers(number)
        for number, (column, target) in enumerate(zip(found.columns, numbers, strict=True))
    }
    return Given(
        columns,
        {target: column.missing for column, target in zip(found.columns, numbers, strict=True)},
        source.digest,
    )
