"""What becomes a number, what stays text, and what comes back."""

import csv
import io
from decimal import ROUND_HALF_EVEN, Decimal, localcontext

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.data import flights_csv, penguins_csv
from tests.table.trips import Stored
from xcipher.errors import InputError
from xcipher.table import Column, TableSchema, read_dataset, write_dataset


def column_file(cells):
    return "key,x\n" + "".join(f"k,{cell}\n" for cell in cells)


def test_penguins_match_csv_and_decimal():
    stored = Stored(penguins_csv(), cut=7)
    assert stored.file() == penguins_csv().read_bytes()
    rows = list(csv.DictReader(io.StringIO(penguins_csv().read_text())))
    for name, values in stored.values().items():
        cells = [row[name] for row in rows]
        if name not in ("species", "island", "sex"):
            cells = [None if cell == "NA" else Decimal(cell) for cell in cells]
        assert values == cells
    bill, mass = stored.schema.column("bill_length_mm"), stored.schema.column("body_mass_g")
    assert (stored.streams[bill.stream].sum(), bill.scale) == (150213, 1)
    assert bill.presence == mass.presence and stored.streams[mass.presence].sum() == 342


def test_flights_come_back_byte_for_byte(tmp_path):
    path = flights_csv(tmp_path)
    stored = Stored(path, bits=38, cut=50_000)
    assert stored.streams[stored.schema.column("distance").stream].sum() == 350217607
    assert stored.file() == path.read_bytes()


@pytest.mark.parametrize(
    "cells",
    [
        ["01234", "5"],
        ["+4915112345678", "5"],
        ["10." + "3" * 37, "1"],
        ["1e-30", "1e8"],
        ["123456789012345678901234567890", "1"],
        ["1e999999999", "1"],
        ["1e-399", "0"],
        ["9" * 5000, "1"],
        ["inf", "1"],
        ["1_000", "1"],
        ["１２", "1"],
        ["NA", "", "null"],
    ],
)
def test_what_cannot_be_exact_stays_text(put, cells):
    stored = put(column_file(cells))
    assert stored.schema.column("x").text
    assert stored.values()["x"] == cells
    assert cells[0] not in stored.schema.model_dump_json()


@pytest.mark.parametrize(
    "cells",
    [["1.50", "-0.05", "NA"], ["18.0", "3.25", ""], ["18", "0.001"], ["2.000", "0.000"], ["", ""]],
)
def test_numbers_are_printed_as_they_came(put, cells):
    stored = put(column_file(cells))
    assert not stored.schema.column("x").text and "'x'" not in stored.notices
    assert stored.file().decode() == column_file(cells)


@pytest.mark.parametrize("cells", [["1.10", "1.1"], ["-0", "1"], ["+5", "1"], [".5", "1"], ["NA", "", "1"]])
def test_a_changed_spelling_is_reported(put, cells):
    stored = put(column_file(cells))
    assert stored.file().decode() != column_file(cells) and "Column 'x'" in stored.notices
    assert put(column_file(cells), text=["x"]).file().decode() == column_file(cells)


def test_a_stray_cell_is_located_but_kept_out_of_the_schema(put):
    stored = put('Secret title\n\nkey,x\n"two\nlines",1\n\nk,2\nk,about 3\n')
    assert stored.schema.column("x").reason == "row 3 (line 8) is not a number"
    assert "'about 3'" in stored.notices and "--missing 'about 3'" in stored.notices
    assert not any(word in stored.schema.model_dump_json() for word in ("about", "Secret"))


def test_missing_spellings_can_be_added(put):
    assert put(column_file(["-999", "tbd", "4"]), missing=["-999", "tbd"]).values()["x"] == [None, None, 4]


@pytest.mark.parametrize("bits", [38, 62])
@pytest.mark.parametrize("sign", ["", "-"])
def test_the_bounds_are_exact(put, bits, sign):
    def is_text(cell, **options):
        return put(column_file([f"{sign}{cell}"]), bits=bits, **options).schema.column("x").text

    assert not is_text(2**48 - 1) and is_text(2**48) and is_text(2**48, scales={"*": 0})
    assert not is_text(10**38 - 1, scales={"x": 0}) and not is_text(f"{2**48}.00")
    assert not is_text("9." + "9" * 37) and is_text("10." + "0" * 36 + "1")
    assert not is_text(f"{10**38 - 1}.4", scales={"*": 0}) and is_text(f"{10**38 - 1}.5", scales={"*": 0})


