"""Running expressions on a vault: into a result for the owner, a new dataset, or a new column."""

import secrets
from collections.abc import Sequence
from dataclasses import replace

from xcipher.errors import InputError, RefusedError
from xcipher.layout.orders import OPERANDS
from xcipher.ops.expression import Expression, product_of
from xcipher.ops.formula import parse_formula
from xcipher.ops.limits import Limits
from xcipher.ops.nodes import Node, Stored, combine
from xcipher.ops.result import MAX_RESULT_BYTES, ArrayForm, seal_result
from xcipher.ops.statistics import Statistic
from xcipher.ops.storing import store_array
from xcipher.ops.totals import all_blocks, totals
from xcipher.repository.commit import Attempt, was_cut_short
from xcipher.repository.manifest import Array, Manifest
from xcipher.repository.shards import digest
from xcipher.table import ArraySchema, Column, TableSchema
from xcipher.table.limits import MAX_COLUMNS, MAX_NAME_CHARACTERS
from xcipher.table.quoting import quoted
from xcipher.vault.description import Description, expression_of
from xcipher.vault.session import Session, log
from xcipher.vault.writing import refuse_to_replace

_RESULT_TOLERANCE = 2  # A result can be computed again, so it does not wait for lost servers to return.


def compute_statistic(session: Session, x: Expression, statistic: Statistic, nodes: Sequence[Node]) -> bytes:
    checked = [x.limits.check(node) for node in nodes]
    return seal_result(
        session.seal, statistic, totals(session.job("adding up"), checked, x.arrangement.length)
    )


def _count_present(x: Expression) -> Node:
    return combine((1, each) for each in sorted(x.presence))


def compute_array(session: Session, x: Expression) -> bytes:
    nodes, length = [x.node, _count_present(x)] if x.presence else [x.node], x.arrangement.length
    if (
        len(nodes) * session.layout.count_blocks(length) * session.layout.parameters.residues * 8
        > MAX_RESULT_BYTES
    ):
        raise RefusedError("this array is too large for one result. Store it, and have the owner `get` it.")
    job = session.job("computing")
    form = ArrayForm(x.shape, x.scale, x.arrangement, present_at=len(x.presence))
    return seal_result(session.seal, form, [all_blocks(job, node, length) for node in nodes])


def _as_column(x: Expression) -> tuple[Node, Node | None, int]:
    """Values, presence and `present_at`. Where zeroing the missing rows is too deep, presence counts instead."""
    if not x.presence:
        return x.limits.check_storable(x.node), None, 1
    try:
        return x.limits.check_storable(x.zeroed), x.limits.check_storable(product_of(sorted(x.presence))), 1
    except RefusedError:
        log.warning(
            "the inputs miss different rows: `get` reads the result now; computing on it needs a `refresh`"
        )
        # Doubled, so that `present_at` is never 1, which would promise zeros in the missing rows.
        counts = combine([(2, _count_present(x))])
        return x.limits.check_storable(x.node), x.limits.check_storable(counts), 2 * len(x.presence)


def _store(
    session: Session, attempt: Attempt, nodes: Sequence[tuple[Node, int]], first: int
) -> tuple[Array, ...]:
    job, layout = session.job("computing"), session.layout
    arrays = tuple(
        store_array(job, node, length, attempt, first + i) for i, (node, length) in enumerate(nodes)
    )
    if any(layout.repairs_left(array.worst_noise(layout.model.fresh)) in (0, 1) for array in arrays):
        log.warning(
            "the result has noise to spare for fewer than two keyless repairs; `refresh` restores them"
        )
    return arrays


def store_nodes(
    session: Session, name: str, description: Description, nodes: Sequence[tuple[Node, int]], overwrite: bool
) -> None:
    """Store (node, length) pairs as the arrays of a new dataset."""
    session.settle_servers()
    entry, intent = session.catalog.find(name, patient=True), digest(repr(nodes).encode())[:32]
    if not overwrite:
        refuse_to_replace(entry, intent)
    elif entry.live and not entry.live.computed:
        raise RefusedError(
            f'"{name}" is the owner\'s data, which a result never replaces. Choose another name.'
        )
    with session.attempt(entry, intent, tolerance=_RESULT_TOLERANCE) as attempt:
        arrays, content = _store(session, attempt, nodes, 0), secrets.token_hex(8)
        attempt.publish(
            Manifest(entry.dataset, attempt.name, "", content, description.fields(), arrays, True)
        )


def save(session: Session, x: Expression, name: str, overwrite: bool) -> None:
    """An array with missing values becomes a table with the one column "value"."""
    values, presence, present_at = _as_column(x)
    nodes, main = [(values, x.arrangement.length)], x.arrangement
    if presence:
        column = Column(name="value", stream=0, scale=x.scale, presence=1, present_at=present_at)
        description = Description(TableSchema(rows=x.size, columns=(column,)))
        nodes.append((presence, main.length))
    else:
        operands = {}
        for side in OPERANDS if x.node.depth == 0 else ():  # so that a stored sum can be multiplied
            if copies := x.operand(side):
                operands[side] = len(nodes)
                nodes.append((x.limits.check_storable(copies), x.arranged(side).length))
        schema = ArraySchema(shape=x.shape, scale=x.scale)
        description = Description(schema, main.order, (main.rows, main.columns), operands)
    store_nodes(session, name, description, nodes, overwrite)


def derive(session: Session, name: str, new: str, formula: str, limits: Limits) -> Expression:
    """Add a column to a table, and return the expression that it holds."""
    session.settle_servers()
    entry, intent = session.catalog.find(name, patient=True), digest(repr((new, formula)).encode())[:32]
    manifest = entry.require()
    schema = Description.of(manifest).schema
    if not isinstance(schema, TableSchema):
        raise InputError(f'"{name}" is not a table, so it cannot take a column.')
    finishing = was_cut_short(entry, intent)
    if not finishing and any(column.name == new for column in schema.columns):
        raise RefusedError(f'"{name}" has a column {quoted(new)} already. Choose another name.')
    if not (0 < len(new) <= MAX_NAME_CHARACTERS and new.isprintable()) or len(schema.columns) >= MAX_COLUMNS:
        raise InputError(
            f"a column's name has 1 to {MAX_NAME_CHARACTERS} printable characters, "
            f"and a table up to {MAX_COLUMNS} columns."
        )
    x = parse_formula(formula, lambda column: expression_of(manifest, column, limits))
    values, presence, present_at = _as_column(x)
    with session.attempt(entry, intent, tolerance=_RESULT_TOLERANCE, revise=True) as attempt:
        if not finishing:
            first, nodes = len(manifest.arrays), [(values, schema.rows)]
            mask = presence.array if isinstance(presence, Stored) else None
            if presence and mask is None:
                mask, nodes = first + 1, [*nodes, (presence, schema.rows)]
            missing = next((each.missing for each in schema.columns if each.presence is not None), "")
            column = Column(
                name=new, stream=first, scale=x.scale, presence=mask, present_at=present_at, missing=missing
            )
            wider = Description(schema.model_copy(update={"columns": (*schema.columns, column)}))
            arrays = manifest.arrays + _store(session, attempt, nodes, first)
            manifest = replace(manifest, description=wider.fields(), arrays=arrays)
        attempt.publish(manifest)
    return x
