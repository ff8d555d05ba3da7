"""The `psi` commands as a user runs them. `serve` and `query` are real processes on loopback."""

import csv
import json
import os
import pty
import stat
import subprocess
import sys
import unicodedata
from contextlib import contextmanager
from pathlib import Path

import pytest
from typer.testing import CliRunner

import fountain
from xcipher.cli.psi import app
from xcipher.errors import InputError

COMMAND = [sys.executable, "-c", "from xcipher.cli import main; main()", "psi"]
ROOT = Path(__file__).parent.parent.parent


@pytest.fixture(autouse=True)
def in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write(name, text, encoding="utf-8"):
    Path(name).write_bytes(text.encode(encoding))
    return name


def invoke(*arguments):
    return CliRunner().invoke(app, arguments, catch_exceptions=False)


def spawn(*arguments):
    return subprocess.run([*COMMAND, *arguments], capture_output=True, encoding="utf-8", timeout=300)


def test_run_prints_the_common_items_and_reports_the_bound():
    result = invoke("run", write("s", "c\nb\n\na\na\nx"), write("r", "a\n\nq\nb\nb\nc\n"))
    assert result.stdout == "a\nb\nc\n"
    assert "3 of 4 items" in result.stderr
    assert float(result.stderr.split("at most 2^-")[1].rstrip(".\n")) >= 40


def test_a_guessed_encoding_is_reported():
    result = invoke("run", write("s", "café\nb", "cp1252"), write("r", "café"))
    assert result.stdout == "café\n" and "--encoding" in result.stderr


def test_json_holds_the_items_the_bound_and_the_traffic():
    report = json.loads(
        invoke("run", write("s", "a\nb"), write("r", "B\nc\nd"), "--json", "--fold-case").stdout
    )
    assert (report["items"], report["sender_size"], report["receiver_size"]) == (["B"], 2, 3)
    assert 0 < report["false_match_bound"] <= 2**-40 and report["bytes_sent"] and report["bytes_received"]


@pytest.mark.parametrize(
    ("encoding", "form", "end"),
    [
        ("utf-8-sig", "NFC", "\r\n"),
        ("utf-16", "NFD", "\r\n"),
        ("cp1252", "NFC", "\n"),
        ("utf-8", "NFD", "\r"),
    ],
)
def test_another_encoding_form_or_line_end_matches(encoding, form, end):
    theirs = write("s", unicodedata.normalize(form, end.join(["José", "007", "Müller", ""])), encoding)
    assert invoke("run", theirs, write("r", "José\nJose\n7\n007\nMüller")).stdout == "José\n007\nMüller\n"


def test_each_file_has_its_own_column_and_encoding():
    theirs = write("s.csv", 'n;имя\n1;"Иван; мл."\n2;\n3;NA\n4;007\n', "cp1251")
    own = ["--sender-column", "имя", "--sender-encoding", "cp1251", "--delimiter", ";"]
    assert invoke("run", theirs, write("r", "имя\n\nNA\n7\nИван; мл.\n"), *own).stdout == "NA\nИван; мл.\n"


def test_empty_files_and_a_header_with_no_rows_have_nothing_in_common():
    full, empty, header = write("f", "id\na\n"), write("e", ""), write("h", "id\n")
    for arguments in ((full, empty), (empty, full), (empty, empty), (header, full, "--column", "id")):
        result = invoke("run", *arguments)
        assert (result.exit_code, result.stdout) == (0, "")


def test_spaces_around_a_line_are_dropped_with_a_notice_unless_kept():
    files = write("s", " a\nb\n"), write("r", "a\nb\n")
    result = invoke("run", *files)
    assert result.stdout == "a\nb\n" and "--keep-spaces" in result.stderr
    assert invoke("run", *files, "--keep-spaces").stdout == "b\n"


def test_a_table_read_as_lines_gets_a_notice():
    assert "Pass --column" in invoke("run", write("s.csv", "id\n1\n"), write("r", "1")).stderr


def test_an_item_with_a_line_break_stays_on_one_line_and_is_exact_in_json():
    arguments = ("run", write("s.csv", 'id,n\n"a\nb",1\n'), "s.csv", "--column", "id")
    result = invoke(*arguments)
    assert result.stdout == "a\\nb\n" and "--json" in result.stderr
    assert json.loads(invoke(*arguments, "--json").stdout)["items"] == ["a\nb"]


