"""What a Python user expects: numpy's functions, pickles, a useful repr, and advice in Python's terms."""

import pickle
from fractions import Fraction

import numpy as np
import pytest

from tests.vaults import table
from xcipher import InputError, RefusedError


@pytest.fixture
def owner(new_vault):
    return new_vault("cell")


def test_a_numpy_function_is_right(owner):
    x, y = owner.put(np.array([1, 2, 3]), "x"), +owner.put(np.array([4, 5, 6]), "y")
    assert (np.dot(x, y), np.dot([4, 5, 6], x), np.matmul(x, y), np.sum(x), np.mean(x)) == (32, 32, 32, 6, 2)
    assert (np.var(x), np.var(x, ddof=1), np.shape(y), np.ndim(y), np.size(y)) == (
        Fraction(2, 3),
        1,
        (3,),
        1,
        3,
    )
    assert np.subtract(np.square(x), np.dot(2, y)).compute().tolist() == [-7, -6, -3]
    a = np.array([[1, 2], [3, 4]])
    stored = owner.put(a, "a")
    assert np.array_equal(np.dot(stored, stored).compute(), a @ a)
    assert np.array_equal(np.dot(a.T, stored).compute(), a.T @ a)


@pytest.mark.parametrize(
    "call",
    [
        np.sqrt,
        np.max,
        np.asarray,
        np.std,
        np.cumsum,
        np.add.reduce,
        lambda x: np.sum(x, axis=0),
        lambda x: np.outer(x, x),
    ],
)
def test_any_other_numpy_function_raises(owner, call):
    with pytest.raises(TypeError):
        call(+owner.put(np.array([1, 2, 3]), "x"))


def test_a_pickled_array_works_and_holds_no_key(owner):
    data = pickle.dumps(owner.put(np.array([1, 2, 3]), "x") * 2)
    assert pickle.loads(data).sum() == 12
    assert len(data) < 5000 and owner.engine.keys.signing not in data


def test_datasets_and_arrays_describe_themselves(owner):
    t = table(owner, **{"a": [1.5, 2], "<b>": [3, 4]})
    assert repr(t) == "<Dataset 't': table of shape (2, 2), columns 'a', '<b>'>"
    assert "&lt;b&gt;" in t._repr_html_() and "<b>" not in t._repr_html_()
    assert repr(2 * t["a"] - t["<b>"]) == "<EncryptedArray of shape (2,) and scale 1: (2 * t.a) - t.'<b>'>"


def test_an_error_gives_its_advice_in_pythons_terms(owner):
    owner.put(b"data", "x")
    with pytest.raises(RefusedError, match="In Python: --replace is replace=True") as caught:
        owner.put(b"data", "x")
    assert "Python" not in caught.value.message
    with pytest.raises(InputError, match=r"`xcipher ls` is vault.names\(\)"):
        owner.get("y")
