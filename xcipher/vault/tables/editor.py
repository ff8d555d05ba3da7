"""LULDC's hierarchy: a change goes to the smallest buffer, buffers merge by doubling, and so do the parts."""

import logging
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from xcipher import table
from xcipher.query import plaintext
from xcipher.query.formula import Formula, Read
from xcipher.query.parser import parse_formula
from xcipher.repository.records import buffers
from xcipher.repository.records.buffers import Entries
from xcipher.repository.records.description import Buffer, Description
from xcipher.repository.records.manifest import Meaning
from xcipher.repository.records.segment import Origin
from xcipher.repository.version import Version
from xcipher.table import vectors
from xcipher.table.quoting import quoted
from xcipher.table.schema import Column, TableSchema
from xcipher.table.source import Frame
from xcipher.table.vectors import Vector
from xcipher.vault.tables.levels import Level, LevelWriter, Rows, assemble, levels_of
from xcipher.vault.tables.reader import TableReader, flat_schema, in_memory

log = logging.getLogger("xcipher")

MAX_BUFFERED_ENTRIES = 120_000
MAX_BUFFERED_BYTES = 8 << 20
MIN_RETRACTIONS, ROWS_PER_RETRACTION = 4096, 256
"""Parts are rewritten once the buffers retract more rows than the first, and than one in so many of the table's."""


def stream_origin(version: Version, description: Description, stream: int, own: Sequence[str]) -> Origin:
    """Whose word a stream rests on. `own` are the arrays that were computed beside the owner's key."""
    arrays = [version.array(limb.array) for limb in description.streams[stream]]
    if any(array.origin == "foreign" and array.fingerprint not in own for array in arrays):
        return "foreign"
    return "put" if all(array.origin == "put" for array in arrays) else "result"


def stream_bound(version: Version, description: Description, stream: int) -> int:
    limbs = sum(version.array(limb.array).bound << limb.shift for limb in description.streams[stream])
    return limbs + abs(description.offsets.get(stream, 0))


def _widened(column: Column, new: Vector, missing: str) -> Column:
    """The column, once it also holds these values."""
    if column.text:
        if not column.temporal or table.merge_temporal(column.temporal, new.arrow_strings()):
            return column
        log.warning(
            f"a new value of column {quoted(column.name)} is not an ISO date or time like the others, "
            "so SQL will take the whole column as text."
        )
        return column.model_copy(update={"temporal": ""})
    is_first_gap = column.presence is None and not new.present.all()
    update = {"presence": column.stream, "missing": missing} if is_first_gap else {}
    return column.model_copy(update={"scale": max(column.scale, new.scale or 0), **update})


