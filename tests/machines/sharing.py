"""Machines that share five folders as their stores, and ways to come between them."""

import os
import shutil
import time
from contextlib import contextmanager
from types import SimpleNamespace
from unittest import mock

from benchmarks.machines import another_evaluator, another_owner
from tests.vaults import files, rewrite
from xcipher import Vault


class Machines:
    """The owners `a` and `b` and the evaluator `e`, each with a folder and a ledger of its own."""

    def __init__(self, home):
        self.home, self.stores = home, [home / "disks" / str(index) for index in range(5)]
        self.a, self.b = Vault(home / "a", jobs=1), another_owner(home / "a", home / "b")
        self.e = another_evaluator(home / "a", home / "e")

    def wipe(self, *indexes):
        for index in indexes:
            shutil.rmtree(self.stores[index])

    @contextmanager
    def unmounted(self, *indexes, reachable=False):
        """If `reachable`, an empty mount point stays behind. Nothing may be written to it."""
        for store in (self.stores[index] for index in indexes):
            store.rename(store.with_suffix(".away"))
            store.mkdir() if reachable else store.symlink_to(self.home / "nowhere")
        yield
        for store in (self.stores[index] for index in indexes):
            store.rmdir() if reachable else store.unlink()
            store.with_suffix(".away").rename(store)

    def held(self):
        return files(self.home / "disks")

    def put_back(self, held, *indexes):
        """Write those files again, beside what is there."""
        for path, data in held.items():
            if not indexes or int(path.parts[0]) in indexes:
                (self.home / "disks" / path).parent.mkdir(parents=True, exist_ok=True)
                rewrite(self.home / "disks" / path, data)

    def found(self, pattern):
        return sorted((self.home / "disks").rglob(pattern))

    def shards(self):
        return self.found("shards/*/*")


def link_tree(source, target):
    return shutil.copytree(source, target, copy_function=os.link, ignore=shutil.ignore_patterns("lock"))


@contextmanager
def before(owner, method, action):
    """Run `action` when the method is first called."""
    original, waiting = getattr(owner, method), [action]

    def interrupted(*arguments, **options):
        if waiting:
            waiting.pop()()
        return original(*arguments, **options)

    with mock.patch.object(owner, method, interrupted):
        yield
    assert not waiting


def interrupt():
    raise KeyboardInterrupt


def clock_off_by(seconds):
    clock = SimpleNamespace(time=lambda: time.time() + seconds, monotonic=time.monotonic, sleep=time.sleep)
    return mock.patch("xcipher.repository.locks.time", clock)
