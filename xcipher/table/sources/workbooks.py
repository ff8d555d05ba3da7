"""A workbook's sheet as a table. It is read as its CSV would be, and a line is a row of the sheet."""

from collections.abc import Iterator
from itertools import islice

import numpy as np
import pyarrow.compute as pc

from xcipher.table import arrow
from xcipher.table.cells import Batch, Cells, Table
from xcipher.table.csv.delimiter import SAMPLE_ROWS
from xcipher.table.csv.header import find_header
from xcipher.table.csv.reader import Tidied
from xcipher.table.csv.records import Record
from xcipher.table.files import InputFile, UnreadableError
from xcipher.table.limits import MAX_FIELD_BYTES
from xcipher.table.options import ReadOptions
from xcipher.table.sources.decoder import Decoded


def sheet_table(file: InputFile, options: ReadOptions) -> Table:
    decoded = Decoded(file, "workbook", {"sheet": options.sheet, "decimal": options.decimal})
    tidied = Tidied()

    def batches_from(first_line: int, keep_blank: bool) -> Iterator[Batch]:
        nonlocal tidied
        tidied, rows, top = Tidied(), 0, 1
        for run in decoded.runs():
            written = [cells.dictionary_decode() for cells in run]
            lines = np.arange(top, top := top + len(written[0]))
            columns = written if options.keep_spaces else [pc.ascii_trim(cells, " \t") for cells in written]
            tidied.trimmed |= columns != written
            longest = np.max([arrow.lengths(cells) for cells in columns], axis=0)
            if longest.max() > MAX_FIELD_BYTES:
                raise UnreadableError(
                    f"{file.name} has a cell longer than the limit of {MAX_FIELD_BYTES >> 20} MiB."
                )
            kept = (lines >= first_line) & ~np.isin(lines, options.skip_lines)
            if not keep_blank and (blank := kept & (longest == 0)).any():
                tidied.leave_out(int(blank.sum()), int(lines[blank][0]))
                kept &= ~blank
            if kept.any():
                yield Batch(
                    [Cells.of(c.filter(arrow.from_numpy(kept))) for c in columns], rows, lines[kept].tolist()
                )
                rows += int(kept.sum())

    sample = (record for batch in batches_from(options.header_line or 1, False) for record in _records(batch))
    header = find_header(list(islice(sample, SAMPLE_ROWS)), options)
    return Table(
        header.headings,
        lambda: batches_from(header.data_line, options.all_rows) if header.headings else iter(()),
        decoded.digest,
        lambda: decoded.about["notices"] + header.notices + tidied.notices(),
        header.present,
    )


def _records(batch: Batch) -> Iterator[Record]:
    columns = (cells.in_rows()[:SAMPLE_ROWS].to_pylist() for cells in batch.columns)
    for line, *cells in zip(batch.lines or (), *columns, strict=False):
        yield Record(line, line, [cell.encode() for cell in cells], blank=False, trimmed=False)
