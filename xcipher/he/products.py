"""Sums of ciphertexts times plaintexts, on bare residues. Noise is the caller's to bound."""

from functools import cache

import numpy as np
from numpy.typing import NDArray

from xcipher.errors import RefusedError
from xcipher.he.backend import Slots
from xcipher.he.parameters import Parameters
from xcipher.he.ring import Polys, bit_reversal, ring_of, ring_over

_SLOT_GENERATOR = 3  # SEAL's: slot i of each half is the value at ψ^(±3^i).


def prepare_plain(parameters: Parameters, slots: Slots, level: int | None = None) -> Polys:
    """Encode slots as SEAL's `multiply_plain` does, ready to multiply ciphertexts of `level` primes.

    The last axis of `slots` has at most N values within ±t/2, and is filled up with zeros. It becomes
    (primes, N), so one call prepares one plaintext or many.
    """
    ring, n, t = ring_of(parameters, level), parameters.slots, parameters.t
    if slots.size and (int(slots.max()) > t // 2 or int(slots.min()) < -(t // 2)):
        raise RefusedError(f"a value lies outside ±{t // 2}, where BGV would wrap it.")
    filled = np.zeros((*slots.shape[:-1], 1, n), np.int64)
    np.copyto(filled[..., 0, : slots.shape[-1]], slots, casting="same_kind")
    values = filled.take(_slot_of_value(n), axis=-1).view(np.uint64)
    coefficients = ring_over((t,), n).to_coefficients(np.minimum(values, values + t))  # Negative words wrap.
    # Centre them around a multiple of each prime, which keeps them positive.
    centred = coefficients - (coefficients > t // 2) * np.uint64(t)
    lifted = centred + ring.column * (t // ring.column + 1)
    return ring.to_values(ring.scale(lifted, 1))


def dot_plain(parameters: Parameters, ciphertexts: Polys, prepared: Polys) -> Polys:
    """Σ ciphertexts[i]·prepared[i], from shapes (m, k, primes, N) and (m, primes, N) to (k, primes, N)."""
    ring = ring_of(parameters, ciphertexts.shape[-2])
    ciphertexts = ring.checked(ciphertexts, -1, -1)
    total = ring.zeros(ciphertexts.shape[1])
    for ciphertext, plain in zip(ciphertexts, ring.checked(prepared, len(ciphertexts)), strict=True):
        ring.add_product(total, ciphertext, plain)
    return total


@cache
def _slot_of_value(n: int) -> NDArray[np.intp]:
    """For each value of a plaintext in NTT form, the slot that it is."""
    exponents = np.array([pow(_SLOT_GENERATOR, i, 2 * n) for i in range(n // 2)])
    return np.argsort(bit_reversal(n)[np.concatenate([exponents, 2 * n - exponents]) // 2])
