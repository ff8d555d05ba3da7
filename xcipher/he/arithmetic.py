"""Arithmetic on ciphertexts without the secret key. A step that could exhaust the noise budget raises."""

import threading
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NoReturn

import numpy as np

from xcipher.errors import IntegrityError, RefusedError
from xcipher.he import wire
from xcipher.he.backend import (
    PUBLIC,
    RELINEARIZATION,
    Backend,
    Handle,
    Slots,
    open_backend,
    rotation_key_name,
)
from xcipher.he.keys import KeySource
from xcipher.he.noise import Noise, NoiseModel
from xcipher.he.parameters import Parameters
from xcipher.he.ring import Polys, ring_of


class NoiseError(RefusedError):
    """The result might decrypt to garbage."""


@dataclass(frozen=True)
class Ciphertext:
    """Encrypted slots, with a bound on their noise.

    `level` counts its primes. A product is `extended`, of three polynomials, until it is relinearised.
    """

    handle: Handle
    noise: Noise
    level: int
    extended: bool = False


@dataclass(frozen=True)
class Plaintext:
    """Encoded slots, with bounds on the polynomial that holds them."""

    handle: Handle
    norms: Noise
    is_zero: bool = False


class Arithmetic:
    """Slot-wise arithmetic modulo t. Callers keep values in range; this class keeps noise in range.

    With `keys=None` it is a rehearsal: the same calls account for noise and compute nothing, which is how
    an operation is refused before it starts.
    """

    def __init__(self, parameters: Parameters, keys: KeySource | None, backend: str | None = None) -> None:
        self.parameters = parameters
        self.model = NoiseModel(parameters)
        self.rehearsal = keys is None
        self._keys = keys
        self._backend_name = backend
        self._loaded: dict[str, Callable[..., Handle]] = {}
        self._loading = threading.Lock()

    def __reduce__(self) -> NoReturn:
        raise TypeError("a pickled back end drops its keys; open one in each process instead")

    @cached_property
    def _backend(self) -> Backend:
        return open_backend(self.parameters, self._backend_name)

    def _call(self, method: str, *arguments: object) -> Any:
        return None if self.rehearsal else getattr(self._backend, method)(*arguments)

    def _call_keyed(self, factory: str, key_name: str, *arguments: object) -> Handle:
        if self._keys is None:
            return None
        with self._loading:
            if key_name not in self._loaded:
                key = self._keys(key_name)
                if key is None:  # Pyfhel would invent one from an unrelated secret.
                    raise RefusedError(f"this operation needs the {key_name} key, which is missing.")
                self._loaded[key_name] = self._call(factory, key)
        return self._loaded[key_name](*arguments)

    def _afford(self, noise: Noise, level: int) -> Noise:
        if not self.model.budget(noise, level) > 0:
            raise NoiseError("the result could exceed the noise budget and decrypt to garbage.")
        return noise

    def placeholder(self, noise: Noise | None = None) -> Ciphertext:
        """Stand in for a stored ciphertext, in a rehearsal."""
        return Ciphertext(None, noise or self.model.fresh, self.parameters.levels)

    def load(self, data: bytes, noise: Noise) -> Ciphertext:
        """Parse verified bytes into a ciphertext. The level comes from the bytes; Pyfhel forgets it."""
        level, _ = wire.inspect(self.parameters, data)
        try:
            return Ciphertext(self._call("load", data), self._afford(noise, level), level)
        except (RuntimeError, ValueError) as error:
            raise IntegrityError(f"these bytes are not a valid ciphertext ({error}).") from None

    def dump(self, a: Ciphertext) -> bytes:
        """Serialise a ciphertext that has been relinearised."""
        assert not a.extended, "relinearising adds noise, which the caller must record"
        data: bytes = self._call("dump", a.handle)
        return data

    def from_polys(self, polys: Polys, noise: Noise) -> Ciphertext:
        """Make a ciphertext of two or three polynomials of residues, at any level."""
        level = ring_of(self.parameters, polys.shape[-2]).levels
        if len(polys) not in (2, 3):
            raise ValueError(f"arithmetic takes ciphertexts of 2 or 3 polynomials; got {len(polys)}")
        handle = self._call("load", wire.from_polys(self.parameters, polys))
        return Ciphertext(handle, self._afford(noise, level), level, extended=len(polys) == 3)

    def to_polys(self, a: Ciphertext) -> Polys:
        """Copy out a ciphertext's residues: three polynomials if it is extended, else two."""
        return wire.to_polys(self.parameters, self._call("dump", a.handle), a.level).copy()

    def encode(self, values: Slots, *, mask: bool = False) -> Plaintext:
        """Fill the first slots with `values` and the rest with zeros. `mask` is for a layout's own masks."""
        norms = self.model.mask if mask else self.model.plaintext
        if self.rehearsal:
            return Plaintext(None, norms)
        half = self.parameters.t // 2
        if values.size and (int(values.max()) > half or int(values.min()) < -half):
            raise RefusedError(f"a value lies outside ±{half}, where BGV would wrap it.")
        slots = np.zeros(self.parameters.slots, np.int64)  # A copy, because Pyfhel ignores strides.
        np.copyto(slots[: values.size], values, casting="same_kind")
        return Plaintext(self._call("encode", slots), norms, is_zero=not slots.any())

    def encrypt(self, values: Slots) -> Ciphertext:
        """Encrypt under the public key, filling the slots as `encode` does."""
        handle = self._call_keyed("encryptor", PUBLIC, self.encode(values).handle)
        return Ciphertext(handle, self.model.fresh, self.parameters.levels)

    def zero(self, level: int | None = None) -> Ciphertext:
        """Encrypt zero afresh. SEAL rejects the all-zero ciphertext as transparent."""
        zero = self.encrypt(np.zeros(0, np.int64))
        return zero if level is None else self.lower(zero, level)

    def _combine(self, method: str, a: Ciphertext, b: Ciphertext) -> Ciphertext:
        assert a.level == b.level, "operands must be at one level"
        # When the random parts cancel, as in `x - x`, a fresh zero is mixed in. A rehearsal cannot tell
        # when, so every sum is charged for one.
        noise = self._afford(a.noise + b.noise + self.model.fresh, a.level)
        try:
            handle = self._call(method, a.handle, b.handle)
        except RuntimeError as error:
            if "transparent" not in str(error):
                raise
            handle = self._call(method, self._call("add", a.handle, self.zero(a.level).handle), b.handle)
        return Ciphertext(handle, noise, a.level, a.extended or b.extended)

    def add(self, a: Ciphertext, b: Ciphertext) -> Ciphertext:
        """Add two ciphertexts of one level. Their noise adds."""
        return self._combine("add", a, b)

    def subtract(self, a: Ciphertext, b: Ciphertext) -> Ciphertext:
        """Subtract `b` from `a`, at one level. Their noise adds."""
        return self._combine("subtract", a, b)

    def scale(self, a: Ciphertext, factor: int) -> Ciphertext:
        """Multiply every slot by an integer. Noise grows by `abs(factor)`."""
        if factor == 0:
            return self.zero(a.level)
        if abs(factor) == 1:
            return a if factor == 1 else replace(a, handle=self._call("negate", a.handle))
        noise = self._afford(a.noise.times(abs(factor)), a.level)
        constant = self.encode(np.full(self.parameters.slots, factor, np.int64))
        return replace(a, handle=self._call("multiply_plain", a.handle, constant.handle), noise=noise)

    def add_plain(self, a: Ciphertext, plain: Plaintext) -> Ciphertext:
        """Add a plaintext, which brings next to no noise."""
        noise = self._afford(a.noise + self.model.plaintext.times(2), a.level)  # not centred in a sum
        return replace(a, handle=self._call("add_plain", a.handle, plain.handle), noise=noise)

    def multiply_plain(self, a: Ciphertext, plain: Plaintext) -> Ciphertext:
        """Multiply by a plaintext. That costs about as many bits of budget as t has, plus ten."""
        noise = self._afford(a.noise * plain.norms, a.level)
        if plain.is_zero:
            return replace(self.zero(a.level), noise=noise)
        return replace(a, handle=self._call("multiply_plain", a.handle, plain.handle), noise=noise)

    def multiply(self, a: Ciphertext, b: Ciphertext) -> Ciphertext:
        """Multiply two ciphertexts that have all their primes. Their noise multiplies.

        The result is left extended, so that a sum of products is relinearised once.
        """
        assert a.level == b.level == self.parameters.levels, "products are taken before lowering"
        a, b = self.relinearize(a), self.relinearize(b)
        noise = self._afford(a.noise * b.noise, a.level)
        return Ciphertext(self._call("multiply", a.handle, b.handle), noise, a.level, extended=True)

    def relinearize(self, a: Ciphertext) -> Ciphertext:
        """Bring a product back to two polynomials. That adds a few times the noise of a fresh ciphertext."""
        if not a.extended:
            return a
        noise = self._afford(a.noise + self.model.key_switch, a.level)
        return Ciphertext(self._call_keyed("relinearizer", RELINEARIZATION, a.handle), noise, a.level)

    def rotate(self, a: Ciphertext, step: int) -> Ciphertext:
        """Move slot `i + step` to slot `i`, within each half. Nothing crosses between the two halves."""
        if step == 0:
            return a
        group = next((i for i, steps in enumerate(self.parameters.rotations) if step in steps), None)
        if group is None:
            raise RefusedError(f"no key was made for rotating by {step}.")
        a = self.relinearize(a)
        noise = self._afford(a.noise + self.model.key_switch, a.level)
        return Ciphertext(
            self._call_keyed("rotator", rotation_key_name(group), a.handle, step), noise, a.level
        )

    def lower(self, a: Ciphertext, level: int) -> Ciphertext:
        """Drop primes down to `level`: a smaller ciphertext, with noise and modulus divided alike.

        Lowering scales the message by a factor that depends on the level alone. Sums of lowered ciphertexts
        are therefore safe, and products, which would square it, are not offered.
        """
        a = self.relinearize(a)
        while a.level > level:
            noise = a.noise.times(1 / self.parameters.primes[a.level - 1]) + self.model.rounding
            self._afford(noise, a.level - 1)
            a = Ciphertext(self._call("drop_prime", a.handle), noise, a.level - 1)
        return a

    def shrink(self, a: Ciphertext) -> Ciphertext:
        """Drop as many primes as the noise allows."""
        a = self.relinearize(a)
        while a.level > 1:
            try:
                a = self.lower(a, a.level - 1)
            except NoiseError:
                break
        return a
