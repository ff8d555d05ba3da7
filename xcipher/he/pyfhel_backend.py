"""The Pyfhel back end. It uses explicit methods only: Pyfhel's operators guess at levels, wrongly for BGV."""

import ctypes
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property

from Pyfhel import PyCtxt, Pyfhel

from xcipher.errors import RefusedError
from xcipher.he.backend import PUBLIC, RELINEARIZATION, SECRET, Handle, Slots, rotation_key_name
from xcipher.he.parameters import Parameters

_UNCOMPRESSED = "none"  # A Pyfhel built without zstd cannot read what one built with it compresses.


def _pin_memory_pool() -> None:
    """Leak one tiny context, which holds on to SEAL's memory pool.

    Two of Pyfhel's libraries each release that pool as the process exits. Unless someone else still holds it,
    the second writes to freed memory, and now and then a finished command aborts.
    """
    he = Pyfhel()
    he.contextGen(scheme="bgv", n=1024, t=12289, sec=128, qi=[132120577])
    ctypes.pythonapi.Py_IncRef(ctypes.py_object(he))


_pin_memory_pool()


class Backend:
    """`backend.Backend` on Pyfhel, whose objects each hold a context and one key of every kind."""

    def __init__(self, parameters: Parameters) -> None:
        self._parameters = parameters
        self._held: dict[str, bytes] = {}
        self._swapping = threading.Lock()

    @cached_property
    def _he(self) -> Handle:
        """The object that all users of these parameters share. It never sees a secret key."""
        return self._context()

    @contextmanager
    def _holding(self, loader: str, key: bytes) -> Iterator[None]:
        """Keep a key in the shared object. Loading one is far quicker than making an object for it."""
        with self._swapping:
            if self._held.get(loader) is not key:
                self._held.pop(loader, None)  # Loading may fail half-way.
                getattr(self._he, loader)(key)
                self._held[loader] = key
            yield

    def _context(self) -> Handle:
        he, parameters = Pyfhel(), self._parameters
        # `qi_sizes` would be ignored beside `sec`; `qi` is honoured and still checked.
        outcome = he.contextGen(
            scheme="bgv", n=parameters.slots, t=parameters.t, sec=parameters.security, qi=parameters.primes
        )
        if not outcome.startswith("success"):  # Pyfhel returns its errors.
            raise RefusedError(f"these BGV parameters are refused: {outcome}.")
        return he

    def generate_keys(
        self, groups: Sequence[Sequence[int]], relinearize: bool
    ) -> Iterator[tuple[str, bytes]]:
        # Only the object that drew the secret makes matching keys; one that loaded it draws another.
        he = self._context()
        he.keyGen()
        yield SECRET, he.to_bytes_secret_key(_UNCOMPRESSED)
        yield PUBLIC, he.to_bytes_public_key(_UNCOMPRESSED)
        if relinearize:
            he.relinKeyGen()
            yield RELINEARIZATION, he.to_bytes_relin_key(_UNCOMPRESSED)
        for index, steps in enumerate(groups):
            he.rotateKeyGen(list(steps))
            yield rotation_key_name(index), he.to_bytes_rotate_key(_UNCOMPRESSED)

    def encryptor(self, public_key: bytes) -> Callable[[Handle], Handle]:
        def encrypt(plain: Handle) -> Handle:
            with self._holding("from_bytes_public_key", public_key):
                return self._he.encryptPtxt(plain)

        return encrypt

    def relinearizer(self, key: bytes) -> Callable[[Handle], Handle]:
        def relinearize(ciphertext: Handle) -> Handle:
            copy = PyCtxt(copy_ctxt=ciphertext)
            with self._holding("from_bytes_relin_key", key):
                self._he.relinearize(copy)
            return copy

        return relinearize

    def rotator(self, keys: bytes) -> Callable[[Handle, int], Handle]:
        he = self._context()  # An object holds one set of rotation keys.
        he.from_bytes_rotate_key(keys)
        return lambda ciphertext, step: he.rotate(ciphertext, step, True)

    def secret_encryptor(self, secret_key: bytes, public_key: bytes) -> Callable[[Handle], Handle]:
        return self.encryptor(public_key)  # Pyfhel has no secret-key encryption.

    def decryptor(self, secret_key: bytes, public_key: bytes) -> Callable[[Handle | bytes], Slots]:
        he = self._context()
        he.from_bytes_public_key(public_key)  # Pyfhel will not decrypt without it.
        he.from_bytes_secret_key(secret_key)

        def decrypt(ciphertext: Handle | bytes) -> Slots:
            loaded = PyCtxt(pyfhel=he, bytestring=ciphertext) if isinstance(ciphertext, bytes) else ciphertext
            slots: Slots = he.decryptBGV(loaded)
            return slots

        return decrypt

    def load(self, data: bytes) -> Handle:
        return PyCtxt(pyfhel=self._he, bytestring=data)

    def dump(self, ciphertext: Handle) -> bytes:
        data: bytes = ciphertext.to_bytes(_UNCOMPRESSED)
        return data

    def encode(self, slots: Slots) -> Handle:
        return self._he.encodeBGV(slots)

    def add(self, a: Handle, b: Handle) -> Handle:
        return self._he.add(a, b, True)

    def subtract(self, a: Handle, b: Handle) -> Handle:
        return self._he.sub(a, b, True)

    def negate(self, a: Handle) -> Handle:
        return self._he.negate(a, True)

    def multiply(self, a: Handle, b: Handle) -> Handle:
        return self._he.multiply(a, b, True)

    def add_plain(self, a: Handle, plain: Handle) -> Handle:
        return self._he.add_plain(a, plain, True)

    def multiply_plain(self, a: Handle, plain: Handle) -> Handle:
        return self._he.multiply_plain(a, plain, True)

    def drop_prime(self, a: Handle) -> Handle:
        return self._he.mod_switch_to_next_ctxt(a, True)
