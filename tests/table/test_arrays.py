"""Arrays, matrices, frames and plain numbers."""

import io
from decimal import Decimal, localcontext
from unittest.mock import patch

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

from benchmarks.data import penguins_csv
from tests.table.trips import Stored
from xcipher.errors import InputError, RefusedError
from xcipher.table import ArraySchema, from_fixed_point, read_dataset, to_fixed_point, write_dataset
from xcipher.table.encodings import npy


def saved(array):
    file = io.BytesIO()
    np.save(file, array)
    return file.getvalue()


def assert_same(actual, expected):
    assert (actual.dtype, actual.shape) == (expected.dtype, expected.shape)
    assert actual.tobytes() == expected.tobytes() or np.array_equal(actual, expected)


SHAPES = arrays.array_shapes(min_dims=0, min_side=0, max_side=4)


@given(arrays.arrays(arrays.scalar_dtypes() | arrays.unicode_string_dtypes(), SHAPES), st.booleans())
def test_any_array_comes_back(put, array, transpose):
    array = array.T if transpose else array
    for stored in (Stored(array, cut=3), put(saved(array), "data.npy")):
        assert_same(stored.values(), array)
        assert_same(np.load(io.BytesIO(stored.file())), array)


def test_records_come_back_as_bytes():
    array = np.array([(1, b"x", (2.5, 3))], np.dtype([("a", "u1"), ("b", "S3"), ("c", ">f8", 2)], align=True))
    stored = Stored(array)
    assert stored.schema.text and "cannot be computed on" in stored.notices
    assert_same(stored.values(), array)


@pytest.mark.parametrize("dtype", ["f2", "f4", ">f8"])
def test_floats_mean_their_shortest_repr(dtype):
    stored = Stored(np.array([[0.1, -2.5], [3, 0.07]], dtype))
    assert (stored.streams[0].tolist(), stored.schema.scale) == ([10, -250, 300, 7], 2)
    assert stored.file(suffix=".csv") == b"0.1,-2.5\n3,0.07\n"


def test_every_positive_half_float_is_exact():
    array = np.arange(0x7C00, dtype=np.uint16).view(np.float16)
    stored = Stored(array, bits=48)
    assert not stored.schema.text and stored.values().tobytes() == array.tobytes()


@pytest.mark.parametrize("value", [np.nan, np.inf, 1e300, 2**48, -(2**63), 2**64 - 1])
def test_inexact_arrays_are_kept_as_bytes(value):
    stored = Stored(np.array([value]))
    assert stored.schema.text and stored.schema.reason and "kept as bytes" in stored.notices
    assert stored.values().tobytes() == np.array([value]).tobytes()


def test_scale_rounds_an_array_and_says_so():
    stored = Stored(np.array([1 / 3, 0.125]), scales={"*": 2})
    assert stored.values().tolist() == [0.33, 0.12] and "Rounded" in stored.notices
    assert "negative zeros" in Stored(np.array([-0.0])).notices
    with pytest.raises(InputError, match="NaN"):
        Stored(np.array([np.nan]), scales={"*": 2})


@pytest.mark.parametrize("shape", [(50, 3), (3, 50), (4, 5, 6)])
def test_column_major_files_are_read_in_slabs(put, shape):
    array = np.arange(np.prod(shape)).reshape(shape)
    with patch.object(npy, "SLAB_BYTES", 128), patch.object(npy, "_TRANSPOSED_BYTES", 500):
        assert put(saved(np.asfortranarray(array)), "data.npy").streams[0].tolist() == list(range(array.size))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (saved(np.array([{}], object)), "pickled"),
        (saved(np.arange(3))[:-1], "promises 24"),
        (saved(np.arange(3)) * 2, "promises 24"),
        (saved(np.arange(3)).replace(b"(3,), }" + b" " * 12, b"(3000000000000,), }"), "promises"),
        (saved(np.arange(3)).replace(b"(3,), ", b"(-3,),"), "header"),
        (saved(np.arange(3)).replace(b"}", b"("), "header"),
        (b"", "header"),
    ],
)
def test_bad_npy_files(put, content, message):
    with pytest.raises(InputError, match=message):
        put(content, "data.npy")


@pytest.mark.parametrize(
    "data", [np.ma.array([1, 2], mask=[0, 1]), np.array(["a", 1], object), np.array(["a"], "T"), [1], None]
)
def test_unusable_objects(data):
    with pytest.raises(InputError):
        Stored(data)


