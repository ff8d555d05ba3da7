"""Ciphertexts and relinearisation keys as bare residues, each in the fewest whole bytes that hold its prime.

SEAL's framing is rebuilt on arrival and every residue is checked, so a peer chooses nothing that SEAL parses.
"""

import struct

import numpy as np

from xcipher.errors import IntegrityError
from xcipher.he import wire
from xcipher.he.parameters import Parameters

# SEAL's frame up to its size field, the size, the level's id, the number of keys, the parts of that key.
_KEY_HEADER = struct.Struct("<8sQ32sQQ")


def _widths(parameters: Parameters, level: int) -> list[int]:
    return [-(-prime.bit_length() // 8) for prime in parameters.primes[:level]] * 2


def ciphertext_size(parameters: Parameters, level: int) -> int:
    return parameters.slots * sum(_widths(parameters, level))


def key_size(parameters: Parameters) -> int:
    return parameters.levels * ciphertext_size(parameters, len(parameters.primes))


def pack_ciphertext(parameters: Parameters, data: bytes) -> bytes:
    rows = np.frombuffer(data, np.uint8, offset=wire.HEADER_SIZE).reshape(-1, parameters.slots, 8)
    widths = _widths(parameters, len(rows) // 2)
    return b"".join(row[:, :width].tobytes() for row, width in zip(rows, widths, strict=True))


def unpack_ciphertext(parameters: Parameters, packed: bytes, level: int) -> bytes:
    """Return what `Arithmetic.load` reads."""
    if len(packed) != ciphertext_size(parameters, level):
        raise IntegrityError("a packed ciphertext has the wrong length.")
    slots, source, offset = parameters.slots, np.frombuffer(packed, np.uint8), 0
    rows = np.zeros((2 * level, slots, 8), np.uint8)
    for row, width in zip(rows, _widths(parameters, level), strict=True):
        row[:, :width] = source[offset : offset + slots * width].reshape(slots, width)
        offset += slots * width
    residues = rows.view("<u8").reshape(2, level, slots)
    if not residues[1].any():  # SEAL loads it, then raises from the middle of a computation.
        raise IntegrityError("a packed ciphertext is not encrypted: its random part is zero.")
    return wire.from_polys(parameters, residues)


def pack_key(parameters: Parameters, key: bytes) -> bytes:
    """A relinearisation key is one ciphertext per level, each over all the primes."""
    size = (len(key) - _KEY_HEADER.size) // parameters.levels
    starts = range(_KEY_HEADER.size, len(key), size)
    return b"".join(pack_ciphertext(parameters, key[start : start + size]) for start in starts)


def unpack_key(parameters: Parameters, packed: bytes) -> bytes:
    if len(packed) != key_size(parameters):
        raise IntegrityError("a packed relinearisation key has the wrong length.")
    size, level = len(packed) // parameters.levels, len(parameters.primes)
    starts = range(0, len(packed), size)
    body = b"".join(unpack_ciphertext(parameters, packed[start : start + size], level) for start in starts)
    frame, _, level_id, _, _ = _KEY_HEADER.unpack_from(body)  # A ciphertext starts the same way.
    return _KEY_HEADER.pack(frame, _KEY_HEADER.size + len(body), level_id, 1, parameters.levels) + body
