"""An aggregate's arguments, as polynomials in stored columns whose coefficients and branches the keys decide.

What depends only on the keys is left to DuckDB. For each group it gives a *trace*: a list of the coefficients and of
the branches taken, as text, in the order in which `Argument.value` asks for them.
"""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from fractions import Fraction
from itertools import chain, islice, product
from typing import Protocol

from sqlglot import exp

from xcipher.query.sql.catalog import Groups
from xcipher.query.sql.dialect import Node, function_name, spell
from xcipher.query.sql.polynomials import MAX_DEGREE, NotPushable, Value
from xcipher.table.quoting import quoted

Trace = tuple[str | None, ...]
MAX_BRANCHES = 256
_INTEGER = re.compile(r"U?(TINYINT|SMALLINT|INTEGER|BIGINT|HUGEINT)")
_OPERATIONS: dict[type[Node], Callable[[Value, Value], Value]] = {
    exp.Add: Value.plus,
    exp.Sub: Value.minus,
    exp.Mul: Value.times,
}


def decimals_of(sql_type: str) -> int | None:
    """None unless the type is an exact number."""
    if found := re.fullmatch(r"DECIMAL\(\d+, ?(\d+)\)", sql_type):
        return int(found[1])
    return 0 if _INTEGER.fullmatch(sql_type) else None


class Argument(Protocol):
    """A numeric expression over a row."""

    def trace_sql(self) -> list[str]:
        """Expressions over the keys, each a list of text. Joined, they are the trace."""

    def traces(self) -> list[Trace]:
        """One for each way through the branches, with any coefficients."""

    def value(self, trace: Iterator[str | None]) -> Value: ...


@dataclass(frozen=True)
class _Fixed:
    """A stored column or a literal: the same polynomial in every group."""

    fixed: Value

    def trace_sql(self) -> list[str]:
        return []

    def traces(self) -> list[Trace]:
        return [()]

    def value(self, trace: Iterator[str | None]) -> Value:
        return self.fixed


@dataclass(frozen=True)
class _Coefficient:
    """An exact number that the keys decide."""

    sql: str

    def trace_sql(self) -> list[str]:
        return [f"[CAST({self.sql} AS VARCHAR)]"]

    def traces(self) -> list[Trace]:
        return [("1",)]

    def value(self, trace: Iterator[str | None]) -> Value:
        text = next(trace)
        return Value.constant(None if text is None else Fraction(text))


@dataclass(frozen=True)
class _Operation:
    """A function of other arguments' values."""

    combine: Callable[..., Value]
    operands: Sequence[Argument]

    def trace_sql(self) -> list[str]:
        return [part for operand in self.operands for part in operand.trace_sql()]

    def traces(self) -> list[Trace]:
        return joint_traces(self.operands)

    def value(self, trace: Iterator[str | None]) -> Value:
        return self.combine(*(operand.value(trace) for operand in self.operands))


@dataclass(frozen=True)
class _Choice:
    """A CASE whose conditions the keys decide. The last branch is its ELSE."""

    subject: str
    conditions: Sequence[str]
    branches: Sequence[Argument]

    def trace_sql(self) -> list[str]:
        *taken, otherwise = (joined_trace(f"'{n}'", [branch]) for n, branch in enumerate(self.branches))
        whens = (f"WHEN {when} THEN {then}" for when, then in zip(self.conditions, taken, strict=True))
        return [f"CASE {self.subject} {' '.join(whens)} ELSE {otherwise} END"]

    def traces(self) -> list[Trace]:
        return [(str(n), *trace) for n, branch in enumerate(self.branches) for trace in branch.traces()]

    def value(self, trace: Iterator[str | None]) -> Value:
        return self.branches[int(next(trace) or "")].value(trace)


def joined_trace(first: str, arguments: Sequence[Argument]) -> str:
    """SQL for a list of the text `first`, and then the arguments' traces."""
    parts = [part for argument in arguments for part in argument.trace_sql()]
    return f"list_concat([{first}], {', '.join(parts)})" if parts else f"[{first}]"


