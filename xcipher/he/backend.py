"""The small interface that Pyfhel and seal-python both meet, and the choice between them.

Back ends are sharp: they check neither range nor noise. Everything else goes through `Arithmetic` and
`Decryptor`. All bytes are in the portable form of `wire`, and no method changes its arguments.
"""

import importlib
import os
from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache
from importlib.util import find_spec
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from xcipher.errors import InputError
from xcipher.he.parameters import Parameters

Slots = NDArray[np.int64]
Handle = Any
"""A back end's own ciphertext, plaintext or key object."""

SECRET, PUBLIC, RELINEARIZATION = "secret", "public", "relinearization"
_LIBRARIES = {"pyfhel": "Pyfhel", "seal": "seal"}


def rotation_key_name(group: int) -> str:
    return f"rotation-{group}"


class Backend(Protocol):
    """Arithmetic under one parameter set. It never holds a secret key."""

    def generate_keys(
        self, groups: Sequence[Sequence[int]], relinearize: bool
    ) -> Iterator[tuple[str, bytes]]:
        """Make a new secret key and everything that belongs to it, by name."""

    def encryptor(self, public_key: bytes) -> Callable[[Handle], Handle]: ...
    def relinearizer(self, key: bytes) -> Callable[[Handle], Handle]: ...
    def rotator(self, keys: bytes) -> Callable[[Handle, int], Handle]: ...

    def secret_encryptor(self, secret_key: bytes, public_key: bytes) -> Callable[[Handle], Handle]:
        """The fastest encryption open to the key's owner."""

    def decryptor(self, secret_key: bytes, public_key: bytes) -> Callable[[Handle | bytes], Slots]:
        """Decrypts a loaded ciphertext, or the bytes of one."""

    def load(self, data: bytes) -> Handle: ...
    def dump(self, ciphertext: Handle) -> bytes: ...
    def encode(self, slots: Slots) -> Handle: ...
    def add(self, a: Handle, b: Handle) -> Handle: ...
    def subtract(self, a: Handle, b: Handle) -> Handle: ...
    def negate(self, a: Handle) -> Handle: ...
    def multiply(self, a: Handle, b: Handle) -> Handle: ...
    def add_plain(self, a: Handle, plain: Handle) -> Handle: ...
    def multiply_plain(self, a: Handle, plain: Handle) -> Handle: ...
    def drop_prime(self, a: Handle) -> Handle: ...


def backend_name() -> str:
    """`$XCIPHER_BACKEND`, else Pyfhel if it is installed, else seal-python."""
    name = os.environ.get("XCIPHER_BACKEND") or ("pyfhel" if find_spec("Pyfhel") else "seal")
    if name not in _LIBRARIES:
        raise InputError(f"XCIPHER_BACKEND must be pyfhel or seal; got {name!r}.")
    if not find_spec(_LIBRARIES[name]):
        raise InputError(f"the {name} back end is not installed. Run `make setup`, or unset XCIPHER_BACKEND.")
    return name


def open_backend(parameters: Parameters, name: str | None = None) -> Backend:
    """The back end of that name (default: `backend_name`). It is shared, because SEAL's tables are slow to make."""
    return _shared_backend(parameters, name or backend_name())


@lru_cache(maxsize=8)
def _shared_backend(parameters: Parameters, name: str) -> Backend:
    backend: Backend = importlib.import_module(f"xcipher.he.{name}_backend").Backend(parameters)
    return backend
