"""The names and types that a stored table's columns have in SQL."""

from collections import Counter
from dataclasses import dataclass

import pyarrow as pa
import pyarrow.compute as pc

from xcipher.errors import RefusedError
from xcipher.query.sql.sandbox import literal
from xcipher.table.arrow import Arrow
from xcipher.table.quoting import quoted
from xcipher.table.schema import Column, TableSchema
from xcipher.table.temporal import NO_DATE

MAX_DIGITS = 38
"""Of DuckDB's widest DECIMAL."""
_WHOLE_DIGITS = 19
"""Before the point, unless the values need more. Where two DECIMALs meet in a CASE or a UNION, DuckDB gives up decimals
to keep all the digits that their types allow before the point, so a type must not claim more than it needs."""


def folded(name: str) -> str:
    """A name as DuckDB compares it: only ASCII letters lose their case."""
    return name.encode().lower().decode()


@dataclass(frozen=True)
class SqlColumn:
    """A stored column, and what SQL calls it."""

    name: str
    stored: Column

    @property
    def type(self) -> str:
        """Before any value is known."""
        if self.stored.text:
            return self.stored.temporal.upper() or "VARCHAR"
        return _decimal(_WHOLE_DIGITS, min(self.stored.scale, MAX_DIGITS)) if self.stored.scale else "BIGINT"

    def check_fits(self) -> None:
        if self.stored.scale > MAX_DIGITS:
            raise self._too_wide()

    def typed(self, reference: str, values: Arrow) -> str:
        """SQL that gives `values`, which are as `read_arrow` gives them and are called `reference`, their type."""
        if self.stored.temporal:
            missing = f"lower({reference}) IN ({', '.join(map(literal, NO_DATE))})"
            return f"CAST(CASE WHEN {missing} THEN NULL ELSE {reference} END AS {self.type})"
        if self.stored.text or values.type == pa.int64():
            return f"CAST({reference} AS {self.type})"
        self.check_fits()
        if not pa.types.is_decimal128(values.type):
            raise self._too_wide()
        if not self.stored.scale:
            return f"CAST({reference} AS HUGEINT)"
        extremes = [abs(int(extreme)) for extreme in pc.min_max(values).as_py().values() if extreme]
        whole_digits = max(_WHOLE_DIGITS, len(str(max(extremes, default=0))))
        return f"CAST({reference} AS {_decimal(whole_digits, self.stored.scale)})"

    def _too_wide(self) -> RefusedError:
        return RefusedError(
            f"column {quoted(self.stored.name)} has more than the {MAX_DIGITS} digits that SQL's numbers hold. "
            "Read it with xcipher get, or store it with fewer decimals by passing --scale."
        )


def _decimal(whole_digits: int, scale: int) -> str:
    return f"DECIMAL({min(whole_digits + scale, MAX_DIGITS)},{scale})"


def sql_columns(schema: TableSchema) -> dict[str, SqlColumn]:
    """By folded name, in order. Names that differ only in case each get their position: `a_1` and `A_2`."""
    names = [column.name.replace("\0", "\ufffd") for column in schema.columns]
    taken = Counter(map(folded, names))
    columns = {}
    for position, (name, column) in enumerate(zip(names, schema.columns, strict=True), 1):
        if taken[folded(name)] > 1:
            while folded(name) in taken or folded(name) in columns:
                name += f"_{position}"
        columns[folded(name)] = SqlColumn(name, column)
    return columns
