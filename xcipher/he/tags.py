"""Homomorphic tags on cells, and the checks of a server's totals and audits. docs/proofs.md has the argument.

For each prime q, a polynomial c has two tags `x·c(α) + PRF(cell id)` modulo q, under independent secrets (x, α).
A cell id must never be used for two contents.
"""

from collections.abc import Sequence
from fractions import Fraction
from functools import cached_property
from typing import Any

import numpy as np
from blake3 import blake3
from numpy.typing import NDArray

from xcipher.errors import IntegrityError
from xcipher.he import jit
from xcipher.he.cells import Packed, packed_size
from xcipher.he.parameters import Parameters
from xcipher.he.ring import Polys, ring_of
from xcipher.he.totals import Terms, Total, degree, total_shape

Tags = NDArray[np.uint64]
"""Shape (..., 2, primes): the tags of each polynomial."""

Integers = NDArray[np.object_]
"""Python's integers, which do not overflow."""

SECRET_SIZE = 32
_PAIRS = 2
_PAD_WORDS = 4  # 256 bits modulo a prime of 60 are uniform but for 2^-196.
_SPARE_BITS = 1  # Bytes fill one bit fewer than a prime has, so that no field is reduced.


def tag_shape(parameters: Parameters) -> tuple[int, int]:
    """The shape of one polynomial's tags."""
    return _PAIRS, parameters.levels


def forgery_bound(parameters: Parameters, total_degree: int) -> Fraction:
    """A bound on the chance that a wrong total of that degree, or a wrong combination (1), is accepted."""
    return Fraction(total_degree * parameters.slots, min(parameters.primes[:-1]) - 1) ** _PAIRS


def audit_bound(parameters: Parameters) -> Fraction:
    """A bound on the chance that an audit passes when it is answered from damaged cells."""
    cancelling = Fraction(1, min(parameters.primes[:-1]) - 1) + Fraction(1, 2**64)
    return cancelling + forgery_bound(parameters, 1)


def byte_capacity(parameters: Parameters) -> int:
    """The most bytes that one polynomial holds."""
    return packed_size(parameters) - parameters.levels * parameters.slots * _SPARE_BITS // 8


def bytes_as_polynomial(parameters: Parameters, data: bytes | Packed) -> Polys:
    """Pad bytes with zeros to `byte_capacity`, and unpack them as `cells` does, with fields one bit narrower.

    Different bytes of one length give different polynomials. The length itself is not held.
    """
    ring = ring_of(parameters)
    out = ring.zeros(1)
    jit.run(
        "unpack",
        out,
        _padded(data, byte_capacity(parameters)),
        1,
        _SPARE_BITS,
        ring.moduli,
        ring.levels,
        ring.slots,
    )
    return out


def _padded(data: bytes | Packed, capacity: int) -> Packed:
    given = np.frombuffer(data, np.uint8)
    if given.size > capacity:
        raise IntegrityError(f"a sealed cell holds at most {capacity} bytes; this one has {given.size}.")
    if given.size == capacity:
        return given
    return np.concatenate([given, np.zeros(capacity - given.size, np.uint8)])


def _challenge_key(challenge: bytes) -> bytes:
    return blake3(challenge, derive_key_context="xcipher audit coefficients 1").digest()


def _draws(challenge_key: bytes, cell_id: bytes, levels: int) -> bytes:
    """One word for each prime q. The cell's coefficient β is 1 + word % (q − 1), which is never zero."""
    return blake3(cell_id, key=challenge_key).digest(8 * levels)


def _has_shape(array: Any, shape: tuple[int, ...]) -> bool:
    return isinstance(array, np.ndarray) and array.dtype == np.uint64 and array.shape == shape


