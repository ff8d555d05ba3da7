"""What kind of input this is, and which reader takes it."""

import os
import sys
from dataclasses import replace
from typing import Any, Protocol

import numpy as np
from blake3 import blake3
from numpy.typing import NDArray

from xcipher.errors import InputError
from xcipher.table.cells import Table
from xcipher.table.csv.charsets import marked_encoding
from xcipher.table.csv.reader import DelimitedFile
from xcipher.table.encodings import npy
from xcipher.table.encodings.frames import frame_bytes
from xcipher.table.files import GZIP_MAGIC, InputFile, UnreadableError
from xcipher.table.options import ReadOptions
from xcipher.table.schema import RawSchema
from xcipher.table.source import Source
from xcipher.table.sources.arrays import array_source, ndarray_source
from xcipher.table.sources.tables import matrix_source, table_source
from xcipher.table.sources.typed import file_table, stream_table
from xcipher.table.sources.workbooks import sheet_table

_TABLE_SUFFIXES = (".csv", ".tsv", ".tab")
_WORKBOOK_SUFFIXES = (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods")
_ARCHIVE_SUFFIXES = (".zip", ".bz2", ".xz", ".zst")
_MAGICS = {
    "workbook": (b"PK\x03\x04", b"\xd0\xcf\x11\xe0"),
    "Parquet": (b"PAR1\x15", b"PAR1\x26"),
    "Arrow": (b"ARROW1\0\0", b"\xff\xff\xff\xff"),
}
_TYPED_OPTIONS = ("table", "matrix", "text", "missing")
_SHEET_OPTIONS = (
    *_TYPED_OPTIONS,
    *("sheet", "decimal", "header_line", "no_header", "skip_lines", "all_rows", "keep_spaces"),
)
_MOST_NOTICES = 40


class ArrowStream(Protocol):
    """A frame with the Arrow stream interface, such as those of pandas, polars and pyarrow."""

    def __arrow_c_stream__(self, requested_schema: Any = None) -> Any: ...


def open_source(
    data: str | os.PathLike[str] | bytes | NDArray[Any] | ArrowStream,
    options: ReadOptions | None = None,
    *,
    max_bits: int,
) -> Source:
    """Checks all of the input. The integers of a matrix have abs(v) < 2**max_bits; others may be wider."""
    if not 8 <= max_bits <= 62:
        raise ValueError(f"max_bits must be from 8 to 62, not {max_bits}")
    options = options or ReadOptions()
    source = _open(data, options, max_bits)
    reading = sorted({**vars(options), "scales": sorted(options.scales.items())}.items())
    identity = ascii((reading, max_bits, source.schema.model_dump_json()))
    notices = source.notices[:_MOST_NOTICES]
    if more := len(source.notices) - len(notices):
        notices.append(f"There are {more:,} more notices like these.")
    return replace(
        source,
        notices=notices,
        digest=blake3(source.digest + identity.encode()).digest(),
        chunks=lambda: ((stream, values) for stream, values in source.chunks() if len(values)),
    )


def binary_form(file: InputFile) -> str | None:
    """The binary table format that the file's first bytes announce."""
    head = file.head(8)
    return next((form for form, magics in _MAGICS.items() if head.startswith(magics)), None)


def open_table(file: InputFile, options: ReadOptions) -> Table:
    """Any file that holds a table. Its content decides the format, not its name."""
    form = binary_form(file)
    if file.suffix in _ARCHIVE_SUFFIXES:
        raise UnreadableError(f"{file.name} is an archive, not a table. Unpack it first.")
    if form == "workbook":
        _refuse_unused(options, "a workbook", *_SHEET_OPTIONS)
        return sheet_table(file, options)
    if form:
        _refuse_unused(options, f"the {form} format", *_TYPED_OPTIONS)
        return file_table(file, form)
    if options.sheet:
        raise InputError(f"--sheet applies to a workbook, and {file.name} is not one.")
    suffix = os.path.splitext(file.path.lower().removesuffix(".gz"))[1]
    text = DelimitedFile(file.text_content(), suffix, options)
    header = text.header
    return Table(header.headings, text.batches, text.digest, text.notices, header.present, text.delimiter)


def _open(data: object, options: ReadOptions, bits: int) -> Source:
    if isinstance(data, bytearray | memoryview):
        data = bytes(data)
    if isinstance(data, str | os.PathLike | bytes):
        try:
            return _open_file(InputFile(data), options, bits)
        except UnreadableError as error:
            raise InputError(f"{error} To store the file as bytes, pass --raw.") from error
    if isinstance(data, np.ndarray):
        _refuse_unused(options, "an array", "matrix")
        return ndarray_source(data, options, bits)
    pandas = sys.modules.get("pandas")  # Whoever has a frame has imported it.
    if pandas and isinstance(data, pandas.DataFrame | pandas.Series):
        from xcipher.table.sources.dataframes import frame_table

        _refuse_unused(options, "a frame", *_TYPED_OPTIONS)
        return _table_source(frame_table(data), options, bits)
    if hasattr(data, "__arrow_c_stream__"):
        _refuse_unused(options, "a frame", *_TYPED_OPTIONS)
        return _table_source(stream_table(data), options, bits)
    raise InputError(
        f"cannot store a {type(data).__name__}. Pass a path, bytes, a numpy array or a frame, such as pandas'."
    )


def _open_file(file: InputFile, options: ReadOptions, bits: int) -> Source:
    if options.raw:
        return _open_raw(file, [])
    head = file.head(4096)
    if file.suffix == ".npy" or (file.path and head.startswith(npy.MAGIC)):
        _refuse_unused(options, "a .npy file", "matrix")
        return array_source(npy.in_file(file), options, bits)
    form = binary_form(file)
    named_table = file.suffix in _TABLE_SUFFIXES or _is_excel_unicode_text(file, head)
    if options.asks_for_table or options.scales or (named_table and form != "workbook"):
        return _table_source(open_table(file, options), options, bits)
    notice = "Stored as raw bytes, which cannot be computed on."
    if file.suffix in _WORKBOOK_SUFFIXES or named_table:
        notice += " To store a sheet of the workbook as a table, pass --table or --sheet NAME."
    elif file.suffix == ".numbers":
        notice += " To compute on it, save the sheet as CSV and put that file."
    elif form in ("Parquet", "Arrow") or head.startswith(GZIP_MAGIC):
        notice += " To read it as a table, pass --table." if form else " If it is gzipped CSV, pass --table."
    elif file.suffix in _ARCHIVE_SUFFIXES:
        notice += " If it holds a table, unpack it and put that file."
    elif b"\0" not in head:
        notice += " If it is a table, name it .csv or pass --table."
    return _open_raw(file, [notice] if file.path else [])


def _is_excel_unicode_text(file: InputFile, head: bytes) -> bool:
    if file.suffix != ".txt" or marked_encoding(head) != "utf-16-le":
        return False
    lines = head.decode("utf-16-le", errors="replace").splitlines()[:3]
    return len(lines) > 1 and all("\t" in line.lstrip() for line in lines)


def _table_source(table: Table, options: ReadOptions, bits: int) -> Source:
    return matrix_source(table, options, bits) if options.matrix else table_source(table, options)


def _open_raw(file: InputFile, notices: list[str]) -> Source:
    content = file.content()
    schema = RawSchema(size=content.size)
    return Source(schema, notices, content.digest, (None,), lambda: ((0, f) for f in frame_bytes(content)))


def _refuse_unused(options: ReadOptions, what: str, *usable: str) -> None:
    for name, value in vars(options).items():
        if value and name not in ("scales", *usable):
            raise InputError(f"--{name.replace('_', '-').replace('lines', 'line')} does not apply to {what}.")
