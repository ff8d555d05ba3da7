"""Datasets and encrypted arrays. Arithmetic is checked at once, and runs when a total or the values are asked for."""

import html
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import Any, Generic, Literal, overload

import numpy as np

from xcipher.errors import InputError
from xcipher.query.bind import bind, is_rearranged, outline
from xcipher.query.formula import Constant, Formula, Operator, Question, Read, constant
from xcipher.query.values import Value, apply, shape_of
from xcipher.repository.records.description import Provenance
from xcipher.repository.records.manifest import Manifest
from xcipher.repository.version import Version
from xcipher.table.schema import TableSchema
from xcipher.vault.engine import ArrayT, Engine, ScalarT

_UFUNCS: dict[object, Operator] = {np.add: "+", np.subtract: "-", np.multiply: "*", np.matmul: "@"}
_SHOWN_COLUMNS = 8


@dataclass(frozen=True)
class Expression:
    """A formula, and what it came to when it was written down: enough to check the next operator."""

    formula: Formula
    bound: Value | Constant
    vault: str | None = None

    @classmethod
    def of(cls, operand: object) -> "Expression":
        if isinstance(operand, Operand):
            return operand.expression
        return (
            operand if isinstance(operand, Expression) else cls(Formula((plain := constant(operand),)), plain)
        )

    @classmethod
    def reading(cls, engine: Engine[Any, Any], version: Version, column: str | None) -> "Expression":
        formula = Formula((Read(version.name, column, version.manifest.meaning.content),))
        return cls(formula, outline(version, column, engine.limits.layout), engine.config.id)


@dataclass(frozen=True)
class Summary:
    """A dataset at one moment. `provenance` is that of a result; `error` says why one cannot be read."""

    name: str
    kind: str = ""
    shape: tuple[int, ...] = ()
    columns: tuple[str, ...] = ()
    stored_bytes: int = 0
    version: str = ""
    provenance: Provenance | None = None
    error: str | None = None

    @classmethod
    def of(cls, manifest: Manifest) -> "Summary":
        description, schema = manifest.description, manifest.description.schema
        columns = tuple(column.name for column in schema.columns) if isinstance(schema, TableSchema) else ()
        size = sum(segment.stored_bytes for segment in manifest.inventory.segments)
        return cls(
            manifest.name,
            schema.kind,
            description.shape,
            columns,
            size,
            str(manifest.rank),
            description.provenance,
        )


def statistic_of(
    kind: Literal["sum", "mean", "var", "dot", "cov"],
    name: str,
    *columns: str | None,
    population: bool = False,
) -> Question:
    """A statistic of whatever the columns hold when it is computed."""
    formulas = [Formula((Read(name, column),)) for column in columns]
    if kind == "dot":
        return Question("sum", (formulas[0].apply("*", formulas[1]),))
    if kind in ("sum", "mean"):
        return Question(kind, (formulas[0],))
    return Question("covariance", (formulas[0], formulas[-1]), population)


