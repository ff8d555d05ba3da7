"""What one SELECT consists of, apart from the queries inside it, and what its names can refer to."""

from collections.abc import Iterator

from sqlglot import exp

from xcipher.query.sql.columns import folded
from xcipher.query.sql.dialect import Node, function_name, spell
from xcipher.query.sql.functions import functions
from xcipher.query.sql.polynomials import NotPushable
from xcipher.table.quoting import quoted

# Only syntax whose meaning is known to be safe. Anything else is answered by fetching.
_UNDERSTOOD = (
    *(
        exp.Where,
        exp.Group,
        exp.Having,
        exp.Qualify,
        exp.Order,
        exp.Ordered,
        exp.Limit,
        exp.Offset,
        exp.Distinct,
    ),
    *(exp.Rollup, exp.Cube, exp.GroupingSets, exp.Filter, exp.Window, exp.WindowSpec, exp.Alias),
    *(exp.Column, exp.Identifier, exp.Literal, exp.Null, exp.Boolean, exp.Var, exp.Interval),
    *(exp.Binary, exp.Unary, exp.Between, exp.In, exp.Case, exp.If, exp.Tuple, exp.Array, exp.Bracket),
    *(exp.Anonymous, exp.Cast, exp.DataType, exp.DataTypeParam, exp.Extract, exp.Substring, exp.Trim),
    *(exp.AtTimeZone, exp.CurrentDate, exp.CurrentTimestamp, exp.Exists, exp.Any, exp.All),
)
# A method call may be an aggregate, and an arrow a lambda.
_AMBIGUOUS = (exp.Dot, exp.JSONExtract, exp.Collate)
# These look like calls, but stand for columns or for their names.
_ABOUT_NAMES = ("columns", "unpack", "alias")


def own_nodes(root: Node) -> Iterator[Node]:
    """Parents first. A query inside is given, but not its parts, and a SELECT's FROM and WITH are left out."""
    waiting = [
        child for child in root.iter_expressions(reverse=True) if child.arg_key not in ("from_", "with_")
    ]
    while waiting:
        yield (node := waiting.pop())
        if not isinstance(node, exp.Query):
            waiting += node.iter_expressions(reverse=True)


def check_only(node: Node, *parts: str) -> None:
    for part, value in node.args.items():
        if value and part not in parts:
            raise NotPushable("it is joined row by row" if part == "joins" else _beyond(node))


def check_understood(node: Node) -> None:
    name = function_name(node)
    if name in functions().volatile | functions().many_rows:
        raise NotPushable(f"{quoted(name)} is computed anew for each row")
    if name in _ABOUT_NAMES:
        raise NotPushable(_beyond(node))
    counts_rows = (
        isinstance(node, exp.Star) and node.parent is not None and function_name(node.parent) == "count"
    )
    if not counts_rows and (isinstance(node, _AMBIGUOUS) or not isinstance(node, _UNDERSTOOD)):
        raise NotPushable(_beyond(node))


def _beyond(node: Node) -> str:
    return f"totals are not known to be enough for {quoted(spell(node))}"


def with_filter(call: Node) -> Node:
    return call.parent if isinstance(call.parent, exp.Filter) and call.arg_key == "this" else call


def is_aggregate(node: Node) -> bool:
    """As a window function, it is not one."""
    whole = with_filter(node)
    windowed = isinstance(whole.parent, exp.Window) and whole.arg_key == "this"
    return function_name(node) in functions().aggregate and not windowed


def clause_of(node: Node, select: Node) -> str | None:
    while node.parent is not None and node.parent is not select:
        node = node.parent
    return node.arg_key


def collapses_rows(select: exp.Select) -> bool:
    """Whether its result, aggregates aside, is the same however often an input row is repeated."""
    parts = list(own_nodes(select))
    if any(is_aggregate(node) and clause_of(node, select) in ("expressions", "having") for node in parts):
        return True
    group, distinct = select.args.get("group"), select.args.get("distinct")
    if group and not group.args.get("all"):
        return True
    if any(isinstance(node, exp.Window) for node in parts):
        return False
    by_columns = group and all(isinstance(item.unalias(), exp.Column) for item in select.expressions)
    return bool(by_columns or (distinct and not distinct.args.get("on")))


def visible_ctes(node: Node) -> Iterator[tuple[exp.With, int]]:
    """The WITH clauses around a node, innermost first, each with how many of its queries the node can refer to."""
    while (parent := node.parent) is not None:
        if isinstance(parent, exp.With):
            if parent.args.get("recursive"):
                raise NotPushable("it is read in a recursive query")
            yield parent, node.index or 0
        elif (clause := parent.args.get("with_")) and clause is not node:
            yield clause, len(clause.expressions)
        node = parent


def cte_called(table: exp.Table) -> exp.CTE | None:
    for clause, visible in visible_ctes(table):
        for position, cte in enumerate(clause.expressions):
            if folded(cte.alias) == folded(table.name) and position != visible:
                if position > visible:
                    raise NotPushable(f"{quoted(table.name)} is used before WITH defines it")
                assert isinstance(cte, exp.CTE)
                return cte
    return None


def standing_alone(query: Node, place: Node) -> str:
    """A statement for a query that sees the WITH clauses around `place`, but no outer query's columns."""
    text = f"SELECT * FROM ({spell(query)})"
    for clause, visible in visible_ctes(place):
        if visible:
            earlier = clause.copy()
            earlier.set("expressions", earlier.expressions[:visible])
            text = f"{spell(earlier)} SELECT * FROM ({text})"
    return text
