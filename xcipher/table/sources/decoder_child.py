"""The program that `decoder` runs. It reads one file from its input, and writes the cells as text."""

import io
import json
import os
import re
import sys
import zipfile
from collections.abc import Iterator
from contextlib import suppress
from decimal import Decimal
from itertools import islice
from pathlib import Path
from typing import Any, BinaryIO

import pyarrow as pa
import pyarrow.parquet as pq
from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from xcipher.errors import InputError
from xcipher.table import arrow
from xcipher.table.encodings.arrow_types import BATCH_CELLS, kind_of, spell_batches
from xcipher.table.files import BLOCK_BYTES, UnreadableError, check_expansion
from xcipher.table.limits import DECODER_BYTES, MAX_COLUMNS, MAX_EXPANSION
from xcipher.table.quoting import listed, quoted
from xcipher.table.sources.decoder import ABOUT, BAD_FILE, BAD_REQUEST, ROWS, out_of_memory

_Reading = tuple[dict[str, Any], Iterator[list[arrow.Arrow]]]
"""A description of the table, and its runs of rows."""
_BATCH_BYTES = 16 << 20
_NO_VALUE = re.compile(rb'<c [^<>]{0,80}t="e"|</f>(?:<v ?/>|<v></v>|</c>)')


def main(name: str, form: str, sheet: str | None = None, decimal: str | None = None) -> None:
    file: BinaryIO = sys.stdin.buffer
    file = file if file.seekable() else io.BytesIO(file.read())
    size = file.seek(0, os.SEEK_END)
    file.seek(0)
    _limit_memory(DECODER_BYTES + MAX_EXPANSION * size)
    try:
        if form == "workbook":
            about, runs = _workbook(file, name, size, sheet, decimal or ".")
        else:
            about, runs = _parquet(file, name, size) if form == "Parquet" else _arrow(file, name)
        _send(ABOUT, json.dumps(about).encode())
        expanded = 0
        for columns in runs:
            expanded += sum(len(arrow.all_bytes(cells)) + len(cells) for cells in columns)
            check_expansion(name, expanded, size)
            encoded = [cells.dictionary_encode("encode") for cells in columns]
            batch, sink = pa.record_batch(encoded, [""] * len(columns)), pa.BufferOutputStream()
            with pa.ipc.new_stream(sink, batch.schema) as writer:
                writer.write_batch(batch)
            _send(ROWS, sink.getvalue())
    except InputError as error:
        _send(BAD_FILE if isinstance(error, UnreadableError) else BAD_REQUEST, str(error).encode())
    except MemoryError:
        _send(BAD_FILE, str(out_of_memory(name)).encode())
    except Exception as error:  # Each library has its own, and any of them means that the file is unusable.
        _send(BAD_FILE, f"{name} is not a readable {form} file: {quoted(str(error), 200)}.".encode())


def _send(kind: bytes, content: bytes) -> None:
    sys.stdout.buffer.write(len(content).to_bytes(8) + kind)
    sys.stdout.buffer.write(content)
    sys.stdout.buffer.flush()


def _limit_memory(more: int) -> None:
    if sys.platform == "win32":
        return
    import resource

    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))  # A core file would put plaintext on a disk.
    with suppress(OSError, ValueError):  # Only Linux has this file, and a lower limit may be set already.
        limit = int(Path("/proc/self/statm").read_text().split()[5]) * resource.getpagesize() + more
        resource.setrlimit(resource.RLIMIT_DATA, (limit, limit))


def _check_width(name: str, columns: int) -> None:
    if columns > MAX_COLUMNS:
        raise UnreadableError(f"{name} has more than the limit of {MAX_COLUMNS:,} columns.")


def _typed(name: str, schema: arrow.Arrow, batches: Iterator[arrow.Arrow]) -> _Reading:
    _check_width(name, len(schema))
    return {"headings": schema.names, "kinds": list(map(kind_of, schema.types))}, spell_batches(batches)


