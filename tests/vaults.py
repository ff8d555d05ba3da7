"""Vaults for tests, and ways to damage them."""

import os
import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path
from unittest import mock

from xcipher import Vault
from xcipher.he import Parameters
from xcipher.layout import ColumnLayout

LAYOUTS = ["cell", "column"]
ROOT = Path(__file__).parent.parent


def small_column_layout(n=5):
    """Still 128-bit secure, but with a 20-bit t, which makes it several times quicker."""
    parameters = Parameters.from_bits(8192, 20, [43, 43, 44, 44, 44])
    return ColumnLayout(n, replace(parameters, rotations=ColumnLayout(n, parameters).rotations()))


def create(path, kind, **settings):
    if kind != "small-column":
        return Vault.create(path, layout=kind, **settings)
    with mock.patch("xcipher.vault.keys.creation.choose_layout", lambda *_: small_column_layout()):
        return Vault.create(path, layout="column", **settings)


def clone(source, target, **options):
    """Through hard links: the product replaces files and never writes into them, and neither may a test."""
    shutil.copytree(source, target, copy_function=os.link, ignore=shutil.ignore_patterns("lock"))
    return Vault(target, **{"jobs": 1, **options})


def home(role):
    return role.engine.folder.path


def layout_of(role):
    return role.engine.config.layout


def server(role, index):
    return home(role) / "servers" / str(index)


def lose(role, *indexes):
    for index in indexes:
        shutil.rmtree(server(role, index))


def unplug(role, *indexes):
    """Make servers unreachable, as a disk that is not mounted."""
    for index in indexes:
        server(role, index).rename(home(role) / f"away-{index}")
        server(role, index).symlink_to(home(role) / "nowhere")


def plug_in(role, *indexes):
    for index in indexes:
        server(role, index).unlink()
        (home(role) / f"away-{index}").rename(server(role, index))


def shards(role, index):
    """Largest first."""
    return sorted(
        server(role, index).glob("*/shards/*/*"), key=lambda path: (-path.stat().st_size, path.name)
    )


def manifests(role, index):
    return sorted(server(role, index).glob("*/versions/*/*.manifest"))


def files(folder):
    return {path.relative_to(folder): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def rewrite(path, data):
    path.unlink(missing_ok=True)
    path.write_bytes(data)


def flip(path, position=-1):
    data = bytearray(path.read_bytes())
    data[position % len(data)] ^= 1
    rewrite(path, data)


def table(role, name="t", **columns):
    """Store columns, given as lists with None for missing, by way of a CSV file."""
    rows = [columns, *zip(*columns.values(), strict=True)]
    path = home(role).parent / f"{name}.csv"
    path.write_text("".join(",".join("NA" if v is None else str(v) for v in row) + "\n" for row in rows))
    return role.put(path)


def xcipher(folder, *arguments, expect=0, env=None):
    """Run the command in its own process."""
    done = subprocess.run(
        [sys.executable, "-m", "xcipher", *map(str, arguments)],
        cwd=folder,
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        env=os.environ | (env or {}),
    )
    assert "Traceback" not in done.stderr
    assert done.returncode == expect, done.stderr
    return done
