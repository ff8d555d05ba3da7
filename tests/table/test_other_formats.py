"""Parquet, Arrow, workbooks and gzip on the way in; Parquet and Arrow on the way out."""

import datetime
import gzip
import io
import sys
import zipfile
from decimal import Decimal
from unittest.mock import patch

import numpy as np
import openpyxl
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from tests.table.trips import Stored
from xcipher.errors import InputError
from xcipher.table import Column, TableSchema, files, open_source, read_arrow, read_column, read_lines
from xcipher.table.sources import decoder

TABLE = pa.table({"name": ["Zoë", "NA", "x"], "price": [1234.5, -0.25, 7], "count": [3, None, 12000]})
VALUES = TABLE.to_pydict()
ROWS = [TABLE.column_names, *zip(*VALUES.values(), strict=True)]
only_linux = pytest.mark.skipif(sys.platform != "linux", reason="memory is limited only on Linux")


def parquet(table, **options):
    pq.write_table(table, out := io.BytesIO(), **options)
    return out.getvalue()


def ipc(table, new=pa.ipc.new_file):
    with new(out := io.BytesIO(), table.schema, options=pa.ipc.IpcWriteOptions(compression="zstd")) as writer:
        writer.write_table(table, max_chunksize=2 if len(table) < 9 else None)
    return out.getvalue()


def workbook(**sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    del book["Sheet"]
    book.save(out := io.BytesIO())
    return out.getvalue()


def edited(book, old, new):
    with zipfile.ZipFile(io.BytesIO(book)) as source, zipfile.ZipFile(out := io.BytesIO(), "w", 8) as copy:
        for name in source.namelist():
            copy.writestr(name, source.read(name).replace(old, new))
    return out.getvalue()


CSV = "name,price,count\nZoë,1234.5,3\nNA,-0.25,\nx,7,12000\n"
FILES = {
    "t.parquet": parquet(TABLE, row_group_size=2),
    "t.arrow": ipc(TABLE),
    "t.arrows": ipc(TABLE, pa.ipc.new_stream),
    "t.xlsx": workbook(only=ROWS),
    "t.csv.gz": gzip.compress(CSV[:20].encode("utf-16")) + gzip.compress(CSV[20:].encode("utf-16-le")),
}


@pytest.mark.parametrize("name", FILES)
def test_a_table_with_the_flag_and_bytes_without(put, name):
    assert put(FILES[name], name, table=True).values() == VALUES
    stored = put(FILES[name], name)
    assert stored.values() == FILES[name] and "--table" in stored.notices


@pytest.mark.parametrize("name", FILES)
def test_a_truncated_file_is_refused(name):
    with pytest.raises(InputError, match=r"(not a readable|damaged).*--raw"):
        Stored(FILES[name][:-30], table=True)


def test_bytes_are_known_by_their_content():
    assert Stored(FILES["t.parquet"], scales={"price": 0}).values()["price"] == [1234, 0, 7]


def test_a_large_file_that_changes_is_an_error(save):
    with patch.object(decoder, "_KEPT_BYTES", 0):
        source = open_source(save(FILES["t.parquet"]), max_bits=40)
    save(parquet(TABLE.slice(1)))
    with pytest.raises(InputError, match="changed"):
        next(source.chunks())


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("t.parquet", {"sheet": "a"}, "--sheet does not apply"),
        ("t.csv.gz", {"sheet": "a"}, "--sheet applies to a workbook"),
        ("t.xlsx", {"encoding": "cp1252"}, "--encoding does not apply"),
        ("t.xlsx", {"sheet": "a"}, "no sheet 'a'.*'only'"),
    ],
)
def test_a_flag_that_cannot_apply_is_refused(put, name, options, message):
    with pytest.raises(InputError, match=message):
        put(FILES[name], name, **options)


def test_items_come_from_any_format(save):
    path = save(FILES["t.xlsx"], "t.xlsx")
    assert list(read_column(path, "count")) == ["3", "", "12000"]
    with pytest.raises(InputError, match="--column"):
        read_lines(path)
    assert list(read_lines(save(gzip.compress(b"a\nb"), "list.gz"))) == ["a", "b"]


def test_a_sheet_is_read_as_people_lay_it_out(put):
    day = datetime.date(2024, 1, 2)
    rows = [["Report"], [], ["id", "x", "day", "ok"], ["007", 1.234, day, True], [], ["a\nb ", "#DIV/0!"]]
    rows += [["8", 0.5, None, False], ["Total", 1.734]]
    book = workbook(empty=[], sales=[[None, *row] for row in rows], other=[["y"], [1e-7]])
    with pytest.raises(InputError, match="--skip-line 8"):
        put(book, "t.xlsx", table=True)
    stored = put(book, "t.xlsx", table=True, skip_lines=[8], decimal="comma")
    assert stored.values() == {
        "id": ["007", "a\nb", "8"],
        "x": [Decimal("1.234"), None, 0.5],
        "day": ["2024-01-02", "", ""],
        "ok": ["TRUE", "", "FALSE"],
    }
    for told in (
        "'Report'",
        "sheet 'sales'",
        "'other', pass --sheet",
        "#DIV/0!",
        "1 blank row",
        "--keep-spaces",
    ):
        assert told in stored.notices
    assert put(book, "t.xlsx", sheet="other").values() == {"y": [Decimal("1e-7")]}


