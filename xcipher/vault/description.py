"""What a manifest's arrays mean, and the expressions that stand for them."""

import json
import math
from dataclasses import dataclass, field

from xcipher.errors import InputError, RefusedError
from xcipher.framing import from_json, to_json
from xcipher.layout import Layout
from xcipher.layout.orders import Arrangement
from xcipher.ops.expression import Expression, arrange
from xcipher.ops.limits import Limits
from xcipher.ops.nodes import Stored
from xcipher.repository.manifest import Manifest
from xcipher.table import ArraySchema, Schema, TableSchema
from xcipher.table.quoting import quoted


@dataclass(frozen=True)
class Description:
    """The schema's streams are the manifest's arrays. A numeric array may be flattened in another `order`, on a
    `grid` of rows and columns, and may have further arrays that hold it permuted as `operands` of a product.
    """

    schema: Schema
    order: str = "row-major"
    grid: tuple[int, int] | None = None
    operands: dict[str, int] = field(default_factory=dict)

    @classmethod
    def of(cls, manifest: Manifest) -> "Description":
        return from_json(cls, json.dumps(manifest.description), f'the manifest of "{manifest.name}"')

    def fields(self) -> dict[str, object]:
        fields: dict[str, object] = json.loads(to_json(self))
        return fields

    @property
    def shape(self) -> tuple[int, ...]:
        if isinstance(self.schema, TableSchema):
            return self.schema.rows, len(self.schema.columns)
        return self.schema.shape if isinstance(self.schema, ArraySchema) else (self.schema.size,)

    def arrangement(self, layout: Layout) -> Arrangement:
        return Arrangement(self.order, *(self.grid or (math.prod(self.shape), 1)), layout.block_size)


def stored(manifest: Manifest, number: int, layout: Layout) -> Stored:
    array = manifest.arrays[number]
    noise = array.worst_noise(layout.model.fresh)
    return Stored(manifest.name, manifest.content, number, array.bound, array.depth, noise)


def expression_of(manifest: Manifest, column: str | None, limits: Limits) -> Expression:
    """A column of a table, or with `column=None` an array or a table's only column."""
    description, layout = Description.of(manifest), limits.layout
    schema = description.schema
    if isinstance(schema, TableSchema):
        return _column_of(manifest, schema, column, limits)
    if not isinstance(schema, ArraySchema):
        raise InputError(
            f'"{manifest.name}" is stored as raw bytes. To compute on it, put it as CSV or .npy.'
        )
    if column is not None:
        raise InputError(f'"{manifest.name}" is an array, which has no named columns. Leave the column out.')
    if schema.text:
        raise InputError(f'"{manifest.name}" is stored as bytes because {schema.reason}.')
    node = stored(manifest, 0, layout)
    copies = {side: stored(manifest, number, layout) for side, number in description.operands.items()}
    arrangement = description.arrangement(layout)
    return Expression(limits, schema.shape, schema.scale, arrangement, node, node, operand=copies.get)


def _column_of(manifest: Manifest, schema: TableSchema, name: str | None, limits: Limits) -> Expression:
    if name is None and len(schema.columns) != 1:
        raise InputError(
            f'"{manifest.name}" is a table: name one of its columns, or put it with --matrix to use it whole.'
        )
    column = schema.columns[0] if name is None else schema.column(name)
    if column.text:
        raise InputError(f"column {quoted(column.name)} is text because {column.reason}.")
    if column.present_at != 1:
        raise RefusedError(
            f"column {quoted(column.name)} was derived from columns that miss different rows, and skipping those "
            f'would exceed the vault\'s --depth.\nHave the owner run `xcipher refresh` on "{manifest.name}" first.'
        )
    node, shape = stored(manifest, column.stream, limits.layout), (schema.rows,)
    presence = () if column.presence is None else (stored(manifest, column.presence, limits.layout),)
    arrangement = arrange("row-major", shape, limits.layout.block_size)
    return Expression(limits, shape, column.scale, arrangement, node, node, frozenset(presence))
