"""The user's query: what is refused outright, and errors that point into it."""

import re
from dataclasses import dataclass

from xcipher.errors import InputError, RefusedError, XCipherError
from xcipher.query.sql.columns import MAX_DIGITS, folded
from xcipher.query.sql.sandbox import DuckError, Json, Sandbox, nodes
from xcipher.table.quoting import quoted

MAX_QUERY_CHARACTERS = 100_000
_QUERY_NODES = {"SELECT_NODE", "SET_OPERATION_NODE", "RECURSIVE_CTE_NODE", "CTE_NODE"}
_TABLE_FUNCTIONS = ("generate_series", "json_each", "json_tree", "range", "unnest")
_ONLY_SELECT = "only a single SELECT is answered, and a PIVOT must list its values with IN."
_SHOWN_CHARACTERS = 60


@dataclass(frozen=True)
class Mention:
    """A name in a FROM clause. `optional` if a WITH clause defines it too, so that no table need have it."""

    name: str
    offset: int
    optional: bool


def check_select(box: Sandbox, query: str) -> list[Mention]:
    """The tables that a query names. Raises InputError unless it is one SELECT that reads nothing but tables."""
    if (
        not isinstance(query, str)
        or len(query) > MAX_QUERY_CHARACTERS
        or re.search("[\0\ud800-\udfff]", query)
    ):
        raise InputError(f"a query is text of at most {MAX_QUERY_CHARACTERS:,} characters, without NUL.")
    try:
        statements = box.syntax(query)
    except DuckError as error:
        raise (
            InputError(_ONLY_SELECT) if error.kind == "not implemented" else explained(error, query)
        ) from None
    if len(statements) != 1:
        raise InputError(_ONLY_SELECT)
    defined = {
        folded(cte["key"]) for node in nodes(statements) for cte in node.get("cte_map", {}).get("map", ())
    }
    mentions = []
    for node in nodes(statements):
        kind, offset = str(node.get("type")), node.get("query_location")
        if kind == "SHOW_REF" or (kind.endswith("_NODE") and kind not in _QUERY_NODES):
            raise InputError(_ONLY_SELECT)
        if node.get("class") == "PARAMETER":
            raise InputError(pointing("a query takes no parameters.", query, offset))
        if (
            kind == "TABLE_FUNCTION"
            and node["function"].get("function_name", "").lower() not in _TABLE_FUNCTIONS
        ):
            allowed = f"a query reads only the vault's tables, VALUES and {', '.join(_TABLE_FUNCTIONS)}."
            raise InputError(pointing(allowed, query, offset))
        if kind == "BASE_TABLE":
            *qualifiers, name = node["qualified_name"]["path"]
            if any(qualifiers):
                advice = "a vault has no schemas. Put a name that has a dot in double quotes."
                raise InputError(pointing(advice, query, offset))
            mentions.append(Mention(name, node["query_location"], folded(name) in defined))
    return mentions


def check_no_rounding(box: Sandbox, statement: str, query: str) -> None:
    """Refuses a statement in which DuckDB would drop decimals unasked, to fit two wide types into one."""
    try:
        plan = box.plan(statement, optimize=False)
    except DuckError as error:
        raise explained(error, query) from None
    asked = {_place(node) for node in nodes(box.syntax(statement)) if node.get("class") == "CAST"}
    for cast in nodes(plan):
        if cast.get("type") != "OPERATOR_CAST":
            continue
        operand = cast["children"][0]
        before, after = _decimals(operand), _decimals(cast)
        if before is None or after is None or before <= after:
            continue
        digits = operand.get("value", {}).get("value")
        if isinstance(digits, int) and digits % 10 ** (before - after) == 0:
            continue
        if _place(cast) not in asked or _place(cast) == _place(operand):
            message = (
                f"DuckDB would round a number from {before} decimals to {after}, to give it one type with a wider "
                f"one. Cast both to DECIMAL({MAX_DIGITS},{before})."
            )
            raise RefusedError(
                pointing(message, query, cast["query_location"] if statement == query else None)
            )


def _place(node: Json) -> tuple[int, int]:
    return node["query_location"], node["query_location_length"]


def _decimals(expression: Json) -> int | None:
    kind = expression.get("return_type") or expression.get("value", {}).get("type", {})
    return int(kind["type_info"]["scale"]) if kind.get("id") == "DECIMAL" else None


def explained(error: DuckError, query: str) -> XCipherError:
    """DuckDB's complaint as the project's error."""
    message = str(error).strip()
    if "memory" in error.kind:
        cause = message.partition("\n")[0]
        return RefusedError(f"the query needs more memory, and plaintext is never spilled to disk: {cause}")
    inexact = "range" in error.kind or re.search("overflow|out of range", message, re.IGNORECASE)
    located = pointing(message, query, error.offset if error.statement == query else None)
    return RefusedError(located) if inexact else InputError(located)


def pointing(message: str, query: str, offset: int | None) -> str:
    """The message, and under it the query's line with a mark at byte `offset`."""
    if offset is None or offset > len(query.encode()):
        return message
    position = len(query.encode()[:offset].decode(errors="ignore"))
    lines = query[:position].split("\n")
    before, after = lines[-1], query[position:].partition("\n")[0]
    shown = before[-_SHOWN_CHARACTERS:]
    line = re.sub(r"\s", " ", shown + after[:_SHOWN_CHARACTERS])
    return f"{message}\nIn line {len(lines)}, column {len(before) + 1}:\n  {line}\n  {' ' * len(shown)}^"


def same_but_for_case(first: str, second: str) -> InputError:
    return InputError(f"SQL cannot tell the tables {quoted(first)} and {quoted(second)} apart in one query.")
