"""append, update, delete, compact and drop, against a plain list of rows."""

import json
from decimal import Decimal
from functools import partial

import numpy as np
import pandas as pd
import pytest

from tests.changes.tables import COLUMNS, Twin, make_rows, write_csv
from tests.vaults import files, home, layout_of, lose, plug_in, shards, table, unplug, xcipher
from xcipher import InputError, RefusedError, StoreError
from xcipher.stores import FolderStore


def test_every_statistic_stays_exact_and_verified(twin):
    twin.append(make_rows(21, 3), columns=COLUMNS[::-1])
    twin.update(2, x=Decimal("0.125"), word='a,"b"\n')
    twin.update(22, y=None)
    twin.update(5, x=-(10**30), y=2**60)
    twin.delete([1, 7, 8, 23])
    twin.update(1, x=None)
    lose(twin.vault, 1, 4)
    twin.check_rows()
    twin.check_statistics()
    twin.check_statistics(through_evaluator=True)
    expected = twin.statistics()
    assert (
        twin.vault.reveal(twin.vault.evaluator()["t"].cov("x", "y", verify=False))
        == expected["cov", "x", "y"]
    )
    t = twin.vault["t"]
    assert (t["id"] * 2 + 0.5).sum(strict=True) == sum(2 * row["id"] + Decimal("0.5") for row in twin.rows)
    twin.vault.compact("t")
    assert twin.levels() == ([len(twin.rows)], [])
    twin.check_rows()
    twin.check_statistics()


def test_a_result_outlives_the_buffers_that_it_read(twin):
    twin.update(3, x=1000)
    result, expected = twin.vault.evaluator()["t"].sum("x"), twin.statistics()["sum", "x"]
    twin.update(4, x=1)
    twin.vault.compact("t")
    answer = twin.vault.examine(result)
    assert (answer.value, answer.verified, answer.stale) == (expected, True, ("t",))


def test_an_appended_file_is_read_as_the_tables_columns_are(twin, tmp_path):
    (tmp_path / "more.csv").write_text("\ufeffy;x;word;id\n;1,5;007;9007199254740993000\nNA;2,25;1e3;5\n")
    twin.vault.append("t", tmp_path / "more.csv")
    twin.vault.append("t", pd.DataFrame({"id": [1], "word": ["z"], "x": [0.1 + 0.2], "y": [3]}))
    assert twin.vault.get("t", rows="21-23") == {
        "id": [9007199254740993000, 5, 1],
        "word": ["007", "1e3", "z"],
        "x": [Decimal("1.5"), Decimal("2.25"), Decimal("0.30000000000000004")],
        "y": [None, None, 3],
    }


def test_updates_by_key(twin, tmp_path):
    twin.append(make_rows(21, 2))
    twin.delete([3])
    new = [{"id": 22, "x": 5}, {"id": 2, "x": None}, {"id": 4, "x": Decimal("0.001")}]
    twin.vault.update("t", write_csv(tmp_path / "u.csv", new, ("x", "id")), key="id")
    for each in new:
        next(row for row in twin.rows if row["id"] == each["id"]).update(each)
    twin.check_rows()


def test_a_mistake_is_named_and_changes_nothing(twin, tmp_path):
    vault, path = twin.vault, tmp_path / "bad.csv"
    twin.derive("z", "x + y", lambda x, y: x + y)
    before = files(home(vault) / "servers")

    def with_file(text, key=None):
        path.write_text(text)
        return vault.update("t", path, key=key) if key else vault.append("t", path)

    for cause, mistake in [
        (r"column 'x'.*line 3.*'oops'", lambda: with_file("id,word,x,y\n1,a,2,3\n1,a,oops,3\n")),
        ("lack the table's column 'y'", lambda: with_file("id,word,x\n1,a,2\n")),
        ("no column 'colour'", lambda: with_file("id,word,x,y,colour\n1,a,2,3,red\n")),
        ("'z' is derived", lambda: with_file("id,word,x,y,z\n1,a,2,3,5\n")),
        ("no row has the key '99'", lambda: with_file("id,x\n1,2\n99,3\n", key="id")),
        ("key '1' is in the file twice", lambda: with_file("id,x\n1,2\n1,3\n", key="id")),
        ("key 'w1' is in the table twice", lambda: with_file("word,x\nw1,2\n", key="word")),
        ("'ten' is not one", lambda: vault.update("t", row=1, values={"x": "ten"})),
        ("'1,5' is not one", lambda: vault.update("t", row=1, values={"x": "1,5"})),
        ("'z' is derived", lambda: vault.update("t", row=1, values={"z": 1})),
        ("no row 21", lambda: vault.update("t", row=21, values={"x": 1})),
        ("no row 0", lambda: vault.delete("t", "0-3")),
        ("no row 999999999999", lambda: vault.delete("t", "5-999999999999")),
        ("rising ranges", lambda: vault.get("t", rows="9-5")),
    ]:
        with pytest.raises(InputError, match=cause):
            mistake()
    assert files(home(vault) / "servers") == before


