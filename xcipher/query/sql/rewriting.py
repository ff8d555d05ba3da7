"""Rewrites a query so that it reads one row for each group, where it read one for each stored row.

That is sound for a SELECT that collapses its rows, if all that it reads outside of aggregates is the same throughout a
group. It then sees the same distinct rows, and only aggregates can tell how often each came. Those that can are
replaced: DuckDB lists the groups that it would have aggregated, and a `Finisher` computes the value from their totals.

Whether anything but keys is still read is for DuckDB's own plan to say; `query_plan` asks it.
"""

from collections.abc import Mapping
from dataclasses import dataclass

from sqlglot import exp

from xcipher.query.sql import blocks
from xcipher.query.sql.aggregates import STATISTICS, Call
from xcipher.query.sql.arguments import counted, decimals_of, joined_trace, numeric
from xcipher.query.sql.catalog import Groups
from xcipher.query.sql.columns import folded
from xcipher.query.sql.dialect import Node, column, function_name, spell
from xcipher.query.sql.polynomials import NotPushable
from xcipher.query.sql.sandbox import DuckError, Sandbox, identifier
from xcipher.table.quoting import quoted

FINISH = "finish/"
"""The function that `running` defines: from a call's number and a list of groups with their traces, to its value."""
_BLIND_TO_REPEATS = ("min", "max", "bool_and", "bool_or", "bit_and", "bit_or")
_CORRELATED = "a part of the query cannot be computed by itself"
_CLAUSES = ("where", "group", "having", "qualify", "windows", "distinct", "order", "limit", "offset")


@dataclass(frozen=True)
class _Rows:
    """What a FROM clause gives, if that is some of a stored table's rows, each once, with columns computed from it."""

    groups: Groups
    alias: str
    definitions: Mapping[str, Node | None]
    """By folded name, each column as an expression over the stored ones, where that is known."""
    replacement: Node
    """Gives the same for each group, and the hidden columns too."""

    def definition(self, reference: exp.Column) -> Node | None:
        ours = not reference.db and folded(reference.table) in ("", folded(self.alias))
        return self.definitions.get(folded(reference.name)) if ours else None

    def resolved(self, expression: Node) -> Node | None:
        """The expression over the stored columns."""
        if expression.find(exp.Query) or not all(map(self.definition, expression.find_all(exp.Column))):
            return None

        def inlined(node: Node) -> Node:
            found = self.definition(node) if isinstance(node, exp.Column) else None
            if found is None:
                return node
            return found.copy() if isinstance(found, exp.Column) else exp.Paren(this=found.copy())

        return expression.transform(inlined)

    def check_understood(self, node: Node) -> None:
        blocks.check_understood(node)
        unknown = isinstance(node, exp.Column) and not self.definition(node)
        if unknown and folded(node.name) == folded(self.alias):
            raise NotPushable("a whole row is used as one value")


