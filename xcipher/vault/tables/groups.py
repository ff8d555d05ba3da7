"""The sealed record of a part's groups: their keys and sizes, and the group of every row."""

import io
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from xcipher.errors import InputError
from xcipher.framing import Format
from xcipher.layout import Layout
from xcipher.layout.lanes import Lanes, most_groups
from xcipher.repository.records.buffers import ReadChunks
from xcipher.repository.records.description import Grouping
from xcipher.table.source import Frame
from xcipher.table.vectors import Mask

GROUPS = Format(b"XCGR", "list of groups")
_ROWS_PER_CHUNK = 1 << 20
_SIZES, _KEYS, _FIRST_ROWS = 0, 1, 2
_MOST_EXTRA_PADDING = 1.15


@dataclass(frozen=True)
class Groups:
    """For each group: its number of rows, its row in the table of keys, and a flag for each uniform presence stream."""

    counts: NDArray[np.int64]
    keys: NDArray[np.int64]
    present: Mask

    def lanes(self, layout: Layout) -> Lanes:
        return Lanes(self.counts, layout.n * layout.block_size)

    @classmethod
    def read(cls, grouping: Grouping, read: ReadChunks) -> "Groups":
        data = zlib.decompress(GROUPS.strip(read(grouping.array, [_SIZES])[_SIZES], "a list of groups"))
        counts, keys, *flags = np.frombuffer(data, "<i8").reshape(2 + len(grouping.uniform), -1)
        return cls(counts, keys, np.array(flags, bool).reshape(len(flags), len(counts)))


def _grouped(ids: NDArray[np.integer[Any]], presences: Sequence[Mask]) -> tuple[NDArray[np.uint32], Groups]:
    """Split the groups in `ids` further, by which rows are present."""
    groups, keys, flags = ids.astype(np.uint32), np.arange(int(ids.max(initial=-1)) + 1), list[Mask]()
    for present in presences:
        groups = groups * 2 + present
        used = np.flatnonzero(np.bincount(groups, minlength=2 * len(keys)))
        groups = np.searchsorted(used, groups).astype(np.uint32)
        keys, flags = keys[used // 2], [*(each[used // 2] for each in flags), used % 2 == 1]
    counts = np.bincount(groups, minlength=len(keys))
    return groups, Groups(counts, keys, np.array(flags, bool).reshape(len(flags), len(keys)))


def make_groups(
    ids: NDArray[np.integer[Any]], presences: Sequence[Mask], layout: Layout
) -> tuple[NDArray[np.uint32], Groups]:
    """Each row's group, and the groups. The pattern of missing values joins the key unless that pads too much."""
    plain = _grouped(ids, ())
    if len(plain[1].counts) > most_groups(layout):
        raise InputError(
            f"--by makes {len(plain[1].counts):,} groups, and this vault takes up to {most_groups(layout):,}. "
            "Group by fewer columns, or more coarsely, as in year(day)."
        )
    if 0 < len(presences) <= 32 and len((finer := _grouped(ids, presences))[1].counts) <= most_groups(layout):
        depths = [groups.lanes(layout).depth for _, groups in (plain, finer)]
        if depths[1] <= max(depths[0] + 1, depths[0] * _MOST_EXTRA_PADDING):
            return finer
    return plain


def to_frames(groups: Groups, keys: Any, rows: NDArray[np.uint32]) -> Iterator[Frame]:
    """`keys` is an Arrow table, and `rows` has each row's group."""
    import pyarrow as pa

    sizes = np.vstack([groups.counts, groups.keys, groups.present]).astype("<i8")
    yield Frame(len(groups.counts), GROUPS.prefix + zlib.compress(sizes.tobytes()))
    with pa.ipc.new_stream(file := io.BytesIO(), keys.schema) as writer:
        writer.write_table(keys)
    yield Frame(len(keys), zlib.compress(file.getvalue()))
    for start in range(0, len(rows), _ROWS_PER_CHUNK):
        some = rows[start : start + _ROWS_PER_CHUNK].astype("<u4")
        yield Frame(
            len(some), zlib.compress(some.view(np.uint8).reshape(-1, 4).T.tobytes(), 1)
        )  # Byte planes.


def read_keys(grouping: Grouping, read: ReadChunks) -> Any:
    import pyarrow as pa

    return pa.ipc.open_stream(zlib.decompress(read(grouping.array, [_KEYS])[_KEYS])).read_all()


def read_positions(grouping: Grouping, rows: int, layout: Layout, read: ReadChunks) -> NDArray[np.int64]:
    """Where each row lies."""
    chunks = read(grouping.array, range(_FIRST_ROWS, _FIRST_ROWS - (-rows // _ROWS_PER_CHUNK)))
    planes = (
        np.frombuffer(zlib.decompress(chunks[index]), np.uint8).reshape(4, -1) for index in sorted(chunks)
    )
    groups = np.concatenate([np.zeros(0, np.uint32), *(each.T.copy().view("<u4").ravel() for each in planes)])
    return Groups.read(grouping, read).lanes(layout).positions(groups)
