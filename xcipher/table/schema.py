"""What a dataset's streams mean. The evaluator sees this, so it holds no cells, titles or ranges."""

from typing import Annotated, Literal

from pydantic import BaseModel, ConfigDict, Field, NonNegativeInt

from xcipher.table.quoting import find_column

Decimals = Annotated[int, Field(ge=0, le=10_000)]
PackingWidth = Annotated[int, Field(ge=1, le=7)] | None
"""None if text and bytes are frames. Version 0.1 packed them into integers, so many bytes to each."""
Temporal = Literal["", "date", "time", "timestamp", "timestamptz"]


class _Frozen(BaseModel):
    """An immutable record that refuses unknown fields."""

    model_config = ConfigDict(frozen=True, extra="forbid")


class Column(_Frozen):
    """A table's column: the streams that hold it, and how it is printed."""

    name: str
    stream: NonNegativeInt
    text: bool = False
    scale: Decimals = 0
    """A number is its stream's integer divided by 10**scale."""
    presence: NonNegativeInt | None = None
    """The stream that says which rows have a number. The other rows hold 0."""
    present_at: int = 1
    """A row has a number if and only if its presence value equals this."""
    reason: str = ""
    """Completes "the column is text because ..."."""
    missing: str = ""
    """How a missing number is printed."""
    min_decimals: Decimals = 0
    """Numbers are printed with trailing zeros up to this many decimals."""
    heading: str | None = None
    """The header's cell, where it was empty or repeated and so could not be the name."""
    temporal: Temporal = ""
    """The kind of ISO date or time that every cell of a text column is, unless it is missing."""


class TableSchema(_Frozen):
    """Named columns of equal length."""

    kind: Literal["table"] = "table"
    rows: NonNegativeInt
    columns: tuple[Column, ...]
    header: bool = True
    """Whether the column names are printed."""
    packing: PackingWidth = None

    def column(self, name: str) -> Column:
        return self.columns[find_column(name, [column.name for column in self.columns])]


class ArraySchema(_Frozen):
    """Stream 0 holds the values in row-major order: as fixed point, or as their bytes if `text`."""

    kind: Literal["array"] = "array"
    shape: tuple[NonNegativeInt, ...]
    dtype: str | None = None
    """As in a .npy header. None means exact numbers: int64 at scale 0, otherwise Decimals."""
    scale: Decimals = 0
    text: bool = False
    reason: str = ""
    """Completes "the array is stored as bytes because ..."."""
    packing: PackingWidth = None


class RawSchema(_Frozen):
    """Stream 0 holds the bytes."""

    kind: Literal["raw"] = "raw"
    size: NonNegativeInt
    packing: PackingWidth = None


Schema = Annotated[TableSchema | ArraySchema | RawSchema, Field(discriminator="kind")]


def byte_streams(schema: Schema) -> set[int]:
    """The streams that hold text or bytes. All others hold numbers."""
    if isinstance(schema, TableSchema):
        return {column.stream for column in schema.columns if column.text}
    return {0} if isinstance(schema, RawSchema) or schema.text else set()
