"""The n×n block: n-2 rows of data above two rows of diagonal parity (paper, section 2.2)."""

from dataclasses import dataclass
from typing import NamedTuple

from xcipher.errors import InputError

SERVER_COUNTS = (5, 7, 11, 13, 17, 19, 23, 29, 31)
TOLERATED_LOSSES = 2
"""How many of the n columns can be rebuilt from the others."""


class Cell(NamedTuple):
    """A position in a stripe. Its `column` is the index of its server."""

    row: int
    column: int


class Equation(NamedTuple):
    """`parity` is the sum of `data`, which lie on a diagonal of the given slope."""

    slope: int
    parity: Cell
    data: tuple[Cell, ...]


@dataclass(frozen=True)
class XCode:
    """The n×n array code: n-2 rows of data, and two of parity along the diagonals."""

    n: int

    def __post_init__(self) -> None:
        if self.n not in SERVER_COUNTS:
            choices = ", ".join(map(str, SERVER_COUNTS))
            raise InputError(f"X-Code needs a prime number of servers, one of {choices}; got {self.n}.")

    def equations(self) -> list[Equation]:
        n = self.n
        return [
            Equation(slope, Cell(row, j), tuple(Cell(k, (j - slope * (k + 2)) % n) for k in range(n - 2)))
            for slope, row in ((+1, n - 2), (-1, n - 1))
            for j in range(n)
        ]
