"""Sums of ciphertexts taken directly on their residues. Exact modulo q, so they can be undone bit for bit."""

from collections.abc import Callable, Sequence
from functools import cache

import numpy as np

from xcipher.he.parameters import Parameters
from xcipher.he.wire import Residues

Kernel = Callable[[Residues, Residues, Residues, Residues, bool], None]

# Loading numba takes as long as numpy needs for this many bytes, so a short command never pays for it.
_BYTES_WORTH_COMPILING = 2 << 30
_bytes_summed = 0


def _loop(out: Residues, a: Residues, b: Residues, moduli: Residues, subtract: bool) -> None:
    # Unsigned words wrap, so of x and x ∓ q the smaller is the one in [0, q).
    for row in range(out.shape[0]):
        q, result, left, right = moduli[row, 0], out[row], a[row], b[row]
        if subtract:
            for i in range(result.size):
                difference = left[i] - right[i]
                result[i] = min(difference, difference + q)
        else:
            for i in range(result.size):
                total = left[i] + right[i]
                result[i] = min(total, total - q)


def _vectorised(out: Residues, a: Residues, b: Residues, moduli: Residues, subtract: bool) -> None:
    forward, back = (np.subtract, np.add) if subtract else (np.add, np.subtract)
    forward(a, b, out=out)
    np.minimum(out, back(out, moduli), out=out)


@cache
def compiled_kernel() -> Kernel:
    """Load the numba loop. From then on every sum in this process uses it."""
    import numba

    words = numba.types.Array(numba.uint64, 2, "C", readonly=True)
    signature = numba.void(numba.uint64[:, ::1], words, words, words, numba.boolean)
    kernel: Kernel = numba.njit(signature, cache=True, nogil=True)(_loop)
    return kernel


def _kernel(size: int) -> Kernel:
    global _bytes_summed
    _bytes_summed += size
    if _bytes_summed > _BYTES_WORTH_COMPILING or compiled_kernel.cache_info().currsize:
        return compiled_kernel()
    return _vectorised


@cache
def _moduli(parameters: Parameters) -> Residues:
    return np.array(parameters.primes[:-1] * 2, np.uint64).reshape(-1, 1)


def signed_sum(
    parameters: Parameters, out: Residues, added: Sequence[Residues], subtracted: Sequence[Residues]
) -> Residues:
    """Write `sum(added) - sum(subtracted)` to `out`. `added` is not empty."""
    moduli = _moduli(parameters)
    shape = (len(moduli), parameters.slots)
    terms = [(term, False) for term in added[1:]] + [(term, True) for term in subtracted]
    if not terms:
        out[:] = added[0]
    kernel, total, result = _kernel(out.nbytes * len(terms)), added[0].reshape(shape), out.reshape(shape)
    for term, subtract in terms:
        kernel(result, total, term.reshape(shape), moduli, subtract)
        total = result
    return out
