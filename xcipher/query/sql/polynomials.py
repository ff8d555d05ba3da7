"""Polynomials in a row's numbers, with SQL's rules for NULL, so that totals of monomials give their totals."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from fractions import Fraction
from typing import NamedTuple

from xcipher.query.formula import Formula, Read
from xcipher.query.sql.tables import Measure

MAX_TERMS = 256
MAX_DEGREE = 16


class NotPushable(Exception):
    """Totals cannot answer this, or not for certain. The text completes "the table is fetched, as ..."."""


class Monomial(NamedTuple):
    """The product of the columns in `factors` where every column in `present` has a number, and 0 elsewhere."""

    factors: tuple[str, ...] = ()
    present: tuple[str, ...] = ()

    def times(self, other: "Monomial") -> "Monomial":
        present = {*self.present, *other.present}
        return Monomial(tuple(sorted(self.factors + other.factors)), tuple(sorted(present)))

    def measure(self, table: str) -> Measure:
        formula = _product([Formula((Read(table, name),)) for name in self.factors]) if self.factors else None
        return Measure(formula, frozenset(self.present))


def _product(factors: list[Formula]) -> Formula:
    """Balanced, for the least depth."""
    half = len(factors) // 2
    return _product(factors[:half]).apply("*", _product(factors[half:])) if half else factors[0]


class Polynomial:
    """Terms that cancel are kept, so which totals are asked for never depends on a coefficient."""

    def __init__(self, terms: Iterable[tuple[Monomial, Fraction]]) -> None:
        self.terms: dict[Monomial, Fraction] = defaultdict(Fraction)
        for monomial, coefficient in terms:
            self.terms[monomial] += coefficient
            if len(self.terms) > MAX_TERMS or len(monomial.factors) > MAX_DEGREE:
                raise NotPushable(f"a polynomial has over {MAX_TERMS} terms, or a degree over {MAX_DEGREE}")

    @classmethod
    def constant(cls, number: Fraction | int) -> "Polynomial":
        return cls([(Monomial(), Fraction(number))])

    def __add__(self, other: "Polynomial") -> "Polynomial":
        return Polynomial([*self.terms.items(), *other.terms.items()])

    def __sub__(self, other: "Polynomial") -> "Polynomial":
        return self + other * Polynomial.constant(-1)

    def __mul__(self, other: "Polynomial") -> "Polynomial":
        return Polynomial((m.times(n), a * b) for m, a in self.terms.items() for n, b in other.terms.items())


@dataclass(frozen=True)
class Value:
    """A number or NULL in each row. `known` is 1 where it is a number. Elsewhere both polynomials are 0."""

    number: Polynomial
    known: Polynomial

    @classmethod
    def constant(cls, number: Fraction | None) -> "Value":
        return cls(Polynomial.constant(number or 0), Polynomial.constant(int(number is not None)))

    @classmethod
    def column(cls, name: str) -> "Value":
        number, known = Monomial((name,), (name,)), Monomial((), (name,))
        return cls(Polynomial([(number, Fraction(1))]), Polynomial([(known, Fraction(1))]))

    def plus(self, other: "Value") -> "Value":
        return Value(self.number * other.known + other.number * self.known, self.known * other.known)

    def minus(self, other: "Value") -> "Value":
        return Value(self.number * other.known - other.number * self.known, self.known * other.known)

    def times(self, other: "Value") -> "Value":
        return Value(self.number * other.number, self.known * other.known)

    def power(self, exponent: int) -> "Value":
        number = self.known
        for _ in range(exponent):
            number *= self.number
        return Value(number, self.known)

    def coalesce(self, other: "Value") -> "Value":
        unknown = Polynomial.constant(1) - self.known
        return Value(self.number + other.number * unknown, self.known + other.known * unknown)
