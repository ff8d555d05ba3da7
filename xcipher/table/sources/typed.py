"""Tables whose columns have types: Parquet and Arrow files, and frames in memory."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from blake3 import blake3

from xcipher.errors import InputError
from xcipher.table import arrow
from xcipher.table.cells import Batch, Cells, Table
from xcipher.table.encodings.arrow_types import NUMBERS, STRINGS, kind_of, spell_batches
from xcipher.table.files import InputFile
from xcipher.table.limits import MAX_COLUMNS, MAX_FIELD_BYTES
from xcipher.table.quoting import listed, quoted
from xcipher.table.sources.decoder import Decoded

Columns = Sequence[arrow.Arrow]
"""A run of rows, as one array of strings for each column."""


def file_table(file: InputFile, form: str) -> Table:
    decoded = Decoded(file, form, {})
    headings, kinds = decoded.about["headings"], decoded.about["kinds"]
    return _table(headings, kinds, lambda: _batches(headings, decoded.runs()), decoded.digest, [])


def stream_table(data: Any) -> Table:
    """From any object with `__arrow_c_stream__`, which may be read only once."""
    try:
        rows = pa.chunked_array(data)
        if pa.types.is_struct(rows.type):
            fields = list(rows.type)
            check_width(len(fields))
            batches = [pa.record_batch(chunk.flatten(), [f.name for f in fields]) for chunk in rows.chunks]
        else:  # A series.
            fields = [pa.field(str(getattr(data, "name", "")), rows.type)]
            batches = [pa.record_batch([chunk], [""]) for chunk in rows.chunks]
        return snapshot(
            [f.name for f in fields], [kind_of(f.type) for f in fields], spell_batches(batches), []
        )
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"the frame cannot be read as Arrow: {quoted(str(error), 200)}.") from error


def check_width(columns: int) -> None:
    if columns > MAX_COLUMNS:
        raise InputError(
            f"the frame has more than the limit of {MAX_COLUMNS:,} columns. Store it as an array."
        )


def snapshot(
    headings: Sequence[str], kinds: Sequence[str], runs: Iterable[Columns], notices: list[str]
) -> Table:
    """A copy in memory, so later changes to a frame do not reach the vault."""
    batches = list(_batches(headings, runs))
    digest = blake3()
    for cells in (cells for batch in batches for cells in batch.columns):
        distinct = arrow.concatenate(pc.coalesce(cells.distinct, arrow.scalar(b"\xfe")), b"\xff")
        digest.update(blake3(arrow.all_bytes(distinct)).digest())
        digest.update(blake3(cells.codes.astype(np.int32).tobytes()).digest())
    return _table(headings, kinds, lambda: iter(batches), digest.digest(), notices)


def _table(
    headings: Sequence[str],
    kinds: Sequence[str],
    batches: Callable[[], Iterator[Batch]],
    digest: bytes,
    notices: list[str],
) -> Table:
    if others := [name for name, kind in zip(headings, kinds, strict=True) if kind not in (NUMBERS, STRINGS)]:
        notices = [
            *notices,
            f"Values that are neither numbers nor strings come back as text: {listed(others)}.",
        ]
    text = {index: f"its source holds it as {kind}" for index, kind in enumerate(kinds) if kind != NUMBERS}
    return Table(headings, batches, digest, lambda: list(notices), typed=True, known_text=text)


def _batches(headings: Sequence[str], runs: Iterable[Columns]) -> Iterator[Batch]:
    rows = 0
    for columns in runs:
        batch = Batch([Cells.of(cells) for cells in columns], rows)
        for heading, cells in zip(headings, batch.columns, strict=True):
            if (pc.max(pc.binary_length(cells.distinct)).as_py() or 0) > MAX_FIELD_BYTES:
                raise InputError(
                    f"column {quoted(heading)} has a cell longer than the limit of {MAX_FIELD_BYTES >> 20} MiB."
                )
        yield batch
        rows += batch.rows
