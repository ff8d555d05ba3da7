"""The encrypted computation: the dot product of section 3.3 of the X-Cipher paper, and the powers for it."""

from collections.abc import Iterable, Mapping, Sequence

from xcipher.he import Ciphertext, Evaluator, Slots


def sent_exponents(degree: int, window: int) -> list[int]:
    """Every exponent up to `window`, then only so many that each of the rest is the sum of two sent ones."""
    return [*range(1, window + 1), *range(2 * window + 1, degree + 1, window + 1)]


def complete_powers(evaluator: Evaluator, sent: Mapping[int, Ciphertext], degree: int) -> list[Ciphertext]:
    """Powers 1 to `degree`. Those that were not sent are one product deep."""
    powers, base = [], 1
    for exponent in range(1, degree + 1):
        if exponent in sent:
            base = exponent
            powers.append(sent[exponent])
        else:
            powers.append(evaluator.relinearize(evaluator.multiply(sent[base], sent[exponent - base])))
    return powers


def dot_product(evaluator: Evaluator, powers: Sequence[Ciphertext], rows: Iterable[Slots]) -> Ciphertext:
    """A monic polynomial's value, from y^1 to y^d and the coefficients of y^0 to y^(d-1).

    Costs one multiplication by a plaintext, and the logarithm of the degree.
    """
    coefficients = map(evaluator.encode, rows)
    total = evaluator.add_plain(powers[-1], next(coefficients))
    for power, coefficient in zip(powers[:-1], coefficients, strict=True):
        total = evaluator.add(total, evaluator.multiply_plain(power, coefficient))
    return total
