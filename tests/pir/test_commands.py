"""The `pir` commands as a user runs them, against server processes that get killed."""

import json
import shutil
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import pytest
from typer.testing import CliRunner

from xcipher.cli.pir import app
from xcipher.demo.cluster import ServerProcess
from xcipher.errors import InputError, UnrecoverableError, WrongKeyError


def invoke(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)


def test_publish_kill_fetch_and_repair(tmp_path, make_folder, monkeypatch):
    monkeypatch.chdir(tmp_path)
    folder, contents = make_folder({"empty": 0, "\x1b[2Jname": 9, "large": 5_000_001})
    with ExitStack() as stack:
        *servers, new = (stack.enter_context(ServerProcess(tmp_path / f"home-{n}")) for n in range(5))
        flags = [part for server in servers for part in ("--store", server.url)]
        report = json.loads(
            invoke("publish", folder, *flags, "--groups", 2, "--spare", 1, "-o", "c", "--json").stdout
        )
        assert [len(group) for group in report["groups"]] == [2, 2] and report["key_file"] == "c.publisher"
        assert json.loads(invoke("ls", "c", "--json").stdout)["files"] == report["files"]
        assert "\\x1b[2Jname" in invoke("ls", "c").stdout

        servers[0].kill()
        Path("reader").mkdir()
        shutil.copy("c", "reader")
        for server in servers:  # A reader has the catalog and nothing else.
            server.key_file.rename(server.key_file.with_suffix(".away"))
        fetch = [sys.executable, "-m", "xcipher", "pir", "fetch", "c", "large", "-o", "got", "--json"]
        done = subprocess.run(fetch, cwd="reader", capture_output=True, text=True, timeout=300)
        assert json.loads(done.stdout)["size"] == 5_000_001 and "Did without server 0" in done.stderr
        assert Path("reader/got").read_bytes() == contents["large"]
        for server in servers:
            server.key_file.with_suffix(".away").rename(server.key_file)

        damaged = invoke("repair", "c")
        assert damaged.exit_code == 3 and "--replace 0=URL" in damaged.stderr
        mended = json.loads(invoke("repair", "c", "--replace", f"0={new.url}", "--json").stdout)
        assert mended["healthy"] and mended["catalog_changed"] and mended["rebuilt_tiles"] == 2
        servers[1].kill()
        invoke("fetch", "c", "empty", "-o", ".", "--publisher", report["publisher"])
        assert Path("empty").read_bytes() == b""
        with pytest.raises(UnrecoverableError, match="group 0"):
            invoke("fetch", "reader/c", "empty", "-o", "from-the-old-catalog")
        with pytest.raises(WrongKeyError, match="was signed by"):
            invoke("ls", "c", "--publisher", "0" * 32)
        for moves in (["x"], ["0="], ["0=a", "0=b"]):
            with pytest.raises(InputError, match="INDEX=URL"):
                invoke("repair", "c", *(f"--replace={move}" for move in moves))


def test_a_repair_with_too_little_left_is_an_unrecoverable_error(publish, servers):
    library, _ = publish({"file": 1})
    for number in (0, 1):
        servers.tiles(number)[0].unlink()
    with pytest.raises(UnrecoverableError, match="rebuild 2 tiles"):
        invoke("repair", library.path)
