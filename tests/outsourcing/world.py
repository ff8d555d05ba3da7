"""Chunk servers in processes of their own, and a table on them with its plaintext."""

import os
import shutil
from fractions import Fraction

import numpy as np
import pandas

from benchmarks.liar import Liar

ROWS = 122_880 + 40_000
"""A full stripe, and a second one with a data cell on every server."""

_random = np.random.default_rng(13)
X, Y, Z = _random.integers(-4000, 4000, (3, ROWS))
HAS_Z = _random.random(ROWS) < 0.9


def frame(x=X):
    z = pandas.array(np.where(HAS_Z, Z, None), dtype="Int64")
    return pandas.DataFrame({"x": x, "y": Y, "z": z, "word": np.where(HAS_Z, "secretive", "reticent")})


def covariance(a, b):
    n = len(a)
    return Fraction(n * int(a @ b) - int(a.sum()) * int(b.sum()), n * (n - 1))


def link_tree(source, target):
    shutil.copytree(
        source, target, copy_function=os.link, dirs_exist_ok=True, ignore=shutil.ignore_patterns("lock")
    )


class Server(Liar):
    def calls(self):
        """The services called since this was last asked."""
        (path := self.home / "calls").touch()
        called = path.read_text().split()
        path.unlink()
        return called

    def reset(self):
        self.wipe()
        self.lie("")
        self.calls()
        for each in ("older", "auditor"):
            shutil.rmtree(self.home / each, ignore_errors=True)
        if self.pid is None:
            self.restart()

    def shards(self):
        return sorted(self.folder.glob("*/shards/*/*"))

    def shard(self, array, stripe):
        (path,) = self.folder.glob(f"*/shards/*/*-????????.{array}.{stripe}.*.*")
        return path
