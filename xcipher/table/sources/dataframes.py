"""A pandas frame as a table. Its dtypes decide what is a number: the string "12" stays text."""

from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from xcipher.errors import InputError
from xcipher.table import arrow
from xcipher.table.cells import Table
from xcipher.table.encodings.arrow_types import BATCH_CELLS, NUMBERS, STRINGS
from xcipher.table.encodings.decimals import spell
from xcipher.table.encodings.fixed_point import number_text
from xcipher.table.quoting import quoted
from xcipher.table.sources.typed import check_width, snapshot


def frame_table(data: Any) -> Table:
    frame, notices = _without_index(data.to_frame() if isinstance(data, pd.Series) else data)
    check_width(frame.shape[1])
    headings = [str(label) for label in frame.columns]
    columns, kinds = [], []
    for index, heading in enumerate(headings):
        try:
            heading.encode()
            cells, kind = _spelled(frame.iloc[:, index])
        except UnicodeError as error:
            raise InputError(f"column {quoted(heading)} holds text that is not valid Unicode.") from error
        columns.append(cells)
        kinds.append(kind)
    step = max(1, BATCH_CELLS // max(len(columns), 1))
    starts = range(0, len(frame) if columns else 0, step)
    return snapshot(headings, kinds, ([cells[n : n + step] for cells in columns] for n in starts), notices)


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
        return pc.if_else(arrow.from_numpy(absent), pa.scalar(None, cells.type), cells), NUMBERS
    values = [None if gone else value for value, gone in zip(series.tolist(), absent, strict=True)]
    present = [value for value in values if value is not None]
    if present and all(not isinstance(value, bool | np.bool_) and number_text(value) for value in present):
        return pa.array(list(map(number_text, values)), pa.large_string()), NUMBERS
    kind = STRINGS if all(isinstance(value, str) for value in present) else f"dtype {series.dtype.name}"
    return pa.array([None if value is None else str(value) for value in values], pa.large_string()), kind
