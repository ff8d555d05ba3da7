"""DuckDB's SQL to sqlglot's trees and back, changing as little as possible on the way."""

from collections.abc import Callable
from typing import Any, ClassVar

from sqlglot import ErrorLevel, exp
from sqlglot.dialects.duckdb import DuckDB
from sqlglot.errors import SqlglotError
from sqlglot.parsers.duckdb import DuckDBParser

from xcipher.query.sql.sandbox import DuckError, Sandbox, nodes

Node = exp.Expr
_OWN_SYNTAX = ("CAST", "TRY_CAST", "EXTRACT", "POSITION", "SUBSTRING", "TRIM")
_OPERATORS = (exp.Binary, exp.Unary, exp.Between, exp.In)
_NOT_OPERATORS = (exp.Paren, exp.Dot, exp.PropertyEQ, exp.Kwarg, exp.Escape)


class _Dialect(DuckDB):
    """Keeps `IS NOT NULL` as it is written."""

    NORMALIZE_NOT_NULL = False


class _Parser(DuckDBParser):
    """Leaves function calls as they are written. sqlglot would translate them into its own terms."""

    FUNCTIONS: ClassVar[dict[str, Callable[..., Any]]] = {}
    FUNCTION_PARSERS: ClassVar[dict[str, Callable[..., Any]]] = {
        name: DuckDBParser.FUNCTION_PARSERS[name] for name in _OWN_SYNTAX
    }


def parse(text: str) -> Node | None:
    """None unless sqlglot reads it as one statement or expression."""
    dialect = _Dialect()
    try:
        trees = _Parser(dialect=dialect).parse(dialect.tokenize(text), text)
    except (SqlglotError, RecursionError):
        return None
    found = [tree for tree in trees if tree and not isinstance(tree, exp.Semicolon)]
    return found[0] if len(found) == 1 else None


def spell(tree: Node) -> str:
    """With brackets around every operand that has an operator, so that DuckDB cannot read another tree."""
    tree = tree.copy()
    for node in list(tree.walk()):
        if _is_operator(node) and _is_operator(node.parent):
            brackets = exp.Paren()
            node.replace(brackets)
            brackets.set("this", node)
    return tree.sql(
        "duckdb", copy=False, comments=False, normalize_functions="lower", unsupported_level=ErrorLevel.IGNORE
    )


def _is_operator(node: Node | None) -> bool:
    return isinstance(node, _OPERATORS) and not isinstance(node, _NOT_OPERATORS)


def mean_the_same(box: Sandbox, query: str, respelled: str) -> bool:
    """Whether DuckDB makes one plan of both. sqlglot's reading of a query is trusted only after this."""
    try:
        plans = [box.plan(text, optimize=True) for text in (query, respelled)]
    except DuckError:
        return False
    for node in nodes(plans):
        for key in ("query_location", "query_location_length", "alias", "is_operator"):
            node.pop(key, None)
        if node.get("path", [""])[-1:] in (["^"], ["**"]):  # sqlglot spells both as a call.
            node["path"][-1] = "power"
    return plans[0] == plans[1]


def function_name(node: Node) -> str:
    """Empty if the node is no call."""
    return node.name.lower() if isinstance(node, exp.Anonymous) else ""


def column(name: str) -> exp.Column:
    return exp.column(name, quoted=True)
