"""The command line, in real processes."""

import json
import os
import pty
import shutil
import subprocess
import sys
import time
from contextlib import suppress
from decimal import Decimal
from fractions import Fraction
from functools import partial

import numpy as np
import psutil
import pytest

from benchmarks.data import penguins_csv
from tests.vaults import LAYOUTS, ROOT, home, lose, shards, table, xcipher
from xcipher.cli.compute import spell


def start(folder, *arguments, **options):
    return subprocess.Popen([sys.executable, "-m", "xcipher", *map(str, arguments)], cwd=folder, **options)


def on_a_terminal(folder, *arguments):
    master, slave = pty.openpty()
    process = start(folder, *arguments, stdout=slave, stderr=slave, env=os.environ | {"TERM": "xterm"})
    os.close(slave)
    shown = b""
    with suppress(OSError):
        while chunk := os.read(master, 4096):
            shown += chunk
    os.close(master)
    assert process.wait() == 0
    return shown


@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_main_job(layout, tmp_path):
    run, vault = partial(xcipher, tmp_path), tmp_path / "vault"
    assert "Back up vault/owner" in run("init", "--servers", 5, "--layout", layout).stderr
    assert "species" in run("put", penguins_csv()).stderr
    for index in "13":
        shutil.rmtree(vault / "servers" / index)
    drawn = run("status", expect=3).stdout
    assert drawn.splitlines()[1].split()[:6] == ["penguins", "ok", "LOST", "ok", "LOST", "ok"]
    assert "server 1 is lost" in drawn and "server 3 is lost" in drawn

    (vault / "owner").rename(tmp_path / "safe")
    run("repair")
    assert "-o RESULT" in run("sum", "penguins", "body_mass_g", expect=2).stderr
    run("sum", "penguins", "body_mass_g", "-o", "mass")
    (tmp_path / "safe").rename(vault / "owner")

    assert run("reveal", "mass").stdout == "1437000\n"
    assert run("sum", "penguins", "bill_length_mm").stdout == "15021.3\n"
    run("get", "penguins", "-o", "back.csv")
    assert (tmp_path / "back.csv").read_bytes() == penguins_csv().read_bytes()
    report = json.loads(run("check", "--json").stdout)
    assert report["healthy"] and report["datasets"][0]["repairs_left"] == {"cell": None, "column": 4}[layout]

    for index in "024":
        shutil.rmtree(vault / "servers" / index)
    assert "servers 0, 2, 4" in run("get", "penguins", "-o", "none.csv", expect=4).stderr
    assert not list(tmp_path.glob("none.csv*")) and not run("get", "penguins", expect=4).stdout
    run("status", expect=4)
    run("repair", expect=4)
    shutil.rmtree(vault)


def test_statistics_directly_and_the_evaluators_way(new_vault, tmp_path):
    vault, run = new_vault("cell"), partial(xcipher, tmp_path)
    table(vault, a=[1, 2, 4, None], b=[0.5, 1, 1.5, 9])
    np.save(tmp_path / "m.npy", np.array([[1, 2], [3, 4]]))
    run("put", "m.npy")
    assert json.loads(run("mean", "t", "a", "--json").stdout) == {
        "value": "2.3333333333333333333",
        "exact": "7/3",
        "verified": True,
    }
    (home(vault) / "owner").rename(tmp_path / "safe")
    expected = {
        ("var", "t", "b", "--population"): "12.125\n",
        ("dot", "t", "a", "b"): "8.5\n",
        ("cov", "t", "a", "b"): "0.75\n",
        ("derive", "t", "c", "-a + 1"): "0\n-1\n-3\nNULL\n",
        ("matmul", "m", "m", "--name", "p"): "7,10\n15,22\n",
    }
    for command in expected:
        run(*command, "-o", command[0])
    (tmp_path / "safe").rename(home(vault) / "owner")
    assert {command: run("reveal", command[0]).stdout for command in expected} == expected
    assert run("get", "t", "--columns", "c,a").stdout == "c,a\n0,1\n-1,2\n-3,4\nNA,NA\n"
    run("rm", "m")
    run("refresh")
    assert [(each["name"], each["shape"]) for each in json.loads(run("ls", "--json").stdout)] == [
        ("p", [2, 2]),
        ("t", [4, 3]),
    ]


