"""Sums of ciphertexts taken directly on their residues. Exact modulo q, so they can be undone bit for bit."""

import threading
from collections.abc import Callable, Sequence
from functools import cache
from itertools import zip_longest

import numpy as np

from xcipher.he.parameters import Parameters
from xcipher.he.wire import Residues

Kernel = Callable[[Residues, Residues, Residues, Residues, Residues, bool], None]
"""`out = a ± (b + c)`. Two terms a pass, because the loop waits on memory and not on arithmetic."""


_compiling = threading.Lock()


def _loop(out: Residues, a: Residues, b: Residues, c: Residues, moduli: Residues, subtract: bool) -> None:
    # Unsigned words wrap, so of x and x ∓ q the smaller is the one in [0, q).
    for row in range(out.shape[0]):
        q, result, x, y, z = moduli[row, 0], out[row], a[row], b[row], c[row]
        for i in range(result.size):
            pair = min(y[i] + z[i], y[i] + z[i] - q)
            total = x[i] + (q - pair if subtract else pair)
            result[i] = min(total, total - q)


def numpy_kernel(
    out: Residues, a: Residues, b: Residues, c: Residues, moduli: Residues, subtract: bool
) -> None:
    """For parity, which is little work beside the encryption before it: too little to repay loading numba."""
    forward, back = (np.subtract, np.add) if subtract else (np.add, np.subtract)
    forward(forward(a, b, out=out), c, out=out)
    spare = back(out, moduli)
    np.minimum(out, spare, out=out)
    np.minimum(out, back(spare, moduli, out=spare), out=out)


@cache
def _compiled() -> Kernel:
    import numba

    words = numba.types.Array(numba.uint64, 2, "C", readonly=True)
    signature = numba.void(numba.uint64[:, ::1], words, words, words, words, numba.boolean)
    kernel: Kernel = numba.njit(signature, cache=True, nogil=True)(_loop)
    return kernel


def numba_kernel(
    out: Residues, a: Residues, b: Residues, c: Residues, moduli: Residues, subtract: bool
) -> None:
    """For recovery, which is nothing but this loop."""
    with _compiling:
        kernel = _compiled()
    kernel(out, a, b, c, moduli, subtract)


@cache
def _moduli(parameters: Parameters) -> Residues:
    return np.array(parameters.primes[:-1] * 2, np.uint64).reshape(-1, 1)


def signed_sum(
    kernel: Kernel,
    parameters: Parameters,
    out: Residues,
    added: Sequence[Residues],
    subtracted: Sequence[Residues],
) -> Residues:
    """Write `sum(added) - sum(subtracted)` to `out`. `added` is not empty."""
    moduli = _moduli(parameters)
    shape = (len(moduli), parameters.slots)
    passes = [
        (b.reshape(shape), np.zeros(shape, np.uint64) if c is None else c.reshape(shape), subtract)
        for terms, subtract in ((added[1:], False), (subtracted, True))
        for b, c in zip_longest(terms[::2], terms[1::2])
    ]
    if not passes:
        out[:] = added[0]
    # A loop that writes to one of its inputs is not vectorised, so passes alternate, and the last ends in `out`.
    buffers = out.reshape(shape), np.empty(shape, np.uint64)
    total = added[0].reshape(shape)
    for left, (b, c, subtract) in zip(reversed(range(len(passes))), passes, strict=True):
        kernel(buffers[left % 2], total, b, c, moduli, subtract)
        total = buffers[left % 2]
    return out