def test_buffers_and_parts_merge_by_doubling(twin, small_buffers):
    seen = []
    for first in range(21, 57):
        twin.append(make_rows(first, 1))
        seen.append(twin.levels())
    assert [buffers for _, buffers in seen[:9]] == [[1], [2], [2, 1], [4], [4, 1], [4, 2], [4, 2, 1], [8], []]
    assert [parts for parts, buffers in seen if not buffers] == [[20, 9], [38], [38, 9], [38, 18]]
    for row in range(1, 7):
        twin.update(row * 9, x=row)
    assert twin.levels() == ([38, 18], [])
    twin.check_rows()


def test_every_level_is_repaired_without_the_key_and_audited(twin, small_buffers):
    twin.append(make_rows(21, 9))
    twin.delete([2, 25])
    twin.append(make_rows(30, 1))
    assert twin.levels() == ([20, 9], [2, 1])
    vault, original = twin.vault, files(home(twin.vault) / "servers")
    lose(vault, 0, 3)
    vault.evaluator().repair()
    assert files(home(vault) / "servers") == original
    assert vault.audit().healthy and not vault.audit().not_audited
    newest = vault.engine.version("t").manifest.attempt
    (smallest,) = [path for path in shards(vault, 0) if path.name.startswith(newest)]
    smallest.unlink()
    assert [report.datasets[0].parts[0] != "ok" for report in (vault.check(), vault.audit())] == [True, True]
    twin.check_statistics("sum")


def test_derived_columns_follow_their_expressions(twin, small_buffers):
    twin.derive("z", "x*y - 0.25", lambda x, y: x * y - Decimal("0.25"))
    twin.update(1, x=Decimal("0.001"))
    twin.update(2, y=None)
    twin.append(make_rows(21, 10))
    twin.check_rows()
    assert twin.vault["t"].sum("z") == sum(filter(None, twin.expected()["z"]))
    with pytest.raises(RefusedError, match="cannot be verified"):
        twin.vault["t"].sum("z", strict=True)
    with pytest.raises(RefusedError, match="'z' is derived from 'y'"):
        twin.vault.drop("t", "y")
    twin.vault.drop("t", "z")
    twin.derived.clear()
    twin.check_rows()


def test_an_evaluators_column_does_not_show_the_width_of_new_rows(new_vault, tmp_path):
    vault, widths = new_vault("cell"), []
    for name, secret in (("near", 1001), ("far", 1900)):
        table(vault, name, salary=[1000, 1000])
        vault.evaluator()[name].derive("guess", "salary - 1000")
        vault.update(name, row=1, values={"salary": secret})
        vault.update(name, row=2, values={"salary": 1024})
        vault.compact(name)
        widths.append(vault.engine.version(name).array(1).bits)
    assert widths[0] == widths[1]


def test_what_cannot_include_pending_changes_names_compact(twin):
    twin.delete([1])
    t, other = twin.vault["t"], twin.vault.put(np.arange(19), "other")
    for operation in (
        t["x"].compute,
        partial((t["x"] + 1).save, "y"),
        partial(t.derive, "z", "x + 1"),
        partial(t["x"].dot, np.arange(19)),
        partial(t["x"].dot, other),
    ):
        with pytest.raises(RefusedError, match="xcipher compact"):
            operation()
    twin.vault.compact("t")
    assert t["y"].dot(other) == sum(i * row["y"] for i, row in enumerate(twin.rows))


