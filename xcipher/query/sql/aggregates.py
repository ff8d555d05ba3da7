"""The aggregates that exact totals give. Division and roots come last, so nothing cancels in floating point."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from decimal import Context, Decimal
from fractions import Fraction
from functools import reduce

from xcipher.errors import RefusedError
from xcipher.query.sql.arguments import Argument, Trace, decimals_of, joint_traces
from xcipher.query.sql.columns import MAX_DIGITS
from xcipher.query.sql.polynomials import Monomial, Polynomial, Value
from xcipher.table.quoting import quoted

Outcome = Fraction | Decimal | None
_PRECISE = Context(prec=60)
_NAN = Decimal("NaN")


@dataclass(frozen=True)
class Statistic:
    """A function of the number of rows in which no argument is NULL, and of some sums over those rows.

    A sum is named by the arguments that it multiplies: "x" is the last argument, and "y" the first of two.
    """

    arity: int
    sums: tuple[str, ...]
    finish: Callable[..., Outcome]
    fewest_rows: int = 1
    """With fewer, it is NULL."""


def _decimal(number: Fraction) -> Decimal:
    return _PRECISE.divide(number.numerator, number.denominator)


def _root(number: Fraction) -> Decimal:
    return _PRECISE.sqrt(_decimal(number))


def _centred(n: Fraction, a: Fraction, b: Fraction, ab: Fraction) -> Fraction:
    """The sum of the products of two arguments' distances from their means."""
    return ab - a * b / n


def _spread(lost: int, then: Callable[[Fraction], Outcome] = Fraction) -> Statistic:
    return Statistic(1, ("x", "xx"), lambda n, x, xx: then(_centred(n, x, x, xx) / (n - lost)), lost + 1)


def _covariance(lost: int) -> Statistic:
    return Statistic(2, ("x", "y", "xy"), lambda n, x, y, xy: _centred(n, x, y, xy) / (n - lost), lost + 1)


def _slope(n: Fraction, x: Fraction, y: Fraction, xy: Fraction, xx: Fraction) -> Outcome:
    return _centred(n, x, y, xy) / spread if (spread := _centred(n, x, x, xx)) else _NAN


def _intercept(n: Fraction, x: Fraction, y: Fraction, xy: Fraction, xx: Fraction) -> Outcome:
    slope = _slope(n, x, y, xy, xx)
    return (y - slope * x) / n if isinstance(slope, Fraction) else None


def _r_squared(n: Fraction, x: Fraction, y: Fraction, xy: Fraction, xx: Fraction, yy: Fraction) -> Outcome:
    of_x, of_y = _centred(n, x, x, xx), _centred(n, y, y, yy)
    if not of_x:
        return None
    return _centred(n, x, y, xy) ** 2 / (of_x * of_y) if of_y else Fraction(1)


def _correlation(n: Fraction, x: Fraction, y: Fraction, xy: Fraction, xx: Fraction, yy: Fraction) -> Outcome:
    joint, spreads = _centred(n, x, y, xy), _centred(n, x, x, xx) * _centred(n, y, y, yy)
    return _root(joint**2 / spreads).copy_sign(_decimal(joint)) if spreads else _NAN