def test_ratios_are_printed_in_full_when_they_end():
    assert spell(Fraction(1, 2**40)) == "0.0000000000009094947017729282379150390625"
    assert spell(Fraction(-2, 3)) == "-0.66666666666666666667"
    assert spell(Fraction(10**30, 3)) == "3" * 30 + ".3"
    assert spell(Decimal("1E-9")) == "0.000000001"


def test_mistakes_get_a_cause_and_an_exit_code(new_vault, tmp_path):
    table(new_vault("cell"), mass=[1, 2], word=["x", "y"])
    for code, cause, *command in [
        (2, "xcipher init", "ls", "--vault", "nowhere"),
        (2, "prime", "--vault", "new", "init", "--servers", 6),
        (1, "never overwritten", "init"),
        (2, "missing.csv", "put", "missing.csv"),
        (1, "--replace", "put", "t.csv"),
        (2, "no dataset", "get", "u"),
        (2, "Did you mean 'mass'", "sum", "t", "mas"),
        (2, "is text", "mean", "t", "word"),
        (1, "--depth", "derive", "t", "cube", "mass**3"),
        (2, "not an X-Cipher result", "reveal", "t.csv"),
        (2, "INDEX=URL", "repair", "--replace", "x"),
        (2, "--jobs", "check", "--jobs", 0),
        (2, "does not exist", "get", "t", "-o", "no/such.csv"),
    ]:
        assert cause in xcipher(tmp_path, *command, expect=code).stderr


def test_the_vault_and_its_passphrase_can_come_from_the_environment(tmp_path):
    place, secret = {"XCIPHER_VAULT": "locked"}, {"XCIPHER_PASSPHRASE": "open sesame"}
    (tmp_path / "note.txt").write_text("hello")
    xcipher(tmp_path, "init", "--passphrase", env=place | secret)
    xcipher(tmp_path, "put", "note.txt", "--raw", env=place | secret)
    assert "passphrase" in xcipher(tmp_path, "get", "note", env=place, expect=1).stderr
    assert xcipher(tmp_path, "--vault", "locked", "get", "note", env=secret).stdout == "hello"


def test_help_imports_nothing_heavy(tmp_path):
    imported = xcipher(tmp_path, "--help", env={"PYTHONPROFILEIMPORTTIME": "1"}).stderr
    modules = {line.rpartition("|")[2].strip() for line in imported.splitlines()}
    assert "typer" in modules
    assert not modules & {"numpy", "numba", "Pyfhel", "seal", "pyarrow", "pydantic", "fsspec", "distributed"}


def test_a_terminal_gets_progress_and_no_control_characters_from_data(new_vault, tmp_path):
    table(new_vault("cell"), word=["\x1b]0;owned\x07", "x"], a=[1, 2])
    assert b"checking t" in on_a_terminal(tmp_path, "check")
    assert not xcipher(tmp_path, "check").stderr
    assert b"\\x1b]0;owned\\x07" in on_a_terminal(tmp_path, "get", "t")
    assert "\x1b]0;owned\x07" in xcipher(tmp_path, "get", "t").stdout


def test_a_put_killed_with_sigkill_is_finished_by_running_it_again(new_vault, tmp_path):
    vault, values = new_vault("cell"), np.arange(20 * 122_880)
    np.save(tmp_path / "x.npy", values)
    process = start(tmp_path, "put", "x.npy", "--jobs", 2)
    while len(list(home(vault).glob("servers/0/*/shards/*/*"))) < 8:
        assert process.poll() is None
        time.sleep(0.005)
    workers = psutil.Process(process.pid).children()
    process.kill()
    process.wait()
    assert workers
    assert not [each for each in psutil.wait_procs(workers, timeout=5)[1] if each.status() != "zombie"]
    assert vault.names() == []
    xcipher(tmp_path, "put", "x.npy")
    assert [len(shards(vault, index)) for index in range(5)] == [20] * 5
    assert vault["x"].sum() == int(values.sum())


