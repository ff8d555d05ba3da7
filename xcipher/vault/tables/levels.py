"""Writing the levels of a table, which are parts under BGV and sealed buffers, and putting them together."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate, pairwise
from typing import Any, Generic, TypeVar

import numpy as np

from xcipher import table
from xcipher.he import Slots
from xcipher.layout import limbs
from xcipher.query.limits import Limits
from xcipher.repository.records import buffers
from xcipher.repository.records.buffers import Entries, Indexes
from xcipher.repository.records.description import Buffer, Description, Grouping, Limb
from xcipher.repository.records.segment import Origin, SegmentRef
from xcipher.repository.shards import ShardIO
from xcipher.repository.tasks import Run
from xcipher.repository.transaction import Transaction
from xcipher.repository.version import Version
from xcipher.table import vectors
from xcipher.table.schema import TableSchema
from xcipher.table.source import Frame, Integers
from xcipher.table.vectors import Mask, Vector
from xcipher.vault.encryption import Blank, encrypt_arrays
from xcipher.vault.keys.owner import OwnerKeys
from xcipher.vault.streams import add_limbs
from xcipher.vault.tables import groups
from xcipher.vault.tables.reader import as_stream, flat_schema

Described = TypeVar("Described", Description, Buffer)
Pieces = Iterator[tuple[int, Slots | Frame]]


@dataclass(frozen=True)
class Level(Generic[Described]):
    """A part or a buffer, with its arrays numbered from 0, and the segments that list them."""

    described: Described
    segments: tuple[SegmentRef, ...]

    @property
    def count_arrays(self) -> int:
        return sum(segment.arrays for segment in self.segments)


def _shifted(part: Description, by: int) -> Description:
    streams = tuple(tuple(Limb(shift, array + by) for shift, array in stream) for stream in part.streams)
    grouping = replace(part.grouping, array=part.grouping.array + by) if part.grouping else None
    return Description(part.schema, streams=streams, grouping=grouping, offsets=part.offsets)


def levels_of(version: Version) -> tuple[list[Level[Description]], list[Level[Buffer]]]:
    description, segments = version.description, version.manifest.inventory.segments
    firsts = [0, *accumulate(segment.arrays for segment in segments)]
    starts = [
        min(limb.array for stream in part.streams for limb in stream) for part in description.stored_parts
    ]
    starts += [*(buffer.array for buffer in description.buffers), firsts[-1]]
    owned = [
        tuple(s for s, first in zip(segments, firsts, strict=False) if a <= first < b)
        for a, b in pairwise(starts)
    ]
    parts = [
        Level(_shifted(part, -start), each)
        for part, start, each in zip(description.stored_parts, starts, owned, strict=False)
    ]
    return parts, [
        Level(replace(b, array=0), each)
        for b, each in zip(description.buffers, owned[len(parts) :], strict=True)
    ]


def assemble(
    old: Description,
    schema: TableSchema,
    parts: Sequence[Level[Description]],
    pending: Sequence[Level[Buffer]],
) -> tuple[Description, list[SegmentRef]]:
    """The table of these levels. `schema` is that of its rows as they are now; all else is kept from `old`."""
    levels: list[Level[Any]] = [*parts, *pending]
    firsts = [0, *accumulate(level.count_arrays for level in levels)]
    placed = tuple(_shifted(part.described, first) for part, first in zip(parts, firsts, strict=False))
    buffered = tuple(
        replace(level.described, array=first)
        for level, first in zip(pending, firsts[len(parts) :], strict=False)
    )
    whole = placed[0] if len(levels) == 1 else Description(schema, parts=placed, buffers=buffered)
    if len(levels) == 1 and [c.scale for c in whole.table.columns] != [c.scale for c in schema.columns]:
        whole = Description(schema, parts=placed)  # Rows with more decimals came and went.
    whole = replace(
        whole, provenance=old.provenance, derived=old.derived, expressions=old.expressions, by=old.by
    )
    return whole, [segment for level in levels for segment in level.segments]


@dataclass(frozen=True)
class Rows:
    """The rows of a part to be written. `texts` come first, as (column, frame); then each column's `numbers`.

    `width` may give a column's origin, and more bits than its numbers show, knowing the bits of the columns before it.
    """

    schema: TableSchema
    texts: Iterable[tuple[int, Frame]]
    numbers: Callable[[int], Vector]
    width: Callable[[int, Mapping[str, int]], tuple[Origin, int]] = lambda *_: ("put", 1)


class _PartMaker:
    """Turns rows into the pieces of a segment's arrays, and notes what each array is."""

    def __init__(self, rows: Rows, by: Sequence[str], limits: Limits) -> None:
        self._rows, self._by, self._limits, self._columns = rows, by, limits, rows.schema.columns
        self._streams: dict[int, tuple[Limb, ...]] = {}
        self._masks: dict[bytes, int] = {}
        self._presence: dict[int, int] = {}
        self._held: dict[int, Vector] = {}
        self._count = 0
        self._grouping: Grouping | None = None
        self._positions: Indexes | None = None
        self.blanks: list[Blank] = []

    def _number_column(self, number: int) -> Vector:
        vector = self._held.pop(number, None) or self._rows.numbers(number).at_scale(
            self._columns[number].scale
        )
        if not vector.present.all():
            pattern = np.packbits(vector.present).tobytes()
            self._presence[number] = self._masks.setdefault(pattern, len(self._columns) + len(self._masks))
        self._count = len(vector)
        return vector

    def _mask(self, pattern: bytes) -> Mask:
        return np.unpackbits(np.frombuffer(pattern, np.uint8), count=self._count).astype(bool)

    def _group(self, frames: Mapping[int, list[Frame]]) -> Pieces:
        from xcipher.query.sql.grouping import by_columns, group_rows

        numbers = [number for number, column in enumerate(self._columns) if not column.text]
        self._held = {
            n: replace(v := self._number_column(n), values=vectors.narrowed(v.values)) for n in numbers
        }
        flat, width = (
            flat_schema(self._rows.schema, self._count, [True] * len(self._columns)),
            len(self._columns),
        )

        def read(stream: int) -> Iterator[Integers | Frame]:
            number = stream % width
            return (
                iter(frames[number])
                if self._columns[number].text
                else as_stream([self._held[number]], flat.columns[number], stream)
            )

        ids, keys = group_rows(
            self._by, flat, table.read_arrow(flat, read, columns=by_columns(self._by, flat))
        )
        rows, found = groups.make_groups(ids, list(map(self._mask, self._masks)), self._limits.layout)
        lanes, uniform = found.lanes(self._limits.layout), tuple(self._masks.values())[: len(found.present)]
        self._positions = lanes.positions(rows)
        self._grouping = Grouping(len(self.blanks), lanes.length, uniform)
        self.blanks.append(Blank(None))
        yield from ((self._grouping.array, frame) for frame in groups.to_frames(found, keys, rows))

    def _stream(self, stream: int, values: Integers, blank: Blank) -> Pieces:
        self._streams[stream] = add_limbs(self.blanks, blank, self._limits)
        shifts, arrays = zip(*self._streams[stream], strict=True)
        if self._grouping and self._positions is not None:
            placed = np.zeros(self._grouping.length, values.dtype)
            placed[self._positions], values = values, placed
        for start in range(0, len(values), step := self._limits.layout.capacity):
            run = vectors.wide_enough(values[start : start + step], (1 << (blank.bits or 0)) - 1)
            yield from zip(arrays, limbs.split(run, shifts), strict=True)

    def pieces(self) -> Pieces:
        texts = [number for number, column in enumerate(self._columns) if column.text]
        self._streams = {number: add_limbs(self.blanks, Blank(None), self._limits) for number in texts}
        keyed, kept = self._key_columns(), defaultdict[int, list[Frame]](list)
        for number, frame in self._rows.texts:
            self._count += frame.rows * (number == texts[0])
            kept[number] += [frame] * (self._columns[number].name in keyed)
            yield self._streams[number][0].array, frame
        if self._by:
            yield from self._group(kept)
        bits: dict[str, int] = {}
        origins: dict[int, Origin] = {}
        for number, column in enumerate(self._columns):
            if not column.text:
                values, (origin, least) = self._number_column(number).values, self._rows.width(number, bits)
                bits[column.name] = max(least, vectors.magnitude(values).bit_length())
                # Presence that the owner's own column shares is the owner's.
                if number in self._presence and origins.get(self._presence[number]) != "put":
                    origins[self._presence[number]] = origin
                yield from self._stream(number, values, Blank(bits[column.name], origin))
        for pattern, stream in self._masks.items():
            yield from self._stream(stream, self._mask(pattern).astype(np.int8), Blank(1, origins[stream]))

    def _key_columns(self) -> list[str]:
        if not self._by:
            return []
        from xcipher.query.sql.grouping import by_columns

        return by_columns(self._by, self._rows.schema)

    def description(self) -> Description:
        columns = (
            column.model_copy(
                update={"stream": number, "presence": self._presence.get(number), "present_at": 1}
            )
            for number, column in enumerate(self._columns)
        )
        schema = self._rows.schema.model_copy(
            update={"rows": self._count, "columns": tuple(columns), "packing": None}
        )
        return Description(
            schema, streams=tuple(self._streams[s] for s in sorted(self._streams)), grouping=self._grouping
        )


@dataclass(frozen=True)
class LevelWriter:
    """Writes levels within one transaction."""

    io: ShardIO
    run: Run
    keys: OwnerKeys
    change: Transaction

    def part(self, rows: Rows, by: Sequence[str]) -> Level[Description]:
        maker = _PartMaker(rows, by, Limits(self.io.layout, self.keys.config.depth))
        arrays = encrypt_arrays(self.io, self.run, self.keys, self.change, maker.blanks, maker.pieces())
        return Level(maker.description(), (self.change.segment(arrays),))

    def buffer(self, entries: Entries, stored: int) -> Level[Buffer]:
        """`stored` is the number of rows in the parts."""
        pieces = ((0, frame) for frame in buffers.to_frames(entries))
        arrays = encrypt_arrays(self.io, self.run, self.keys, self.change, [Blank(None)], pieces)
        retractions = int(np.count_nonzero((entries.signs < 0) & (entries.addresses < stored)))
        return Level(Buffer(0, len(entries), retractions), (self.change.segment(arrays),))