def _parquet(file: BinaryIO, name: str, size: int) -> _Reading:
    parquet = pq.ParquetFile(file, buffer_size=1 << 16, pre_buffer=False, page_checksum_verification=True)
    metadata = parquet.metadata
    cells = metadata.num_rows * metadata.num_columns
    check_expansion(name, cells, size)
    encoded = sum(metadata.row_group(n).total_byte_size for n in range(metadata.num_row_groups))
    batches = max(1, cells // BATCH_CELLS, encoded // _BATCH_BYTES)
    rows = max(1, min(metadata.num_rows // batches, 1 << 16))
    return _typed(name, parquet.schema_arrow, parquet.iter_batches(rows, use_threads=False))


def _arrow(file: BinaryIO, name: str) -> _Reading:
    indexed = file.read(6) == b"ARROW1"
    file.seek(0)
    options = pa.ipc.IpcReadOptions(use_threads=False)
    reader = (pa.ipc.open_file if indexed else pa.ipc.open_stream)(file, options=options)
    return _typed(
        name, reader.schema, map(reader.get_batch, range(reader.num_record_batches)) if indexed else reader
    )


def _workbook(file: BinaryIO, name: str, size: int, wanted: str | None, mark: str) -> _Reading:
    notices = []
    if _has_cells_without_values(file, name, size):
        notices.append(
            "The workbook has errors such as #DIV/0!, or formulas that were never calculated. "
            "Any in this sheet are read as empty cells."
        )
    file.seek(0)
    book = CalamineWorkbook.from_filelike(file)
    sheets = [sheet for sheet in book.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
    names = [sheet.name for sheet in sheets]
    if wanted is not None and wanted not in names:
        raise InputError(f"{name} has no sheet {quoted(wanted)}. Its sheets are {listed(names, 20)}.")
    shown = (
        [wanted] if wanted else [sheet.name for sheet in sheets if sheet.visible == SheetVisibleEnum.Visible]
    )
    sheet = next((sheet for sheet in map(book.get_sheet_by_name, shown) if sheet.height), None)
    if sheet is None:
        return {"notices": notices}, iter(())
    if len(shown) > 1:
        others = [other for other in shown if other != sheet.name]
        notices.append(f"Read the sheet {quoted(sheet.name)}. For {listed(others)}, pass --sheet.")
    _check_width(name, sheet.width)
    check_expansion(name, sheet.width * (sheet.total_height + 1), size)
    rows = sheet.iter_rows()  # From the sheet's first row, and from its first column that is not empty.
    runs = iter(lambda: list(islice(rows, max(1, BATCH_CELLS // 4 // sheet.width))), [])
    return {"notices": notices}, (
        [
            arrow.strings([_cell_text(cell, mark).encode() for cell in column])
            for column in zip(*run, strict=True)
        ]
        for run in runs
    )


def _has_cells_without_values(file: BinaryIO, name: str, size: int) -> bool:
    """calamine gives such cells as empty ones, so the XML is searched for them."""
    if not zipfile.is_zipfile(file):
        return False
    with zipfile.ZipFile(file) as archive:
        check_expansion(name, sum(member.file_size for member in archive.infolist()), size)
        for member in archive.namelist():
            if member.startswith("xl/worksheets/") and member.endswith(".xml"):
                with archive.open(member) as xml:
                    text = b""
                    while block := xml.read(BLOCK_BYTES):
                        if _NO_VALUE.search(text := text[-100:] + block):
                            return True
    return False


def _cell_text(cell: object, mark: str) -> str:
    if isinstance(cell, bool):
        return str(cell).upper()
    if isinstance(cell, float):
        return format(Decimal(repr(cell + 0.0)), "f").removesuffix(".0").replace(".", mark)
    return str(cell)


if __name__ == "__main__":
    main(**json.loads(sys.argv[1]))
