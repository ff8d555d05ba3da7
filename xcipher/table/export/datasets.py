"""A dataset's streams as a file, or as Python values."""

import math
from collections.abc import Iterator, Sequence
from decimal import Decimal
from typing import Any, BinaryIO

import numpy as np
import pyarrow.compute as pc
from numpy.typing import NDArray

from xcipher.errors import InputError, RefusedError
from xcipher.table import arrow
from xcipher.table.encodings import npy
from xcipher.table.encodings.decimals import nearest_floats, spell
from xcipher.table.export import arrow_tables
from xcipher.table.export.csv_text import Formulas, print_grid, print_numbers, print_rows, print_text
from xcipher.table.export.runs import (
    array_dtype,
    array_runs,
    byte_runs,
    choose_columns,
    exact_values,
    holds,
    integer_runs,
    table_runs,
)
from xcipher.table.schema import ArraySchema, Column, RawSchema, Schema, TableSchema
from xcipher.table.source import Integers, ReadStream

Cell = int | Decimal | str | None
_DELIMITERS = {".csv": ",", ".tsv": "\t", ".tab": "\t"}
# Every decimal of so few digits and decimals is the shortest spelling of its nearest float64.
_FLOAT64_DIGITS, _FLOAT64_DECIMALS = 15, 300


def write_dataset(
    schema: Schema,
    read_stream: ReadStream,
    out: BinaryIO,
    *,
    columns: Sequence[str] | None = None,
    suffix: str = "",
    escape_formulas: bool = False,
    bits: Sequence[int | None] | None = None,
) -> None:
    """A table as CSV, TSV, Parquet or Arrow; an array as .npy or text; raw bytes as they were.

    `bits` bounds each stream's width, as `Source.bits` does. Without it, Parquet and Arrow read numbers twice.
    """
    chosen, suffix = choose_columns(schema, columns), suffix.lower()
    delimiter = _DELIMITERS.get(suffix)
    if isinstance(schema, RawSchema):
        if escape_formulas:
            raise InputError("--escape-formulas applies to a table, and this dataset is raw bytes.")
        blocks = byte_runs(schema, read_stream(0))
    elif isinstance(schema, ArraySchema):
        if suffix in arrow_tables.SUFFIXES:
            raise InputError(f"an array is not written as {suffix}. Name the file .npy or .csv.")
        blocks = _array_text(schema, read_stream, delimiter) if delimiter else _array_npy(schema, read_stream)
    elif suffix in arrow_tables.SUFFIXES:
        arrow_tables.write_arrow(schema, chosen, read_stream, out, suffix, bits)
        return
    elif suffix in (".npy", ".xlsx", ".xls", ".ods"):
        raise InputError(f"a table is not written as {suffix}. Name the file .csv, .tsv or .parquet.")
    else:
        blocks = _table_text(schema, chosen, read_stream, delimiter or ",", Formulas(escape_formulas))
    for block in blocks:
        out.write(block)


def read_dataset(
    schema: Schema, read_stream: ReadStream, *, columns: Sequence[str] | None = None
) -> dict[str, list[Cell]] | NDArray[Any] | bytes:
    chosen = choose_columns(schema, columns)
    if isinstance(schema, RawSchema):
        return b"".join(byte_runs(schema, read_stream(0)))
    if isinstance(schema, ArraySchema):
        dtype = array_dtype(schema)
        runs = list(array_runs(schema, dtype, read_stream))
        dtype = next((run.dtype for run in runs if run.dtype == object), dtype)
        array = np.concatenate(runs, dtype=dtype) if runs else np.empty(schema.shape, dtype)
        return array.reshape(schema.shape)
    table: dict[str, list[Cell]] = {column.name: [] for column in chosen}
    for rows in table_runs(schema, chosen, read_stream):
        for column, (values, present) in zip(chosen, rows, strict=True):
            cells = values.to_pylist() if column.text else exact_values(values, column.scale)
            for row in () if present is None else np.flatnonzero(~present).tolist():
                cells[row] = None
            table[column.name] += cells
    return table


def _table_text(
    schema: TableSchema,
    columns: Sequence[Column],
    read_stream: ReadStream,
    delimiter: str,
    formulas: Formulas,
) -> Iterator[bytes]:
    def text(cells: arrow.Arrow, column: Column) -> arrow.Arrow:
        return print_text(formulas.screen(cells, column.name), delimiter, len(columns) == 1)

    def word(cell: str, column: Column) -> arrow.Arrow:
        return text(arrow.strings([cell.encode()]), column)

    if schema.header and columns:
        yield print_rows([word(c.name if c.heading is None else c.heading, c) for c in columns], delimiter)
    missing = {c.missing: word(c.missing, c)[0] for c in columns if c.presence is not None}
    for rows in table_runs(schema, columns, read_stream):
        printed = []
        for column, (values, present) in zip(columns, rows, strict=True):
            scale, least = column.scale, column.min_decimals
            cells = text(values, column) if column.text else print_numbers(values, scale, least)
            if present is not None:
                cells = pc.if_else(arrow.from_numpy(present), cells, missing[column.missing])
            printed.append(cells)
        yield print_rows(printed, delimiter)
    formulas.report()


def _array_text(schema: ArraySchema, read_stream: ReadStream, delimiter: str) -> Iterator[bytes]:
    dtype = array_dtype(schema)
    if len(schema.shape) > 2 or dtype.kind not in "biufO":
        raise InputError(
            "only an array of real numbers in one or two dimensions fits CSV. Name the file .npy."
        )
    if schema.text:
        runs = (spell(values) for values in array_runs(schema, dtype, read_stream))
    else:
        runs = (print_numbers(values, schema.scale) for values in integer_runs(schema, read_stream))
    before = 0
    for cells in runs:
        yield print_grid(cells, before, math.prod(schema.shape[1:]), delimiter)
        before += len(cells)


def _array_npy(schema: ArraySchema, read_stream: ReadStream) -> Iterator[bytes]:
    dtype = array_dtype(schema)
    if schema.dtype is None or dtype.hasobject:  # Python's own numbers would need a pickle.
        dtype = np.dtype(np.float64 if schema.scale else np.int64)
        runs: Iterator[NDArray[Any]] = (
            _in_64_bits(v, schema.scale) for v in integer_runs(schema, read_stream)
        )
    else:
        runs = array_runs(schema, dtype, read_stream)
    yield npy.header_bytes(schema.shape, dtype)
    for run in runs:
        yield run.tobytes()


def _in_64_bits(values: Integers, scale: int) -> NDArray[Any]:
    """As int64 or float64, or refused. A float whose shortest spelling is the decimal loses nothing."""
    if not scale:
        if holds(np.dtype(np.int64), values):
            return values.astype(np.int64)
        raise RefusedError("int64 cannot hold every value of this array. Name the file .csv.")
    floats = nearest_floats(values, scale, np.dtype(np.float64))
    safe = 10**_FLOAT64_DIGITS if scale <= _FLOAT64_DECIMALS else 1
    doubtful = (values >= safe) | (values <= -safe)
    if [Decimal(repr(value)) for value in floats[doubtful].tolist()] != exact_values(values[doubtful], scale):
        raise RefusedError("float64 cannot hold every digit of this array. Name the file .csv.")
    return floats
