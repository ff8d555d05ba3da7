"""What a dataset's arrays mean, and where computed ones came from. An auditor cannot read this."""

import math
import unicodedata
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from xcipher.layout import Layout
from xcipher.layout.orders import Arrangement
from xcipher.table.schema import ArraySchema, Schema, TableSchema


class Limb(NamedTuple):
    """An array whose values count `2**shift` times towards a stream."""

    shift: int
    array: int


@dataclass(frozen=True)
class Input:
    """A dataset as a computation read it. `content` changes when its values do, and `version` with every write."""

    name: str
    content: str
    version: str


@dataclass(frozen=True)
class Provenance:
    """A computation in words, and its inputs."""

    computation: str
    inputs: tuple[Input, ...]

    def __str__(self) -> str:
        inputs = ", ".join(f'"{each.name}" at version {each.version}' for each in self.inputs)
        return f"{self.computation}, from {inputs}"


@dataclass(frozen=True)
class Description:
    """A dataset's schema, and for each of the schema's `streams` the arrays that hold it.

    A numeric array may be flattened in another `order`, on a `grid` of rows and columns, and may have further
    streams that hold it permuted as `operands` of a product. `provenance` is that of a result, and `derived` that
    of each derived column.
    """

    schema: Schema
    order: str = "row-major"
    grid: tuple[int, int] | None = None
    operands: dict[str, int] = field(default_factory=dict)
    streams: tuple[tuple[Limb, ...], ...] = ()
    provenance: Provenance | None = None
    derived: dict[str, Provenance] = field(default_factory=dict)

    @property
    def shape(self) -> tuple[int, ...]:
        if isinstance(self.schema, TableSchema):
            return self.schema.rows, len(self.schema.columns)
        return self.schema.shape if isinstance(self.schema, ArraySchema) else (self.schema.size,)

    def arrangement(self, layout: Layout) -> Arrangement:
        return Arrangement(self.order, *(self.grid or (math.prod(self.shape), 1)), layout.block_size)

    def extends(self, base: "Description", arrays: int) -> bool:
        """Whether this is `base`, which has so many `arrays`, with at most further columns in further arrays."""
        mine, theirs = self.schema, base.schema
        if not (isinstance(mine, TableSchema) and isinstance(theirs, TableSchema)):
            return self == base
        kept, added = mine.columns[: len(theirs.columns)], mine.columns[len(theirs.columns) :]
        without_them = replace(
            self,
            schema=mine.model_copy(update={"columns": kept}),
            streams=self.streams[: len(base.streams)],
            derived={
                name: each for name, each in self.derived.items() if name not in {c.name for c in added}
            },
        )
        names = [unicodedata.normalize("NFC", column.name) for column in mine.columns]
        return (
            without_them == base
            and not any(name in names[:i] for i, name in enumerate(names) if i >= len(kept))
            and all(c.stream >= len(base.streams) and c.heading is None and not c.text for c in added)
            and all(limb.array >= arrays for limbs in self.streams[len(base.streams) :] for limb in limbs)
        )
