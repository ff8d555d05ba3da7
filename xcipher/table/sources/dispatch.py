"""What kind of input this is, and which reader takes it."""

import os
import sys
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from blake3 import blake3
from numpy.typing import NDArray

from xcipher.errors import InputError
from xcipher.table.csv.charsets import marked_encoding
from xcipher.table.csv.reader import DelimitedFile
from xcipher.table.encodings import npy
from xcipher.table.encodings.frames import frame_bytes
from xcipher.table.files import InputFile
from xcipher.table.options import ReadOptions
from xcipher.table.schema import RawSchema
from xcipher.table.source import Source
from xcipher.table.sources.arrays import array_source, ndarray_source
from xcipher.table.sources.survey import Table
from xcipher.table.sources.tables import matrix_source, table_source

if TYPE_CHECKING:
    from pandas import DataFrame

_TABLE_SUFFIXES = (".csv", ".tsv", ".tab")
_WORKBOOK_SUFFIXES = (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods", ".numbers")
_WORKBOOK_MAGICS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_MOST_NOTICES = 40


def open_source(
    data: "str | os.PathLike[str] | bytes | NDArray[Any] | DataFrame",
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


def _open(data: object, options: ReadOptions, bits: int) -> Source:
    if isinstance(data, bytearray | memoryview):
        data = bytes(data)
    if isinstance(data, str | os.PathLike | bytes):
        return _open_file(InputFile(data), options, bits)
    if isinstance(data, np.ndarray):
        _refuse_unused(options, "an array", "matrix")
        return ndarray_source(data, options, bits)
    pandas = sys.modules.get("pandas")  # Whoever has a frame has imported it.
    if pandas and isinstance(data, pandas.DataFrame | pandas.Series):
        from xcipher.table.sources.dataframes import frame_table

        _refuse_unused(options, "a frame", "matrix", "text", "missing")
        return _open_table(frame_table(data), options, bits)
    raise InputError(
        f"cannot store a {type(data).__name__}. Pass a path, bytes, a numpy array or a pandas DataFrame."
    )


def _open_file(file: InputFile, options: ReadOptions, bits: int) -> Source:
    if options.raw:
        return _open_raw(file, [])
    head = file.head(4096)
    if file.suffix == ".npy" or (file.path and head.startswith(npy.MAGIC)):
        _refuse_unused(options, "a .npy file", "matrix")
        return array_source(npy.in_file(file), options, bits)
    named_table = file.suffix in _TABLE_SUFFIXES or _is_excel_unicode_text(file, head)
    asked = options.asks_for_table or bool(options.scales)
    if file.suffix in _WORKBOOK_SUFFIXES or ((named_table or asked) and head.startswith(_WORKBOOK_MAGICS)):
        advice = "To compute on it, save the sheet as CSV and put that file."
        if asked:
            raise InputError(f"{file.name} is a workbook or an archive, not a text table. {advice}")
        return _open_raw(file, [f"Stored the workbook as raw bytes. {advice}"])
    if named_table or asked:
        text = DelimitedFile(file, options)
        header = text.header
        table = Table(
            header.headings, text.batches, text.digest, text.notices, header.present, text.delimiter
        )
        return _open_table(table, options, bits)
    notice = "Stored as raw bytes, which cannot be computed on."
    if file.suffix in (".gz", ".zip", ".bz2", ".xz", ".zst"):
        notice += " If it holds a table, unpack it and put that file."
    elif b"\0" not in head:
        notice += " If it is a table, name it .csv or pass --delimiter."
    return _open_raw(file, [notice] if file.path else [])


def _is_excel_unicode_text(file: InputFile, head: bytes) -> bool:
    if file.suffix != ".txt" or marked_encoding(head) != "utf-16-le":
        return False
    lines = head.decode("utf-16-le", errors="replace").splitlines()[:3]
    return len(lines) > 1 and all("\t" in line.lstrip() for line in lines)


def _open_table(table: Table, options: ReadOptions, bits: int) -> Source:
    return matrix_source(table, options, bits) if options.matrix else table_source(table, options)


def _open_raw(file: InputFile, notices: list[str]) -> Source:
    content = file.content()
    schema = RawSchema(size=content.size)
    return Source(schema, notices, content.digest, (None,), lambda: ((0, f) for f in frame_bytes(content)))


def _refuse_unused(options: ReadOptions, what: str, *usable: str) -> None:
    for name, value in vars(options).items():
        if value and name not in ("scales", *usable):
            raise InputError(f"--{name.replace('_', '-').replace('lines', 'line')} does not apply to {what}.")
