"""The encrypted computation: the dot product of section 3.3 of the X-Cipher paper, and the powers for it."""

from collections.abc import Iterable, Iterator, Mapping, Sequence

from xcipher.he import Arithmetic, Ciphertext, Noise, Polys, Slots, products, wire
from xcipher.he.ring import ring_of


def sent_exponents(degree: int, window: int) -> list[int]:
    """Every exponent up to `window`, then only so many that each of the rest is the sum of two sent ones."""
    return [*range(1, window + 1), *range(2 * window + 1, degree + 1, window + 1)]


def complete_powers(arithmetic: Arithmetic, sent: Mapping[int, Ciphertext], degree: int) -> list[Ciphertext]:
    """Powers 1 to `degree`. Those that were not sent are one product deep."""
    powers, base = [], 1
    for exponent in range(1, degree + 1):
        if exponent in sent:
            base = exponent
            powers.append(sent[exponent])
        else:
            powers.append(arithmetic.relinearize(arithmetic.multiply(sent[base], sent[exponent - base])))
    return powers


def dot_product(arithmetic: Arithmetic, powers: Sequence[Ciphertext], rows: Iterable[Slots]) -> Ciphertext:
    """A monic polynomial's value, from y^1 to y^d and the coefficients of y^0 to y^(d-1).

    Costs one multiplication by a plaintext, and the logarithm of the degree.
    """
    coefficients = map(arithmetic.encode, rows)
    total = arithmetic.add_plain(powers[-1], next(coefficients))
    for power, coefficient in zip(powers[:-1], coefficients, strict=True):
        total = arithmetic.add(total, arithmetic.multiply_plain(power, coefficient))
    return total


def prepared_dot_products(
    arithmetic: Arithmetic, powers: Sequence[Ciphertext], polynomials: Iterable[Polys], noise: Noise
) -> Iterator[Ciphertext]:
    """`dot_product` for many polynomials, on bare residues. Their rows have been through `prepare_plain`.

    `noise` is that of a rehearsal of `dot_product`.
    """
    parameters = arithmetic.parameters
    ring = ring_of(parameters)
    residues = ring.zeros(1 + len(powers), 2)
    residues[0, 0] = 1  # y^0, as a ciphertext with no random part.
    for exponent, power in enumerate(powers, 1):
        residues[exponent] = wire.to_polys(parameters, arithmetic.dump(power), ring.levels)
    for prepared in polynomials:
        value = ring.add(products.dot_plain(parameters, residues[:-1], prepared), residues[-1])
        yield arithmetic.load(wire.from_polys(parameters, value), noise)
