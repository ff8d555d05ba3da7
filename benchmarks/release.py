"""The released X-Cipher, taken from this repository's history, to be measured beside today's."""

import compileall
import io
import subprocess
import tarfile
from pathlib import Path

from benchmarks.commands import TODAY, python
from benchmarks.report import expect

COMMIT = "38ec2cd"
_WARM_UP = "import fountain.transport, xcipher; fountain.transport.warm_up(); print(xcipher.__file__)"
"""Compiles the transport's loops, which must not happen while a command is timed or a server is waiting."""


def unpack_release(folder: Path) -> Path:
    """Returns the folder to give as `code` to the functions of `commands`."""
    code, packages = folder / "release", ("xcipher", "fountain", "benchmarks")
    archive = subprocess.run(
        ["git", "archive", COMMIT, *packages], cwd=TODAY, capture_output=True, check=True
    )
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as tar:
        tar.extractall(code, filter="data")
    compileall.compile_dir(code, quiet=1)  # as an installation does
    imported = python("-c", _WARM_UP, code=code).output
    expect(Path(imported.strip()).resolve().is_relative_to(code.resolve()), "importing the release")
    return code
