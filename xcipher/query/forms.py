"""The forms of an answer: the exact arithmetic that the owner does on decrypted totals or values."""

from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal
from fractions import Fraction
from typing import Any

import numpy as np
from numpy.typing import NDArray

from xcipher import table
from xcipher.layout.limbs import Integers
from xcipher.layout.orders import Arrangement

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
            return table.from_fixed_point(totals[0], self.scale)
        *sums, rows = totals if self.rows is None else (*totals, self.rows)
        if self.kind == "mean":
            numerator, denominator = sums[0], rows
        else:
            products, x, y = (
                sums[0],
                sums[1],
                sums[-1],
            )  # In results of format 1 a variance has just one plain sum.
            numerator, denominator = rows * products - x * y, rows * (rows - (not self.population))
        return Fraction(numerator, denominator * 10**self.scale) if denominator else None


@dataclass(frozen=True)
class ArrayForm:
    """The first output holds the values. A value is present where the second, if any, holds `present_at`."""

    shape: tuple[int, ...]
    scale: int
    arrangement: Arrangement
    present_at: int

    def value(self, outputs: Sequence[Integers]) -> NDArray[Any]:
        """int64; or objects (Decimal, int, None) if there are decimals, missing values or very large ones."""
        values, *presence = (self.arrangement.restore(each[: self.arrangement.length]) for each in outputs)
        if not self.scale and not presence:
            return values.reshape(self.shape)
        exact = np.array(
            [table.from_fixed_point(v, self.scale) if self.scale else v for v in values.tolist()], object
        )
        for counts in presence:
            exact[counts != self.present_at] = None
        return exact.reshape(self.shape)
