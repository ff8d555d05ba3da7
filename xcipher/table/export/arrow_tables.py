"""A table as Arrow or Parquet. Numbers are int64 or decimals, never floats, so that they stay exact."""

import logging
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from typing import BinaryIO

import numpy as np
import pyarrow as pa

from xcipher.errors import InputError
from xcipher.table import arrow
from xcipher.table.export.csv_text import print_numbers
from xcipher.table.export.runs import Run, choose_columns, table_runs
from xcipher.table.quoting import quoted
from xcipher.table.schema import Column, Schema, TableSchema
from xcipher.table.source import Integers, ReadStream

SUFFIXES = (".parquet", ".arrow", ".feather")
_ROW_GROUP_BYTES = 32 << 20
log = logging.getLogger("xcipher")


def read_arrow(
    schema: Schema, read_stream: ReadStream, *, columns: Sequence[str] | None = None
) -> arrow.Arrow:
    """A table as a pyarrow Table."""
    if not isinstance(schema, TableSchema):
        raise InputError("only a table can be read as Arrow, and this dataset is not one.")
    chosen = choose_columns(schema, columns)
    runs = list(table_runs(schema, chosen, read_stream))
    fields = _fields(chosen, _largest(chosen, runs))
    return pa.Table.from_batches(_batches(chosen, fields, runs), fields)


def write_arrow(
    schema: TableSchema,
    columns: Sequence[Column],
    read_stream: ReadStream,
    out: BinaryIO,
    suffix: str,
    bits: Sequence[int | None] | None,
) -> None:
    """Types precede values in the file, so numbers whose `bits` leave the type open are read twice."""
    import pyarrow.parquet as pq

    known = {c.stream: bits[c.stream] for c in columns} if bits else {}
    largest = {stream: 2**width - 1 for stream, width in known.items() if width and 2**width < 10**38}
    unknown = [
        c.model_copy(update={"presence": None}) for c in columns if not c.text and c.stream not in largest
    ]
    fields = _fields(columns, largest | _largest(unknown, table_runs(schema, unknown, read_stream)))
    start = partial(pq.ParquetWriter, compression="zstd") if suffix == ".parquet" else pa.ipc.new_file
    with start(out, fields) as writer:
        group, size = [], 0
        for batch in _batches(columns, fields, table_runs(schema, columns, read_stream)):
            group.append(batch)
            if (size := size + batch.nbytes) >= _ROW_GROUP_BYTES:
                writer.write_table(pa.Table.from_batches(group))
                group, size = [], 0
        if group:
            writer.write_table(pa.Table.from_batches(group))


def _largest(columns: Sequence[Column], runs: Iterable[list[Run]]) -> dict[int, int]:
    """The largest magnitude in each stream of numbers."""
    largest = {column.stream: 0 for column in columns if not column.text}
    for run in runs:
        for column, (values, _) in zip(columns, run, strict=True):
            if not column.text:
                largest[column.stream] = max(largest[column.stream], -int(values.min()), int(values.max()))
    return largest


def _fields(columns: Sequence[Column], largest: dict[int, int]) -> arrow.Arrow:
    return pa.schema(
        [(c.name, pa.large_string() if c.text else _number_type(c, largest[c.stream])) for c in columns]
    )


def _number_type(column: Column, largest: int) -> arrow.Arrow:
    if not column.scale and largest < 2**63:
        return pa.int64()
    for decimal, digits in ((pa.decimal128, 38), (pa.decimal256, 76)):
        if column.scale <= digits and largest < 10**digits:
            return decimal(digits, column.scale)
    log.warning(
        "Column %s has more digits than Arrow's decimals, so it is given as text.", quoted(column.name)
    )
    return pa.large_string()


def _batches(
    columns: Sequence[Column], fields: arrow.Arrow, runs: Iterable[list[Run]]
) -> Iterator[arrow.Arrow]:
    for run in runs:
        arrays = []
        for column, kind, (values, present) in zip(columns, fields.types, run, strict=True):
            array = values if column.text else _numbers(values, column.scale, kind)
            if present is not None:
                validity = arrow.from_numpy(present).buffers()[1]
                array = pa.Array.from_buffers(kind, len(array), [validity, *array.buffers()[1:]])
            arrays.append(array)
        yield pa.record_batch(arrays, schema=fields)


def _numbers(values: Integers, scale: int, kind: arrow.Arrow) -> arrow.Arrow:
    if kind == pa.int64():
        return arrow.from_numpy(values.astype(np.int64))
    if kind == pa.large_string():
        return print_numbers(values, scale)
    # An Arrow decimal is its unscaled integer, so whole numbers need only be given the type with a scale.
    whole = (pa.decimal128 if kind.precision == 38 else pa.decimal256)(kind.precision, 0)
    integers = print_numbers(values, 0) if values.dtype == object else arrow.from_numpy(values)
    return pa.Array.from_buffers(kind, len(values), integers.cast(whole).buffers())