class TagKey:
    """The secret that makes tags and checks answers. A malformed answer is rejected like a wrong one."""

    def __init__(self, parameters: Parameters, secret: bytes) -> None:
        if len(secret) != SECRET_SIZE:
            raise ValueError(f"a tag key's secret has {SECRET_SIZE} bytes; got {len(secret)}")
        self.parameters = parameters
        self._secret = secret
        self._ring = ring_of(parameters)
        self._primes = np.array(self._ring.primes, object)
        self._pad_key = blake3(secret, derive_key_context="xcipher tag pads 1").digest()
        self._x = 1 + self._derived("xcipher tag factors 1") % (self._primes - 1)
        self._alpha = self._derived("xcipher tag points 1") % self._primes
        power = np.frompyfunc(pow, 3, 1)
        self._inverse_x = power(self._x, -1, self._primes)
        self._z = power(self._alpha, parameters.slots, self._primes) + 1  # X^N + 1 at α

    def __reduce__(self) -> tuple[type["TagKey"], tuple[Parameters, bytes]]:
        return TagKey, (self.parameters, self._secret)

    def tag(self, cell_id: bytes, polys: Polys) -> Tags:
        """The tags of a cell's first polynomials, of shape (polynomials, 2, primes)."""
        values = self._at_alpha(self._ring.checked(polys, -1))
        pads = self._pads([cell_id], len(polys))[..., 0].astype(object)
        tags: Tags = ((self._x * values + pads) % self._primes).astype(np.uint64)
        return tags

    def accepts_total(self, terms: Terms, total: Total, rows: Sequence[Sequence[tuple[bytes, Tags]]]) -> bool:
        """Whether `total` is the sum of `terms` over exactly these rows, with its proof.

        `rows[r][i]` is the id of input i in row r, which the verifier knows, and the tags claimed for that cell.
        """
        shape, primes = total_shape(self.parameters, terms, prove=True), self._primes
        if not _has_shape(total, shape) or not self._ring.is_reduced(total):
            return False
        expected = np.zeros((degree(terms) + 1, *tag_shape(self.parameters)), object)
        if rows:
            used = sorted({index for _, inputs in terms for index in inputs})
            if (opened := self._claimed_values([row[index] for index in used for row in rows])) is None:
                return False
            values = {index: opened[:, k * len(rows) : (k + 1) * len(rows)] for k, index in enumerate(used)}
            for weight, inputs in terms:
                product = values[inputs[0]]
                for index in inputs[1:]:
                    product = self._ciphertext_product(product, values[index])
                expected[: len(product)] += int(weight) * product.sum(axis=1)
        found = sum(digit * self._z**j for j, digit in enumerate(self._at_alpha(np.ascontiguousarray(total))))
        return not ((found - expected) % primes).any()

    def accepts_combination(
        self, challenge: bytes, cell_ids: Sequence[bytes], poly: Polys, tags: Tags
    ) -> bool:
        """Whether `poly` is the `Combination` of the first polynomials of exactly these cells."""
        ring = self._ring
        if not (_has_shape(poly, (ring.levels, ring.slots)) and _has_shape(tags, tag_shape(self.parameters))):
            return False
        if not (ring.is_reduced(poly) and ring.is_reduced(tags[..., None])):
            return False
        expected = self._x * self._at_alpha(np.ascontiguousarray(poly))
        if cell_ids:
            key = _challenge_key(challenge)
            draws = np.frombuffer(b"".join(_draws(key, each, ring.levels) for each in cell_ids), np.uint64)
            betas = np.ascontiguousarray(draws.reshape(-1, ring.levels).T % (ring.column - 1) + 1)
            expected += ring.dot(self._pads(cell_ids, 1)[0], betas).astype(object)
        return not ((expected - tags.astype(object)) % self._primes).any()

    def _derived(self, purpose: str) -> Integers:
        """A 256-bit integer for each pair and prime."""
        size, shape = 8 * _PAD_WORDS, tag_shape(self.parameters)
        stream = blake3(self._secret, derive_key_context=purpose).digest(size * shape[0] * shape[1])
        integers = [int.from_bytes(stream[i : i + size], "little") for i in range(0, len(stream), size)]
        return np.array(integers, object).reshape(shape)

    def _pads(self, cell_ids: Sequence[bytes], polynomials: int) -> NDArray[np.uint64]:
        """The PRF's values, of shape (polynomials, 2, primes, cells): 256-bit integers, each modulo its prime."""
        shape = (polynomials, _PAIRS, self._ring.levels)
        size = 8 * _PAD_WORDS * polynomials * _PAIRS * self._ring.levels
        stream = b"".join(blake3(cell_id, key=self._pad_key).digest(size) for cell_id in cell_ids)
        words = np.frombuffer(stream, np.uint64).reshape(len(cell_ids), *shape, _PAD_WORDS)
        pads = np.zeros((*shape, len(cell_ids)), np.uint64)
        for place, word in enumerate(np.ascontiguousarray(words.swapaxes(0, -1))):
            self._ring.add_scaled(pads, word, 1 << 64 * place)
        return pads

    @cached_property
    def _weights(self) -> list[Polys]:
        return [self._ring.evaluation_weights(points) for points in self._alpha]

    def _at_alpha(self, polys: Polys) -> Integers:
        """Shape (..., 2, primes): each polynomial's values at the secret points."""
        return np.stack([self._ring.dot(polys, weights) for weights in self._weights], axis=-2).astype(object)

    def _claimed_values(self, cells: Sequence[tuple[bytes, Tags]]) -> Integers | None:
        """Shape (2, cells, 2, primes): the values at α that the tags stand for, or None if they are not tags."""
        shape = (2, *tag_shape(self.parameters))
        if not all(_has_shape(tags, shape) for _, tags in cells):
            return None
        claimed = np.moveaxis(np.array([tags for _, tags in cells]), 0, -1).copy()
        if not self._ring.is_reduced(claimed):
            return None
        scaled = self._ring.subtract(claimed, self._pads([cell_id for cell_id, _ in cells], 2))
        values = [self._ring.scale(scaled[:, pair], self._inverse_x[pair]) for pair in range(_PAIRS)]
        return np.moveaxis(np.stack(values, axis=1), -1, 1).astype(object)

    def _ciphertext_product(self, a: Integers, b: Integers) -> Integers:
        """The values of a product's polynomials, from those of its factors. `b` has two."""
        product = np.zeros((len(a) + 1, *a.shape[1:]), object)
        product[:-1] = a * b[0]
        product[1:] += a * b[1]
        return product


