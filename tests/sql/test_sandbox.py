"""What DuckDB may not do, and what a user is told about a bad query. Every file and server here is the test's own."""

import socket
from itertools import pairwise

import pyarrow as pa
import pytest

from tests.sql.plain import PlainTable, ask, plan, rows_of
from xcipher.errors import InputError, RefusedError
from xcipher.query.sql import query_plan, sandbox
from xcipher.query.sql.sandbox import DuckError, Sandbox


@pytest.fixture(scope="module")
def table():
    return PlainTable("t", pa.table({"k": ["a", "b"], "x": [1, 2]}), ["k"])


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    (tmp_path / "own.csv").write_text("a\n1\n")
    yield tmp_path
    assert [path.name for path in tmp_path.rglob("*")] == ["own.csv"]


def test_duckdb_reaches_no_file_and_cannot_change_its_settings(folder):
    with Sandbox() as box:
        for statement in [
            "FROM read_csv('own.csv')",
            "FROM 'own.csv'",
            "FROM glob('*')",
            "COPY (SELECT 1) TO 'written.csv'",
            "ATTACH 'written.db'",
        ]:
            with pytest.raises(DuckError, match="disabled"):
                box.execute(statement)
        for setting in [
            "enable_external_access = true",
            "temp_directory = '.'",
            "lock_configuration = false",
        ]:
            with pytest.raises(DuckError, match="locked"):
                box.execute(f"SET {setting}")


def test_duckdb_reaches_no_server_and_no_extension(folder):
    with socket.create_server(("127.0.0.1", 0)) as server, Sandbox() as box:
        url = f"http://127.0.0.1:{server.getsockname()[1]}"
        for statement in [f"FROM read_csv('{url}/a.csv')", f"INSTALL own FROM '{url}'", "LOAD 'own.csv'"]:
            with pytest.raises(DuckError, match="disabled"):
                box.execute(statement)
        server.setblocking(False)
        with pytest.raises(BlockingIOError):
            server.accept()
        automatic = "SELECT value FROM duckdb_settings() WHERE name LIKE 'auto%known_extensions'"
        assert box.execute(automatic) == [("false",), ("false",)]


def test_duckdb_sees_no_python_variable():
    secret = pa.table({"a": [1]})  # noqa: F841
    with Sandbox() as box, pytest.raises(Exception, match="does not exist"):
        box._connection.execute("FROM secret")


def test_a_query_that_outgrows_memory_is_refused_and_nothing_is_spilled(folder, monkeypatch):
    monkeypatch.setitem(sandbox._SETTINGS, "memory_limit", "30MB")
    with pytest.raises(RefusedError, match="never spilled"):
        ask("SELECT sum(n) FROM (SELECT row_number() OVER (ORDER BY hash(range)) n FROM range(5000000))")


@pytest.mark.parametrize(
    "query",
    [
        "",
        "DROP TABLE t",
        "INSERT INTO t VALUES ('c', 3)",
        "SELECT 1; SELECT 2",
        "SELECT 1; COPY t TO 'written.csv'",
        "WITH gone AS (DELETE FROM t RETURNING *) SELECT * FROM gone",
        "EXPLAIN ANALYZE SELECT 1",
        "PRAGMA version",
        "SET threads = 1",
        "SHOW TABLES",
        "FROM (DESCRIBE t)",
    ],
)
def test_anything_but_one_select_is_refused(query, table, folder):
    with pytest.raises(InputError, match="only a single SELECT"):
        plan(query, table)


@pytest.mark.parametrize(
    ("query", "message", "place"),
    [
        ("SELECT 'é€', 1 +\n\tnope FROM t", '"nope" not found', "nope"),
        ("SELECT 'é€', k FROM FROM t", "syntax error", "FROM t"),
        ("SELECT 'é€', sum(k) FROM t", "No function matches", "sum(k)"),
        ("SELECT k, x FROM t GROUP BY k", "must appear in the GROUP BY", "x FROM"),
        ("SELECT * FROM t JOIN u USING (k)", "no dataset 'u'", "u USING"),
        ("SELECT 1 FROM duckdb_settings", "no dataset", "duckdb_settings"),
        ("SELECT 1 FROM information_schema.tables", "no schemas", "information"),
        ("SELECT 1 FROM read_csv('own.csv')", "reads only the vault's tables", "read_csv"),
        ("SELECT 1 FROM query('FROM t')", "reads only the vault's tables", "query("),
        ("SELECT x FROM t WHERE k = $1", "no parameters", "$1"),
        ("SELECT x, CAST(k AS INTEGER) FROM t", "Could not convert", "CAST(k"),
    ],
)
def test_errors_point_into_the_query(query, message, place, table):
    with pytest.raises(InputError, match=message) as caught:
        ask(query, table)
    *_, where, line, mark = caught.value.message.split("\n")
    assert line[mark.index("^") :].startswith(place)
    assert where.startswith(f"In line {query[: query.index(place)].count(chr(10)) + 1},")


@pytest.mark.parametrize(
    "query", ["SELECT '\0'", "SELECT '\udcff'", "SELECT " + "1+" * 60_000 + "1", "SELECT " + "1+" * 3000 + "1"],
    ids=["nul", "not text", "long", "deep"],
)  # fmt: skip
def test_a_query_past_the_limits_is_refused(query):
    with pytest.raises(InputError):
        ask(query)


def test_names_and_values_stay_data():
    texts = ['"; DROP TABLE t; --', "'); SELECT error('x'); --", "#group", "\\", "$1 ? {} %s", "/* é\u00a0\n"]
    for name, other in pairwise(texts):
        table = PlainTable(name.strip("/\\\n") or "t", pa.table({name: texts, other: range(6)}), [name])
        key, number, source = map(sandbox.identifier, [*(c.name for c in table.schema.columns), table.name])
        for aggregate, pushable in [("sum", True), ("max", False)]:
            result, pushed = ask(
                f"SELECT {key}, {aggregate}({number}) FROM {source} GROUP BY 1 ORDER BY 2", table
            )
            assert (rows_of(result), pushed) == (list(zip(texts, range(6), strict=True)), pushable)


def test_names_that_differ_only_in_case_are_never_confused(table):
    twins = PlainTable("T", pa.table({"a": [1], "A": [2]}))
    assert rows_of(ask("SELECT sum(a_1), sum(A_2) FROM T", twins)[0]) == [(1, 2)]
    with pytest.raises(InputError, match="not found"):
        ask('SELECT "A" FROM T', twins)
    with pytest.raises(InputError, match="cannot tell the tables"):
        ask("FROM t, T", table, twins)


def test_a_mistaken_pushdown_fails_and_gives_no_answer(table, monkeypatch):
    found = query_plan.scans
    monkeypatch.setattr(query_plan, "scans", lambda *given: {base: set() for base in found(*given)})
    with pytest.raises(InputError, match="did not expect"):
        ask("SELECT count(*) FROM t WHERE x > 1", table)
