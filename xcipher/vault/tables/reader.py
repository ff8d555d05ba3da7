"""A table's rows as they are now: its parts, in the order of their rows, with its buffers applied.

A row's *address* counts through the parts, and then through the rows that were appended since. Its *number* counts only
the rows that have not been deleted.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cached_property, partial
from itertools import accumulate, repeat

import numpy as np

from xcipher import table
from xcipher.errors import InputError, RefusedError
from xcipher.layout import limbs
from xcipher.query.bind import is_rearranged
from xcipher.repository.records import buffers
from xcipher.repository.records.buffers import Entries, Indexes
from xcipher.repository.records.description import Buffer, Description
from xcipher.repository.version import Version
from xcipher.table import vectors
from xcipher.table.schema import Column, Schema, TableSchema
from xcipher.table.source import Frame, Integers, ReadStream
from xcipher.table.vectors import Vector
from xcipher.vault.decryption import Decryption
from xcipher.vault.tables.groups import read_positions
from xcipher.vault.tables.row_numbers import row_numbers

_RUN_ROWS = 1 << 17


def scale_of(column: Column) -> int | None:
    return None if column.text else column.scale


def flat_schema(schema: TableSchema, rows: int, lacking: Sequence[bool]) -> TableSchema:
    """The schema with each column's position as its stream, and a presence stream for each that is `lacking` values."""
    width = len(schema.columns)
    columns = (
        column.model_copy(
            update={
                "stream": i,
                "presence": width + i if lacks and not column.text else None,
                "present_at": 1,
            }
        )
        for i, (column, lacks) in enumerate(zip(schema.columns, lacking, strict=True))
    )
    return schema.model_copy(update={"rows": rows, "columns": tuple(columns), "packing": None})


def as_stream(runs: Iterable[Vector], column: Column, stream: int) -> Iterator[Integers | Frame]:
    """A column's runs as one of the streams of a flat schema."""
    if column.text:
        return vectors.to_frames(runs)
    if stream != column.stream:
        return (run.present.astype(np.int64) for run in runs)
    scaled = (run.at_scale(column.scale).values for run in runs)
    return (values if values.dtype == object else values.astype(np.int64) for values in scaled)


def in_memory(schema: TableSchema, columns: Mapping[int, Vector]) -> tuple[TableSchema, ReadStream]:
    """Some rows as the table layer reads them."""
    rows = len(next(iter(columns.values()), ()))
    flat, width = flat_schema(schema, rows, [True] * len(schema.columns)), len(schema.columns)
    return flat, lambda stream: as_stream([columns[stream % width]], flat.columns[stream % width], stream)


def _patched(runs: Iterable[Vector], start: int, changes: Entries, column: int) -> Iterator[Vector]:
    """Runs from address `start` on, without the deleted rows, and with the new values of the updated ones."""
    for run in runs:
        some = changes[slice(*np.searchsorted(changes.addresses, [start, start + len(run)]))]
        rows, is_new, start = some.addresses - start, some.signs > 0, start + len(run)
        if len(some):
            kept = np.ones(len(run), bool)
            kept[rows[~is_new]], kept[rows[is_new]] = False, True
            run = run.replaced(rows[is_new], some.columns[column][is_new])[kept]
        yield run