# NULL and NaN fall where DuckDB puts them.
STATISTICS = {
    **dict.fromkeys(("count", "count_star"), Statistic(1, (), Fraction, 0)),
    **dict.fromkeys(("sum", "count_if", "countif"), Statistic(1, ("x",), lambda n, x: x)),
    **dict.fromkeys(("avg", "mean"), Statistic(1, ("x",), lambda n, x: x / n)),
    **dict.fromkeys(("var_samp", "variance"), _spread(1)),
    **dict.fromkeys(("stddev_samp", "stddev"), _spread(1, _root)),
    "var_pop": _spread(0),
    "stddev_pop": _spread(0, _root),
    "covar_samp": _covariance(1),
    "covar_pop": _covariance(0),
    "corr": Statistic(2, ("x", "y", "xy", "xx", "yy"), _correlation),
    "regr_count": Statistic(2, (), Fraction, 0),
    "regr_avgx": Statistic(2, ("x",), lambda n, x: x / n),
    "regr_avgy": Statistic(2, ("y",), lambda n, y: y / n),
    "regr_sxx": Statistic(2, ("x", "xx"), lambda n, x, xx: _centred(n, x, x, xx)),
    "regr_syy": Statistic(2, ("y", "yy"), lambda n, y, yy: _centred(n, y, y, yy)),
    "regr_sxy": Statistic(2, ("x", "y", "xy"), _centred),
    "regr_slope": Statistic(2, ("x", "y", "xy", "xx"), _slope),
    "regr_intercept": Statistic(2, ("x", "y", "xy", "xx"), _intercept),
    "regr_r2": Statistic(2, ("x", "y", "xy", "xx", "yy"), _r_squared),
}


@dataclass(frozen=True)
class Call:
    """One aggregate in a query: its text, the table that it reads, and the type that DuckDB gives it."""

    text: str
    table: str
    statistic: Statistic
    arguments: Sequence[Argument]
    type: str

    def summands(self, trace: Trace) -> list[Polynomial]:
        """What each row adds to the count and to each of the sums, in a group with that trace."""
        remaining = iter(trace)
        values = [argument.value(remaining) for argument in self.arguments]
        return [
            reduce(
                Value.times,
                (value.power(name.count(letter)) for letter, value in zip("xy", values[::-1], strict=False)),
            ).number
            for name in ("", *self.statistic.sums)
        ]

    def monomials(self) -> set[Monomial]:
        """Those whose totals it may need, whichever groups there are."""
        return {
            m for trace in joint_traces(self.arguments) for each in self.summands(trace) for m in each.terms
        }

    def text_of(self, outcome: Outcome) -> str | None:
        """Text that DuckDB reads as this call's type: exactly, or as the nearest DOUBLE."""
        decimals = decimals_of(self.type)
        if not isinstance(outcome, Fraction):
            return None if outcome is None else str(outcome)
        if decimals is None:
            return str(_decimal(outcome))
        digits = outcome * 10**decimals
        if digits.denominator != 1 or abs(digits) >= 10**MAX_DIGITS:
            raise RefusedError(
                f"{quoted(self.text)} needs more than the {MAX_DIGITS} digits that SQL's numbers hold. "
                "Cast its argument to DOUBLE to have it rounded, or use `xcipher sum` or `xcipher dot`."
            )
        return format(_decimal(outcome), "f")


@dataclass(frozen=True)
class Totals:
    """One monomial's total in each group is `by_group[group] / 10**scale`."""

    by_group: Sequence[int]
    scale: int


class Finisher:
    """Computes one call over any set of groups."""

    def __init__(self, call: Call, totals: Mapping[Monomial, Totals]) -> None:
        self._call, self._totals = call, totals
        self._summands: dict[Trace, list[Polynomial]] = {}

    def __call__(self, members: Iterable[Sequence[str | None]]) -> str | None:
        """Each member is a group's number, and then its trace."""
        by_trace = defaultdict(list)
        for group, *trace in members:
            by_trace[tuple(trace)].append(int(group or ""))
        statistic = self._call.statistic
        sums = [Fraction(0)] * (1 + len(statistic.sums))
        for shared, groups in by_trace.items():
            if shared not in self._summands:
                self._summands[shared] = self._call.summands(shared)
            for index, polynomial in enumerate(self._summands[shared]):
                for monomial, coefficient in polynomial.terms.items():
                    totals = self._totals[monomial]
                    total = sum(totals.by_group[group] for group in groups)
                    sums[index] += coefficient * Fraction(total, 10**totals.scale)
        return self._call.text_of(statistic.finish(*sums) if sums[0] >= statistic.fewest_rows else None)
