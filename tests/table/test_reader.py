"""The reader against the csv module, its two paths against each other, and its limits."""

import csv
import io
import os
import subprocess
import sys
import threading
import tracemalloc
from contextlib import suppress
from unittest.mock import patch

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.table.trips import Stored
from xcipher.cli.reading import parse_scales
from xcipher.errors import InputError
from xcipher.table import ReadOptions, files, open_source, read_column, read_lines
from xcipher.table.csv import reader
from xcipher.table.limits import MAX_COLUMNS, MAX_FIELD_BYTES, MAX_ROW_BYTES

CELLS = st.text('ab1 ,;\t"\r\n\0é😀\ufeff', max_size=5)


def blocks_of(size):
    return patch.object(files, "BLOCK_BYTES", size)


@given(
    st.lists(st.tuples(CELLS, CELLS), max_size=6),
    st.sampled_from(",;\t"),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.sampled_from(["utf-8", "utf-16"]),
    st.sampled_from([16, 17, 1000]),
)
def test_text_matches_the_csv_module_wherever_blocks_end(put, rows, delimiter, end, encoding, block):
    text = io.StringIO()
    csv.writer(text, delimiter=delimiter, lineterminator=end, quoting=csv.QUOTE_ALL).writerows(["xy", *rows])
    options = {"text": ["x", "y"], "header_line": 1}
    with blocks_of(block):
        stored = put(text.getvalue().encode(encoding), cut=3, **options)
    assert list(zip(*stored.values().values(), strict=True)) == rows
    assert list(map(tuple, csv.reader(io.StringIO(stored.file().decode(), newline=""))))[1:] == rows
    assert put(stored.file(), **options).values() == stored.values()


def outcome(put, text, **options):
    try:
        stored = put(text, **options)
    except InputError as error:
        return str(error)
    return stored.schema, stored.values(), stored.notices


PIECES = st.sampled_from(
    ["a", "1", "2.5", " ", "", '"a"', '" a"', '""', '"', '"a,""b"', "\t", "\ufeff", "\0"]
)
ROWS = st.tuples(PIECES, PIECES, st.just(","), PIECES, st.sampled_from(["\n", "\r\n", "\r", "\n\n", ""]))


@settings(max_examples=300)
@given(
    st.lists(ROWS.map("".join), max_size=3),
    st.sets(st.sampled_from(["keep_spaces", "no_quotes", "all_rows"])),
)
def test_the_fast_path_agrees_with_the_definition(put, rows, flags):
    text = "x,y\n" + "".join(rows)
    options = {"delimiter": ",", "header_line": 1, **dict.fromkeys(flags, True)}
    fast = outcome(put, text, **options)
    with patch.object(reader, "split_regular", return_value=None):
        assert fast == outcome(put, text, **options)


@settings(max_examples=300)
@given(
    st.lists(st.sampled_from([*(bytes([b]) for b in b'a01.,,;\t\n\n\r" #-e\0\xe9\xff'), b"NA"])),
    st.booleans(),
)
def test_any_bytes_are_refused_or_come_back_with_every_row(put, pieces, matrix):
    with suppress(InputError):
        stored = put(b"".join(pieces), matrix=matrix)
        if matrix:
            assert stored.values().shape == stored.schema.shape
        else:
            assert all(len(cells) == stored.schema.rows for cells in stored.values().values())


def test_a_late_block_can_change_every_decision(put):
    text = "a;b;c;d\n" + "1;2;3;4\n" * 50 + "0,125;x;;99999999999999999\n"
    with blocks_of(64), patch.object(reader, "_KEPT_BYTES", 0):
        stored = put(text)
    assert [cells[-2:] for cells in stored.values().values()] == [
        [1, 0.125],
        ["2", "x"],
        [3, None],
        ["4", "99999999999999999"],
    ]
    assert stored.schema.column("b").reason == "row 51 (line 52) is not a number"


@pytest.mark.parametrize("kept", [0, 1 << 20])
@pytest.mark.parametrize("name", ["data.csv", "data.bin"])
@pytest.mark.parametrize("later", ["a\n1\n3\n", "a\n1\n2\n3\n", ""])
def test_a_file_that_changes_is_an_error(save, name, later, kept):
    with patch.object(reader, "_KEPT_BYTES", kept):
        source = open_source(save("a\n1\n2\n", name), max_bits=40)
    save(later, name)
    with pytest.raises(InputError, match="changed"):
        next(source.chunks())