class TableEditor:
    """Makes the next version of a table, within the writer's transaction."""

    def __init__(self, reader: TableReader, writer: LevelWriter) -> None:
        self.reader, self._writer, self._version = reader, writer, reader.version
        self._description, self._schema = reader.description, reader.schema
        self._every, self._must_regroup = range(len(self._schema.columns)), False

    def formula(self, name: str) -> Formula:
        """A derived column's."""
        schema = self._schema
        return parse_formula(
            self._description.expressions[name],
            lambda c: Formula((Read(self._version.name, schema.column(c).name),)),
        )

    def completed(self, given: Mapping[int, Vector], missing: Mapping[int, str]) -> dict[int, Vector]:
        """New rows with their derived columns. The table's schema grows to hold them."""
        columns, found = list(self._schema.columns), dict(given)
        by_name: dict[str | None, Vector] = {}
        spelling = next((each.missing for each in columns if each.presence is not None), "")
        for number, column in enumerate(columns):
            if column.name in self._description.expressions:
                found[number] = plaintext.evaluate(
                    self.formula(column.name), by_name.__getitem__, len(next(iter(given.values())))
                )
            columns[number] = _widened(column, found[number], missing.get(number, spelling))
            by_name[column.name] = found[number].at_scale(None if column.text else columns[number].scale)
        widened = self._schema.model_copy(update={"columns": tuple(columns)})
        self._schema = flat_schema(widened, widened.rows, [column.presence is not None for column in columns])
        if self._description.by:
            self._check_keys(found)
        return found

    def _check_keys(self, rows: Mapping[int, Vector]) -> None:
        """Rows whose group cannot be worked out would stop every later query, so they are refused now."""
        from xcipher.query.sql.grouping import by_columns, group_rows, keys_survive

        by = self._description.by
        self._must_regroup = not keys_survive(by, self.reader.schema, self._schema)

        group_rows(
            by,
            self._schema,
            table.read_arrow(*in_memory(self._schema, rows), columns=by_columns(by, self._schema)),
        )

    def _width(self, number: int, bits: Mapping[str, int], narrow: bool) -> tuple[Origin, int]:
        """A separate evaluator's column keeps its declared width: the real one would tell it about the values."""
        column, version, own = (
            self._schema.columns[number],
            self._version,
            self._writer.change.entry.record.own,
        )
        stored = [(part, part.table.columns[number]) for part in self.reader.parts]
        origins = {stream_origin(version, part, old.stream, own) for part, old in stored}
        if "foreign" not in origins or narrow:
            return "put" if origins == {"put"} else "result", 1
        bound = max(
            stream_bound(version, part, old.stream) * 10 ** (column.scale - old.scale) for part, old in stored
        )
        if column.name in self._description.expressions:
            bound = max(bound, plaintext.bound_of(self.formula(column.name), self._schema, bits))
        return "foreign", bound.bit_length()

    def _rewritten(
        self,
        parts: range,
        changes: Entries,
        *,
        appended: bool,
        columns: Sequence[int] | None = None,
        narrow: bool = False,
    ) -> Level[Description]:
        """One new part from some old ones, after `changes`. It keeps only some `columns`, if given."""
        kept = self._every if columns is None else columns
        schema = self._schema.model_copy(
            update={"columns": tuple(self._schema.columns[number] for number in kept)}
        )

        def runs(position: int) -> Iterator[Vector]:
            return self.reader.runs(kept[position], changes, parts, appended=appended)

        def texts() -> Iterator[tuple[int, Frame]]:
            for position in (position for position, column in enumerate(schema.columns) if column.text):
                yield from ((position, frame) for frame in vectors.to_frames(runs(position)))

        def numbers(position: int) -> Vector:
            narrowed = (replace(run, values=vectors.narrowed(run.values)) for run in runs(position))
            return vectors.concatenate(
                [Vector(np.zeros(0, np.int8), np.zeros(0, bool), schema.columns[position].scale), *narrowed]
            )

        rows = Rows(
            schema, texts(), numbers, lambda position, bits: self._width(kept[position], bits, narrow)
        )
        return self._writer.part(rows, self._description.by)

    def _sink(
        self, parts: list[Level[Description]], changes: Entries, *, retract: bool
    ) -> list[Level[Description]]:
        """Move the appended rows into the parts; and if `retract`, the changes to stored rows too."""
        starts, count = self.reader.starts, int(np.count_nonzero(changes.addresses >= self.reader.starts[-1]))
        changes, first = changes if retract else changes[changes.addresses >= starts[-1]], len(parts)
        while count and first and parts[first - 1].described.table.rows < 2 * count:
            first, count = first - 1, count + parts[first - 1].described.table.rows
        touched = set((np.searchsorted(starts, changes.addresses, "right") - 1).tolist())
        kept = [
            self._rewritten(range(i, i + 1), changes, appended=False) if i in touched else parts[i]
            for i in range(first)
        ]
        kept += [self._rewritten(range(first, len(parts)), changes, appended=True)] if count else []
        return [part for part in kept if part.described.table.rows] or kept[:1]

    def _is_full(self, pending: Sequence[Level[Buffer]], new: Entries) -> tuple[bool, bool]:
        """Whether the buffers with `new` hold too much, and whether too much of it concerns stored rows."""
        stored, described = self.reader.starts[-1], [level.described for level in pending]
        retractions = sum(each.retractions for each in described) + np.count_nonzero(
            (new.signs < 0) & (new.addresses < stored)
        )
        size = sum(segment.stored_bytes for level in pending for segment in level.segments)
        too_large = size > MAX_BUFFERED_BYTES
        too_many = (
            sum(each.entries - 2 * each.retractions for each in described) + len(new) > MAX_BUFFERED_ENTRIES
        )
        retract = too_large or retractions > max(MIN_RETRACTIONS, stored // ROWS_PER_RETRACTION)
        return bool(retract or too_many), bool(retract)

    def apply(self, new: Entries) -> Version:
        """Commit a change."""
        if self._must_regroup:  # A column's type has changed, and with it what an expression of it means.
            changes = buffers.merged([self.reader.entries(self._every), new])
            part = self._rewritten(range(len(self.reader.parts)), changes, appended=True)
            return self._commit(part.described.table, [part], [], self._writer.change.attempt)
        (parts, pending), stored, levels = (
            levels_of(self._version),
            self.reader.starts[-1],
            self._description.buffers,
        )
        rows, (is_full, retract), keep = (
            self._schema.rows + int(new.signs.sum()),
            self._is_full(pending, new),
            len(pending),
        )
        count = len(new)
        while keep and (is_full or levels[keep - 1].entries < 2 * count):
            keep, count = keep - 1, count + levels[keep - 1].entries
        changes, pending = (
            buffers.merged([self.reader.entries(self._every, levels[keep:]), new]),
            pending[:keep],
        )
        if is_full:
            parts = self._sink(parts, changes, retract=retract)
            changes = changes[changes.addresses < (0 if retract else stored)]
        pending += [self._writer.buffer(changes, stored)] if len(changes) else []
        return self._commit(
            self._schema.model_copy(update={"rows": rows}), parts, pending, self._writer.change.attempt
        )

    def rewrite(
        self, *, by: Sequence[str] | None = None, without: int | None = None, narrow: bool = False
    ) -> Version:
        """Commit the table as one new part, grouped `by` other expressions or `without` a column, if given."""
        old, kept = self._description, [number for number in self._every if number != without]
        names = {self._schema.columns[number].name for number in kept}
        self._description = replace(
            old,
            by=old.by if by is None else tuple(by),
            derived={name: each for name, each in old.derived.items() if name in names},
            expressions={name: each for name, each in old.expressions.items() if name in names},
        )
        every_part = range(len(self.reader.parts))
        part = self._rewritten(
            every_part, self.reader.entries(kept), appended=True, columns=kept, narrow=narrow
        )
        content = self._version.manifest.meaning.content if without is None else self._writer.change.attempt
        return self._commit(part.described.table, [part], [], content)

    def _commit(
        self,
        schema: TableSchema,
        parts: Sequence[Level[Description]],
        pending: Sequence[Level[Buffer]],
        content: str,
    ) -> Version:
        description, segments = assemble(self._description, schema, parts, pending)
        meaning, computed = (
            Meaning(self._version.name, content, description),
            self._version.manifest.inventory.computed,
        )
        return self._writer.change.commit(meaning, segments, computed=computed, reusing=self._version)
