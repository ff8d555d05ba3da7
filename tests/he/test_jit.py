"""Compiled loops are kept, are loaded without numba, and are never run from a damaged file."""

import inspect
import subprocess
import sys

import numpy as np
import pytest

from xcipher.he import jit
from xcipher.he.ring import ring_over

EVERY_LOOP = """
import sys
import numpy as np
from xcipher.he import Parameters, cells, jit, products, tags, totals

assert not {"numba", "llvmlite"} & set(sys.modules)
p, terms = Parameters(2048, 12289, (134111233, 134176769)), ((1, (0, 0)),)
packed = cells.pack(p, cells.expand(p, bytes(32))[None])
assert list(jit._loaded) == ["pack"]
cells.packed_sum(p, packed.copy(), [packed], [packed])
cell, key = cells.unpack_seeded(p, packed, bytes(32)), tags.TagKey(p, bytes(32))
running = totals.RunningTotals(p, [terms], True)
running.add([cell])
assert key.accepts_total(terms, running.take(0), [[(b"", key.tag(b"", cell))]])
tags.Combination(p, b"").add(b"", packed, key.tag(b"", cell)[0])
print("numba" in sys.modules, *sorted(jit._loaded))
"""


def test_a_later_process_runs_every_loop_without_numba():
    from xcipher.he import loops

    defined = [
        name
        for name, each in inspect.getmembers(loops, inspect.isfunction)
        if each.__module__ == loops.__name__
    ]
    for _ in range(2):
        output = subprocess.run(
            [sys.executable, "-c", EVERY_LOOP], capture_output=True, text=True, check=True
        ).stdout
    assert output.split() == [
        "False",
        *(name for name in defined if name[0] != "_" and name != "compile_loop"),
    ]


@pytest.fixture
def triple(monkeypatch):
    """Runs one loop as a new process would, keeping its code in the given folders."""

    def run(*folders):
        monkeypatch.setattr(jit, "_loaded", {})
        monkeypatch.setattr(jit, "_addresses", {})
        monkeypatch.setattr(jit, "_folders", lambda: folders)
        assert ring_over((12289,), 2048).scale(np.array([[5, 5000]], np.uint64), 3).tolist() == [[15, 2711]]

    return run


def test_damaged_or_outdated_code_is_compiled_again(triple, tmp_path, monkeypatch):
    triple(tmp_path)
    (path,) = tmp_path.iterdir()
    torn = path.read_bytes()[:-100]
    path.write_bytes(torn)
    triple(tmp_path)
    mended = path.read_bytes()
    assert len(mended) > len(torn)
    monkeypatch.setattr(jit, "_build", lambda: bytes(32))
    triple(tmp_path)
    assert path.read_bytes()[:32] != mended[:32]


def test_an_installation_that_cannot_be_written_to_works(triple, tmp_path):
    (tmp_path / "file").touch()
    triple(tmp_path / "file" / "cache")
    triple(tmp_path / "file" / "cache", tmp_path / "user")
    assert len(list((tmp_path / "user").iterdir())) == 1


def test_a_loop_that_needs_numbas_runtime_runs_but_is_not_kept(triple, tmp_path, monkeypatch):
    monkeypatch.setattr(jit, "_standalone", lambda name, compiled: None)
    triple(tmp_path)
    assert not list(tmp_path.iterdir())


def test_addresses_are_numpys():
    aligned = jit.empty(3, 5)
    assert aligned.ctypes.data % 64 == 0
    for array in (aligned, aligned[1:], np.frombuffer(bytes(20), np.uint8, offset=3)):
        assert jit.address(array) == array.ctypes.data
    with pytest.raises(ValueError, match="contiguous"):
        jit.address(aligned.T)
