"""The fast way through a block in which each line is one full row. It must agree with records.py."""

import codecs

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from xcipher.table import arrow
from xcipher.table.cells import Cells
from xcipher.table.limits import MAX_FIELD_BYTES, MAX_ROW_BYTES
from xcipher.table.records import Splitter


def split_regular(block: bytes, splitter: Splitter, width: int) -> tuple[list[Cells], bool] | None:
    """The columns and whether any cell was trimmed, or None if the block needs reading row by row."""
    quotes = splitter.quotes and b'"' in block
    if len(block) > MAX_ROW_BYTES or block.startswith(codecs.BOM_UTF8):  # pyarrow would drop the mark.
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
        encoded = column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
        distinct = pc.ascii_trim(encoded.dictionary, splitter.padding.decode())
        trimmed |= not distinct.equals(encoded.dictionary)
        cells = Cells(distinct, arrow.to_numpy(encoded.indices, np.int32))
        lengths = arrow.to_numpy(pc.binary_length(distinct), np.int64)
        if lengths.max() > MAX_FIELD_BYTES:
            return None
        if blank.any():
            blank &= (lengths == 0)[cells.codes]
        columns.append(cells)
    return None if blank.any() else (columns, trimmed)


def _simply_quoted(splitter: Splitter) -> str:
    """Quotes enclose whole cells, with no line end inside and no space at either end."""
    mark = f"\\x{splitter.delimiter[0]:02x}"
    edge, inner = r'(?:[^"\r\n \t]|"")', r'(?:[^"\r\n]|"")'
    cell = rf'(?:"(?:{edge}(?:{inner}*{edge})?)?"|[^"\r\n{mark}]*)'
    return rf"\A{cell}(?:[{mark}\r\n]{cell})*\z"
