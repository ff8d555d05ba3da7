"""SEAL's uncompressed serialisation, as far as the two back ends and the stored formats need it."""

import hashlib
import math
import struct
from functools import cache

import numpy as np
from numpy.typing import NDArray

from xcipher.errors import IntegrityError
from xcipher.he.parameters import Parameters
from xcipher.he.ring import Polys, ring_over

Residues = NDArray[np.uint64]
"""A ciphertext's words: for each of its two polynomials, for each prime, one word per slot."""

HEADER_SIZE = 113
_MINOR_VERSION = 1  # Pyfhel's SEAL. Later ones read it; it reads no later one.
_BGV = 3
_FRAME = struct.Struct("<HBBBBHQ")
_CIPHERTEXT = struct.Struct("<32s?QQQdQ")
_CIPHERTEXT_INNER_FRAME = _FRAME.size + _CIPHERTEXT.size
_SECRET_KEY_INNER_FRAME = 64
_SECRET_KEY_HEADER_SIZE = 88
_KEY_COUNT_OFFSET = 48
_WORD = struct.Struct("<Q")


def _frame(size: int) -> bytes:
    return _FRAME.pack(0xA15E, _FRAME.size, 4, _MINOR_VERSION, 0, 0, size)


@cache
def _level_id(parameters: Parameters, level: int) -> bytes:
    words = (_BGV, parameters.slots, *parameters.primes[:level], parameters.t)
    return hashlib.blake2b(struct.pack(f"<{len(words)}Q", *words), digest_size=32).digest()


def header(parameters: Parameters, level: int, correction: int = 1, polynomials: int = 2) -> bytes:
    """What precedes the residues of a ciphertext with `level` primes."""
    words = polynomials * level * parameters.slots
    size = HEADER_SIZE + 8 * words
    fields = _CIPHERTEXT.pack(
        _level_id(parameters, level), True, polynomials, parameters.slots, level, 1.0, correction
    )
    return _frame(size) + fields + _frame(size - _CIPHERTEXT_INNER_FRAME) + _WORD.pack(words)


def inspect(parameters: Parameters, data: bytes) -> tuple[int, int]:
    """Return a ciphertext's level and correction factor, or raise if its framing is not exactly right."""
    if len(data) >= HEADER_SIZE:
        *_, level, _, correction = _CIPHERTEXT.unpack_from(data, _FRAME.size)
        if (
            1 <= level <= parameters.levels
            and (correction == 1 or level < parameters.levels)
            and len(data) == HEADER_SIZE + 16 * level * parameters.slots
            and data[:HEADER_SIZE] == header(parameters, level, correction)
        ):
            return level, correction
    raise IntegrityError("these bytes are not a ciphertext under the expected parameters.")


def to_residues(data: bytes) -> Residues:
    """A read-only view of a ciphertext's words."""
    return np.frombuffer(data, np.dtype("<u8"), offset=HEADER_SIZE)


def from_residues(parameters: Parameters, residues: Residues, correction: int = 1) -> bytes:
    """Frame the words of a two-polynomial ciphertext."""
    level = residues.size // (2 * parameters.slots)
    return b"".join((header(parameters, level, correction), residues.data))


def from_polys(parameters: Parameters, polys: Polys) -> bytes:
    """Frame a ciphertext of any length and level, or raise if a residue is not below its prime."""
    polynomials, level, _ = polys.shape
    ring = ring_over(parameters.primes[:level], parameters.slots)  # A key's parts have the special prime too.
    if not ring.is_reduced(ring.checked(polys, -1)):
        raise IntegrityError("a ciphertext holds a residue that is not below its prime.")
    # Each dropped prime has divided the message, and the header tells decryption by how much.
    correction = pow(math.prod(parameters.primes[level : parameters.levels]), -1, parameters.t)
    return b"".join((header(parameters, level, correction, polynomials), np.ascontiguousarray(polys).data))


def to_polys(parameters: Parameters, data: bytes, level: int) -> Polys:
    """A read-only view of the residues of a ciphertext that a back end wrote."""
    return to_residues(data).reshape(-1, level, parameters.slots)


def key_polys(parameters: Parameters, secret_key: bytes, public_key: bytes) -> tuple[Polys, Polys] | None:
    """The secret polynomial and the public key's two, over all primes; None for keys of other parameters."""
    level = len(parameters.primes)
    size, level_id = 8 * level * parameters.slots, _level_id(parameters, level)
    if (len(secret_key), len(public_key)) != (_SECRET_KEY_HEADER_SIZE + size, HEADER_SIZE + 2 * size):
        return None
    if not all(key.startswith(level_id, _FRAME.size) for key in (secret_key, public_key)):
        return None
    secret = np.frombuffer(secret_key, np.dtype("<u8"), offset=_SECRET_KEY_HEADER_SIZE)
    return secret.reshape(level, -1), to_polys(parameters, public_key, level)


def _stamp(data: bytes, frames: list[int]) -> bytes:
    stamped = bytearray(data)
    for offset in frames:
        stamped[offset + 4] = _MINOR_VERSION
    return bytes(stamped)


def portable_ciphertext(data: bytes) -> bytes:
    """Mark a ciphertext or public key with the version that both back ends read."""
    return _stamp(data, [0, _CIPHERTEXT_INNER_FRAME])


def portable_secret_key(data: bytes) -> bytes:
    return _stamp(data, [0, _SECRET_KEY_INNER_FRAME])


def portable_switching_keys(data: bytes) -> bytes:
    """The same for relinearisation and rotation keys, which are lists of lists of public keys."""
    frames = [0]
    (lists,) = _WORD.unpack_from(data, _KEY_COUNT_OFFSET)
    offset = _KEY_COUNT_OFFSET + _WORD.size
    for _ in range(lists):
        (keys,) = _WORD.unpack_from(data, offset)
        offset += _WORD.size
        for _ in range(keys):
            frames += [offset, offset + _CIPHERTEXT_INNER_FRAME]
            offset += _FRAME.unpack_from(data, offset)[-1]
    return _stamp(data, frames)
