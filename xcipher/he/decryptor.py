"""The secret key's side: encryption at its fastest, and decryption that notices garbage."""

import secrets
from typing import NoReturn

import numpy as np

from xcipher.errors import IntegrityError, WrongKeyError
from xcipher.he.backend import PUBLIC, Slots, open_backend
from xcipher.he.evaluator import Ciphertext, Evaluator
from xcipher.he.parameters import Parameters


class Decryptor:
    def __init__(
        self, parameters: Parameters, secret_key: bytes, public_key: bytes, backend: str | None = None
    ) -> None:
        self.evaluator = Evaluator(parameters, {PUBLIC: public_key}.get, backend)
        library = open_backend(parameters, backend)
        self._encrypt = library.secret_encryptor(secret_key, public_key)
        self._decrypt = library.decryptor(secret_key, public_key)
        probe = np.array([secrets.randbits(12) for _ in range(16)])
        if not np.array_equal(self.decrypt(self.evaluator.encrypt(probe))[: probe.size], probe):
            raise WrongKeyError("wrong key: the secret key does not belong to this public key.")

    def __reduce__(self) -> NoReturn:
        raise TypeError("a secret key is never pickled")

    def encrypt(self, values: Slots) -> Ciphertext:
        handle = self._encrypt(self.evaluator.encode(values).handle)
        return Ciphertext(handle, self.evaluator.model.fresh, self.evaluator.parameters.levels)

    def decrypt(self, a: Ciphertext) -> Slots:
        """Return every slot, centred on zero. Pass what is used through `expect_within`."""
        return self._decrypt(a.handle)

    @staticmethod
    def expect_within(values: Slots, bound: int) -> Slots:
        """Garbage is uniform modulo t, so it gives itself away by exceeding the bound on true values."""
        if values.size and int(np.abs(values).max()) > bound:
            raise IntegrityError("decryption gave values out of range: wrong key, or a faulty computation.")
        return values