class Rewriter:
    """Rewrites every SELECT that it can over these groups, which are keyed by their tables' folded names."""

    def __init__(self, box: Sandbox, groups: Mapping[str, Groups]) -> None:
        self._box, self._groups = box, groups
        self.calls: list[Call] = []
        self.obstacles: dict[str, str] = {}
        """For a table, why a SELECT over it was left as it is."""

    def rewrite(self, tree: Node) -> str:
        holder = exp.Paren(this=tree.copy())
        for select in reversed(list(holder.find_all(exp.Select, bfs=False))):
            known = len(self.calls)
            try:
                if rewritten := self._rewritten(select):
                    select.replace(rewritten)
            except (NotPushable, DuckError) as obstacle:
                del self.calls[known:]
                why = _CORRELATED if isinstance(obstacle, DuckError) else str(obstacle)
                named = {folded(table.name) for table in select.find_all(exp.Table)} & self._groups.keys()
                for name in named or self._groups:
                    self.obstacles.setdefault(name, why)
        return spell(holder.this)

    def _describe(self, query: Node, place: Node) -> list[tuple[str, str]]:
        return self._box.describe(blocks.standing_alone(query, place))

    def _rewritten(self, select: exp.Select) -> exp.Select | None:
        if not blocks.collapses_rows(select) or not (rows := self._rows(select)):
            return None
        blocks.check_only(select, "with_", "expressions", "from_", *_CLAUSES)
        for node in blocks.own_nodes(select):
            if isinstance(node, exp.Query):
                self._describe(node, node)  # An aggregate in a correlated subquery may belong to this SELECT.
            else:
                rows.check_understood(node)
        before, rewritten = self._describe(select, select), select.copy()
        for node in list(filter(blocks.is_aggregate, blocks.own_nodes(rewritten))):
            self._replace_aggregate(node, rows, select)
        _replace_keys(rewritten, rows)
        # An item without an alias is named after its text, which must not change with it.
        items = zip(list(rewritten.expressions), select.expressions, before, strict=True)
        for item, original, (name, _) in items:
            if item != original and not isinstance(item, exp.Alias):
                item.replace(exp.Alias(this=item.copy(), alias=exp.to_identifier(name, quoted=True)))
        rewritten.set("from_", exp.From(this=rows.replacement))
        if self._describe(rewritten, select) != before:
            raise NotPushable("totals would give a result of another type")
        return rewritten

    def _rows(self, select: Node) -> _Rows | None:
        if not (source := select.args.get("from_")):
            return None
        item = source.this
        cte = blocks.cte_called(item) if isinstance(item, exp.Table) else None
        inner = cte.this if cte else item.this if isinstance(item, exp.Subquery) else None
        alias = item.alias or (item.name if isinstance(item, exp.Table) else "unnamed_subquery")
        named = exp.TableAlias(this=exp.to_identifier(alias, quoted=True))
        rows = None
        if isinstance(inner, exp.Select):
            rows = self._rows_through(inner, named)
        elif (
            inner is None and isinstance(item, exp.Table) and (groups := self._groups.get(folded(item.name)))
        ):
            definitions = {name: column(each.name) for name, each in groups.table.columns.items()}
            view = exp.Table(this=exp.to_identifier(groups.name, quoted=True), alias=named)
            rows = _Rows(groups, alias, definitions, view)
        if rows:
            blocks.check_only(item, "this", "alias")
            if item.alias_column_names or (cte and cte.alias_column_names):
                raise NotPushable("its columns are renamed by position")
        return rows

    def _rows_through(self, select: exp.Select, alias: exp.TableAlias) -> _Rows | None:
        """A subquery that only filters rows and computes columns."""
        if blocks.collapses_rows(select) or not (rows := self._rows(select)):
            return None
        blocks.check_only(select, "expressions", "from_", "where")
        rewritten, hidden = select.copy(), rows.groups.hidden
        definitions: list[Node | None] = []
        for item in rewritten.expressions:
            definitions += (
                rows.definitions.values() if _is_star(item, rows) else [rows.resolved(item.unalias())]
            )
        for node in blocks.own_nodes(rewritten):
            if isinstance(node, exp.Window):
                raise NotPushable("a window function runs over its single rows")
            if not _is_star(node, rows) and not (node.parent and _is_star(node.parent, rows)):
                rows.check_understood(node)
        names = [name for name, _ in self._describe(select, select)]
        aliases = [item.alias for item in select.expressions if item.alias]
        if len(set(aliases) & set(names)) < len(aliases):
            raise NotPushable("a subquery has two columns of one name")
        _replace_keys(rewritten, rows)
        items = []
        for item in rewritten.expressions:
            star = _is_star(item, rows)
            items += [column(name) for name in rows.definitions] if star else [item.unalias()]
        aliased = (exp.alias_(item, name, quoted=True) for item, name in zip(items, names, strict=True))
        rewritten.set("expressions", [*aliased, *map(column, hidden)])
        rewritten.set("from_", exp.From(this=rows.replacement))
        by_name = dict(zip(map(folded, names), definitions, strict=True))
        return _Rows(rows.groups, alias.name, by_name, exp.Subquery(this=rewritten, alias=alias))

    def _replace_aggregate(self, node: Node, rows: _Rows, select: exp.Select) -> None:
        name, first = function_name(node), next(iter(node.expressions), None)
        if name in _BLIND_TO_REPEATS or isinstance(
            first.this if isinstance(first, exp.Order) else first, exp.Distinct
        ):
            return
        if name not in STATISTICS:
            raise NotPushable(f"{quoted(name)} cannot be computed from totals")
        call = self._call(node, rows, select)
        call.monomials()  # It may be too large.
        # Equal calls must stay equal, since ORDER BY and HAVING find the SELECT's items by their text.
        known = [(each.text, each.table, each.type) for each in self.calls]
        if (identity := (call.text, call.table, call.type)) not in known:
            self.calls.append(call)
        number = [*known, identity].index(identity)
        trace = joined_trace(f"CAST({identifier(rows.groups.number)} AS VARCHAR)", call.arguments)
        whole = blocks.with_filter(node)
        members: Node = exp.Anonymous(this="list", expressions=[exp.Var(this=trace)])
        if whole is not node:
            members = exp.Filter(this=members, expression=whole.expression)
        value = exp.Anonymous(
            this=exp.to_identifier(FINISH, quoted=True), expressions=[exp.convert(number), members]
        )
        whole.replace(exp.Cast(this=value, to=exp.DataType.build(call.type, dialect="duckdb")))

    def _call(self, node: Node, rows: _Rows, select: exp.Select) -> Call:
        name, groups = function_name(node), rows.groups
        given = [each for each in node.expressions if not isinstance(each, exp.Star)] or [exp.convert(1)]
        resolved = [found for each in given if (found := rows.resolved(each))]
        if len(resolved) != STATISTICS[name].arity:
            raise NotPushable(f"the arguments of {quoted(spell(node))} are not just columns and constants")
        alone = exp.Select(expressions=[node.copy()], from_=select.args["from_"].copy())
        kind = self._describe(alone, select.args["from_"])[0][1]
        if kind != "DOUBLE" and decimals_of(kind) is None:
            raise NotPushable(f"{quoted(spell(node))} is not a number")
        if name in ("count_if", "countif") and groups.type_of(resolved[0]) != "BOOLEAN":
            raise NotPushable(f"the argument of {quoted(name)} is not a condition")
        arguments = [(counted if name == "count" else numeric)(each, groups) for each in resolved]
        text = f"{name}({', '.join(map(spell, resolved))})"
        return Call(text, folded(groups.table.name), STATISTICS[name], arguments, kind)


