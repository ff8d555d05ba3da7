"""The binder: from the names in a formula to the arrays of one version of each dataset."""

from collections.abc import Mapping
from dataclasses import replace

from xcipher.errors import InputError, IntegrityError, RefusedError
from xcipher.layout import Layout
from xcipher.layout.orders import arrange
from xcipher.query.formula import Apply, Constant, Formula, Read
from xcipher.query.limits import Limits
from xcipher.query.nodes import Ones, Stored
from xcipher.query.values import Limbs, Value, apply, weighted_sum
from xcipher.repository.records.description import Description
from xcipher.repository.records.segment import Array
from xcipher.repository.version import Version
from xcipher.table.quoting import quoted
from xcipher.table.schema import ArraySchema, Column, TableSchema

Versions = Mapping[str, Version]
"""The datasets that a computation reads, by name."""


def _why_unverifiable(name: str, array: Array, layout: Layout) -> str:
    if not layout.exact_repair:
        return "the column layout has no tags"
    if array.origin != "put":
        return f'it reads a result that an evaluator\'s key stored in "{name}"'
    if not all(stripe.seed for stripe in array.stripes):
        return f'"{name}" is in format 1, which has no tags; `xcipher refresh` adds them'
    return ""


def stored_limbs(
    version: Version, description: Description, stream: int, length: int, layout: Layout
) -> Limbs:
    """The arrays of a stream of `length` numbers."""
    limbs = []
    for shift, number in description.streams[stream] if stream < len(description.streams) else ():
        array = version.array(number)
        lengths = [stripe.length for stripe in array.stripes if stripe.encoding != "sealed"]
        if lengths != layout.stripe_lengths(length) or not 0 < array.bits < 64 or not 0 <= shift < 4096:
            raise IntegrityError(f'the manifest of "{version.name}" does not match its arrays.')
        noise, why = array.worst_noise(layout.model.fresh), _why_unverifiable(version.name, array, layout)
        limbs.append((shift, Stored(version.name, number, array.bound, array.depth, noise, why)))
    if not limbs:
        raise IntegrityError(f'the manifest of "{version.name}" lists no arrays for a stream.')
    return tuple(limbs)


def stored_whole(
    version: Version, description: Description, stream: int, length: int, layout: Layout
) -> Stored:
    """A stream that is never split into limbs."""
    (shift, node), *others = stored_limbs(version, description, stream, length, layout)
    if shift or others or not isinstance(node, Stored):
        raise IntegrityError(f'the manifest of "{version.name}" splits a stream that must be whole.')
    return node


def bind_read(version: Version, column: str | None, layout: Layout, part: Description | None = None) -> Value:
    """A column of a table, or with `column=None` an array or a table's only column. A table is bound by its `part`s."""
    description, name = part or version.description, version.name
    if part is None and is_rearranged(description):
        raise RefusedError(
            f'"{name}" has pending changes, which only statistics of its own columns can include. '
            "Have the owner run `xcipher compact` first."
            if description.parts
            else f'"{name}" is stored by groups, so its columns combine only with each other, in statistics and in '
            "`derive`. `xcipher refresh NAME --by ''` puts its rows back in order."
        )
    schema = description.schema
    if isinstance(schema, TableSchema):
        return _bind_column(version, description, schema, column, layout)
    if not isinstance(schema, ArraySchema):
        raise InputError(f'"{name}" is stored as raw bytes. To compute on it, put it as CSV or .npy.')
    if column is not None:
        raise InputError(f'"{name}" is an array, which has no named columns. Leave the column out.')
    if schema.text:
        raise InputError(f'"{name}" is stored as bytes because {schema.reason}.')
    arrangement = description.arrangement(layout)
    limbs = stored_limbs(version, description, 0, arrangement.length, layout)
    copies = {
        side: stored_whole(
            version, description, stream, arrange(side, schema.shape, layout.block_size).length, layout
        )
        for side, stream in description.operands.items()
    }
    return Value(schema.shape, schema.scale, arrangement, limbs, limbs, operands=copies)


def is_rearranged(description: Description) -> bool:
    """Whether a table's positions are not simply its rows."""
    return bool(description.parts or description.grouping)


def number_column(name: str, schema: TableSchema, column: str | None) -> Column:
    if column is None and len(schema.columns) != 1:
        raise InputError(
            f'"{name}" is a table: name one of its columns, or put it with --matrix to use it whole.'
        )
    found = schema.columns[0] if column is None else schema.column(column)
    if found.text:
        raise InputError(f"column {quoted(found.name)} is text because {found.reason}.")
    return found


def _bind_column(
    version: Version, part: Description, schema: TableSchema, name: str | None, layout: Layout
) -> Value:
    column = number_column(version.name, schema, name)
    if column.present_at != 1:
        raise RefusedError(
            f"column {quoted(column.name)} was derived from columns that miss different rows, and skipping those "
            f'would exceed the vault\'s --depth.\nHave the owner run `xcipher refresh` on "{version.name}" first.'
        )
    length = part.grouping.length if part.grouping else schema.rows
    arrangement, limbs = (
        arrange("row-major", (length,), layout.block_size),
        stored_limbs(version, part, column.stream, length, layout),
    )
    if offset := part.offsets.get(column.stream):
        limbs = weighted_sum([(1, limbs), (offset, ((0, Ones(arrangement)),))], layout.parameters)
    presence = (
        [] if column.presence is None else [stored_whole(version, part, column.presence, length, layout)]
    )
    return Value((length,), column.scale, arrangement, limbs, limbs, frozenset(presence))


def outline(version: Version, column: str | None, layout: Layout) -> Value:
    """A column or an array as its user sees it: good for checking an operator at once, not for running it."""
    description = version.description
    if not is_rearranged(description):
        return bind_read(version, column, layout)
    shape, scale = (description.table.rows,), number_column(version.name, description.table, column).scale
    value = bind_read(version, column, layout, description.stored_parts[0])
    return replace(
        value, shape=shape, scale=scale, arrangement=arrange("row-major", shape, layout.block_size)
    )


def bind(
    formula: Formula, versions: Versions, limits: Limits, part: Description | None = None
) -> Value | Constant:
    """With a `part`, the formula reads one table, and is bound to that part of it."""
    outcomes: list[Value | Constant] = []
    for step in formula.steps:
        if isinstance(step, Read):
            if step.content not in ("", (version := versions[step.dataset]).manifest.meaning.content):
                raise RefusedError(
                    f'"{step.dataset}" was changed or replaced since this array was taken from it. Look it up again.'
                )
            outcomes.append(bind_read(version, step.column, limits.layout, part))
        elif isinstance(step, Apply):
            outcomes.append(apply(step.operator, outcomes[step.left], outcomes[step.right], limits))
        else:
            outcomes.append(step)
    return outcomes[-1]


def bind_encrypted(
    formula: Formula, versions: Versions, limits: Limits, part: Description | None = None
) -> Value:
    if not isinstance(value := bind(formula, versions, limits, part), Value):
        raise InputError("the formula names no encrypted array.")
    return value