def test_the_digest_follows_content_and_options(put):
    digests = [put("a\n1.5\n"), put("a\n1.6\n"), put("a\n1.5\n", scales={"a": 0}), put("a\n1.5\n", raw=True)]
    assert len({stored.source.digest for stored in digests}) == 4
    assert put("a\n1.5\n", "other.csv").source.digest == digests[0].source.digest


def test_memory_does_not_grow_with_the_file(save):
    def peak(rows):
        path = save("a,b\n" + "".join(f"{n}.5,k{n}\n" for n in range(rows)))
        tracemalloc.start()
        try:
            source = open_source(path, max_bits=40)
            assert sum(len(values) for stream, values in source.chunks() if stream == 0) == rows
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    with blocks_of(1 << 16), patch.object(reader, "_KEPT_BYTES", 0):
        peak(10)
        assert peak(200_000) < 1.5 * peak(20_000)


@pytest.mark.skipif(os.name == "nt", reason="needs named pipes")
def test_a_pipe_is_read_once(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    threading.Thread(target=pipe.write_text, args=["a,b\n1,2\n"], daemon=True).start()
    assert Stored(pipe, delimiter=",").values() == {"a": [1], "b": [2]}
    with patch.object(files, "MAX_PIPE_BYTES", 100), pytest.raises(InputError, match="Save it to a file"):
        Stored("/dev/zero")


@pytest.mark.parametrize("name", ["absent.csv", ".", "a\0b"])
def test_unreadable_paths(tmp_path, name):
    with pytest.raises(InputError, match="cannot read"):
        Stored(tmp_path / name)


@pytest.mark.parametrize("quote", ["", '"'])
def test_the_limit_on_a_cell(put, quote):
    longest = "x" * MAX_FIELD_BYTES
    assert put("a,b\n" + f"1,{quote}{longest}{quote}\n" * 5).values()["b"] == [longest] * 5
    with pytest.raises(InputError, match="line 3 has a cell longer than the limit"):
        put(f"a,b\n1,x\n1,{quote}{longest}x{quote}\n")


def test_the_limits_on_columns_names_and_lines(put):
    names = [f"c{n}" for n in range(MAX_COLUMNS + 1)]
    assert len(put(";".join(names[1:])).schema.columns) == MAX_COLUMNS
    for text in (";".join(names), "x" * 2000 + "\n1\n", "x" * (MAX_ROW_BYTES + 1)):
        with pytest.raises(InputError, match="the limit of"):
            put(text)


def test_read_column_and_read_lines(save):
    path = save('Title\r\nid;mail\r\n007; é@x \r\n8;"a\nb"\r9;\n'.encode("utf-16"))
    assert list(read_column(path, "id", ReadOptions())) == ["007", "8", "9"]
    assert list(read_column(path, "mail", ReadOptions())) == ["é@x", "a\nb", ""]
    assert list(read_lines(save("\ufeffa \r\n\rb\u2028c\nd"), ReadOptions())) == ["a ", "", "b\u2028c", "d"]


@pytest.mark.parametrize(
    "options",
    [
        {"scales": {"a": -1}},
        {"scales": {"a": 10**9}},
        {"encoding": "base64"},
        {"delimiter": "ab"},
        {"decimal": ";"},
        {"header_line": 0},
        {"header_line": 1, "no_header": True},
        {"raw": True, "matrix": True},
        {"text": ["a"], "scales": {"a": 1}},
    ],
)
def test_bad_options_name_their_flag(options):
    with pytest.raises(InputError, match="--" + next(iter(options)).replace("_", "-").removesuffix("s")):
        ReadOptions(**options)


def test_scale_flags():
    assert parse_scales(["a=b=2", "3"]) == {"a=b": 2, "*": 3}
    for given_flags in (["a"], ["a=-1"], ["a=1", "a=2"]):
        with pytest.raises(InputError, match="--scale"):
            parse_scales(given_flags)


def test_heavy_libraries_are_imported_only_when_needed(save):
    script = """
import io, sys
import xcipher.table as table, xcipher.table.options
assert not {"numpy", "pydantic", "pyarrow"} & set(sys.modules)
table.TableSchema, table.Source, table.byte_streams, table.to_fixed_point(1.5)
assert "pyarrow" not in sys.modules
source = table.open_source(sys.argv[1], max_bits=40)
chunks = list(source.chunks())
table.write_dataset(source.schema, lambda n: (v for stream, v in chunks if stream == n), io.BytesIO())
assert "pandas" not in sys.modules
"""
    result = subprocess.run([sys.executable, "-c", script, save('a,b\n"x,",1.5\ny,\n')], capture_output=True)
    assert result.returncode == 0, result.stderr.decode()
