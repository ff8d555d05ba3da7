"""The expressions of `derive`: columns, numbers, +, -, *, small powers and brackets. Parsed, never run."""

import ast
import warnings
from collections.abc import Callable
from decimal import Context, Decimal, InvalidOperation

from xcipher.errors import InputError
from xcipher.query.formula import Formula, Operator, constant

MAX_FORMULA_LENGTH = 1000
_MAX_POWER = 8
_EXACT = Context(prec=200)  # Ample, since every operand is first checked to fit 63 bits and 30 decimals.
_SYNTAX = "Use columns, numbers, + - * ** and brackets; put a column's name in quotes if it is not one word."

Value = Formula | Decimal


def _apply(operator: Operator, a: Value, b: Value) -> Value:
    if isinstance(a, Decimal) and isinstance(b, Decimal):
        return {"+": _EXACT.add, "-": _EXACT.subtract, "*": _EXACT.multiply}[operator](a, b)
    left, right = (each if isinstance(each, Formula) else Formula((constant(each),)) for each in (a, b))
    return left.apply(operator, right)


def _power(base: Value, exponent: int) -> Value:
    half = exponent // 2
    return _apply("*", _power(base, half), _power(base, exponent - half)) if half else base


def parse_formula(text: str, column: Callable[[str], Formula]) -> Formula:
    """`column` gives the formula that a name stands for."""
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
                return _apply("*", checked(node.operand), Decimal(-1 if isinstance(sign, ast.USub) else 1))
            case ast.BinOp(op=ast.Add() | ast.Sub() as sign):
                return _apply(
                    "-" if isinstance(sign, ast.Sub) else "+", checked(node.left), checked(node.right)
                )
            case ast.BinOp(op=ast.Mult()):
                return _apply("*", checked(node.left), checked(node.right))
            case ast.BinOp(op=ast.Pow(), right=ast.Constant(value=int(exponent))) if (
                1 <= exponent <= _MAX_POWER
            ):
                return _power(checked(node.left), exponent)
            case ast.BinOp(op=ast.Div()):
                raise InputError("division is not exact under encryption. Multiply by a decimal instead.")
        raise InputError(f"{source!r} is not allowed in an expression. {_SYNTAX}")

    def checked(node: ast.expr) -> Value:
        if isinstance(value := read(node), Decimal):
            constant(value)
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
