"""`--by` for the storage side: which expressions are allowed, and which group each row is in.

This module imports DuckDB and sqlglot, so import it only for a table that has `--by`.
"""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from xcipher.errors import InputError, RefusedError
from xcipher.query.sql.columns import sql_columns
from xcipher.query.sql.dialect import spell
from xcipher.query.sql.keys import Key, canonical
from xcipher.query.sql.sandbox import DuckError, Sandbox, identifier
from xcipher.table import arrow
from xcipher.table.arrow import Arrow
from xcipher.table.quoting import flag
from xcipher.table.schema import TableSchema

Codes = NDArray[np.int32]


def check_by(expressions: Sequence[str], schema: TableSchema) -> tuple[str, ...]:
    """The canonical spellings, without repeats, of columns' names and of deterministic, row-wise expressions."""
    columns = sql_columns(schema)
    with Sandbox(planning=True) as box:
        return tuple(dict.fromkeys(canonical(box, text, columns) for text in expressions))


def by_columns(by: Sequence[str], schema: TableSchema) -> list[str]:
    """The columns that canonical expressions read."""
    return list(dict.fromkeys(column.stored.name for key in _keys(by, schema) for column in key.reads))


def keys_survive(by: Sequence[str], old: TableSchema, new: TableSchema) -> bool:
    """Whether keys computed under `old` still hold under `new`. If not, the rows must be grouped again.

    A bare column's always do. An expression's may depend on types: `7 // 2` is 3, and `7.0 // 2` is 3.5.
    """
    before, after = (
        [column.type for key in _keys(by, schema) if not key.bare for column in key.reads]
        for schema in (old, new)
    )
    return before == after


def group_rows(by: Sequence[str], schema: TableSchema, columns: Arrow) -> tuple[Codes, Arrow]:
    """Each row's group, and the groups' keys in order of first appearance, as columns by0, by1 and so on.

    A bare column's keys are its values as `read_arrow` gives them, so a date's are text.
    """
    parts = []
    for key in _keys(by, schema):
        codes, inputs = _distinct_rows([_distinct(columns[column.stored.name]) for column in key.reads])
        if key.bare:
            parts.append((codes, inputs[0]))
        else:
            merged, values = _distinct(_evaluate(key, inputs))
            parts.append((merged[codes], values))
    groups, keys = _distinct_rows(parts)
    return groups, pa.Table.from_arrays(keys, [f"by{index}" for index in range(len(keys))])


def concatenate_keys(tables: Sequence[Arrow]) -> Arrow:
    """Keys from several versions of a table, one after another, in types that hold them all exactly."""
    tables = [table for table in tables if table.num_rows] or tables[-1:]
    joined = [_joined([table[name] for table in tables]) for name in tables[0].column_names]
    return pa.Table.from_arrays(joined, tables[0].column_names)


def _keys(by: Sequence[str], schema: TableSchema) -> list[Key]:
    columns = sql_columns(schema)
    return [Key.of(spelling, columns) for spelling in by]


def _distinct(values: Arrow) -> tuple[Codes, Arrow]:
    """The distinct values, NULL among them, and each row's index in them."""
    encoded = values.dictionary_encode("encode")
    chunks = encoded.chunks if isinstance(encoded, pa.ChunkedArray) else [encoded]
    if not len(values):
        return np.empty(0, np.int32), pa.nulls(0, values.type)
    return np.concatenate([arrow.to_numpy(chunk.indices, np.int32) for chunk in chunks]), chunks[
        -1
    ].dictionary


def _distinct_rows(parts: Sequence[tuple[Codes, Arrow]]) -> tuple[Codes, list[Arrow]]:
    """As `_distinct`, for the rows of several columns that it has encoded."""
    codes, columns = parts[0][0], [parts[0][1]]
    for more, values in parts[1:]:
        pairs = np.multiply(codes, len(values), dtype=np.int64)
        pairs += more
        codes, distinct = _distinct(arrow.from_numpy(pairs))
        left, right = np.divmod(arrow.to_numpy(distinct, np.int64), max(len(values), 1))
        columns = [column.take(arrow.from_numpy(left)) for column in columns]
        columns.append(values.take(arrow.from_numpy(right)))
    return codes, columns


def _evaluate(key: Key, inputs: list[Arrow]) -> Arrow:
    typed = [
        f"{column.typed(f'c{index}', values)} AS {identifier(column.name)}"
        for index, (column, values) in enumerate(zip(key.reads, inputs, strict=True))
    ]
    try:
        with Sandbox() as box:
            box.load("inputs", pa.Table.from_arrays(inputs, typed), ", ".join(typed))
            return box.select(f"SELECT {spell(key.tree)} FROM inputs").column(0)
    except DuckError as error:
        raise InputError(f"{flag('--by', spell(key.tree))} fails on a row of the table: {error}") from None


def _joined(pieces: list[Arrow]) -> Arrow:
    # A piece that has only NULLs says nothing about the type.
    kinds = {piece.type for piece in pieces if piece.null_count < len(piece)} or {pieces[-1].type}
    kind = next(iter(kinds))
    try:
        if len(kinds) > 1:
            if not all(pa.types.is_integer(kind) or pa.types.is_decimal(kind) for kind in kinds):
                raise pa.ArrowInvalid(f"they are {' and '.join(sorted(map(str, kinds)))}")
            kind = pa.decimal128(38, max(getattr(kind, "scale", 0) for kind in kinds))
        return pa.concat_arrays([_cast(piece.combine_chunks(), kind) for piece in pieces])
    except pa.ArrowInvalid as error:
        raise RefusedError(f"no one type holds the old and the new --by values: {error}.") from None


def _cast(values: Arrow, kind: Arrow) -> Arrow:
    if values.null_count == len(values):
        return pa.nulls(len(values), kind)
    if pa.types.is_integer(values.type) and pa.types.is_decimal(kind):
        values = values.cast(pa.decimal128(38, 0))
    return values.cast(kind)
