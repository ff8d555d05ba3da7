"""Numbers too wide for int64, on the way in and on the way out."""

import io
from decimal import Decimal
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.table.test_columns import column_file
from tests.table.trips import Stored
from xcipher.errors import IntegrityError, RefusedError
from xcipher.table import ArraySchema, Column, TableSchema, arrow, read_dataset, write_dataset
from xcipher.table.encodings.decimals import Notation, read_numbers
from xcipher.table.encodings.number_syntax import parse_number


def written(schema, runs, suffix=""):
    out = io.BytesIO()
    write_dataset(schema, lambda _: iter(runs), out, suffix=suffix)
    return out.getvalue()


@pytest.mark.parametrize(
    "cells",
    [
        ["0.123314473976105", "0.5", "1.5"],
        ["10.357019999999999", "-1234567.0", "NA", "0.0"],
        ["-" + "9" * 19 + "." + "9" * 19, "0"],
        ["0." + "0" * 24 + "12345678901234567", "0"],
        ["4611686018427387.903", "1"],
        ["4611686018427387.904", "1"],
    ],
)
def test_wide_columns_are_numbers_and_come_back_byte_for_byte(put, cells):
    stored = put(column_file(cells), cut=1)
    column = stored.schema.column("x")
    assert not column.text and "'x'" not in stored.notices and stored.file().decode() == column_file(cells)
    total = Fraction(sum(stored.streams[1].tolist()), 10**column.scale)
    assert total == sum(Fraction(cell) for cell in cells if cell != "NA")


@pytest.mark.parametrize("cell", ["1.2345678901234567e-25", "4.9406564584124654e-324", "5.972e+24"])
def test_floats_with_exponents_are_numbers_and_their_new_spelling_is_reported(put, cell):
    stored = put(column_file([cell, "0"]))
    assert stored.values()["x"] == [Decimal(cell), 0] and "--text x" in stored.notices
    assert put(stored.file(), scales={"x": 340}).values() == stored.values()


DIGITS = st.text("0019", min_size=1, max_size=24)
WRITTEN = st.builds(
    "{}{}{}{}".format,
    st.sampled_from(["", "-"]),
    DIGITS.map(int),
    st.just("") | DIGITS.map(".{}".format),
    st.sampled_from(["", "", "e+5", "E-07", "e+20", "e-399", "e+400", "e-0"]),
)


@settings(max_examples=300)
@given(st.lists(WRITTEN, min_size=1, max_size=5), st.sampled_from(".,"))
def test_the_vectorised_readers_agree_with_the_grammar_and_with_fractions(cells, mark):
    numbers = read_numbers(arrow.strings([c.replace(".", mark).encode() for c in cells]), Notation(mark))
    for row, cell in enumerate(cells):
        found = (int(numbers.digits[row]), int(numbers.places[row]), numbers.shown[row], numbers.plain[row])
        assert found == parse_number(cell)[:4]
        assert Fraction(found[0], 10 ** found[1]) == Fraction(cell)


@pytest.mark.parametrize(("dtype", "size"), [("f8", 1), (">f8", 1e-300), ("f8", 1e25), ("f4", 1e-20)])
def test_full_precision_floats_come_back_bit_for_bit(dtype, size):
    array = (np.random.default_rng(0).normal(size=(50, 40)) * size).astype(dtype)
    stored = Stored(array)
    assert not stored.schema.text and not stored.notices
    for back in (stored.values(), np.load(io.BytesIO(stored.file()))):
        assert (back.dtype, back.shape, back.tobytes()) == (array.dtype, array.shape, array.tobytes())


def test_a_negative_zero_among_full_precision_floats_keeps_its_sign():
    array = np.array([0.1 + 0.2, -0.0])
    stored = Stored(array)
    assert stored.values().tobytes() == array.tobytes() and "--scale '*=17'" in stored.notices
    assert Stored(array, scales={"*": 17}).streams[0].tolist() == [30000000000000004, 0]


@pytest.mark.parametrize(
    "array", [np.array([2**64 - 1, 0], "u8"), np.array([-(2**63), 5]), np.array([2**48])]
)
def test_wide_integer_arrays_are_numbers_on_request(array):
    assert "--scale '*=0'" in Stored(array).notices
    stored = Stored(array, scales={"*": 0})
    assert stored.streams[0].tolist() == array.tolist() == stored.values().tolist()
    assert stored.values().dtype == array.dtype


@pytest.mark.parametrize("values", [[10**37, -1], [Decimal("1." + "1" * 37), 2]])
def test_wide_object_arrays(values):
    back = Stored(np.array(values, object)).values()
    assert back.dtype == object and back.tolist() == values


@given(st.lists(st.integers(-(2**300), 2**300), max_size=3), st.sampled_from([0, 1, 45, 400, 10_000]))
def test_results_of_any_width_are_exact(wide, scale):
    runs = [np.array([7, -(2**63)]), np.array(wide, object), np.array([0], object)]
    expected = [Fraction(value, 10**scale) for value in [7, -(2**63), *wide, 0]]
    array = ArraySchema(shape=(len(expected),), scale=scale)
    table = TableSchema(rows=len(expected), columns=(Column(name="x", stream=0, scale=scale),))
    for values in (
        read_dataset(array, lambda _: iter(runs)).tolist(),
        read_dataset(table, lambda _: iter(runs))["x"],
        map(Decimal, written(array, runs, ".csv").decode().split()),
        map(Decimal, written(table, runs).decode().split()[1:]),
    ):
        assert list(map(Fraction, values)) == expected


@pytest.mark.parametrize(
    ("value", "scale"), [(2**63, 0), (10**30 + 1, 30), (1, 400), (123, 325), (10**400, 1)]
)
def test_npy_refuses_what_64_bits_would_change(value, scale):
    with pytest.raises(RefusedError, match=r"\.csv"):
        written(ArraySchema(shape=(1,), scale=scale), [np.array([value], object)])


@pytest.mark.parametrize(("value", "scale", "expected"), [(-(2**63), 0, -(2**63)), (15 * 10**39, 40, 1.5)])
def test_npy_takes_what_64_bits_hold(value, scale, expected):
    file = written(ArraySchema(shape=(1,), scale=scale), [np.array([value], object)])
    assert np.load(io.BytesIO(file)).tolist() == [expected]


def test_a_value_never_wraps_around_its_dtype():
    with pytest.raises(IntegrityError):
        read_dataset(ArraySchema(shape=(1,), dtype="|i1"), lambda _: iter([np.array([128])]))
