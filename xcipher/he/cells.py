"""A stored cell's polynomials: packed into exactly their bits, summed as they are, or expanded from a seed.

**Packing.** A packed polynomial is one part for each prime q, in the order of the primes. With b the bits of q
and W = N/64, the part is b·W little-endian 64-bit words. Lane l, for l < W, is the words l, W + l, ...,
(b − 1)·W + l, read as one little-endian integer of 64·b bits. Its bits r·b to (r + 1)·b − 1, for r < 64, hold
residue r·W + l. Neighbouring residues thus sit at the same bits of neighbouring words, which vectorises. A field
at or above q is never written, and is read modulo q.

**Expansion.** The seed is the key of AES-256 in counter mode, with a 128-bit big-endian counter from zero. The
stream is read as little-endian 64-bit words, and a word is cut to the low b bits of the prime that it is drawn
for. Word j·N + i is drawn for residue i of prime j. Then each residue that is not below its prime, in that same
order, takes further words from the stream until it is.
"""

from collections.abc import Sequence
from functools import cache

import numpy as np
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
from numpy.typing import NDArray

from xcipher.errors import IntegrityError
from xcipher.he import jit
from xcipher.he.parameters import Parameters
from xcipher.he.ring import Polys, Ring, ring_of

Packed = NDArray[np.uint8]
"""Whole packed polynomials, one after another."""

SEED_SIZE = 32
_AES_BLOCK = 16


def packed_size(parameters: Parameters) -> int:
    """The bytes of one packed polynomial."""
    return ring_of(parameters).packed_size


def pack(parameters: Parameters, polys: Polys) -> Packed:
    """Pack polynomials whose residues are below their primes."""
    ring = ring_of(parameters)
    polys = ring.checked(polys, -1)
    if not ring.is_reduced(polys):  # It would spill into its neighbour.
        raise ValueError("a residue is not below its prime")
    out = np.empty(len(polys) * packed_size(parameters), np.uint8)
    jit.run("pack", out, polys, len(polys), ring.moduli, ring.levels, ring.slots)
    return out


def unpack(parameters: Parameters, packed: Packed) -> Polys:
    """Unpack any whole number of polynomials. Every residue returned is below its prime."""
    ring = ring_of(parameters)
    out = jit.empty(_count(ring, packed), parameters.levels, parameters.slots)
    _unpack_into(ring, out, packed)
    return out


def unpack_seeded(parameters: Parameters, packed: Packed, seed: bytes) -> Polys:
    """The two polynomials of a seeded cell, from its one packed polynomial and its seed."""
    ring = ring_of(parameters)
    if _count(ring, packed) != 1:
        raise IntegrityError(
            f"a seeded cell has {packed_size(parameters)} bytes; this one has {packed.size}."
        )
    cell = _expanded(ring, seed, before=1)
    _unpack_into(ring, cell[:1], packed)
    return cell


def _unpack_into(ring: Ring, out: Polys, packed: Packed) -> None:
    jit.run("unpack", out, np.ascontiguousarray(packed), len(out), 0, ring.moduli, ring.levels, ring.slots)


def packed_sum(
    parameters: Parameters, out: Packed, added: Sequence[Packed], subtracted: Sequence[Packed]
) -> None:
    """Write `sum(added) - sum(subtracted)` to `out`, exactly modulo each prime. `added` is not empty."""
    ring = ring_of(parameters)
    count = _count(ring, out)
    terms = [np.ascontiguousarray(term) for term in (*added, *subtracted)]
    if not len(added) or not out.flags.writeable:
        raise ValueError("a sum needs a term to add, and a writable place for the result")
    if any(_count(ring, term) != count for term in terms):
        raise IntegrityError("packed cells of different lengths cannot be summed.")
    terms = [term.copy() if np.may_share_memory(term, out) else term for term in terms]
    addresses = np.array([jit.address(term) for term in terms], np.uint64)
    jit.run("packed_sum", out, addresses, len(added), len(terms), count, ring.moduli, ring.levels, ring.slots)


def word_sum(parameters: Parameters, out: Polys, added: Sequence[Polys], subtracted: Sequence[Polys]) -> None:
    """`packed_sum` for ciphertexts of one word a residue, in any shape."""
    ring, shape = ring_of(parameters), (-1, parameters.levels, parameters.slots)
    out[:] = added[0]
    for sign, terms in ((1, added[1:]), (-1, subtracted)):
        for term in terms:
            ring.add_scaled(out.reshape(shape), term.reshape(shape), sign)


def _count(ring: Ring, packed: Packed) -> int:
    if packed.dtype != np.uint8:
        raise ValueError(f"packed polynomials are uint8; got {packed.dtype}")
    count, rest = divmod(packed.size, ring.packed_size)
    if rest:
        raise IntegrityError(f"{packed.size} bytes are not a whole number of packed polynomials.")
    return count


def expand(parameters: Parameters, seed: bytes) -> Polys:
    """The uniform polynomial of a seed, of shape (primes, N): the c1 of a seeded cell."""
    poly: Polys = _expanded(ring_of(parameters), seed, before=0)[0]
    return poly


def _expanded(ring: Ring, seed: bytes, before: int) -> Polys:
    """A seed's polynomial, with room for others before it."""
    if len(seed) != SEED_SIZE:
        raise ValueError(f"a seed has {SEED_SIZE} bytes; got {len(seed)}")
    stream = Cipher(algorithms.AES(seed), modes.CTR(bytes(_AES_BLOCK))).encryptor()
    size = 8 * ring.levels * ring.slots
    # `update_into` wants a spare block.
    buffer = jit.empty(((before + 1) * size + _AES_BLOCK) // 8).view(np.uint8)
    stream.update_into(_zeros(size), buffer[before * size :].data)
    polys = buffer[:-_AES_BLOCK].view(np.uint64).reshape(-1, ring.levels, ring.slots)
    for row, q in zip(polys[-1], ring.primes, strict=True):
        mask = (1 << q.bit_length()) - 1
        row &= mask
        if row.max() >= q:  # Rare: SEAL's primes lie just below a power of two.
            for index in np.flatnonzero(row >= q):
                while row[index] >= q:
                    row[index] = int.from_bytes(stream.update(bytes(8)), "little") & mask
    return polys


@cache
def _zeros(size: int) -> bytes:
    return bytes(size)
