"""A table's pending changes in a computation. The servers total its parts, and the owner adds its buffers."""

from collections.abc import Sequence

from xcipher.query import plaintext
from xcipher.query.bind import number_column
from xcipher.query.plaintext import Columns, Measure
from xcipher.repository.chunks import read_chunks
from xcipher.repository.records.buffers import Entries, ReadChunks, chunks_for, read_buffer
from xcipher.repository.shards import ShardIO
from xcipher.repository.version import Version


def _number(version: Version, name: str | None) -> int:
    """A changed table's columns have their position as their stream."""
    return number_column(version.name, version.description.table, name).stream


def columns_read(version: Version, measures: Sequence[Measure]) -> list[int]:
    return sorted({_number(version, name) for measure in measures for name in measure.columns()})


def by_name(version: Version, entries: Entries) -> Columns:
    """The entries' columns, at the scales that the table has now."""
    columns = version.description.table.columns
    return lambda name: entries.columns[number := _number(version, name)].at_scale(columns[number].scale)


def pending_totals(version: Version, measures: Sequence[Measure], read: ReadChunks) -> list[int]:
    """What the buffers add to each measure."""
    totals = [0] * len(measures)
    for buffer in version.description.buffers:
        entries = read_buffer(
            buffer, columns_read(version, measures), len(version.description.table.columns), read
        )
        added = plaintext.signed_totals(measures, by_name(version, entries), entries.signs)
        totals = [total + more for total, more in zip(totals, added, strict=True)]
    return totals


def chunk_file(array: int, index: int) -> str:
    return f"{array}.{index}.chunk"


def sealed_changes(io: ShardIO, version: Version, measures: Sequence[Measure]) -> dict[str, bytes]:
    """The chunks that `pending_totals` will read, for an evaluator to pass on: a later merge deletes them."""
    files: dict[str, bytes] = {}
    for buffer in version.description.buffers:
        indexes = chunks_for(buffer, columns_read(version, measures), len(version.description.table.columns))
        files |= {
            chunk_file(buffer.array, i): data
            for i, data in read_chunks(io, version, buffer.array, indexes).items()
        }
    return files
