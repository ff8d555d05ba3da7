"""BGV parameter sets within the limits of the Homomorphic Encryption Security Standard."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from xcipher.errors import InputError

# Largest ciphertext modulus in bits, by security level and ring degree (ternary secret, classical).
MAX_MODULUS_BITS = {
    128: {4096: 109, 8192: 218, 16384: 438, 32768: 881},
    192: {4096: 75, 8192: 152, 16384: 305, 32768: 611},
    256: {4096: 58, 8192: 118, 16384: 237, 32768: 476},
}
MAX_PRIME_BITS = 60


@dataclass(frozen=True)
class Parameters:
    """A ciphertext has `slots` slots, in two cycles of half that many, each an integer modulo `t`.

    The last of `primes` serves only to switch keys. `rotations` lists the steps that have a key, in groups
    that are stored and loaded together.
    """

    slots: int
    t: int
    primes: tuple[int, ...]
    security: int = 128
    rotations: tuple[tuple[int, ...], ...] = ()

    @classmethod
    def from_bits(
        cls, slots: int, t_bits: int, prime_bits: Sequence[int], security: int = 128
    ) -> "Parameters":
        import seal

        # Drawn in one call, so that t differs from every prime of the same size.
        t, *primes = (prime.value() for prime in seal.CoeffModulus.Create(slots, [t_bits, *prime_bits]))
        return cls(slots, t, tuple(primes), security)

    @property
    def levels(self) -> int:
        """The number of primes in a fresh ciphertext."""
        return len(self.primes) - 1

    @property
    def value_bits(self) -> int:
        """Integers with `abs(value) < 2**value_bits` never wrap."""
        return self.t.bit_length() - 2

    @property
    def largest_value(self) -> int:
        return (1 << self.value_bits) - 1

    @property
    def residues(self) -> int:
        """The number of 64-bit words in a fresh ciphertext."""
        return 2 * self.levels * self.slots


def candidates(security: int, t_bits: Sequence[int]) -> Iterator[Parameters]:
    """Yield secure parameter sets from the smallest ciphertext up, each size with every `t_bits` in turn."""
    if security not in MAX_MODULUS_BITS:
        raise InputError(f"--security must be 128, 192 or 256; got {security}.")
    for slots in (8192, 16384, 32768):
        allowed = MAX_MODULUS_BITS[security][slots]
        for levels in range(2, -(-allowed // MAX_PRIME_BITS)):
            total = min(allowed, MAX_PRIME_BITS * (levels + 1))
            size = total // (levels + 1)
            special = min(MAX_PRIME_BITS, total - levels * size)
            for bits in t_bits:
                yield Parameters.from_bits(slots, bits, [size] * levels + [special], security)