def test_the_suggested_scale_works(put):
    content = column_file(["10.35701" + "9" * 35, "2.5"])
    assert "--scale x=36 " in put(content).notices
    stored = put(content, scales={"x": 36})
    assert stored.values()["x"] == [Decimal("10.35702"), 2.5] and "Rounded column 'x'" in stored.notices
    with pytest.raises(InputError, match="x=36"):
        put(content, scales={"x": 37})
    assert "--scale x=0." in put(column_file([2**64])).notices


def test_scale_reads_identifiers_but_not_words(put):
    assert put(column_file(["007", "12"]), scales={"x": 0}).values()["x"] == [7, 12]
    with pytest.raises(InputError, match=r"row 2 .line 3., 'many'"):
        put(column_file(["1", "many"]), scales={"x": 0})


FRACTIONS = st.just("") | st.text("0123456789", min_size=1, max_size=25).map(".{}".format)
NUMBERS = st.builds(
    "{}{}{}".format, st.integers(-99999, 99999), FRACTIONS, st.sampled_from(["", "e2", "E-3"])
)
HALVES = st.builds("{}.{}5".format, st.sampled_from(["0", "-0", "7", "-8"]), st.text("0129", max_size=3))


@given(st.lists(NUMBERS | HALVES, min_size=1, max_size=8), st.integers(0, 5))
def test_rounding_matches_decimal(put, cells, digits):
    with localcontext(prec=60):
        expected = [Decimal(cell).quantize(Decimal(10) ** -digits, ROUND_HALF_EVEN) for cell in cells]
    stored = put(column_file(cells), scales={"x": digits})
    assert stored.values()["x"] == expected
    assert [Decimal(row[1]) for row in list(csv.reader(io.StringIO(stored.file().decode())))[1:]] == expected


@given(st.lists(NUMBERS, min_size=1, max_size=4))
def test_without_scale_nothing_is_rounded(put, cells):
    assert list(map(Decimal, put(column_file(cells)).values()["x"])) == list(map(Decimal, cells))


def test_only_identical_missing_patterns_share_a_stream(put):
    a, b, c, d = put("a,b,c,d\n1,2,,4\n,NA,3,4\n").schema.columns
    assert a.presence == b.presence != c.presence and d.presence is None


def test_chosen_columns_fetch_only_their_streams_once(put):
    stored = put("a,b,c,d\nx,,,4\ny,2,3,5\n")
    assert stored.file(columns=["c", "b"], suffix=".TSV") == b'c\tb\n""\t\n3\t2\n'
    assert sorted(stored.fetched) == [1, 2, 4]


def test_an_unknown_column_lists_close_names(put):
    schema = put("body_mass,cafe\u0301\n1,2\n").schema
    assert schema.column("café").stream == 1
    with pytest.raises(InputError, match="Did you mean 'body_mass'"):
        schema.column("Body_Mas")


def test_repeated_and_empty_names_come_back(put):
    stored = put(",a,a,a_3\n1,2,3,4\n")
    assert list(stored.values()) == ["column_1", "a", "a_3_", "a_3"] and "'a_3_'" in stored.notices
    assert stored.file() == b",a,a,a_3\n1,2,3,4\n"


@pytest.mark.parametrize(("content", "values"), [("", {}), ("a,b\n", {"a": [], "b": []})])
def test_empty_tables(put, content, values):
    stored = put(content)
    assert (stored.schema.rows, stored.values(), stored.file()) == (0, values, content.encode())


def test_a_computed_column():
    schema = TableSchema(rows=3, columns=(Column(name="p", stream=0, scale=20, presence=1, present_at=2),))
    streams = [np.array([-(2**63), 9, 0]), np.array([2, 1, 2])]
    out = io.BytesIO()
    write_dataset(schema, lambda stream: iter([streams[stream]]), out)
    assert out.getvalue() == b'p\n-0.09223372036854775808\n""\n0\n'
    with localcontext(prec=3):
        values = read_dataset(schema, lambda stream: iter([streams[stream]]))
    assert values == {"p": [Decimal("-0.09223372036854775808"), None, 0]}


def test_messages_escape_terminal_codes(put):
    stored = put("key,\x1b[2J\nk,1\nk,\x1b]0;x\x07\n")
    assert "\\x1b" in stored.notices and "\x1b" not in stored.notices