def test_escape_sequences_reach_a_pipe_but_not_a_terminal():
    name = write("s", "\x1b[31mred\n")
    assert invoke("run", name, name).stdout_bytes == b"\x1b[31mred\n"
    screen, terminal = pty.openpty()
    subprocess.run([*COMMAND, "run", name, name], stdout=terminal, check=True, timeout=300)
    assert os.read(screen, 100) == b"\\x1b[31mred\r\n"
    os.close(screen)
    os.close(terminal)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("run missing s", "missing"),
        ("run s s --column di", "no column 'di'"),
        ("run s s --delimiter ;", "without --column"),
        ("run s s --jobs 0", "--jobs"),
        ("prepare s -o key", "--force"),
        ("prepare s -o s --force", "is the input"),
        ("prepare s -o . --force", "not a regular file"),
        ("prepare s -o nowhere/db", "folder is missing"),
        ("serve s --key key", "not a PSI database"),
        ("serve missing --key key", "cannot read the database"),
        ("serve db --key key --max-query 0", "largest query"),
        ("serve db --key s", "not a key file"),
        ("query s --key key --server nonsense", "not an address"),
    ],
)
def test_bad_input_is_named_and_nothing_is_lost(arguments, cause):
    fountain.save_key(fountain.generate_key(), "key")
    invoke("prepare", write("s", "id\na\n"), "-o", "db")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    with pytest.raises((InputError, fountain.InputError), match=cause):
        invoke(*arguments.split())
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


@contextmanager
def serving(*arguments):
    with subprocess.Popen([*COMMAND, "serve", *arguments], stdout=subprocess.PIPE, text=True) as server:
        try:
            yield server.stdout.readline().strip()
        finally:
            server.terminate()
    assert server.returncode == 0


def test_prepare_serve_and_query_in_separate_processes():
    for name in ("key", "other-key"):
        fountain.save_key(fountain.generate_key(), name)
    theirs = write("s.csv", "email,n\n" + "".join(f"u{n}@example.org,{n}\n" for n in range(3000)))
    assert (
        json.loads(spawn("prepare", theirs, "--column", "email", "-o", "db", "--json").stdout)["sender_size"]
        == 3000
    )
    assert stat.S_IMODE(os.stat("db").st_mode) == 0o600 and b"example" not in Path("db").read_bytes()
    os.remove(theirs)

    with serving("db", "--key", "key", "--listen", "127.0.0.1:0", "--max-query", "1200") as address:

        def query(size, key="key", timeout="120"):
            ours = write("r", "".join(f"u{n}@example.org\n" for n in range(2990, 2990 + size)))
            return spawn("query", ours, "--server", address, "--key", key, "--timeout", timeout)

        too_many, wrong_key = query(1201), query(5, "other-key", timeout="1")
        for failed, cause in ((too_many, "--max-query"), (wrong_key, "same key")):
            assert (failed.returncode, failed.stdout) == (1, "")
            assert cause in failed.stderr and "Traceback" not in failed.stderr
        for size in (20, 1200):
            result = query(size)
            assert result.stdout.split() == [f"u{n}@example.org" for n in range(2990, 3000)]
            assert result.returncode == 0 and "false match is at most 2^-" in result.stderr


def test_the_experiment_covers_the_papers_grid_and_writes_a_table_and_a_plot(tmp_path):
    sweep = ["--senders", "10", "--receivers", "4", "40", "--overlaps", "0.5", "--output", tmp_path]
    subprocess.run([sys.executable, "-m", "apps.psi_experiment", *sweep], cwd=ROOT, check=True, timeout=300)
    with open("psi.csv", newline="") as file:
        rows = {(int(row["sender_size"]), int(row["receiver_size"])): row for row in csv.DictReader(file)}
    paper = {(size, size // divisor) for size in (25, 50, 75, 100) for divisor in (8, 4, 2)}
    assert set(rows) == paper | {(10, 4), (10, 40)}
    assert [rows[100, 50]["common"], rows[100, 50]["paper_seconds"], rows[10, 40]["common"]] == [
        "25",
        "444",
        "5",
    ]
    assert Path("psi.png").read_bytes().startswith(b"\x89PNG")
