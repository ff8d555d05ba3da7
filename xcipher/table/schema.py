"""What a dataset's streams mean. The evaluator sees this, so it holds no cells, titles or ranges."""

from typing import Annotated, Literal

from pydantic import BaseModel, ConfigDict, Field, NonNegativeInt

from xcipher.table.quoting import find_column

Decimals = Annotated[int, Field(ge=0, le=10_000)]
PackingWidth = Annotated[int, Field(ge=1, le=7)]
"""Bytes to an integer, in the streams that hold text or bytes."""


class _Frozen(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid")


class Column(_Frozen):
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


class TableSchema(_Frozen):
    kind: Literal["table"] = "table"
    rows: NonNegativeInt
    columns: tuple[Column, ...]
    header: bool = True
    """Whether the column names are printed."""
    packing: PackingWidth = 4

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
    packing: PackingWidth = 4


class RawSchema(_Frozen):
    """Stream 0 holds the bytes."""

    kind: Literal["raw"] = "raw"
    size: NonNegativeInt
    packing: PackingWidth = 4


Schema = Annotated[TableSchema | ArraySchema | RawSchema, Field(discriminator="kind")]
