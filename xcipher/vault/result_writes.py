"""What an evaluator's key may store: a result as a new dataset, or as a new column of a table."""

import logging
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, replace

from xcipher.errors import InputError, RefusedError
from xcipher.execute.result_stripes import store_array
from xcipher.framing import digest
from xcipher.layout.orders import OPERANDS
from xcipher.query.bind import Versions, bind_encrypted
from xcipher.query.formula import Formula, Question, Read
from xcipher.query.limits import Limits, depth_of
from xcipher.query.nodes import Node, Ones, Stored, combine, product_of, stored_in
from xcipher.query.parser import parse_formula
from xcipher.query.plan import canonical, count_present, provenance_of
from xcipher.query.polynomials import as_circuit
from xcipher.query.values import Limbs, Value
from xcipher.repository.records.description import Description, Limb
from xcipher.repository.records.manifest import Meaning
from xcipher.repository.records.segment import SegmentRef
from xcipher.repository.snapshot import Snapshot
from xcipher.repository.tasks import Run, Site
from xcipher.repository.transaction import Transaction, transaction
from xcipher.repository.version import Version
from xcipher.table.limits import MAX_COLUMNS, MAX_NAME_CHARACTERS
from xcipher.table.quoting import quoted
from xcipher.table.schema import ArraySchema, Column, TableSchema
from xcipher.vault.owner_writes import refuse_to_replace
from xcipher.xcode import TOLERATED_LOSSES

Stream = tuple[Limbs, int]
"""The nodes of a stream, and their length."""

log = logging.getLogger("xcipher")


def _as_column(x: Value, limits: Limits) -> tuple[Limbs, Node | None, int]:
    """The values to store, the array that says which rows have one, and what that array holds in such a row.

    Normally missing rows are zeroed and presence is 1. Where that would be too deep, the rows stay as they are, and
    presence counts the inputs that have the row; `refresh` then tidies up.
    """

    def storable(limbs: Limbs) -> Limbs:
        return tuple((shift, limits.check(node, stored=True)) for shift, node in limbs)

    if not x.presence:
        return storable(x.limbs), None, 1
    try:
        return storable(x.zeroed), limits.check(product_of(sorted(x.presence)), stored=True), 1
    except RefusedError:
        log.warning(
            "the inputs miss different rows: `get` reads the result now; computing on it needs a `refresh`"
        )
        # Doubled, so that a full row's count is never 1, which would promise zeros in the missing rows.
        return (
            storable(x.limbs),
            limits.check(combine([(2, count_present(x))]), stored=True),
            2 * len(x.presence),
        )


def _without_constant(values: Limbs, x: Value, limits: Limits) -> tuple[Limbs, int]:
    """Nodes that are zero where all their inputs are, as between a table's groups; and what was taken from them."""
    if (circuit := as_circuit([node for _, node in values], limits.layout)) is None:
        raise RefusedError("this has too many terms for a table that is stored by groups.")
    constants = [each.constant for each in circuit.polynomials]
    pairs = list(zip(values, constants, strict=True))
    nodes = tuple(
        (shift, limits.check(combine([(1, node), (-c, Ones(x.arrangement))]), stored=True))
        for (shift, node), c in pairs
    )
    return nodes, sum(constant << shift for (shift, _), constant in pairs)