def test_old_values_stay_until_compact_and_no_longer(twin):
    old = set(shards(twin.vault, 0))
    twin.update(1, x=7)
    twin.delete([2])
    held = {path for index in range(5) for path in shards(twin.vault, index)}
    assert old < held
    twin.vault.compact("t")
    assert not any(path.exists() for path in held)
    assert len(list(home(twin.vault).glob("servers/0/*/versions/*/*.segment"))) == 1


def test_compact_fails_while_a_server_keeps_old_values(twin, monkeypatch):
    twin.delete([2])
    old, delete = shards(twin.vault, 3), FolderStore.delete

    def refuse(store, key):
        if store.path.name == "3":
            raise StoreError("the disk is read-only")
        delete(store, key)

    with monkeypatch.context() as patch, pytest.raises(StoreError, match="old values remain, as server 3"):
        patch.setattr(FolderStore, "delete", refuse)
        twin.vault.compact("t")
    twin.vault.compact("t")
    assert not any(path.exists() for path in old)


def test_compact_can_excuse_a_server_and_repair_clears_it(twin, caplog):
    twin.delete([2])
    old = shards(twin.vault, 3)
    unplug(twin.vault, 3)
    twin.vault.compact("t", allow_degraded=True)
    assert "old values remain on server 3 until" in caplog.text
    plug_in(twin.vault, 3)
    assert all(path.exists() for path in old)
    assert twin.vault.repair().healthy and not any(path.exists() for path in old)
    twin.check_rows()


def test_a_table_can_be_emptied_and_filled_again(twin, small_buffers):
    twin.delete(range(1, 21))
    twin.check_rows()
    twin.check_statistics("sum", "mean")
    twin.append(make_rows(1, 2))
    twin.delete([1, 2])
    twin.append(make_rows(5, 9))
    twin.check_rows()
    twin.check_statistics("var")


def test_one_row_is_read_from_one_cell_of_each_column(new_vault, monkeypatch):
    vault = new_vault("cell")
    size = layout_of(vault).block_size
    twin = Twin(vault, make_rows(1, 7 * size))
    twin.delete([5, size])
    twin.update(3 * size, x=1)
    fetched, get = [], FolderStore.get
    monkeypatch.setattr(FolderStore, "get", lambda *a: fetched.append(len((data := get(*a)) or b"")) or data)
    for row in (1, size - 1, 3 * size, 7 * size - 2):
        fetched.clear()
        assert vault.get("t", rows=row) == {name: [twin.rows[row - 1][name]] for name in COLUMNS}
        assert sum(fetched) < 3 * 166_000 + 60_000


def test_other_layouts_and_kinds_are_refused_clearly(new_vault):
    vault = new_vault("small-column")
    table(vault, a=[1, 2], b=[3, 4])
    vault.put(np.arange(3), "x")
    with pytest.raises(RefusedError, match="cell layout"):
        vault.delete("t", 1)
    with pytest.raises(InputError, match="not a table"):
        vault.delete("x", 1)
    vault.drop("t", "a")
    assert vault.get("t") == {"b": [3, 4]}


def test_the_commands(twin, tmp_path):
    run = partial(xcipher, tmp_path)
    (tmp_path / "more.tsv").write_text("id\tword\tx\ty\n21\tnew\t1.25\t-\n")
    (tmp_path / "keys.csv").write_text("id,y\n3,70\n")
    assert json.loads(run("append", "t", "more.tsv", "--json").stdout)["shape"] == [21, 4]
    run("update", "t", "--row", 2, "--set", "word=a=b", "--set", "x=-3")
    run("update", "t", "keys.csv", "--key", "id")
    run("delete", "t", "--rows", "4-19,1")
    assert "no row 9" in run("delete", "t", "--rows", 9, expect=2).stderr
    assert (
        run("get", "t", "--rows", "1-2,4").stdout == "id,word,x,y\n2,a=b,-3,2\n3,w0,-18.9,70\n21,new,1.25,-\n"
    )
    run("drop", "t", "word")
    run("compact", "t")
    assert json.loads(run("sum", "t", "x", "--json").stdout) == {
        "value": "23.35",
        "exact": "23.35",
        "verified": True,
    }
