"""`--by` expressions, whose values are the keys of a table's groups."""

import re
from collections.abc import Iterable
from dataclasses import dataclass

from sqlglot import exp

from xcipher.errors import InputError
from xcipher.query.sql.columns import SqlColumn, folded
from xcipher.query.sql.dialect import Node, mean_the_same, parse, spell
from xcipher.query.sql.functions import functions
from xcipher.query.sql.sandbox import DuckError, Sandbox, identifier, nodes
from xcipher.table.quoting import find_column, flag, quoted

_KEY_TYPES = re.compile(r"BOOLEAN|VARCHAR|U?[A-Z]*INT|U?INTEGER|DECIMAL.*|FLOAT|DOUBLE|DATE|TIME|TIMESTAMP.*")
_NOT_ROW_WISE = {
    "SUBQUERY": "a subquery",
    "WINDOW": "a window function",
    "STAR": "a star",
    "PARAMETER": "a parameter",
    "POSITIONAL_REFERENCE": "a column's position",
    "LAMBDA": "a lambda",
    "COLLATE": "a collation",
}


@dataclass(frozen=True)
class Key:
    """One `--by` expression, and the columns that it reads."""

    tree: Node
    reads: tuple[SqlColumn, ...]

    @classmethod
    def of(cls, spelling: str, columns: dict[str, SqlColumn]) -> "Key":
        """From what `canonical` returned."""
        tree = parse(spelling)
        names = dict.fromkeys(folded(found.name) for found in tree.find_all(exp.Column)) if tree else {}
        if tree is None or not names.keys() <= columns.keys():
            raise InputError(
                f"{flag('--by', spelling)} does not fit this table. Run refresh with another --by."
            )
        return cls(tree, tuple(columns[name] for name in names))

    @property
    def bare(self) -> SqlColumn | None:
        """The column, if the key is nothing more."""
        return self.reads[0] if isinstance(self.tree, exp.Column) else None

    def type(self, box: Sandbox) -> str:
        return box.describe(f"SELECT {spell(self.tree)} FROM {stand_in(self.reads)}")[0][1]


def stand_in(columns: Iterable[SqlColumn]) -> str:
    """A subquery with these columns' names and types, of whose values DuckDB can assume nothing."""
    typed = (f"CAST(CAST(range AS VARCHAR) AS {c.type}) AS {identifier(c.name)}" for c in columns)
    return f"(SELECT {', '.join(typed)} FROM range(1))"


def column_spelling(name: str) -> str:
    plain = re.fullmatch(r"[A-Za-z_]\w*", name, re.ASCII) and name.lower() not in functions().keywords
    return name if plain and isinstance(parse(name), exp.Column) else identifier(name)


def normal_form(tree: Node) -> str:
    """Equal for two expressions over one table that differ only in brackets, qualifiers, quotes or case."""
    holder = exp.Tuple(expressions=[tree.copy()])
    for node in reversed(list(holder.walk())):
        if isinstance(node, exp.Paren):
            node.replace(node.this)
        elif isinstance(node, exp.Column):
            node.replace(exp.column(folded(node.name), quoted=True))
    return spell(holder)


def canonical(box: Sandbox, text: str, columns: dict[str, SqlColumn]) -> str:
    """A column's name or an expression, as it is stored. Raises InputError unless each row alone decides its value."""
    for column in columns.values():
        if column.stored.name == text:
            column.check_fits()
            return column_spelling(column.name)
    try:
        return _checked_expression(box, text, columns)
    except (InputError, DuckError) as error:
        cause = error.args[0].partition("\n")[0].rstrip(".")
        raise InputError(f"{flag('--by', text)} cannot be used: {cause}{'.' * (cause[-1] != '?')}") from None


def _checked_expression(box: Sandbox, text: str, columns: dict[str, SqlColumn]) -> str:
    tree = parse(text) if text.isprintable() or text.replace("\n", "").isprintable() else None
    if not isinstance(tree, exp.Condition | exp.Subquery | exp.Window | exp.Filter):
        return column_spelling(_column_called(text, columns).name)
    query = f"SELECT (\n{text}\n) FROM "
    _check_row_wise(box.syntax(query + "t"))
    tree = tree.unnest()
    reads = {}
    for node in tree.find_all(exp.Column):
        reads[folded(node.name)] = found = _column_called(".".join(p.name for p in node.parts), columns)
        found.check_fits()
        node.set("this", exp.to_identifier(found.name, quoted=column_spelling(found.name) != found.name))
    if not reads:
        raise InputError("it reads no column")
    source = stand_in(reads.values())
    if not _KEY_TYPES.fullmatch(kind := box.describe(query + source)[0][1]):
        raise InputError(f"it gives a {kind}, and a key is a number, text, a date, a time or a truth value")
    if not mean_the_same(box, query + source, f"SELECT {spell(tree)} FROM {source}"):
        raise InputError("it is not understood as it is written. Write it with plain function calls")
    return spell(tree)


def _column_called(name: str, columns: dict[str, SqlColumn]) -> SqlColumn:
    if name.isprintable() and folded(name) in columns:
        return columns[folded(name)]
    return list(columns.values())[find_column(name, [column.name for column in columns.values()])]


def _check_row_wise(syntax: object) -> None:
    known = functions()
    for node in nodes(syntax):
        name = str(node.get("function_name", "")).lower()
        if node.get("class") in _NOT_ROW_WISE:
            raise InputError(f"it has {_NOT_ROW_WISE[node['class']]}")
        if name in known.aggregate:
            raise InputError(f"{quoted(name)} is an aggregate, and a key is computed from one row")
        if name in known.many_rows:
            raise InputError(f"{quoted(name)} gives several values for one row")
        if node.get("class") == "COLUMN_REF" and node["column_names"][0].lower().startswith("current_"):
            name = node["column_names"][0].lower()
        if name in known.volatile | known.of_the_moment:
            raise InputError(f"{quoted(name)} does not give the same value every time")