class Combination:
    """A server's answer to an audit: Σβ·cell and Σβ·tags. It needs no key, and one thread uses it at a time."""

    def __init__(self, parameters: Parameters, challenge: bytes) -> None:
        self._ring, self._byte_capacity = ring_of(parameters), byte_capacity(parameters)
        self._key = _challenge_key(challenge)
        self._packed_size = packed_size(parameters)
        self._poly = self._ring.zeros()
        self._tags = np.zeros(tag_shape(parameters), np.uint64)

    def add(self, cell_id: bytes, packed: Packed, tags: Tags) -> None:
        """Add one packed polynomial and its tags."""
        if packed.dtype != np.uint8 or packed.size != self._packed_size:
            raise IntegrityError(
                f"a packed polynomial has {self._packed_size} bytes; this has {packed.nbytes}."
            )
        self._add(cell_id, np.ascontiguousarray(packed), tags, 0)

    def add_bytes(self, cell_id: bytes, data: bytes | Packed, tags: Tags) -> None:
        """Add sealed bytes, as `bytes_as_polynomial` reads them, and their tags."""
        self._add(cell_id, _padded(data, self._byte_capacity), tags, _SPARE_BITS)

    def result(self) -> tuple[Polys, Tags]:
        """The combined polynomial, of shape (primes, N), and its tags."""
        return self._poly % self._ring.column, self._tags.copy()

    def _add(self, cell_id: bytes, fields: Packed, tags: Tags, spare_bits: int) -> None:
        ring = self._ring
        if not _has_shape(tags, self._tags.shape):
            raise IntegrityError(f"the tags of one polynomial are {self._tags.shape} words.")
        draws = np.frombuffer(_draws(self._key, cell_id, ring.levels), np.uint64)
        arrays = self._poly, self._tags, fields, np.ascontiguousarray(tags), draws
        jit.run("combine", *arrays, spare_bits, ring.moduli, ring.levels, ring.slots)
