"""SQL on real vaults, against DuckDB on the plaintext."""

import logging
import random
from contextlib import ExitStack

import pyarrow as pa
import pytest

from tests import vaults
from tests.sql.plain import assert_same, decimals, oracle, rows_of
from tests.sql.random_queries import BY, random_query, random_table
from xcipher import RefusedError, Vault
from xcipher.demo.cluster import ServerProcess
from xcipher.stores.chunk_format import Operation
from xcipher.stores.falcon import FalconStore
from xcipher.vault.sql import explain_sql, run_sql

DATA = random_table(random.Random(2), 300)
EVERYTHING = """
    SELECT kind, level, year(day), count(*), count(x), sum(y), sum(wide), sum(x * y * rate), avg(wide - x),
        var_samp(wide), covar_pop(x, y) FROM t GROUP BY ALL"""


@pytest.fixture(scope="module")
def filled(template, tmp_path_factory):
    vault = vaults.clone(template("cell"), tmp_path_factory.mktemp("sql") / "vault")
    vault.put(DATA, "t", by=BY)
    return vaults.home(vault)


@pytest.fixture
def vault(filled, tmp_path):
    return vaults.clone(filled, tmp_path / "vault")


def compare(vault, data, queries):
    duck = oracle(t=data)
    for query, pushable in queries:
        answer = run_sql(vault.engine, query, strict=True)
        assert_same(answer.table, duck.sql(query).to_arrow_table(), query, ordered=False)
        assert (answer.pushed_down, answer.verified) == (pushable, True), query


def queries(seed, count):
    rng = random.Random(seed)
    return [(EVERYTHING, True), ("SELECT * FROM t", False), *(random_query(rng) for _ in range(count))]


def test_answers_equal_duckdbs(vault):
    compare(vault, DATA, queries(10, 5))


def test_answers_follow_pending_changes_with_two_servers_lost(vault):
    rows = DATA.to_pylist()
    added = [row | {"kind": "new"} for row in random_table(random.Random(3), 20).to_pylist()]
    vault.append("t", pa.Table.from_pylist(added, DATA.schema))
    rows += added
    for number, values in [(5, {"kind": "moved", "x": -7}), (6, {"z": None, "level": None})]:
        vault.update("t", row=number, values=values)
        rows[number - 1] |= values
    emptied = [number for number, row in enumerate(rows, 1) if row["kind"] == "b"]
    vault.delete("t", emptied)
    changed = pa.Table.from_pylist([row for row in rows if row["kind"] != "b"], DATA.schema)
    vaults.lose(vault, 1, 3)
    compare(vault, changed, [*queries(11, 5), ("SELECT DISTINCT kind FROM t", True)])


def test_a_table_without_by_is_one_group_in_either_layout(quick_vault):
    data = pa.table({"k": ["a", "b", "a"], "x": [3, None, -5], "y": decimals([15, 25, 5], 1)})
    quick_vault.put(data, "t")
    query = "SELECT count(*), sum(x * y), avg(y) FROM t"
    for each, pushable in [(query, True), (f"{query} WHERE k = 'a'", False)]:
        answer = run_sql(quick_vault.engine, each)
        assert_same(answer.table, oracle(t=data).sql(each).to_arrow_table(), each)
        assert answer.pushed_down == pushable


def test_a_polynomial_that_is_too_deep_is_fetched_with_a_notice_or_refused(vault, caplog):
    query = "SELECT sum(x * x * z * z) FROM t"
    with pytest.raises(RefusedError, match=r"--no-fetch forbids fetching 'x', 'z' of 't'.*cannot compute"):
        run_sql(vault.engine, query, fetch=False)
    with caplog.at_level(logging.INFO, "xcipher"):
        compare(vault, DATA, [(query, False)])
    assert f"about {explain_sql(vault.engine, query).bytes_moved:,} bytes" in caplog.text


def test_an_answer_without_proof_says_so_or_is_refused(vault):
    assert not run_sql(vault.engine, "SELECT sum(z) FROM t", verify=False).verified
    with pytest.raises(RefusedError, match="cannot be verified"):
        run_sql(vault.engine, "SELECT sum(z) FROM t", verify=False, strict=True)


def test_servers_get_the_same_requests_whatever_the_filter_and_the_grouping(tmp_path, monkeypatch):
    sent, exchange = [], FalconStore._exchange

    def recording(store, request, *rest):
        sent.append(request)
        return exchange(store, request, *rest)

    def requests(ask, query):
        sent.clear()
        return ask(query), sorted(tuple(map(repr, request)) for request in sent)

    with ExitStack() as stack:
        servers = [stack.enter_context(ServerProcess(tmp_path / str(index))) for index in range(5)]
        vault = Vault.create(tmp_path / "vault", servers=[server.url for server in servers])
        vault.put(DATA, "t", by=BY)
        monkeypatch.setattr(FalconStore, "_exchange", recording)
        seen = []
        for query in [
            "SELECT sum(x * y), avg(z) FROM t",
            "SELECT kind, avg(z), sum(y * x) FROM t WHERE level = 1 AND year(day) < 2022 GROUP BY kind",
            "SELECT avg(z) FILTER (kind = 'nowhere'), sum(CASE WHEN rate > 0.1 THEN 3 * x * y END) FROM t",
            "SELECT sum(x * z), avg(z) FROM t",
        ]:
            result, asked = requests(vault.sql, query)
            assert_same(result, oracle(t=DATA).sql(query).to_arrow_table(), query, ordered=False)
            assert any(request.operation is Operation.CALL for request in sent)
            seen.append(asked)
        assert seen[0] == seen[1] == seen[2] != seen[3]

        told, _ = requests(vault.explain, "SELECT sum(x * y) FROM t")
        assert "on the servers" in told and "Expected traffic" in told
        assert not any(r.operation is Operation.CALL or "/shards/" in r.key for r in sent)

        servers[0].kill()
        servers[4].kill()
        assert rows_of(vault.sql("SELECT sum(z) FROM t", fetch=False, strict=True)) == [
            (sum(DATA["z"].to_pylist()),)
        ]