def _is_star(node: Node, rows: _Rows) -> bool:
    """Whether it is a SELECT's item that stands for all of its columns, unchanged."""
    qualified = isinstance(node, exp.Column) and not node.db and folded(node.table) == folded(rows.alias)
    star = node.this if qualified else node
    return isinstance(node.parent, exp.Select) and isinstance(star, exp.Star) and not any(star.args.values())


def _replace_keys(select: exp.Select, rows: _Rows) -> None:
    """Where a `--by` expression is spelled out and reads more than keys, read its hidden column instead."""
    aliases = {folded(item.alias) for item in select.expressions}
    for node in list(blocks.own_nodes(select)):
        replaced = node.root() is not select.root()
        if replaced or not isinstance(node, exp.Condition) or isinstance(node, exp.Column | exp.Paren):
            continue
        resolved = rows.resolved(node)
        hidden = rows.groups.key_for(resolved) if resolved else None
        if hidden is None or rows.groups.bare.issuperset(hidden.key.reads):
            continue
        # In the later clauses, a name may mean one of the SELECT's own items and not the column.
        shadowed = any(not each.table and folded(each.name) in aliases for each in node.find_all(exp.Column))
        if not shadowed or blocks.clause_of(node, select) in ("expressions", "where", "group"):
            node.replace(column(hidden.name))
