"""Encrypted arrays. Arithmetic is checked at once, and runs when a total, the values or a stored copy is asked for."""

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Any

from xcipher.errors import InputError
from xcipher.ops import statistics
from xcipher.ops.expression import Expression, matrix_product
from xcipher.ops.nodes import Node
from xcipher.table import to_fixed_point
from xcipher.vault import computing

if TYPE_CHECKING:
    from xcipher.vault.dataset import Dataset
    from xcipher.vault.role import Role


class Operand(ABC):
    """The operators, shared by arrays and by the datasets that hold one."""

    __array_ufunc__ = None  # so that `ndarray + array` comes here
    __pandas_priority__ = 5000
    _role: "Role"

    @property
    @abstractmethod
    def _expression(self) -> Expression: ...

    def _unwrap(self, other: object) -> object:
        if not isinstance(other, Operand):
            return other
        if other._role._id != self._role._id:
            raise InputError("the arrays belong to different vaults, and so to different keys.")
        return other._expression

    def _wrap(self, expression: Expression) -> "EncryptedArray":
        return EncryptedArray(self._role, expression)

    def __add__(self, other: object) -> "EncryptedArray":
        return self._wrap(self._expression.plus(self._unwrap(other)))

    def __sub__(self, other: object) -> "EncryptedArray":
        return self._wrap(self._expression.plus(self._unwrap(other), signs=(1, -1)))

    def __rsub__(self, other: object) -> "EncryptedArray":
        return self._wrap(self._expression.plus(other, signs=(-1, 1)))

    def __mul__(self, other: object) -> "EncryptedArray":
        return self._wrap(self._expression.times(self._unwrap(other)))

    def __pos__(self) -> "EncryptedArray":
        return self._wrap(self._expression)

    def __neg__(self) -> "EncryptedArray":
        return self * -1

    __radd__ = __add__
    __rmul__ = __mul__

    def _matmul(self, other: object, reflected: bool) -> Any:
        mine, theirs = self._expression, self._unwrap(other)
        if len(mine.shape) == 1 and len(shape_of(theirs)) == 1:
            return self._wrap(mine).dot(theirs)
        return self._wrap(matrix_product(theirs, mine) if reflected else matrix_product(mine, theirs))

    def __matmul__(self, other: object) -> Any:
        """An `EncryptedArray`; for two vectors, their dot product."""
        return self._matmul(other, reflected=False)

    def __rmatmul__(self, other: object) -> Any:
        return self._matmul(other, reflected=True)


class EncryptedArray(Operand):
    """Statistics skip missing values as SQL does.

    The owner gets answers: `Decimal` from `sum` and `dot`, `Fraction` or None from `mean`, `var` and `cov`.
    An evaluator gets `bytes` in their place, which the owner opens with `Vault.reveal`.
    """

    def __init__(self, role: "Role", expression: Expression) -> None:
        self._role, self._value = role, expression

    def __repr__(self) -> str:
        return f"<EncryptedArray of shape {self.shape} and scale {self.scale}>"

    @property
    def _expression(self) -> Expression:
        return self._value

    @property
    def shape(self) -> tuple[int, ...]:
        return self._value.shape

    @property
    def scale(self) -> int:
        """The number of decimals."""
        return self._value.scale

    def _statistic(self, plan: tuple[statistics.Statistic, list[Node]]) -> Any:
        with self._role._session() as session:
            result = computing.compute_statistic(session, self._value, *plan)
        return self._role._answer(result)

    def sum(self) -> Any:
        return self._statistic(statistics.plan_sum(self._value))

    def mean(self) -> Any:
        return self._statistic(statistics.plan_mean(self._value))

    def var(self, *, population: bool = False) -> Any:
        """Divides by n-1, as SQL does, unless `population`."""
        return self.cov(self, population=population)

    def cov(self, other: object, *, population: bool = False) -> Any:
        return self._statistic(statistics.plan_covariance(self._value, self._unwrap(other), population))

    def dot(self, other: object) -> Any:
        """As in numpy: for two vectors, the sum of their products; with a matrix, `self @ other`."""
        theirs = self._unwrap(other)
        shape = shape_of(theirs)
        if max(len(self.shape), len(shape)) > 1:
            return self @ theirs
        if shape != self.shape:
            raise InputError(f"the shapes {self.shape} and {shape} differ.")
        return (self * theirs).sum()

    def compute(self) -> Any:
        """The values, without storing them: int64, or objects if there are decimals or missing values."""
        with self._role._session() as session:
            result = computing.compute_array(session, self._value)
        return self._role._answer(result)

    def save(self, name: str, *, replace: bool = False) -> "Dataset":
        """Store the values as a dataset that survives the loss of two servers."""
        with self._role._session(write=True) as session:
            computing.save(session, self._value, name, replace)
        return self._role[name]


def shape_of(operand: object) -> tuple[int, ...]:
    return operand.shape if isinstance(operand, Expression) else to_fixed_point(operand)[0].shape
