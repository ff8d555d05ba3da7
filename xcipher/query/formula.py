"""Formulas: what is to be computed, in the user's terms, as immutable data."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from xcipher import table
from xcipher.he import Slots
from xcipher.repository.records.names import check_name

Operator = Literal["+", "-", "*", "@"]
_LONGEST_INLINE = 200


@dataclass(frozen=True)
class Read:
    """A column of a table, or with `column=None` a stored array, while the dataset has that `content`, if given."""

    dataset: str
    column: str | None
    content: str = ""

    def __post_init__(self) -> None:
        object.__setattr__(self, "dataset", check_name(self.dataset))


@dataclass(frozen=True)
class Scalar:
    """The number `digits / 10**scale`."""

    digits: int
    scale: int


@dataclass(frozen=True)
class PlainArray:
    """Unencrypted numbers: the bytes of their int64 digits, and their number of decimals."""

    shape: tuple[int, ...]
    scale: int
    data: bytes = field(repr=False)

    @property
    def values(self) -> Slots:
        return np.frombuffer(self.data, np.int64).reshape(self.shape)


@dataclass(frozen=True)
class Apply:
    """An operator on the outcomes of two earlier steps."""

    operator: Operator
    left: int
    right: int


Constant = Scalar | PlainArray
Step = Read | Scalar | PlainArray | Apply


def constant(numbers: object) -> Constant:
    """Python's or numpy's numbers, exactly. A float means its repr."""
    values, scale = table.to_fixed_point(numbers)
    return PlainArray(values.shape, scale, values.tobytes()) if values.ndim else Scalar(int(values), scale)


@dataclass(frozen=True)
class Formula:
    """Steps in order; the last is the outcome. A list and not a tree, so that a long chain needs no recursion."""

    steps: tuple[Step, ...]

    def apply(self, operator: Operator, right: "Formula") -> "Formula":
        """`self operator right`. A step that both have is kept once."""
        known = {step: number for number, step in enumerate(self.steps)}
        numbers: list[int] = []
        for step in right.steps:
            moved = (
                replace(step, left=numbers[step.left], right=numbers[step.right])
                if isinstance(step, Apply)
                else step
            )
            numbers.append(known.setdefault(moved, len(known)))
        known.setdefault(outcome := Apply(operator, len(self.steps) - 1, numbers[-1]), len(known))
        return Formula(tuple(known)[: known[outcome] + 1])

    def reads(self) -> Iterator[Read]:
        return (step for step in self.steps if isinstance(step, Read))

    def __str__(self) -> str:
        texts: list[str] = []
        named = []
        for number, step in enumerate(self.steps):
            text = _spell(step, texts)
            if len(text) > _LONGEST_INLINE and number < len(self.steps) - 1:
                named.append(f"#{number} = {text}")
                text = f"#{number}"
            texts.append(text)
        outcome = texts[-1][1:-1] if isinstance(self.steps[-1], Apply) else texts[-1]
        return f"{outcome} where {'; '.join(named)}" if named else outcome


def _name(text: str) -> str:
    return text if text.isidentifier() else repr(text)


def _spell(step: Step, earlier: list[str]) -> str:
    match step:
        case Read():
            return _name(step.dataset) + ("" if step.column is None else f".{_name(step.column)}")
        case Scalar():
            return format(table.from_fixed_point(step.digits, step.scale), "f")
        case PlainArray():
            return f"<plain array {'×'.join(map(str, step.shape))}>"
        case Apply():
            return f"({earlier[step.left]} {step.operator} {earlier[step.right]})"


@dataclass(frozen=True)
class Question:
    """The values of a formula, or a statistic of them. Only a covariance has two formulas."""

    kind: Literal["values", "sum", "mean", "covariance"]
    formulas: tuple[Formula, ...]
    population: bool = False

    def datasets(self) -> list[str]:
        return sorted({read.dataset for formula in self.formulas for read in formula.reads()})

    def __str__(self) -> str:
        operands = list(map(str, dict.fromkeys(self.formulas)))
        if self.kind == "values":
            return operands[0]
        name = self.kind if self.kind != "covariance" else "cov" if len(operands) > 1 else "var"
        return f"{name}({', '.join(operands + ['population'] * self.population)})"
