"""Plans: which cells to add and subtract, in which order, to fill in the others."""

from collections import Counter
from collections.abc import Callable, Collection, Mapping
from functools import lru_cache
from typing import NamedTuple, TypeVar

from xcipher.errors import UnrecoverableError
from xcipher.xcode.geometry import TOLERATED_LOSSES, Cell, Equation, XCode

Element = TypeVar("Element")
Sum = dict[Cell, int]
"""A linear combination of cells, by coefficient."""


class Step(NamedTuple):
    """`target = sum(added) - sum(subtracted)`."""

    target: Cell
    added: tuple[Cell, ...]
    subtracted: tuple[Cell, ...]

    @classmethod
    def solving(cls, equation: Equation, target: Cell) -> "Step":
        if target == equation.parity:
            return cls(target, equation.data, ())
        return cls(target, (equation.parity,), tuple(cell for cell in equation.data if cell != target))


Plan = tuple[Step, ...]


def encoding_plan(code: XCode) -> Plan:
    return tuple(Step.solving(equation, equation.parity) for equation in code.equations())


def recovery_plan(code: XCode, lost: Collection[int]) -> Plan:
    """Rebuild the lost columns by repeatedly solving an equation that has one unknown."""
    if len(set(lost)) > TOLERATED_LOSSES:
        raise UnrecoverableError(
            f"{len(set(lost))} columns are lost; at most {TOLERATED_LOSSES} can be rebuilt."
        )
    return _peel(code, frozenset(lost))


@lru_cache(maxsize=64)
def _peel(code: XCode, lost: frozenset[int]) -> Plan:
    unknown = {Cell(row, column) for row in range(code.n) for column in lost}
    equations = code.equations()
    steps = []
    while unknown:  # Ends because n is prime, which makes the code MDS.
        for equation in equations:
            missing = unknown.intersection((equation.parity, *equation.data))
            if len(missing) == 1:
                unknown -= missing
                steps.append(Step.solving(equation, missing.pop()))
    return tuple(steps)


def run_plan(
    plan: Plan,
    cells: Mapping[Cell, Element],
    combine: Callable[[Cell, list[Element], list[Element]], Element | None],
) -> dict[Cell, Element]:
    """Return `cells` and the plan's targets. An absent cell is zero.

    `combine(target, added, subtracted)` is the group's arithmetic, and may return None for zero.
    """
    known = dict(cells)
    for step in plan:
        added = [known[cell] for cell in step.added if cell in known]
        subtracted = [known[cell] for cell in step.subtracted if cell in known]
        value = combine(step.target, added, subtracted)
        if value is not None:
            known[step.target] = value
    return known


def flatten(plan: Plan) -> dict[Cell, Sum]:
    """Express every target in cells that the plan does not compute, so that no step waits for another."""
    sums: dict[Cell, Sum] = {}
    for step in plan:
        total: Counter[Cell] = Counter()
        for cell in step.added:
            total.update(sums.get(cell, {cell: 1}))
        for cell in step.subtracted:
            total.subtract(sums.get(cell, {cell: 1}))
        sums[step.target] = {cell: weight for cell, weight in total.items() if weight}
    return sums