class Operand(ABC, Generic[ScalarT, ArrayT]):
    """The operators, shared by arrays and by the datasets that hold one. A numpy function is right, or raises."""

    __pandas_priority__ = 5000
    _engine: Engine[ScalarT, ArrayT]

    @property
    @abstractmethod
    def expression(self) -> Expression:
        """For this package's own use."""

    def _operands(self, *operands: object) -> list[Expression]:
        expressions = list(map(Expression.of, operands))
        if {each.vault for each in expressions} - {None, self._engine.config.id}:
            raise InputError("the arrays belong to different vaults, and so to different keys.")
        return expressions

    def _apply(self, operator: Operator, left: object, right: object) -> "EncryptedArray[ScalarT, ArrayT]":
        a, b = self._operands(left, right)
        bound = apply(operator, a.bound, b.bound, self._engine.limits)
        return EncryptedArray(
            self._engine, Expression(a.formula.apply(operator, b.formula), bound, self._engine.config.id)
        )

    def _matmul(
        self, left: object, right: object, **checks: bool
    ) -> "ScalarT | EncryptedArray[ScalarT, ArrayT]":
        a, b = self._operands(left, right)
        shapes = shape_of(a.bound), shape_of(b.bound)
        if max(map(len, shapes)) > 1:
            return self._apply("@", a, b)
        if shapes[0] != shapes[1]:
            raise InputError(f"the shapes {shapes[0]} and {shapes[1]} differ.")
        return self._apply("*", a, b).sum(**checks)

    def __add__(self, other: object) -> "EncryptedArray[ScalarT, ArrayT]":
        return self._apply("+", self, other)

    def __radd__(self, other: object) -> "EncryptedArray[ScalarT, ArrayT]":
        return self._apply("+", other, self)

    def __sub__(self, other: object) -> "EncryptedArray[ScalarT, ArrayT]":
        return self._apply("-", self, other)

    def __rsub__(self, other: object) -> "EncryptedArray[ScalarT, ArrayT]":
        return self._apply("-", other, self)

    def __mul__(self, other: object) -> "EncryptedArray[ScalarT, ArrayT]":
        return self._apply("*", self, other)

    def __rmul__(self, other: object) -> "EncryptedArray[ScalarT, ArrayT]":
        return self._apply("*", other, self)

    def __pos__(self) -> "EncryptedArray[ScalarT, ArrayT]":
        return EncryptedArray(self._engine, self.expression)

    def __neg__(self) -> "EncryptedArray[ScalarT, ArrayT]":
        return -1 * self

    def __matmul__(self, other: object) -> "ScalarT | EncryptedArray[ScalarT, ArrayT]":
        """An `EncryptedArray`; for two vectors, their dot product."""
        return self._matmul(self, other)

    def __rmatmul__(self, other: object) -> "ScalarT | EncryptedArray[ScalarT, ArrayT]":
        return self._matmul(other, self)

    def __array__(self, *_: object, **__: object) -> None:
        raise TypeError(
            "an encrypted array is not turned into a numpy array unasked. The owner calls compute()."
        )

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: object, **options: object) -> object:
        if method != "__call__" or options:
            return NotImplemented
        if operator := _UFUNCS.get(ufunc):
            return self._matmul(*inputs) if operator == "@" else self._apply(operator, *inputs)
        unary: dict[object, Callable[[], object]] = {
            np.negative: self.__neg__,
            np.positive: self.__pos__,
            np.square: lambda: self * self,
        }
        return unary[ufunc]() if ufunc in unary else NotImplemented

    def __array_function__(
        self,
        function: object,
        types: Collection[type],
        arguments: tuple[object, ...],
        options: Mapping[str, object],
    ) -> object:
        options = {name: value for name, value in options.items() if (name, value) != ("axis", None)}
        if function is np.dot and len(arguments) == 2 and not options:
            a, b = self._operands(*arguments)
            return self._matmul(a, b) if shape_of(a.bound) and shape_of(b.bound) else self._apply("*", a, b)
        if len(arguments) != 1 or arguments[0] is not self:
            return NotImplemented
        array = +self
        if function is np.var and options in ({}, {"ddof": 0}, {"ddof": 1}):
            return array.var(population=not options.get("ddof"))
        plain: dict[object, Callable[[], object]] = {
            np.sum: array.sum,
            np.mean: array.mean,
            np.shape: lambda: array.shape,
            np.ndim: lambda: len(array.shape),
            np.size: lambda: int(np.prod(array.shape)),
        }
        return plain[function]() if function in plain and not options else NotImplemented


class EncryptedArray(Operand[ScalarT, ArrayT]):
    """A column, a stored array, or arithmetic on them. Statistics skip missing values as SQL does.

    The owner gets answers: `Decimal` from `sum` and `dot`, `Fraction` or None from `mean`, `var` and `cov`. An
    evaluator gets `bytes` in their place, which the owner opens with `Vault.reveal`. A statistic is verified where
    it can be, unless not `verify`; `strict` refuses one that is not.
    """

    def __init__(self, engine: Engine[ScalarT, ArrayT], expression: Expression) -> None:
        self._engine, self._expression = engine, expression

    def __repr__(self) -> str:
        return f"<EncryptedArray of shape {self.shape} and scale {self.scale}: {self._expression.formula}>"

    @property
    def expression(self) -> Expression:
        return self._expression

    @property
    def shape(self) -> tuple[int, ...]:
        return shape_of(self._expression.bound)

    @property
    def scale(self) -> int:
        """The number of decimals."""
        return self._expression.bound.scale

    def sum(self, *, verify: bool = True, strict: bool = False) -> ScalarT:
        return self._engine.statistic(
            Question("sum", (self._expression.formula,)), verify=verify, strict=strict
        )

    def mean(self, *, verify: bool = True, strict: bool = False) -> ScalarT:
        return self._engine.statistic(
            Question("mean", (self._expression.formula,)), verify=verify, strict=strict
        )

    def var(self, *, population: bool = False, verify: bool = True, strict: bool = False) -> ScalarT:
        """Divides by n-1, as SQL does, unless `population`."""
        return self.cov(self, population=population, verify=verify, strict=strict)

    def cov(
        self, other: object, *, population: bool = False, verify: bool = True, strict: bool = False
    ) -> ScalarT:
        formulas = tuple(each.formula for each in self._operands(self, other))
        return self._engine.statistic(
            Question("covariance", formulas, population), verify=verify, strict=strict
        )

    def dot(
        self, other: object, *, verify: bool = True, strict: bool = False
    ) -> "ScalarT | EncryptedArray[ScalarT, ArrayT]":
        """As in numpy: for two vectors, the sum of their products; with a matrix, `self @ other`."""
        return self._matmul(self, other, verify=verify, strict=strict)

    def compute(self) -> ArrayT:
        """The values, without storing them: int64, or objects if there are decimals or missing values."""
        return self._engine.array(Question("values", (self._expression.formula,)))

    def save(self, name: str, *, replace: bool = False) -> "Dataset[ScalarT, ArrayT]":
        """Store the values as a dataset that survives the loss of two servers."""
        with self._engine.result_writer() as writer:
            version = writer.snapshot.steadily(
                lambda: writer.save(self._expression.formula, name, overwrite=replace)
            )
        return Dataset(self._engine, version.manifest)