@pytest.mark.parametrize("text", ["1,2.5\n-3,4\n", "a,b\n1,2.5\n-3,4\n", "1;2,5\n-3;4\n", "1e0 2.5\n-3 4\n"])
def test_matrix(put, text):
    stored = put(text, matrix=True)
    assert (stored.schema.shape, stored.streams[0].tolist()) == ((2, 2), [10, 25, -30, 40])
    assert stored.file(suffix=".csv") == b"1,2.5\n-3,4\n"
    assert np.load(io.BytesIO(stored.file())).tolist() == [[1, 2.5], [-3, 4]]


@pytest.mark.parametrize(
    ("text", "message"),
    [("1,2\n3,\n", "row 2 .line 2.*missing"), ("1,2\n3,x\n", "'x'"), ("1e9,1e-9\n", r"--scale '\*=4'")],
)
def test_a_matrix_needs_exact_numbers_everywhere(put, text, message):
    with pytest.raises(InputError, match=message):
        put(text, matrix=True)


def test_a_computed_array_is_exact_or_refused():
    schema, values = ArraySchema(shape=(1, 2), scale=2), np.array([10**17 + 1, -5])
    array = read_dataset(schema, lambda _: iter([values]))
    assert array.tolist() == [[Decimal("1000000000000000.01"), Decimal("-0.05")]]
    assert Stored(array, bits=62).values().tolist() == array.tolist()
    assert read_dataset(ArraySchema(shape=(2,)), lambda _: iter([values])).dtype == np.int64
    with pytest.raises(RefusedError, match=r"\.csv"):
        write_dataset(schema, lambda _: iter([values]), io.BytesIO())


def test_a_frame_gives_the_numbers_of_its_file():
    frame = pd.read_csv(penguins_csv())
    expected = Stored(penguins_csv()).values()
    expected["sex"] = [None if cell == "NA" else cell for cell in expected["sex"]]
    assert Stored(frame).values() == expected
    assert frame.equals(pd.read_csv(penguins_csv()))


def test_a_frame_keeps_its_types():
    frame = pd.DataFrame(
        {
            "digits": ["12", "", None],
            "nullable": pd.array([2**40 + 1, None, 0], "Int64"),
            "single": np.array([0.1, np.nan, 1e-7], np.float32),
            "decimal": [Decimal("1.10"), None, 3],
            "precise": [0.1 + 0.2, np.nan, 1],
            "flag": [True, False, True],
            "day": pd.to_datetime(["2024-01-02", None, "2024-01-03"]),
        },
        index=pd.Index(list("abc"), name="key"),
    )
    stored = Stored(frame)
    assert stored.values() == {
        "key": ["a", "b", "c"],
        "digits": ["12", "", None],
        "nullable": [2**40 + 1, None, 0],
        "single": [Decimal("0.1"), None, Decimal("1e-7")],
        "decimal": [Decimal("1.1"), None, 3],
        "precise": [Decimal("0.30000000000000004"), None, 1],
        "flag": ["True", "False", "True"],
        "day": ["2024-01-02 00:00:00", None, "2024-01-03 00:00:00"],
    }
    assert "come back as text: 'flag', 'day'" in stored.notices


@pytest.mark.parametrize(
    ("values", "integers", "scale"),
    [
        (-3, -3, 0),
        (0.1, 1, 1),
        (np.float32(0.1), 1, 1),
        (Decimal("1.2E+3"), 1200, 0),
        ([[1, 0.25], [Decimal("-0.5"), True]], [[100, 25], [-50, 100]], 2),
        ([2**53 + 1, 1.0], [2**53 + 1, 1], 0),
        (np.array([[0.5, 2], [2, 0.5]]), [[5, 20], [20, 5]], 1),
        ([], [], 0),
    ],
)
def test_to_fixed_point(values, integers, scale):
    array, found = to_fixed_point(values)
    assert (array.tolist(), array.dtype, found) == (integers, np.int64, scale)


@pytest.mark.parametrize(
    "values",
    [float("nan"), 2**63, Decimal("1e999999999"), 1e-300, "1", None, 1j, [[1], [1, 2]], [1e10, 1e-10]],
)
def test_to_fixed_point_refuses(values):
    with pytest.raises(InputError):
        to_fixed_point(values)


def test_from_fixed_point_ignores_the_context():
    with localcontext(prec=2):
        assert str(from_fixed_point(-(10**40) - 1, 2)) == "-1" + "0" * 38 + ".01"
