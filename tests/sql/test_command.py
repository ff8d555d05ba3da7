"""`xcipher sql`, the manual's examples, and the app."""

import csv
import io
import json
import re
import subprocess
import sys
from decimal import Decimal

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from typer.testing import CliRunner

from tests import vaults
from tests.test_docs import run_console
from xcipher import InputError
from xcipher.cli import app
from xcipher.cli.sql import _show
from xcipher.query.sql.results import write_result

TEXTS = ['a,"b"\nc', "=1+1", "\x1b[31m[bold]red"]
QUERY = "SELECT k, sum(x) AS total FROM t GROUP BY k ORDER BY total"


@pytest.fixture(scope="module")
def home(template, tmp_path_factory):
    vault = vaults.clone(template("cell"), tmp_path_factory.mktemp("command") / "vault")
    vault.put(pa.table({"k": TEXTS, "x": [Decimal("0.00000001"), Decimal(2), None]}), "t", by=["k"])
    return vaults.home(vault)


@pytest.fixture
def sql(home, monkeypatch):
    monkeypatch.setenv("XCIPHER_VAULT", str(home))  # The command sets it too, and this puts it back.
    return lambda *words: CliRunner().invoke(app, ["sql", *map(str, words)], catch_exceptions=False).stdout


def test_a_pipe_gets_csv_and_json_has_exact_numbers(sql):
    rows = [[TEXTS[0], "0.00000001"], [TEXTS[1], "2.00000000"], [TEXTS[2], None]]
    printed = list(csv.reader(io.StringIO(sql(QUERY, "--escape-formulas"))))
    assert printed == [["k", "total"], rows[0], ["'=1+1", rows[1][1]], [TEXTS[2], ""]]
    report = json.loads(sql(QUERY, "--json"))
    assert (report["rows"], report["verified"], report["pushed_down"]) == (rows, True, True)
    assert report["columns"][1] == {"name": "total", "type": "decimal128(38, 8)"}
    assert json.loads(sql("FROM t", "--explain", "--json"))["pushed_down"] is False


def test_a_file_is_whole_or_untouched(sql, tmp_path):
    sql(QUERY, "-o", file := tmp_path / "out.parquet")
    for failing in ["SELECT nothing", "SELECT 1 AS a, 2 AS a"]:
        with pytest.raises(InputError):
            sql(failing, "-o", file)
    assert pq.read_table(file).to_pydict() == {"k": TEXTS, "total": [Decimal("1e-8"), 2, None]}
    assert list(tmp_path.iterdir()) == [file]


def test_other_formats_go_by_suffix():
    def written(table, suffix):
        write_result(table, out := io.BytesIO(), suffix)
        return out.getvalue()

    table = pa.table({"a b": [[1, 2]], "c": [True]})
    assert written(table, ".TSV") == b"a b\tc\n[1, 2]\ttrue\n"
    assert written(table[:0], "") == b"a b,c\n"
    assert pa.ipc.open_file(written(table, ".arrow")).read_all() == table


def test_a_terminal_gets_text_and_no_controls(capsys):
    _show(pa.table({"[/red]\x1b:smile:": [*TEXTS, None] + ["more"] * 1000}))
    shown, note = capsys.readouterr()
    assert [line.rstrip() for line in shown.splitlines()[:5]] == [
        "[/red]\\x1b:smile:",
        'a,"b"\\nc',
        "=1+1",
        "\\x1b[31m[bold]red",
        "NULL",
    ]
    assert "4 more rows" in note


def test_the_manuals_examples(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (block,) = re.findall(r"^```console\n(.*?)^```", (vaults.ROOT / "docs/sql.md").read_text(), re.M | re.S)
    run_console(block)


def test_the_regression_app_agrees_with_numpy_and_plots(tmp_path):
    program = [sys.executable, vaults.ROOT / "apps" / "regression_by_group.py"]
    done = subprocess.run(program, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0 and "The fits agree." in done.stdout, done.stderr
    assert re.search(r"'Gentoo' +123 +54\.622", done.stdout)
    assert (tmp_path / "regression_by_group.png").read_bytes().startswith(b"\x89PNG")
