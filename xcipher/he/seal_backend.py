"""The seal-python back end, and the two things that only it can do."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np
import seal

from xcipher.errors import RefusedError
from xcipher.he import wire
from xcipher.he.backend import PUBLIC, RELINEARIZATION, SECRET, Handle, Slots, rotation_key_name
from xcipher.he.parameters import Parameters


class Backend:
    """`backend.Backend` on seal-python."""

    def __init__(self, parameters: Parameters) -> None:
        settings = seal.EncryptionParameters(seal.scheme_type.bgv)
        settings.set_poly_modulus_degree(parameters.slots)
        settings.set_coeff_modulus([seal.Modulus(prime) for prime in parameters.primes])
        settings.set_plain_modulus(parameters.t)
        self._context = seal.SEALContext(
            settings, True, getattr(seal.sec_level_type, f"tc{parameters.security}")
        )
        if not self._context.parameters_set():
            raise RefusedError(
                f"these BGV parameters are refused: {self._context.parameter_error_message()}."
            )
        self._encoder = seal.BatchEncoder(self._context)
        self._evaluator = seal.Evaluator(self._context)

    def generate_keys(
        self, groups: Sequence[Sequence[int]], relinearize: bool
    ) -> Iterator[tuple[str, bytes]]:
        generator = seal.KeyGenerator(self._context)
        secret_key = wire.portable_secret_key(generator.secret_key().to_string())
        yield SECRET, secret_key
        yield PUBLIC, wire.portable_ciphertext(generator.create_public_key().to_string())
        yield from self.switching_keys(secret_key, groups, relinearize)

    def switching_keys(
        self, secret_key: bytes, groups: Sequence[Sequence[int]], relinearize: bool
    ) -> Iterator[tuple[str, bytes]]:
        """Make relinearisation and rotation keys for a secret key that exists already."""
        generator = seal.KeyGenerator(self._context, self._context.from_secret_str(secret_key))
        if relinearize:
            yield RELINEARIZATION, wire.portable_switching_keys(generator.create_relin_keys().to_string())
        for index, steps in enumerate(groups):
            keys = seal.GaloisKeys()
            generator.create_galois_keys(list(steps), keys)
            yield rotation_key_name(index), wire.portable_switching_keys(keys.to_string())

    def true_budget(self, secret_key: bytes, data: bytes) -> int:
        """The bits of noise budget that a ciphertext really has, as SEAL measures them."""
        decryptor = seal.Decryptor(self._context, self._context.from_secret_str(secret_key))
        return int(decryptor.invariant_noise_budget(self.load(data)))

    def encryptor(self, public_key: bytes) -> Callable[[Handle], Handle]:
        encryptor = seal.Encryptor(self._context, self._context.from_public_str(public_key))
        return lambda plain: encryptor.encrypt(plain)

    def relinearizer(self, key: bytes) -> Callable[[Handle], Handle]:
        loaded = self._context.from_relin_str(key)
        return lambda ciphertext: self._evaluator.relinearize(ciphertext, loaded)

    def rotator(self, keys: bytes) -> Callable[[Handle, int], Handle]:
        loaded = self._context.from_galois_str(keys)
        return lambda ciphertext, step: self._evaluator.rotate_rows(ciphertext, step, loaded)

    def secret_encryptor(self, secret_key: bytes, public_key: bytes) -> Callable[[Handle], Handle]:
        encryptor = seal.Encryptor(self._context, self._context.from_secret_str(secret_key))
        return lambda plain: encryptor.encrypt_symmetric(plain)

    def decryptor(self, secret_key: bytes, public_key: bytes) -> Callable[[Handle | bytes], Slots]:
        decryptor = seal.Decryptor(self._context, self._context.from_secret_str(secret_key))

        def decrypt(ciphertext: Handle | bytes) -> Slots:
            loaded = self.load(ciphertext) if isinstance(ciphertext, bytes) else ciphertext
            return np.asarray(self._encoder.decode(decryptor.decrypt(loaded)), np.int64)

        return decrypt

    def load(self, data: bytes) -> Handle:
        return self._context.from_cipher_str(data)

    def dump(self, ciphertext: Handle) -> bytes:
        return wire.portable_ciphertext(ciphertext.to_string())

    def encode(self, slots: Slots) -> Handle:
        return self._encoder.encode(slots)

    def add(self, a: Handle, b: Handle) -> Handle:
        return self._evaluator.add(a, b)

    def subtract(self, a: Handle, b: Handle) -> Handle:
        return self._evaluator.sub(a, b)

    def negate(self, a: Handle) -> Handle:
        return self._evaluator.negate(a)

    def multiply(self, a: Handle, b: Handle) -> Handle:
        return self._evaluator.multiply(a, b)

    def add_plain(self, a: Handle, plain: Handle) -> Handle:
        return self._evaluator.add_plain(a, plain)

    def multiply_plain(self, a: Handle, plain: Handle) -> Handle:
        return self._evaluator.multiply_plain(a, plain)

    def drop_prime(self, a: Handle) -> Handle:
        return self._evaluator.mod_switch_to_next(a)
