"""What kind of function each of DuckDB's is, from its own catalog."""

import re
from dataclasses import dataclass
from functools import cache

from xcipher.query.sql.sandbox import Sandbox


@dataclass(frozen=True)
class Functions:
    """Names in lower case. A macro is of the kinds of the functions that it calls."""

    aggregate: frozenset[str]
    many_rows: frozenset[str]
    """They turn one row into several."""
    volatile: frozenset[str]
    """Two calls may differ within one query."""
    of_the_moment: frozenset[str]
    """Two calls may differ from one query to the next."""
    keywords: frozenset[str]
    """Not functions: the words that cannot be a bare column's name."""


@cache
def functions() -> Functions:
    with Sandbox() as box:
        rows = box.execute(
            "SELECT lower(function_name), function_type, stability, parameter_types::VARCHAR, macro_definition "
            "FROM duckdb_functions()"
        )
        words = box.execute(
            "SELECT keyword_name FROM duckdb_keywords() WHERE keyword_category <> 'unreserved'"
        )
    macros = [
        (name, set(re.findall(r"\w+", body.lower()))) for name, kind, *_, body in rows if kind == "macro"
    ]

    def with_macros(names: set[str]) -> frozenset[str]:
        while more := {name for name, called in macros if name not in names and called & names}:
            names |= more
        return frozenset(names)

    # What depends only on the time zone is steady here, since that is always UTC. But age(x) reads the clock.
    within_query = [
        (name, types) for name, _, steady, types, _ in rows if steady == "CONSISTENT_WITHIN_QUERY"
    ]
    zoned = {name for name, types in within_query if "TIME ZONE" in types} | {"make_timestamptz"}
    return Functions(
        aggregate=with_macros({name for name, kind, *_ in rows if kind == "aggregate"}),
        many_rows=with_macros({"unnest", "unlist"}),
        volatile=with_macros({name for name, _, steady, *_ in rows if steady == "VOLATILE"} - {"error"}),
        of_the_moment=with_macros({name for name, _ in within_query} - zoned | {"age", "current_timestamp"}),
        keywords=frozenset(word for (word,) in words),
    )
