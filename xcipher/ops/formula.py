"""The expressions of `derive`: columns, numbers, +, -, *, small powers and brackets. Parsed, never run."""

import ast
import warnings
from collections.abc import Callable
from decimal import Context, Decimal, InvalidOperation

from xcipher.errors import InputError
from xcipher.ops.expression import Expression
from xcipher.table import to_fixed_point

MAX_FORMULA_LENGTH = 1000
_MAX_POWER = 8
_EXACT = Context(prec=200)  # Ample, since every operand is first checked to fit 63 bits and 30 decimals.
_SYNTAX = "Use columns, numbers, + - * ** and brackets; put a column's name in quotes if it is not one word."

Value = Expression | Decimal


def _add(a: Value, b: Value, sign: int) -> Value:
    if isinstance(a, Expression):
        return a.plus(b, signs=(1, sign))
    return b.plus(a, signs=(sign, 1)) if isinstance(b, Expression) else _EXACT.fma(b, sign, a)


def _multiply(a: Value, b: Value) -> Value:
    if isinstance(a, Expression):
        return a.times(b)
    return b.times(a) if isinstance(b, Expression) else _EXACT.multiply(a, b)


def _power(base: Value, exponent: int) -> Value:
    half = exponent // 2
    return _multiply(_power(base, half), _power(base, exponent - half)) if half else base


def parse_formula(text: str, column: Callable[[str], Expression]) -> Expression:
    if len(text) > MAX_FORMULA_LENGTH:
        raise InputError(f"an expression may have up to {MAX_FORMULA_LENGTH} characters.")
    text = text.strip()

    def read(node: ast.expr) -> Value:
        source = ast.get_source_segment(text, node) or ""
        match node:
            case ast.Name():
                return column(source)  # as typed: Python would normalise it
            case ast.Constant(value=str(name)):
                return column(name)
            case ast.Constant():
                return Decimal(source)  # from its digits, never through a float
            case ast.UnaryOp(op=ast.USub() | ast.UAdd() as sign):
                return _multiply(checked(node.operand), Decimal(-1 if isinstance(sign, ast.USub) else 1))
            case ast.BinOp(op=ast.Add() | ast.Sub() as sign):
                return _add(checked(node.left), checked(node.right), -1 if isinstance(sign, ast.Sub) else 1)
            case ast.BinOp(op=ast.Mult()):
                return _multiply(checked(node.left), checked(node.right))
            case ast.BinOp(op=ast.Pow(), right=ast.Constant(value=int(exponent))) if (
                1 <= exponent <= _MAX_POWER
            ):
                return _power(checked(node.left), exponent)
            case ast.BinOp(op=ast.Div()):
                raise InputError("division is not exact under encryption. Multiply by a decimal instead.")
        raise InputError(f"{source!r} is not allowed in an expression. {_SYNTAX}")

    def checked(node: ast.expr) -> Value:
        if isinstance(value := read(node), Decimal):
            to_fixed_point(value)
        return value

    try:
        with warnings.catch_warnings(action="ignore"):
            tree = ast.parse(text, mode="eval")
        result = read(tree.body)
    except (SyntaxError, ValueError, InvalidOperation, RecursionError, MemoryError):
        raise InputError(f"cannot read the expression {text!r}. {_SYNTAX}") from None
    if isinstance(result, Decimal):
        raise InputError("the expression names no column.")
    return result