def joint_traces(arguments: Sequence[Argument]) -> list[Trace]:
    ways = list(islice(product(*(argument.traces() for argument in arguments)), MAX_BRANCHES + 1))
    if len(ways) > MAX_BRANCHES:
        raise NotPushable(f"an aggregate has over {MAX_BRANCHES} ways through its CASEs")
    return [tuple(chain.from_iterable(way)) for way in ways]


def counted(node: Node, groups: Groups) -> Argument:
    """The argument of count(), which may be of any type if the keys decide it."""
    if keyed := groups.over_keys(node):
        return _Coefficient(f"CASE WHEN ({spell(keyed)}) IS NOT NULL THEN 1 END")
    return numeric(node, groups)


def numeric(node: Node, groups: Groups) -> Argument:
    """From an expression over a stored table's own columns."""
    node = _bare(node)
    if (number := _literal(node)) is not None:
        return _Fixed(Value.constant(number))
    if keyed := groups.over_keys(node):
        kind = groups.type_of(keyed)
        if decimals_of(kind) is not None:
            return _Coefficient(spell(keyed))
        if kind in ("BOOLEAN", '"NULL"'):
            return _Coefficient(f"CAST({spell(keyed)} AS INTEGER)")
    if isinstance(node, exp.Column):
        column = groups.table.column(node.name)
        if column.stored.text:
            raise NotPushable(f"column {quoted(column.stored.name)} is text")
        column.check_fits()
        return _Fixed(Value.column(column.stored.name))
    if isinstance(node, exp.Case | exp.If):
        return _choice(node, groups)
    if type(node) is exp.Cast and _keeps_every_digit(groups.type_of(node.this), groups.type_of(node)):
        return numeric(node.this, groups)
    combine, operands = _operation(node)
    return _Operation(combine, [numeric(operand, groups) for operand in operands])


def _operation(node: Node) -> tuple[Callable[..., Value], list[Node]]:
    name = function_name(node)
    operands = node.expressions if name else [node.this, node.expression]
    if type(node) in _OPERATIONS:
        return _OPERATIONS[type(node)], operands
    if isinstance(node, exp.Neg):
        return Value.constant(Fraction(-1)).times, [node.this]
    if isinstance(node, exp.Div) and (divisor := _literal(node.expression)):
        return Value.constant(1 / divisor).times, [node.this]
    if name in ("coalesce", "ifnull") and len(operands) == 2:
        return Value.coalesce, operands
    if isinstance(node, exp.Pow) or (name in ("pow", "power") and len(operands) == 2):
        exponent = _literal(operands[1])
        if exponent is not None and exponent in range(MAX_DEGREE + 1):
            return lambda base: base.power(int(exponent)), operands[:1]
    raise NotPushable(f"{quoted(spell(node))} is not a polynomial")


def _choice(node: Node, groups: Groups) -> Argument:
    def decided(condition: Node) -> str:
        if keyed := groups.over_keys(condition):
            return f"({spell(keyed)})"
        raise NotPushable(f"the condition {quoted(spell(condition))} needs more than the --by values")

    is_case = isinstance(node, exp.Case)
    whens = node.args["ifs"] if is_case else [node]
    otherwise = node.args.get("default" if is_case else "false") or exp.Null()
    return _Choice(
        decided(node.this) if is_case and node.this else "",
        [decided(when.this) for when in whens],
        [numeric(branch, groups) for branch in (*(when.args["true"] for when in whens), otherwise)],
    )


def _keeps_every_digit(source: str, target: str) -> bool:
    """A DOUBLE counts, since the exact total is what DuckDB's arithmetic would approximate."""
    before, after = decimals_of(source), decimals_of(target)
    return target == "DOUBLE" or (before is not None and after is not None and before <= after)


def _bare(node: Node) -> Node:
    while isinstance(node, exp.Paren):
        node = node.this
    return node


def _literal(node: Node) -> Fraction | None:
    node = _bare(node)
    if isinstance(node, exp.Neg):
        return None if (number := _literal(node.this)) is None else -number
    plain = isinstance(node, exp.Literal) and not node.is_string
    return Fraction(node.name) if plain and re.fullmatch(r"\d+\.?\d*([eE][-+]?\d\d?)?", node.name) else None
