"""The fast way through a block in which each line is one full row, or blank. It must agree with records.py."""

import codecs
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray
from pyarrow import csv

from xcipher.table import arrow
from xcipher.table.cells import Cells
from xcipher.table.limits import MAX_FIELD_BYTES, MAX_ROW_BYTES
from xcipher.table.records import Splitter


class Regular(NamedTuple):
    columns: list[Cells]
    """With a row for every line, blank or not."""
    blank: NDArray[np.bool_]
    trimmed: bool


def split_regular(block: bytes, splitter: Splitter, width: int) -> Regular | None:
    """None if the block needs reading row by row."""
    quotes = splitter.quotes and b'"' in block
    # pyarrow would drop a leading byte-order mark, which here is part of a cell.
    if not width or len(block) > MAX_ROW_BYTES or block.startswith(codecs.BOM_UTF8):
        return None
    if quotes and not arrow.matches(arrow.strings([block]), _simply_quoted(splitter))[0]:
        return None
    names = list(map(str, range(width)))
    try:
        table = csv.read_csv(
            pa.BufferReader(block),
            csv.ReadOptions(column_names=names, use_threads=False, block_size=len(block) + 1),
            csv.ParseOptions(
                delimiter=splitter.delimiter.decode(),
                quote_char='"' if quotes else False,
                ignore_empty_lines=False,
            ),
            csv.ConvertOptions(
                column_types=dict.fromkeys(names, pa.dictionary(pa.int32(), pa.large_string())),
                check_utf8=False,
            ),
        )
    except pa.ArrowInvalid:
        return None
    columns, trimmed = [], False
    blank = np.ones(table.num_rows, bool)
    for column in table.columns:
        written = Cells.of(column.chunk(0) if column.num_chunks == 1 else column.combine_chunks())
        cells = Cells(pc.ascii_trim(written.distinct, splitter.padding.decode()), written.codes)
        trimmed |= not cells.distinct.equals(written.distinct)
        lengths = arrow.to_numpy(pc.binary_length(cells.distinct), np.int64)
        if lengths.max() > MAX_FIELD_BYTES:
            return None
        if blank.any():
            blank &= (lengths == 0)[cells.codes]
        columns.append(cells)
    # pyarrow does not say whether an empty cell was quoted, or whether trimmed spaces were a blank row's.
    if blank.any() and (trimmed or (quotes and b'""' in block)):
        return None
    return Regular(columns, blank, trimmed)


def _simply_quoted(splitter: Splitter) -> str:
    """Quotes enclose whole cells, with no line end inside and no space at either end."""
    mark = f"\\x{splitter.delimiter[0]:02x}"
    edge, inner = r'(?:[^"\r\n \t]|"")', r'(?:[^"\r\n]|"")'
    cell = rf'(?:"(?:{edge}(?:{inner}*{edge})?)?"|[^"\r\n{mark}]*)'
    return rf"\A{cell}(?:[{mark}\r\n]{cell})*\z"
