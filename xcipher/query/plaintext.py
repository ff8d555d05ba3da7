"""Formulas on rows that the owner holds in the clear: pending changes, and new rows of derived columns."""

from collections.abc import Callable, Mapping, Sequence, Set
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from xcipher.errors import RefusedError
from xcipher.query.formula import Apply, Formula, Operator, Read, Scalar, Step
from xcipher.table.schema import TableSchema
from xcipher.table.vectors import Vector, magnitude, wide_enough

Columns = Callable[[str | None], Vector]
"""Gives a column's numbers by its name."""


@dataclass(frozen=True)
class Measure:
    """The total of `formula`, or with None the number of rows, over the rows that have a number in some columns.

    Those are the columns in `present`, and the ones that the formula reads.
    """

    formula: Formula | None
    present: Set[str | None] = frozenset()

    def columns(self) -> set[str | None]:
        return {*self.present, *(read.column for read in (self.formula.reads() if self.formula else ()))}


def _apply(operator: Operator, a: Vector, b: Vector) -> Vector:
    assert a.scale is not None and b.scale is not None
    present = a.present & b.present
    if operator == "*":
        bound = max(1, magnitude(a.values)) * max(1, magnitude(b.values))
        return Vector(wide_enough(a.values, bound) * wide_enough(b.values, bound), present, a.scale + b.scale)
    scale = max(a.scale, b.scale)
    x, y = a.at_scale(scale).values, b.at_scale(scale).values
    x, y = (wide_enough(each, magnitude(x) + magnitude(y)) for each in (x, y))
    return Vector(x + y if operator == "+" else x - y, present, scale)


def evaluate(formula: Formula, columns: Columns, rows: int) -> Vector:
    """Exactly, with the scale that the same formula has under encryption."""
    outcomes: list[Vector] = []
    for step in formula.steps:
        if isinstance(step, Read):
            outcomes.append(columns(step.column))
        elif isinstance(step, Scalar):
            digits = wide_enough(np.full(rows, step.digits, object), abs(step.digits))
            outcomes.append(Vector(digits, np.ones(rows, bool), step.scale))
        elif isinstance(step, Apply) and step.operator != "@":
            outcomes.append(_apply(step.operator, outcomes[step.left], outcomes[step.right]))
        else:
            raise RefusedError("only columns and scalars can be combined with a table's pending changes.")
    last = outcomes[-1]
    return Vector(last.values * last.present.astype(np.int64), last.present, last.scale)


def bound_of(formula: Formula, schema: TableSchema, bits: Mapping[str, int]) -> int:
    """No value of the formula is larger, if its columns have these widths."""

    def largest(name: str | None) -> Vector:
        column = schema.column(name or "")
        return Vector(np.array([(1 << bits[column.name]) - 1], object), np.ones(1, bool), column.scale)

    def adding(step: Step) -> Step:
        if isinstance(step, Scalar):
            return replace(step, digits=abs(step.digits))
        return replace(step, operator="+") if isinstance(step, Apply) and step.operator == "-" else step

    return int(evaluate(Formula(tuple(map(adding, formula.steps))), largest, 1).values[0])


def terms(measure: Measure, columns: Columns, signs: NDArray[np.int64]) -> Vector:
    """What each of some signed rows adds to a measure."""
    ones = Vector(np.ones(len(signs), np.int64), np.ones(len(signs), bool), 0)
    each = evaluate(measure.formula, columns, len(signs)) if measure.formula else ones
    present = np.logical_and.reduce([each.present, *(columns(name).present for name in measure.present)])
    return Vector(each.values * (signs * present), present, each.scale)


def signed_totals(measures: Sequence[Measure], columns: Columns, signs: NDArray[np.int64]) -> list[int]:
    return [sum(terms(measure, columns, signs).values.tolist()) for measure in measures]
