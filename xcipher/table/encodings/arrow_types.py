"""Arrow's typed columns as text. The type decides what is a number: the string "12" stays text."""

import json
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from xcipher.table import arrow
from xcipher.table.encodings.decimals import spell

NUMBERS, STRINGS = "numbers", "strings"
BATCH_CELLS = 1 << 19


def kind_of(data_type: arrow.Arrow) -> str:
    """NUMBERS, STRINGS, or the name of another type."""
    types = pa.types
    if types.is_dictionary(data_type) or types.is_run_end_encoded(data_type):
        return kind_of(data_type.value_type)
    if any(
        test(data_type) for test in (types.is_integer, types.is_floating, types.is_decimal, types.is_null)
    ):
        return NUMBERS
    if data_type in (pa.string(), pa.large_string(), pa.string_view()):
        return STRINGS
    return f"type {str(data_type).partition('<')[0]}"


def spell_batches(batches: Iterable[arrow.Arrow]) -> Iterator[list[arrow.Arrow]]:
    """Record batches as runs of rows of bounded length, each a list of columns of strings."""
    for batch in batches:
        batch.validate(full=True)
        step = max(1, BATCH_CELLS // max(batch.num_columns, 1))
        for start in range(0, batch.num_rows if batch.num_columns else 0, step):
            yield [_spelled(column) for column in batch.slice(start, step).columns]


def _spelled(column: arrow.Arrow) -> arrow.Arrow:
    """A missing value, and a float's NaN, is null."""
    types, kind = pa.types, column.type
    if types.is_dictionary(kind):
        return _spelled(column.dictionary).take(column.indices)
    if types.is_run_end_encoded(kind):
        return _spelled(pc.run_end_decode(column))
    if isinstance(kind, pa.BaseExtensionType):
        return _spelled(column.storage)
    if types.is_floating(kind):
        floats = np.frombuffer(column.buffers()[1] or b"", f"f{kind.byte_width}", column.offset + len(column))
        floats = floats[column.offset :]
        present = pc.and_(column.is_valid(), arrow.from_numpy(~np.isnan(floats)))
        return pc.if_else(present, spell(floats), pa.nulls(len(column), pa.large_string()))
    if types.is_duration(kind):
        return arrow.concatenate(column.cast(pa.int64()).cast(pa.large_string()), f" {kind.unit}")
    if "binary" in str(kind) or types.is_nested(kind) or types.is_interval(kind):
        return pa.array([_as_text(value) for value in column.to_pylist()], pa.large_string())
    if types.is_timestamp(kind):  # These are slow to spell, and often repeat.
        encoded = column.dictionary_encode()
        return encoded.dictionary.cast(pa.large_string()).take(encoded.indices)
    return column.cast(pa.large_string())


def _as_text(value: Any) -> str | None:
    """Bytes in hexadecimal; lists and records as JSON."""
    if isinstance(value, list | dict | tuple):
        return json.dumps(value, ensure_ascii=False, default=_as_text)
    return None if value is None else value.hex() if isinstance(value, bytes) else str(value)
