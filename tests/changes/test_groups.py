"""Tables that are stored by groups."""

from collections import Counter
from decimal import Decimal

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.changes.tables import Twin, make_rows
from tests.vaults import layout_of, lose, table
from xcipher import InputError, RefusedError
from xcipher.layout.lanes import Lanes
from xcipher.query.formula import Formula, Read, constant
from xcipher.query.plaintext import Measure
from xcipher.vault.grouped import open_tables

X, Y = (Formula((Read("t", name),)) for name in "xy")


@given(st.lists(st.integers(0, 5), max_size=60), st.integers(6, 9))
def test_a_lane_holds_rows_of_one_group(groups, width):
    groups = np.unique(np.array(groups, np.int64), return_inverse=True)[1]
    lanes = Lanes(np.bincount(groups), width)
    positions = lanes.positions(groups)
    assert len(set(positions)) == len(groups) and all(positions < lanes.length)
    ones = np.bincount(positions % width, minlength=width).astype(object)
    assert lanes.group_totals(ones).tolist() == np.bincount(groups).tolist()
    assert all(len(set(groups[positions % width == lane])) <= 1 for lane in range(width))


def by_word(vault, measure):
    with open_tables(vault.engine) as tables:
        assert not tables("t").estimate([measure]).unverifiable
        found = tables("t").totals([measure])
    words = found.keys["by0"].to_pylist()
    return {
        word: Decimal(total).scaleb(-found.scales[0])
        for word, total in zip(words, found.totals[0], strict=True)
    }


def expected_by_word(rows, formula):
    totals = Counter(dict.fromkeys((row["word"] for row in rows), 0))
    for row in rows:
        totals[row["word"]] += 0 if None in (row["x"], row["y"]) else formula(row["x"], row["y"])
    return dict(totals)


def test_a_table_deeper_than_its_lanes(new_vault):
    vault = new_vault("cell")
    rows = make_rows(1, 2 * 5 * layout_of(vault).block_size + 11)
    for number, row in enumerate(rows):
        row |= (
            {"word": "rare"}
            if number == 77
            else {"x": None}
            if number % 11 == 0
            else {"y": None}
            if number % 13 == 0
            else {}
        )
    twin = Twin(vault, rows, by=["word"])
    twin.derive("z", "id + 0.5", None)
    twin.derived.clear()
    lose(vault, 0, 2)
    assert vault.get("t") == twin.expected() | {"z": [row["id"] + Decimal("0.5") for row in rows]}
    assert vault["t"].sum("z") == sum(row["id"] + Decimal("0.5") for row in rows)
    twin.check_statistics("mean", "cov")
    assert vault.reveal(vault.evaluator()["t"].var("x", verify=False)) == twin.statistics()["var", "x"]
    # Squares over the rows that have both would be too deep, if groups did not know their missing values.
    squares = Measure(X.apply("*", X).apply("+", Formula((constant(1),))), frozenset("y"))
    assert by_word(vault, squares) == expected_by_word(rows, lambda x, _: x * x + 1)


def test_changes_make_and_end_groups(new_vault, small_buffers):
    twin, products = Twin(new_vault("cell"), make_rows(1, 6), by=["word"]), Measure(X.apply("*", Y))
    for change in (
        lambda: twin.delete([3, 6]),
        lambda: twin.update(1, word="new", x=Decimal("0.001")),
        lambda: twin.append(make_rows(7, 9)),
        lambda: twin.vault.compact("t"),
    ):
        change()
        assert by_word(twin.vault, products) == expected_by_word(twin.rows, lambda x, y: x * y)
    twin.check_rows()


def test_refresh_groups_regroups_and_ungroups(twin):
    twin.delete([1])
    for by, spelled in ((["word"], 1), (["y % 2", "word"], 2), ([""], 0)):
        twin.vault.refresh("t", by=by)
        assert len(twin.vault.engine.version("t").description.by) == spelled
        twin.check_rows()
        if spelled:
            with pytest.raises(RefusedError, match="stored by groups"):
                twin.vault["t"]["x"].compute()
    assert twin.vault["t"]["y"].compute().tolist() == [row["y"] for row in twin.rows]


def test_too_many_groups_are_counted(new_vault):
    vault = new_vault("cell")
    table(vault, a=range(25_000))
    with pytest.raises(InputError, match=r"25,000 groups.*up to 20,480"):
        vault.refresh("t", by=["a"])
    assert vault["t"].sum("a") == sum(range(25_000))


def test_a_change_that_alters_what_a_key_means_regroups_the_table(new_vault):
    vault = new_vault("cell")
    table(vault, x=[6, 7], y=[1, 10])
    vault.refresh("t", by=["x // 2"])
    vault.update("t", row=1, values={"x": 6.5})  # `//` on decimals keeps the fraction.
    assert by_word(vault, Measure(Y)) == {3.25: 1, 3.5: 10}


def test_a_date_in_another_form_makes_its_column_text_with_a_notice(new_vault, caplog):
    vault = new_vault("cell")
    table(vault, day=["2024-01-05", "2024-03-01"], y=[1, 10])
    for day, kind in (("2024-01-31", "DATE"), ("31/01/2024", "VARCHAR")):
        vault.update("t", row=1, values={"day": day})
        assert vault.sql("SELECT DISTINCT typeof(day) FROM t").column(0).to_pylist() == [kind]
        assert ("SQL will take the whole column as text" in caplog.text) == (kind == "VARCHAR")
