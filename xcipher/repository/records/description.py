"""What a dataset's arrays mean, and where computed ones came from. An auditor cannot read this."""

import math
import unicodedata
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from xcipher.errors import InputError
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
class Grouping:
    """Rows that lie in lanes, over `length` positions. The sealed `array` has the groups, and each row's group.

    In every group, each of the presence streams in `uniform` is the same for all rows.
    """

    array: int
    length: int
    uniform: tuple[int, ...] = ()


@dataclass(frozen=True)
class Buffer:
    """A sealed array of pending changes, of whose `entries` so many are `retractions` of stored rows."""

    array: int
    entries: int
    retractions: int


@dataclass(frozen=True)
class Description:
    """A dataset's schema, and for each of the schema's `streams` the arrays that hold it.

    A numeric array may be flattened in another `order`, on a `grid` of rows and columns, and may have further
    streams that hold it permuted as `operands` of a product. `provenance` is that of a result, and `derived` that
    of each derived column, whose text is in `expressions`.

    A table may be stored in a `grouping` `by` some expressions. Its padding must stay zero, so a derived stream's
    constant term is kept in `offsets`.

    A table that has been changed has no streams of its own. Its rows are those of its `parts`, which are described
    alike, after the changes in its `buffers`, the oldest first. Its schema is then that of the rows as they are now.
    """

    schema: Schema
    order: str = "row-major"
    grid: tuple[int, int] | None = None
    operands: dict[str, int] = field(default_factory=dict)
    streams: tuple[tuple[Limb, ...], ...] = ()
    provenance: Provenance | None = None
    derived: dict[str, Provenance] = field(default_factory=dict)
    expressions: dict[str, str] = field(default_factory=dict)
    by: tuple[str, ...] = ()
    grouping: Grouping | None = None
    offsets: dict[int, int] = field(default_factory=dict)
    parts: tuple["Description", ...] = ()
    buffers: tuple[Buffer, ...] = ()

    @property
    def table(self) -> TableSchema:
        if not isinstance(self.schema, TableSchema):
            raise InputError("this needs a table, and the dataset is an array or raw bytes.")
        return self.schema

    @property
    def stored_parts(self) -> tuple["Description", ...]:
        return self.parts or (self,)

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
        if base.parts or not (isinstance(mine, TableSchema) and isinstance(theirs, TableSchema)):
            return self == base
        kept, added = mine.columns[: len(theirs.columns)], mine.columns[len(theirs.columns) :]
        new = {column.name for column in added}
        without_them = replace(
            self,
            schema=mine.model_copy(update={"columns": kept}),
            streams=self.streams[: len(base.streams)],
            derived={name: each for name, each in self.derived.items() if name not in new},
            expressions={name: each for name, each in self.expressions.items() if name not in new},
            offsets={stream: each for stream, each in self.offsets.items() if stream < len(base.streams)},
        )
        names = [unicodedata.normalize("NFC", column.name) for column in mine.columns]
        return (
            without_them == base
            and not any(name in names[:i] for i, name in enumerate(names) if i >= len(kept))
            and all(c.stream >= len(base.streams) and c.heading is None and not c.text for c in added)
            and all(limb.array >= arrays for limbs in self.streams[len(base.streams) :] for limb in limbs)
        )