class TableReader:
    """Reads one version of a table. Columns are given by their position."""

    def __init__(self, decryption: Decryption) -> None:
        self._decryption, self.version = decryption, decryption.version
        self.description = self.version.description
        self.parts = self.description.stored_parts
        self.starts = [0, *accumulate(part.table.rows for part in self.parts)]
        self._positions: dict[int, Indexes] = {}
        self._blocks: dict[tuple[int, int], Integers] = {}
        schema = self.description.table
        self.schema = flat_schema(
            schema, schema.rows, [column.presence is not None for column in schema.columns]
        )

    def entries(self, columns: Sequence[int], levels: Sequence[Buffer] | None = None) -> Entries:
        """The net changes in these buffers, or in all."""
        width, nothing = len(self.schema.columns), np.zeros(0, np.int64)
        levels = self.description.buffers if levels is None else levels
        read = [buffers.read_buffer(level, columns, width, self._decryption.chunks) for level in levels]
        blank = Entries(
            nothing, nothing, {c: vectors.empty(scale_of(self.schema.columns[c])) for c in columns}
        )
        return buffers.merged(read or [blank])

    @cached_property
    def _indexes(self) -> list[Entries]:
        return [self.entries((), [level]) for level in self.description.buffers]

    @cached_property
    def index(self) -> Entries:
        """The net changes, without their values."""
        return buffers.merged(self._indexes) if self._indexes else self.entries(())

    @property
    def next_address(self) -> int:
        return max([self.starts[-1], *(int(each.addresses[-1]) + 1 for each in self._indexes)])

    def addresses(self, numbers: Indexes) -> Indexes:
        """Of the rows with these numbers, counted from 0."""
        index, stored = self.index, self.starts[-1]
        new = index.addresses[index.signs > 0]
        deleted, appended = np.setdiff1d(index.addresses[index.signs < 0], new), new[new >= stored]
        found = numbers + np.searchsorted(deleted - np.arange(len(deleted)), numbers, "right")
        found[found >= stored] = appended[found[found >= stored] - stored]
        return found

    def _positions_of(self, part: Description) -> Indexes | None:
        if (grouping := part.grouping) and grouping.array not in self._positions:
            layout, read = self._decryption.layout, self._decryption.chunks
            self._positions[grouping.array] = read_positions(grouping, part.table.rows, layout, read)
        return self._positions[grouping.array] if grouping else None

    def _numbers(self, part: Description, stream: int) -> Iterator[Integers]:
        runs = (run for run in self._decryption.stream(part, stream) if not isinstance(run, Frame))
        if (positions := self._positions_of(part)) is None:
            return runs
        whole = np.concatenate([np.zeros(0, np.int8), *map(vectors.narrowed, runs)])
        return (whole[positions[start : start + _RUN_ROWS]] for start in range(0, len(positions), _RUN_ROWS))

    @staticmethod
    def _vector(part: Description, column: Column, values: Integers, counts: Integers | None) -> Vector:
        present = np.ones(len(values), bool) if counts is None else counts == column.present_at
        offset = part.offsets.get(column.stream, 0)
        values = vectors.wide_enough(values, vectors.magnitude(values) + abs(offset))
        return Vector((values + offset) * present.astype(np.int64), present, column.scale)

    def stored_runs(self, part: Description, number: int) -> Iterator[Vector]:
        """A column of one part, as it was stored."""
        column = part.table.columns[number]
        if column.text:
            chunks = self._decryption.stream(part, column.stream)
            if part.table.packing is not None:
                chunks = table.as_frames(
                    part.schema, column.stream, (c for c in chunks if not isinstance(c, Frame))
                )
            return (vectors.from_frame(frame) for frame in chunks if isinstance(frame, Frame))
        counts = repeat(None) if column.presence is None else self._numbers(part, column.presence)
        return (
            self._vector(part, column, *each)
            for each in zip(self._numbers(part, column.stream), counts, strict=False)
        )

    def runs(self, number: int, changes: Entries, parts: range, *, appended: bool) -> Iterator[Vector]:
        """A column of some parts after `changes`, and then of the rows that those have `appended`."""
        for index in parts:
            yield from _patched(
                self.stored_runs(self.parts[index], number), self.starts[index], changes, number
            )
        if appended:
            yield changes.columns[number][(changes.signs > 0) & (changes.addresses >= self.starts[-1])]

    def column(self, number: int) -> Iterator[Vector]:
        """A whole column as it is now."""
        return self.runs(number, self.entries([number]), range(len(self.parts)), appended=True)

    def streams(self, columns: Sequence[int]) -> ReadStream:
        """The streams of `schema` for these columns, whose pending changes are read once."""
        changes, width = self.entries(columns), len(self.schema.columns)

        def read(stream: int) -> Iterator[Integers | Frame]:
            runs = self.runs(number := stream % width, changes, range(len(self.parts)), appended=True)
            return as_stream(filter(len, runs), self.schema.columns[number], stream)

        return read

    def _stream_at(self, part: Description, stream: int, positions: Indexes) -> Integers:
        size, joined = self._decryption.layout.block_size, []
        blocks, which = np.unique(positions // size, return_inverse=True)
        for shift, array in part.streams[stream]:
            for block in blocks.tolist():
                if (array, block) not in self._blocks:  # Columns share their presence.
                    self._blocks[array, block] = vectors.narrowed(self._decryption.block(array, block))
            held = np.array([self._blocks[array, block] for block in blocks.tolist()], np.int64)
            joined.append((shift, held[which, positions % size]))
        return limbs.join(joined)

    def _stored_at(self, part: Description, number: int, rows: Indexes) -> Vector:
        """Some rows of one part, from just the cells and chunks that hold them."""
        column = part.table.columns[number]
        if column.text:
            array = part.streams[column.stream][0].array
            sizes = [chunk.rows for chunk in self.version.array(array).chunks]
            starts = np.cumsum([0, *sizes])
            which = np.searchsorted(starts, rows, "right") - 1
            chunks = self._decryption.chunks(array, np.unique(which).tolist())
            return vectors.concatenate(
                [
                    vectors.from_frame(Frame(sizes[i], data))[rows[which == i] - starts[i]]
                    for i, data in sorted(chunks.items())
                ]
            )
        positions = rows if (placed := self._positions_of(part)) is None else placed[rows]
        counts = None if column.presence is None else self._stream_at(part, column.presence, positions)
        return self._vector(part, column, self._stream_at(part, column.stream, positions), counts)

    def rows_at(self, addresses: Indexes, columns: Sequence[int]) -> dict[int, Vector]:
        """The present values of the rows at these addresses, which ascend."""
        levels = zip(self.description.buffers, self._indexes, strict=True)
        newer = self.entries(
            columns, [level for level, index in levels if np.isin(index.addresses, addresses).any()]
        )
        newer = newer[(newer.signs > 0) & np.isin(newer.addresses, addresses)]
        stored = np.setdiff1d(addresses, newer.addresses)
        by_part = np.split(stored, np.searchsorted(stored, self.starts[1:-1]))
        order, found = np.argsort(np.concatenate([stored, newer.addresses])), {}
        for number in columns:
            pieces = zip(self.parts, self.starts, by_part, strict=False)
            old = [self._stored_at(part, number, some - start) for part, start, some in pieces if len(some)]
            found[number] = vectors.concatenate([*old, newer.columns[number]])[order]
        return found


def table_of(version: Version, *, by_rows: bool, exact_repair: bool) -> TableSchema:
    """Raises unless the dataset is a table, whose single rows can be reached if `by_rows`."""
    schema = version.description.schema
    if not isinstance(schema, TableSchema) or not schema.columns:
        raise InputError(f'"{version.name}" is not a table with columns.')
    if by_rows and not exact_repair:
        raise RefusedError(
            "single rows are read and changed only in the cell layout. Use `get` and `put --replace`."
        )
    if by_rows and schema.packing is not None:
        raise RefusedError(
            f'"{version.name}" is in format 1, whose rows cannot be reached singly. Run `xcipher refresh` first.'
        )
    return schema


def streams_of(
    decryption: Decryption, columns: Sequence[str] | None, spans: list[tuple[int, int]] | None
) -> tuple[Schema, ReadStream]:
    """A dataset, or the rows in `spans` of a table, as the table layer reads it."""
    version, description = decryption.version, decryption.version.description
    if spans is None and not is_rearranged(description):
        return description.schema, partial(decryption.stream, description)
    table_of(version, by_rows=True, exact_repair=decryption.layout.exact_repair)
    reader = TableReader(decryption)
    names = (
        [columns] if isinstance(columns, str) else columns or [each.name for each in reader.schema.columns]
    )
    chosen = sorted({reader.schema.column(name).stream for name in names})
    if spans is None:
        return reader.schema, reader.streams(chosen)
    return in_memory(
        reader.schema,
        reader.rows_at(reader.addresses(row_numbers(spans, version.name, reader.schema.rows)), chosen),
    )