def test_commands_at_once(new_vault, tmp_path):
    vault = new_vault("cell")
    vault.put(np.arange(9), "old")
    lose(vault, 2)
    for fill in (1, 2):
        np.save(tmp_path / f"{fill}.npy", np.full(200_000, fill))
    commands = [
        ["put", "1.npy", "--name", "x"],
        ["put", "2.npy", "--name", "x"],
        ["repair"],
        ["refresh", "old"],
    ]
    codes = [process.wait() for process in [start(tmp_path, *command) for command in commands]]
    assert sorted(codes[:2]) == [0, 1] and codes[2:] == [0, 0]
    assert set(vault.get("x")) == {codes.index(0) + 1}
    assert vault.check().healthy and len(shards(vault, 0)) == 3


def test_the_demo_takes_a_csv_file_and_cleans_up(tmp_path):
    (tmp_path / "own.csv").write_text("price\n1.5\n2.25\n")
    (scratch := tmp_path / "scratch").mkdir()
    shown = xcipher(tmp_path, "demo", "own.csv", env={"TMPDIR": str(scratch)}).stdout
    assert shown.count("is 3.75, as in the plaintext") == shown.count("All 2 cells are back") == 2
    assert "the sum is still exact: 5.25" in shown and "names server 0" in shown
    assert shown.count("LOST") == 4 and not list(scratch.iterdir())
    assert not any(
        str(scratch) in " ".join(each.info["cmdline"] or ()) for each in psutil.process_iter(["cmdline"])
    )


def test_the_statistics_app():
    done = subprocess.run(
        [sys.executable, ROOT / "apps" / "outsourced_statistics.py"], capture_output=True, text=True
    )
    assert done.returncode == 0 and "from 342 rows" in done.stdout and "The fits agree" in done.stdout


def test_the_recovery_app_reports_a_bad_file(tmp_path):
    command = [sys.executable, ROOT / "apps" / "recovery_demo.py", tmp_path / "missing.csv"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 1 and "needs a CSV file" in done.stderr


def test_switches_show_no_type_and_a_repeated_flag_gets_a_notice(new_vault, tmp_path):
    for command in (["put"], ["psi", "run"], ["pir", "fetch"]):
        shown = xcipher(tmp_path, *command, "--help").stdout
        assert "--json" in shown and "bool" not in shown.lower()
    table(new_vault("cell"), a=[1])
    done = xcipher(tmp_path, "put", "t.csv", "--name", "x", "--name", "y", "--text", "a", "--text", "a")
    assert done.stderr.count("is given 2 times") == 1 and "--name takes one value" in done.stderr
    assert 'Stored "y"' in done.stderr


def test_the_passphrase_can_be_set_changed_and_removed(new_vault, tmp_path):
    table(new_vault("cell"), a=[1])
    run = partial(xcipher, tmp_path)
    assert "XCIPHER_NEW_PASSPHRASE" in run("passphrase", expect=2).stderr
    run("passphrase", env={"XCIPHER_NEW_PASSPHRASE": "one"})
    assert "locked" in run("get", "t", expect=1).stderr
    run("passphrase", env={"XCIPHER_PASSPHRASE": "wrong", "XCIPHER_NEW_PASSPHRASE": "two"}, expect=1)
    run("passphrase", env={"XCIPHER_PASSPHRASE": "one", "XCIPHER_NEW_PASSPHRASE": "two"})
    run("passphrase", "--remove", env={"XCIPHER_PASSPHRASE": "two"})
    assert run("get", "t").stdout == "a\n1\n"


def test_tables_go_out_as_parquet_and_formulas_can_stay_text(new_vault, tmp_path):
    vault, run = new_vault("cell"), partial(xcipher, tmp_path)
    table(vault, note=["=1+1", "x"], price=[1.5, None])
    assert "--escape-formulas" in run("get", "t").stderr
    assert run("get", "t", "--escape-formulas").stdout.splitlines()[1] == "'=1+1,1.5"
    run("get", "t", "-o", "t.parquet")
    assert "--table" in run("put", "t.parquet", "--name", "raw").stderr
    run("put", "t.parquet", "--name", "again", "--table")
    expected = {"note": ["=1+1", "x"], "price": [Decimal("1.5"), None]}
    assert vault["raw"].kind == "raw" and vault.get_arrow("again").to_pydict() == expected