class Dataset(Operand[ScalarT, ArrayT]):
    """A table, an array or raw bytes. It stands for whatever has that name when it is used.

    `dataset[column]` is a column of a table. A dataset that holds an array can itself be an operand, and its
    statistics need no column. Answers are as `EncryptedArray` describes. `last_seen` is the dataset as it was when
    this object last looked, which costs no request.
    """

    def __init__(self, engine: Engine[ScalarT, ArrayT], manifest: Manifest) -> None:
        self._engine, self.name, self.last_seen = engine, manifest.name, Summary.of(manifest)

    def __repr__(self) -> str:
        seen = self.last_seen
        columns = [*map(repr, seen.columns[:_SHOWN_COLUMNS]), *["..."] * (len(seen.columns) > _SHOWN_COLUMNS)]
        listed = f", columns {', '.join(columns)}" if columns else ""
        return f"<Dataset {self.name!r}: {seen.kind} of shape {seen.shape}{listed}>"

    def _repr_html_(self) -> str:
        facts = {name: value for name, value in vars(self.last_seen).items() if value}
        rows = (
            f"<tr><th>{name}</th><td>{html.escape(str(value))}</td></tr>" for name, value in facts.items()
        )
        return f"<table>{''.join(rows)}</table>"

    def _look(self) -> Summary:
        """The dataset as it is now, from one look at the servers."""
        with self._engine.snapshot() as snapshot:
            self.last_seen = Summary.of(snapshot.find(self.name).require())
        return self.last_seen

    def _array(self, column: str | None) -> EncryptedArray[ScalarT, ArrayT]:
        return EncryptedArray(
            self._engine, Expression.reading(self._engine, self._engine.version(self.name), column)
        )

    @property
    def expression(self) -> Expression:
        return self._array(None).expression

    @property
    def kind(self) -> str:
        """One of "table", "array" and "raw"."""
        return self._look().kind

    @property
    def shape(self) -> tuple[int, ...]:
        """A table's rows and columns, an array's shape, or the number of raw bytes."""
        return self._look().shape

    @property
    def columns(self) -> list[str]:
        return list(self._look().columns)

    @property
    def stored_bytes(self) -> int:
        """On all servers together, parity included."""
        return self._look().stored_bytes

    def __getitem__(self, column: str) -> EncryptedArray[ScalarT, ArrayT]:
        if not isinstance(column, str):
            raise TypeError("a dataset is indexed by a column's name")
        return self._array(column)

    def sum(self, column: str | None = None, *, verify: bool = True, strict: bool = False) -> ScalarT:
        return self._engine.statistic(statistic_of("sum", self.name, column), verify=verify, strict=strict)

    def mean(self, column: str | None = None, *, verify: bool = True, strict: bool = False) -> ScalarT:
        return self._engine.statistic(statistic_of("mean", self.name, column), verify=verify, strict=strict)

    def var(
        self,
        column: str | None = None,
        *,
        population: bool = False,
        verify: bool = True,
        strict: bool = False,
    ) -> ScalarT:
        question = statistic_of("var", self.name, column, population=population)
        return self._engine.statistic(question, verify=verify, strict=strict)

    @overload
    def dot(self, a: str, b: str, *, verify: bool = True, strict: bool = False) -> ScalarT: ...

    @overload
    def dot(
        self, a: object, *, verify: bool = True, strict: bool = False
    ) -> ScalarT | EncryptedArray[ScalarT, ArrayT]: ...

    def dot(
        self, a: object, b: str | None = None, *, verify: bool = True, strict: bool = False
    ) -> ScalarT | EncryptedArray[ScalarT, ArrayT]:
        """Of the two named columns; or, with one argument, of this array and that one."""
        if b is None:
            return self._matmul(self, a, verify=verify, strict=strict)
        return self._engine.statistic(statistic_of("dot", self.name, str(a), b), verify=verify, strict=strict)

    def cov(
        self, a: str, b: str, *, population: bool = False, verify: bool = True, strict: bool = False
    ) -> ScalarT:
        question = statistic_of("cov", self.name, a, b, population=population)
        return self._engine.statistic(question, verify=verify, strict=strict)

    def derive(self, column: str, expression: str) -> EncryptedArray[ScalarT, ArrayT]:
        """Add a column computed from others, such as `"3*a - b*c + 0.5"`."""
        with self._engine.result_writer() as writer:
            version, formula = writer.derive(self.name, column, expression)
        self.last_seen = Summary.of(version.manifest)
        if is_rearranged(version.description):
            return EncryptedArray(self._engine, Expression.reading(self._engine, version, column))
        bound = bind(formula, {version.name: version}, self._engine.limits)
        return EncryptedArray(self._engine, Expression(formula, bound, self._engine.config.id))