def test_types_decide_what_is_a_number():
    columns = {
        "digits": (pa.array(["12", None], pa.string_view()), ["12", None]),
        "category": (pa.array([None, "a"]).dictionary_encode(), [None, "a"]),
        "single": (pa.array([0.1, float("nan")], pa.float32()), [Decimal("0.1"), None]),
        "decimal": (pa.array([Decimal("1e-30"), 0], pa.decimal128(38, 30)), [Decimal("1e-30"), 0]),
        "id": (pa.array([2**64 - 1, None], pa.uint64()), [str(2**64 - 1), None]),
        "nothing": (pa.nulls(2), [None, None]),
        "flag": (pa.array([True, None]), ["true", None]),
        "day": (pa.array([datetime.date(2024, 1, 2), None]), ["2024-01-02", None]),
        "at": (pa.array([60, None], pa.timestamp("s", "UTC")), ["1970-01-01 00:01:00Z", None]),
        "wait": (pa.array([5, None], pa.duration("ms")), ["5 ms", None]),
        "blob": (pa.array([b"\xff", None]), ["ff", None]),
        "list": (pa.array([[{"a": 1}], None]), ['[{"a": 1}]', None]),
    }
    table = pa.table({name: given for name, (given, _) in columns.items()})
    for stored in (Stored(table), Stored(table.to_reader(1)), Stored(ipc(table), table=True)):
        assert stored.values() == {name: expected for name, (_, expected) in columns.items()}
        assert "come back as text: 'flag', 'day', 'at', 'wait', 'blob', 'list'." in stored.notices


def test_polars_frames_and_series():
    frame = pl.DataFrame(VALUES)
    assert Stored(frame, table=True).values() == VALUES
    assert Stored(frame[1:]).values() == TABLE.slice(1).to_pydict()
    assert Stored(frame["count"]).values() == {"count": VALUES["count"]}
    assert Stored(frame[:0]).values() == {name: [] for name in VALUES}
    assert Stored(frame).source.digest != Stored(frame.reverse()).source.digest


def test_text_that_is_not_utf8_is_refused():
    with pytest.raises(InputError, match="cannot be read as Arrow"):
        Stored(pa.table({"t": pa.array([b"\xff"]).view(pa.string())}))


def repeated(cell, rows):
    return pa.table({"t": pa.DictionaryArray.from_arrays(np.zeros(rows, np.int8), [cell])})


@pytest.mark.parametrize(
    "bomb",
    [
        lambda: gzip.compress(b"0\n" * (1 << 22)) * 2000,
        lambda: parquet(
            pa.table({"n": pa.chunked_array([pa.nulls(1 << 20, pa.int8())] * 130)}), compression="zstd"
        ),
        lambda: ipc(repeated("x" * 1000, 100_000)),
        lambda: edited(FILES["t.xlsx"], b"<sheetData>", b"<sheetData>" + b" " * (99 << 20)),
        pytest.param(lambda: ipc(repeated("x" * (1 << 20), 100_000)), marks=only_linux),
        pytest.param(lambda: parquet(repeated("x" * (1 << 20), 9999), store_schema=False), marks=only_linux),
        pytest.param(lambda: edited(FILES["t.xlsx"], b'r="C4"', b'r="CUM38000"'), marks=only_linux),
    ],
)
def test_bombs_are_refused(put, bomb):
    with pytest.raises(InputError, match="the limit"):
        put(bomb(), "bomb", table=True)


def test_the_limit_on_expansion_grows_with_the_file():
    text = "n\n" + "".join(f"{n}\n" for n in range(9999))
    with patch.object(files, "FREE_EXPANSION_BYTES", 0):
        assert Stored(gzip.compress(text.encode()), table=True).file().decode() == text


WIDE = (
    "t,whole,id,money,wide,tiny,tinier\n"
    f"é,-1,{10**38 - 1},1.50,-{'9' * 19}.{'9' * 19},1.2345678901234567e-25,1e-99\n"
    "NA,,,NA,,0,\n"
)


@pytest.mark.parametrize("suffix", [None, ".parquet", ".arrow"])
@pytest.mark.parametrize("hint", [False, True])
def test_arrow_and_parquet_are_exact(put, suffix, hint):
    stored = put(WIDE, scales={"id": 0})
    if suffix is None:
        table = read_arrow(stored.schema, stored.read_stream)
    else:
        file = pa.py_buffer(stored.file(suffix=suffix, bits=stored.source.bits if hint else None))
        table = pq.read_table(file) if suffix == ".parquet" else pa.ipc.open_file(file).read_all()
        assert stored.fetched.count(1) == (1 if hint else 2)
    table.validate(full=True)
    assert table.schema.types[1:6] == [
        pa.int64(),
        *(pa.decimal128(38, n) for n in (0, 1, 19)),
        pa.decimal256(76, 41),
    ]
    assert table.to_pydict() == {**stored.values(), "tinier": ["0." + "0" * 98 + "1", None]}


def test_another_library_reads_the_parquet_and_put_takes_it_back(put):
    stored = put(CSV)
    file = stored.file(suffix=".PARQUET")
    assert pl.read_parquet(file).to_dict(as_series=False) == Stored(file, table=True).values() == VALUES
    assert read_arrow(stored.schema, stored.read_stream, columns=["count"]).equals(TABLE.select(["count"]))
    assert pq.read_table(pa.py_buffer(put("a,b\n").file(suffix=".parquet"))).to_pydict() == {"a": [], "b": []}


def test_results_too_wide_for_a_decimal_are_text():
    schema = TableSchema(rows=2, columns=(Column(name="x", stream=0),))
    for value, expected in [(10**76 - 1, [1, 10**76 - 1]), (-(10**76), ["1", str(-(10**76))])]:
        runs = [np.array([1]), np.array([value], object)]
        assert read_arrow(schema, lambda _, runs=runs: iter(runs))["x"].to_pylist() == expected


def test_only_a_table_is_arrow():
    stored = Stored(np.arange(3))
    with pytest.raises(InputError, match="only a table"):
        read_arrow(stored.schema, stored.read_stream)
    with pytest.raises(InputError, match=r"\.npy or \.csv"):
        stored.file(suffix=".parquet")