@dataclass(frozen=True)
class ResultWriter:
    """Stores results. They can be computed again, so they do not wait for lost servers to return.

    `beside_owner` says that the owner's own side does it, so that the width of a result is no secret from it.
    """

    snapshot: Snapshot
    site: Site
    run: Run
    limits: Limits
    beside_owner: bool

    def _is_own(self, array: Stored, versions: Versions) -> bool:
        stored = versions[array.dataset].array(array.array)
        return (
            stored.origin != "foreign" or stored.fingerprint in self.snapshot.find(array.dataset).record.own
        )

    def _write(
        self, change: Transaction, versions: Versions, streams: Sequence[Stream], first: int
    ) -> tuple[SegmentRef, tuple[tuple[Limb, ...], ...]]:
        """The new segment, and its streams, with its arrays numbered from `first`."""
        layout, nodes = self.site.layout, [(node, length) for limbs, length in streams for _, node in limbs]
        arrays = [
            store_array(self.site, self.run, versions, change, *each, number)
            for number, each in enumerate(nodes)
        ]
        if any(layout.repairs_left(array.worst_noise(layout.model.fresh)) in (0, 1) for array in arrays):
            log.warning(
                "the result has noise to spare for fewer than two keyless repairs; `refresh` restores them"
            )
        if self.beside_owner and all(
            self._is_own(array, versions) for array in stored_in(node for node, _ in nodes)
        ):
            change.claim(arrays)
        numbers = iter(range(first, first + len(arrays)))
        return change.segment(arrays), tuple(
            tuple(Limb(shift, next(numbers)) for shift, _ in limbs) for limbs, _ in streams
        )

    def store(
        self,
        name: str,
        description: Description,
        streams: Sequence[Stream],
        versions: Versions,
        *,
        overwrite: bool,
    ) -> Version:
        """Store checked nodes as the streams of a new dataset."""
        intent = digest(canonical([streams, description.provenance]))[:32]
        with transaction(self.snapshot, name, intent, tolerance=TOLERATED_LOSSES) as change:
            if not overwrite:
                refuse_to_replace(change.entry, intent)
            elif change.entry.live and change.entry.live.is_data:
                raise RefusedError(
                    f'"{name}" is the owner\'s data, which a result never replaces. Choose another name.'
                )
            elif (
                old := versions.get(change.name)
            ) and old.manifest.meaning.content != change.entry.require().meaning.content:
                raise RefusedError(
                    f'another machine has just replaced "{name}", which this result is computed from.'
                )
            segment, placed = self._write(change, versions, streams, 0)
            meaning = Meaning(change.name, change.attempt, replace(description, streams=placed))
            return change.commit(meaning, [segment], computed=True)

    def save(self, formula: Formula, name: str, *, overwrite: bool) -> Version:
        """An array with missing values becomes a table with the one column "value"."""
        question, limits = Question("values", (formula,)), self.limits
        versions = {each: self.snapshot.require(each) for each in question.datasets()}
        x = bind_encrypted(formula, versions, limits)
        (values, presence, present_at), main = _as_column(x, limits), x.arrangement
        streams = [(values, main.length)]
        if presence:
            column = Column(name="value", stream=0, scale=x.scale, presence=1, present_at=present_at)
            description = Description(TableSchema(rows=x.size, columns=(column,), packing=None))
            streams.append((((0, presence),), main.length))
        else:
            operands = {}
            # So that a stored sum can be multiplied.
            if len(values) == 1 and values[0][0] == depth_of(values[0][1]) == 0:
                for side in (side for side in OPERANDS if side in x.operands):
                    operands[side] = len(streams)
                    streams.append(
                        (((0, limits.check(x.operands[side], stored=True)),), x.arranged(side).length)
                    )
            schema = ArraySchema(shape=x.shape, scale=x.scale, packing=None)
            description = Description(schema, main.order, (main.rows, main.columns), operands)
        description = replace(description, provenance=provenance_of(question, versions))
        return self.store(name, description, streams, versions, overwrite=overwrite)

    def derive(self, name: str, new: str, expression: str) -> tuple[Version, Formula]:
        """Add a column to a table. Returns the table, and the formula that the column holds."""
        intent = digest(canonical([new, expression]))[:32]
        with transaction(self.snapshot, name, intent, tolerance=TOLERATED_LOSSES) as change:
            version = self.snapshot.require(name)
            manifest, old, schema = version.manifest, version.description, version.description.schema
            if not isinstance(schema, TableSchema):
                raise InputError(f'"{name}" is not a table, so it cannot take a column.')
            exists = unicodedata.normalize("NFC", new) in {
                unicodedata.normalize("NFC", c.name) for c in schema.columns
            }
            if exists and not (change.entry.was_cut_short(intent) and new in old.derived):
                raise RefusedError(f'"{name}" has a column {quoted(new)} already. Choose another name.')
            if (
                not (0 < len(new) <= MAX_NAME_CHARACTERS and new.isprintable())
                or len(schema.columns) >= MAX_COLUMNS
            ):
                raise InputError(
                    f"a column's name has 1 to {MAX_NAME_CHARACTERS} printable characters, "
                    f"and a table up to {MAX_COLUMNS} columns."
                )
            content, segments, description = manifest.meaning.content, [*manifest.inventory.segments], old
            formula = parse_formula(
                expression, lambda c: Formula((Read(version.name, schema.column(c).name, content),))
            )
            if not exists:
                segment, description = self._with_column(change, version, schema, new, expression, formula)
                segments.append(segment)
            meaning = replace(manifest.meaning, description=description)
            return change.commit(
                meaning, segments, computed=manifest.inventory.computed, reusing=version
            ), formula

    def _with_column(
        self,
        change: Transaction,
        version: Version,
        schema: TableSchema,
        name: str,
        expression: str,
        formula: Formula,
    ) -> tuple[SegmentRef, Description]:
        old, versions = version.description, {version.name: version}
        x = bind_encrypted(formula, versions, self.limits, None if old.parts else old)
        values, presence, present_at = _as_column(x, self.limits)
        values, offset = _without_constant(values, x, self.limits) if old.grouping else (values, 0)
        streams, mask = [(values, x.size)], None
        if isinstance(presence, Stored):
            mask = old.streams.index((Limb(0, presence.array),))
        elif presence:
            mask, streams = len(old.streams) + 1, [*streams, (((0, presence),), x.size)]
        missing = next((each.missing for each in schema.columns if each.presence is not None), "")
        column = Column(
            name=name,
            stream=len(old.streams),
            scale=x.scale,
            presence=mask,
            present_at=present_at,
            missing=missing,
        )
        segment, placed = self._write(change, versions, streams, version.manifest.count_arrays)
        return segment, replace(
            old,
            schema=schema.model_copy(update={"columns": (*schema.columns, column)}),
            streams=old.streams + placed,
            expressions={**old.expressions, name: expression},
            offsets={**old.offsets, column.stream: offset} if offset else old.offsets,
            derived={**old.derived, name: provenance_of(Question("values", (formula,)), versions)},
        )
