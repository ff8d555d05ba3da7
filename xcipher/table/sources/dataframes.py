"""A pandas frame as a table. Its dtypes decide what is a number: the string "12" stays text."""

from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from blake3 import blake3

from xcipher.errors import InputError
from xcipher.table import arrow
from xcipher.table.cells import Batch, Cells
from xcipher.table.encodings.decimals import spell
from xcipher.table.encodings.fixed_point import number_text
from xcipher.table.limits import MAX_COLUMNS, MAX_FIELD_BYTES
from xcipher.table.quoting import listed, quoted
from xcipher.table.sources.survey import Table

_BATCH_CELLS = 1 << 20


def frame_table(data: Any) -> Table:
    """A snapshot, so later changes to the frame do not reach the vault."""
    frame, notices = _without_index(data.to_frame() if isinstance(data, pd.Series) else data)
    if frame.shape[1] > MAX_COLUMNS:
        raise InputError(
            f"the frame has more than the limit of {MAX_COLUMNS:,} columns. Store it as an array."
        )
    headings = [str(label) for label in frame.columns]
    columns, known_text, converted = [], {}, []
    for index, heading in enumerate(headings):
        series = frame.iloc[:, index]
        try:
            heading.encode()
            cells, kind = _spelled(series)
        except UnicodeError as error:
            raise InputError(f"column {quoted(heading)} holds text that is not valid Unicode.") from error
        if (pc.max(pc.binary_length(cells)).as_py() or 0) > MAX_FIELD_BYTES:
            raise InputError(
                f"column {quoted(heading)} has a cell longer than the limit of {MAX_FIELD_BYTES >> 20} MiB."
            )
        if kind != "numbers":
            known_text[index] = f"the frame holds it as {kind}"
            converted += [heading] * (kind != "strings")
        columns.append(cells)
    if converted:
        notices.append(f"Values that are neither numbers nor strings come back as text: {listed(converted)}.")
    step = max(1, _BATCH_CELLS // max(len(columns), 1))
    batches = [
        Batch([Cells.of(cells[start : start + step]) for cells in columns], start)
        for start in range(0, len(frame) if columns else 0, step)
    ]
    digest = blake3()
    for cells in columns:
        digest.update(pc.binary_length(cells).fill_null(-1).to_numpy().tobytes() + arrow.all_bytes(cells))
    return Table(
        headings, lambda: iter(batches), digest.digest(), lambda: list(notices), known_text=known_text
    )


def _without_index(frame: Any) -> tuple[Any, list[str]]:
    index = frame.index
    if index.names != [None] or index.dtype.kind not in "iu":
        return frame.reset_index(allow_duplicates=True), ["The frame's index is stored as its first column."]
    if index.equals(pd.RangeIndex(len(frame))):
        return frame, []
    return frame, ["Left out the frame's row numbers. Call reset_index() to store them as a column."]


def _spelled(series: Any) -> tuple[arrow.Arrow, str]:
    """The cells, and what they were. Missing ones are null."""
    absent = series.isna().to_numpy(dtype=bool)
    dtype = getattr(series.dtype, "numpy_dtype", series.dtype)
    if isinstance(dtype, np.dtype) and dtype.kind in "iuf":
        cells = spell(series.to_numpy(dtype=dtype, na_value=0))
        return pc.if_else(arrow.from_numpy(absent), pa.scalar(None, cells.type), cells), "numbers"
    values = [None if gone else value for value, gone in zip(series.tolist(), absent, strict=True)]
    present = [value for value in values if value is not None]
    if present and all(not isinstance(value, bool | np.bool_) and number_text(value) for value in present):
        return pa.array(list(map(number_text, values)), pa.large_string()), "numbers"
    kind = "strings" if all(isinstance(value, str) for value in present) else f"dtype {series.dtype.name}"
    return pa.array([None if value is None else str(value) for value in values], pa.large_string()), kind
