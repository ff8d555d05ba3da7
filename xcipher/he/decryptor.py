"""The secret key's side: encryption at its fastest, and decryption that notices garbage."""

from collections.abc import Callable
from functools import cached_property
from operator import mul
from typing import NoReturn

import numpy as np

from xcipher.errors import IntegrityError, WrongKeyError
from xcipher.he import wire
from xcipher.he.arithmetic import Arithmetic, Ciphertext
from xcipher.he.backend import PUBLIC, Handle, Slots, open_backend
from xcipher.he.cells import expand
from xcipher.he.parameters import Parameters
from xcipher.he.ring import Polys, ring_of

_LARGEST_ERROR = 21  # SEAL draws each error as a difference of two sums of 21 bits.
_MOST_POLYNOMIALS = 16  # SEAL's limit


class Decryptor:
    """Encrypts and decrypts under a secret key. Each back end is set up only when it is first needed."""

    def __init__(
        self, parameters: Parameters, secret_key: bytes, public_key: bytes, backend: str | None = None
    ) -> None:
        polys = wire.key_polys(parameters, secret_key, public_key)
        if polys is None or not _belong_together(parameters, *polys):
            raise WrongKeyError("wrong key: the secret key does not belong to this public key.")
        self.parameters = parameters
        self.arithmetic = Arithmetic(parameters, {PUBLIC: public_key}.get, backend)
        self._keys, self._backend_name = (secret_key, public_key), backend
        self._secret = polys[0][: parameters.levels].copy()

    def __reduce__(self) -> NoReturn:
        raise TypeError("a secret key is never pickled")

    @cached_property
    def _encrypt(self) -> Callable[[Handle], Handle]:
        return open_backend(self.parameters, self._backend_name).secret_encryptor(*self._keys)

    @cached_property
    def _encrypt_symmetric(self) -> Callable[[Slots], bytes]:
        """Always seal-python's: Pyfhel has only public-key encryption, whose c1 must not be swapped."""
        encode = Arithmetic(self.parameters, lambda _: None, "seal").encode
        backend = open_backend(self.parameters, "seal")
        encrypt = backend.secret_encryptor(*self._keys)
        return lambda values: backend.dump(encrypt(encode(values).handle))

    @cached_property
    def _decrypt(self) -> Callable[[Handle | bytes], Slots]:
        return open_backend(self.parameters, self._backend_name).decryptor(*self._keys)

    def encrypt(self, values: Slots) -> Ciphertext:
        """Encrypt values into the first slots, and zeros into the rest."""
        handle = self._encrypt(self.arithmetic.encode(values).handle)
        return Ciphertext(handle, self.arithmetic.model.fresh, self.parameters.levels)

    def encrypt_seeded(self, values: Slots, seed: bytes) -> Polys:
        """Encrypt so that the second polynomial is `expand(seed)`, and only the first needs storing.

        A seed must never be used twice: two such ciphertexts give away the difference of their values.
        """
        ring, a = ring_of(self.parameters), expand(self.parameters, seed)
        cell = wire.to_polys(self.parameters, self._encrypt_symmetric(values), ring.levels).copy()
        ring.add_product(cell[0], ring.subtract(cell[1], a), self._secret)  # c0 + c1·s stays as it was.
        cell[1] = a
        return cell

    def decrypt(self, a: Ciphertext) -> Slots:
        """Return every slot, centred on zero. Pass what is used through `expect_within`."""
        return self._decrypt(a.handle)

    def decrypt_polys(self, polys: Polys) -> Slots:
        """Decrypt the residues of a ciphertext, relinearised or not, whose noise the caller has bounded."""
        if not 2 <= len(polys) <= _MOST_POLYNOMIALS:
            raise ValueError(f"a ciphertext has 2 to {_MOST_POLYNOMIALS} polynomials; got {len(polys)}")
        return self._decrypt(wire.from_polys(self.parameters, polys))

    @staticmethod
    def expect_within(values: Slots, bound: int) -> Slots:
        """Return the values, or raise if one exceeds the bound on true values, as garbage modulo t does."""
        if values.size and int(np.abs(values).max()) > bound:
            raise IntegrityError("decryption gave values out of range: wrong key, or a faulty computation.")
        return values


def _belong_together(parameters: Parameters, secret: Polys, public: Polys) -> bool:
    """Whether p0 + p1·s is t times a small error, judged by its constant coefficient under every prime.

    That coefficient is the mean of the values in NTT form, so it depends on every word of both keys and needs
    neither a back end nor a transform.
    """
    errors = set()
    for q, s, p0, p1 in zip(parameters.primes, secret, public[0], public[1], strict=True):
        total = sum(p0.tolist()) + sum(map(mul, p1.tolist(), s.tolist()))
        errors.add((total * pow(parameters.slots * parameters.t, -1, q) + _LARGEST_ERROR) % q)
    return len(errors) == 1 and errors.pop() <= 2 * _LARGEST_ERROR
