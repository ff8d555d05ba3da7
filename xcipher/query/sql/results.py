"""A query's result as text, or as a file."""

from typing import BinaryIO

import pyarrow as pa

from xcipher.errors import InputError
from xcipher.query.sql.sandbox import DuckError, Sandbox
from xcipher.table import arrow
from xcipher.table.arrow import Arrow
from xcipher.table.export.csv_text import Formulas, print_rows, print_text

_DELIMITERS = {".tsv": "\t", ".tab": "\t"}
_BATCH_ROWS = 1 << 16


def as_text(result: Arrow) -> Arrow:
    """Every value as DuckDB spells it. NULL stays NULL."""
    cast = ", ".join(f"CAST(c{index} AS VARCHAR)" for index in range(result.num_columns))
    try:
        with Sandbox() as box:
            box.load("spelled", result, cast)
            return box.select("FROM spelled").rename_columns(result.column_names)
    except DuckError as error:
        raise InputError(f"the result cannot be written as text: {error}") from None


def check_suffix(suffix: str) -> None:
    if suffix.lower() in (".npy", ".xlsx", ".xls", ".ods"):
        raise InputError(
            f"a result is not written as {suffix}. Name the file .csv, .tsv, .parquet or .arrow."
        )


def write_result(result: Arrow, out: BinaryIO, suffix: str = "", *, escape_formulas: bool = False) -> None:
    """As Parquet, Arrow or TSV by the suffix, and otherwise as CSV."""
    if (suffix := suffix.lower()) == ".parquet":
        _write_parquet(result, out)
    elif suffix in (".arrow", ".feather"):
        with pa.ipc.new_file(out, result.schema) as writer:
            writer.write_table(result)
    else:
        _write_text(result, out, _DELIMITERS.get(suffix, ","), Formulas(escape_formulas))


def _write_parquet(result: Arrow, out: BinaryIO) -> None:
    import pyarrow.parquet as pq

    if len(set(result.column_names)) < result.num_columns:
        raise InputError(
            "two of the result's columns have one name, which Parquet cannot hold. Rename one with AS."
        )
    try:
        pq.write_table(result, out, compression="zstd")
    except pa.ArrowNotImplementedError as error:
        raise InputError(f"Parquet cannot hold a type of the result; cast it to text. {error}") from None


def _write_text(result: Arrow, out: BinaryIO, delimiter: str, formulas: Formulas) -> None:
    names = result.column_names
    header = [arrow.strings([name.encode()]) for name in names]
    for columns in (header, *(batch.columns for batch in as_text(result).to_batches(_BATCH_ROWS))):
        screened = map(formulas.screen, columns, names)
        out.write(
            print_rows([print_text(cells, delimiter, len(names) == 1) for cells in screened], delimiter)
        )
    formulas.report()
