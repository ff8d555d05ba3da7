"""Each statistic as a few encrypted totals, and the exact arithmetic that the owner does on them."""

from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal
from fractions import Fraction

from xcipher.ops.expression import Expression, product_of
from xcipher.ops.nodes import Node, multiply
from xcipher.table import from_fixed_point

Number = Decimal | Fraction | None


@dataclass(frozen=True)
class Statistic:
    """`kind` is "sum", "mean" or "covariance". The last of a ratio's totals counts rows, unless `rows` does."""

    kind: str
    scale: int
    rows: int | None = None
    population: bool = False

    def value(self, totals: Sequence[int]) -> Number:
        """None where SQL gives NULL: a mean of no rows, or a sample's variance of fewer than two."""
        if self.kind == "sum":
            return from_fixed_point(totals[0], self.scale)
        *sums, rows = totals if self.rows is None else (*totals, self.rows)
        if self.kind == "mean":
            numerator, denominator = sums[0], rows
        else:
            products, x, y = sums[0], sums[1], sums[-1]  # A variance has one array, and so one plain sum.
            numerator, denominator = rows * products - x * y, rows * (rows - (not self.population))
        return Fraction(numerator, denominator * 10**self.scale) if denominator else None


def _ratio(
    kind: str, x: Expression, y: Expression, sums: list[Node], scale: int, population: bool = False
) -> tuple[Statistic, list[Node]]:
    if presence := sorted(x.presence | y.presence):
        return Statistic(kind, scale, None, population), [*sums, product_of(presence)]
    return Statistic(kind, scale, x.size, population), sums


def plan_sum(x: Expression) -> tuple[Statistic, list[Node]]:
    return Statistic("sum", x.scale), [x.zeroed]


def plan_mean(x: Expression) -> tuple[Statistic, list[Node]]:
    return _ratio("mean", x, x, [x.zeroed], x.scale)


def plan_covariance(x: Expression, other: object, population: bool) -> tuple[Statistic, list[Node]]:
    """Over the rows where both have a value."""
    y = x.lift(other)
    sums = dict.fromkeys([x.zeroed_also(y.presence), y.zeroed_also(x.presence)])
    return _ratio("covariance", x, y, [multiply(x.zeroed, y.zeroed), *sums], x.scale + y.scale, population)
