"""The commands as real processes."""

import os
import resource
import signal
import subprocess
import sys
import time

import pytest

from fountain import save_key
from tests.fountain.helpers import KEY, noise

FOUNTAIN = [sys.executable, "-m", "fountain"]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save_key(KEY, "key")
    (tmp_path / "plain").write_bytes(noise(3000))
    return tmp_path


def run(line, **options):
    done = subprocess.run([*FOUNTAIN, *line.split(" ")], capture_output=True, text=True, **options)
    assert done.stdout == "" and "Traceback" not in done.stderr
    return done.returncode, done.stderr


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.is_file()}


def test_from_key_to_damage_and_back(folder):
    (folder / "[b]é").write_bytes(noise(500_000))
    assert run("keygen -o new")[0] == 0
    assert run("encode [b]é --key new -o coded --redundancy 0.5") == (0, "")
    size = (folder / "coded").stat().st_size
    with open("coded", "r+b") as coded:
        coded.write(noise(size // 5, "damage"))
    code, notice = run("decode coded --key new -o plain --force")
    assert code == 0 and "20% of the packets" in notice
    assert (folder / "plain").read_bytes() == noise(500_000)

    os.truncate("coded", size * 3 // 4)
    before = contents(folder)
    code, error = run("decode coded --key key -o out")
    assert code == 1 and "key is wrong" in error
    code, error = run("decode coded --key new -o out")
    assert code == 4 and "too damaged" in error
    assert contents(folder) == before


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("keygen -o key", "already exists"),
        ("encode plain --key key -o key --force", "is the key file"),
        ("encode plain --key key -o ./plain --force", "both the input and the output"),
        ("encode key --key key -o plain", "already exists"),
        ("encode plain --key key -o pipe --force", "folder or a device"),
        ("encode plain --key key -o nowhere/out", "no folder 'nowhere'"),
        ("encode pipe --key key -o out", "folder or a stream"),
        ("encode gone\x1b[31m --key key -o out", r"cannot read 'gone\x1b[31m'"),
        ("encode plain --key plain -o out", "not a key file"),
        ("encode plain --key key -o out --redundancy 25", "as in 0.25"),
        ("encode plain --key key -o out --redundancy nan", "from 0 to 10"),
        ("decode plain --key key -o out", "not an encoded file"),
    ],
)
def test_bad_input_is_named_and_nothing_changes(folder, line, cause):
    os.mkfifo("pipe")
    before = contents(folder)
    code, error = run(line)
    assert code == 2 and error.startswith("error: ") and cause in error
    assert contents(folder) == before


def test_a_write_that_fails_leaves_nothing(folder):
    def limit_files():
        resource.setrlimit(resource.RLIMIT_FSIZE, (4096, 4096))

    assert run("encode plain --key key -o out", preexec_fn=limit_files) == (1, "error: File too large.\n")
    assert set(contents(folder)) == {"key", "plain"}


def test_being_terminated_leaves_nothing(folder):
    os.truncate("plain", 10**9)
    with subprocess.Popen([*FOUNTAIN, "encode", "plain", "--key", "key", "-o", "out"]) as process:
        while process.poll() is None and not list(folder.glob("*.part")):
            time.sleep(0.01)
        process.terminate()
    assert process.returncode == 128 + signal.SIGTERM
    assert sorted(os.listdir()) == ["key", "plain"]


def test_help_and_short_messages_import_nothing_heavy():
    script = """
import sys, fountain, fountain.cli
fountain.cli.app(["--help"], standalone_mode=False)
key = fountain.generate_key()
assert fountain.Decoder(key).extend(fountain.Encoder(key, bytes(64 * 1200)).packets(120))
print("heavy:", sorted({"numpy", "numba", "xcipher"} & set(sys.modules)))
"""
    output = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout
    assert "keygen" in output and output.endswith("heavy: []\n")
