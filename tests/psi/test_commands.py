"""The `psi` commands as a user runs them. `serve` and `query` are real processes on loopback."""

import csv
import json
import os
import pty
import re
import stat
import subprocess
import sys
import unicodedata
import zipfile
from contextlib import contextmanager
from pathlib import Path

import pytest
import typer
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
        ("run s s --label id", "without --column"),
        ("run s s --column id --label di", "no column 'di'"),
        ("run s s --column id --label id --label id", "twice"),
        ("run s s --sender-column id --sender-column id", "as many columns"),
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


def test_a_key_of_two_columns_needs_both_to_match():
    files = write("s", "c1,c2\na,x\nb,y\nab,c\nk,\n,\n"), write("r", "c2,c1\ny,q\nbc,a\nx,a\n,k\n,\n")
    assert invoke("run", *files, "--column", "c1", "--column", "c2").stdout == "c1,c2\na,x\nk,\n"
    own = [
        "--sender-column",
        "c1",
        "--sender-column",
        "c2",
        "--receiver-column",
        "c1",
        "--receiver-column",
        "c2",
    ]
    assert json.loads(invoke("run", *files, *own, "--json").stdout)["items"] == [["a", "x"], ["k", ""]]


def test_labels_come_back_as_csv_with_a_header():
    theirs = write(
        "s.csv", 'id,city,note,pin\n007,Oslo,"a,""b""\nc",1\n8,Rome,,2\n9,Bern,"x\ry",3\n5,Graz,z,4\n'
    )
    arguments = ("run", theirs, write("r", "9\n007\n8\n7\n"), "--sender-column", "id")
    arguments += ("--label", "note", "--label", "city")
    printed = invoke(*arguments).stdout_bytes
    assert printed == b'item,note,city\n9,"x\ry",Bern\n007,"a,""b""\nc",Oslo\n8,,Rome\n'
    report = json.loads(invoke(*arguments, "--json").stdout)
    assert report["items"] == ["9", "007", "8"] and report["labels"][2] == {"note": "", "city": "Rome"}
    assert (
        invoke("run", theirs, write("r", "id\nx\n"), "--column", "id", "--label", "city").stdout
        == "id,city\n"
    )


def test_several_columns_are_read_from_a_pipe():
    arguments = ["run", "/dev/stdin", write("r", "id\nb\n"), "--column", "id", "--label", "n"]
    done = subprocess.run([*COMMAND, *arguments], input=b"id,n\na,1\nb,2\n", capture_output=True, timeout=300)
    assert done.stdout == b"id,n\nb,2\n"


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
@pytest.mark.parametrize("flags", [[], ["--column", "column_1", "--no-header"]])
def test_a_list_joined_from_two_files_with_byte_order_marks(encoding, flags):
    Path("s").write_bytes("a\nb\n".encode(encoding) + "c\nd\n".encode(encoding))
    assert invoke("run", "s", write("r", "a\nc\n"), *flags).stdout == "a\nc\n"


def test_advice_names_only_flags_that_the_command_has():
    with zipfile.ZipFile("book.xlsx", "w") as book:
        book.writestr("xl/workbook.xml", "<workbook/>" * 50, zipfile.ZIP_DEFLATED)
    said = [invoke("run", write("s.csv", "id,n\na,1\n\n,\nb,2\n"), "s.csv", "--column", "id").stderr]
    assert "blank row" in said[0]
    for content in ("id\né\n".encode() + b"\xff\n", b"id\n\x81\x8d\x90\n"):
        Path("bad").write_bytes(content)
        with pytest.raises(InputError) as caught:
            invoke("run", "bad", "s.csv", "--column", "id")
        said.append(str(caught.value))
    for flags in ([], ["--column", "id"]):
        with pytest.raises(InputError, match=r"workbook.*Save the sheet as CSV"):
            invoke("run", "book.xlsx", "s.csv", *flags)
    offered = {flag for option in typer.main.get_command(app).commands["run"].params for flag in option.opts}
    assert set(re.findall(r"--[a-z-]+", " ".join(said))) <= offered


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


def test_a_served_database_is_a_private_lookup_by_key():
    fountain.save_key(fountain.generate_key(), "key")
    theirs = write("s.csv", "first,last,phone\nann,lee,111222\nann,ray,333444\n")
    columns = ["--column", "first", "--column", "last"]
    invoke("prepare", theirs, *columns, "--label", "phone", "-o", "db")
    assert b"333444" not in Path("db").read_bytes()
    with serving("db", "--key", "key", "--listen", "127.0.0.1:0") as address:
        query = [
            "query",
            write("r.csv", "last,first\nray,ann\nray,bob\n"),
            "--server",
            address,
            "--key",
            "key",
        ]
        assert invoke(*query, *columns, "--timeout", "120").stdout == "first,last,phone\nann,ray,333444\n"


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
