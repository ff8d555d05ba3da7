"""Runs a plan: totals and columns from the tables, and then the rest in DuckDB."""

from collections.abc import Sequence

import pyarrow as pa

from xcipher.errors import RefusedError
from xcipher.query.sql.aggregates import Finisher, Totals
from xcipher.query.sql.columns import MAX_DIGITS, folded
from xcipher.query.sql.polynomials import Monomial
from xcipher.query.sql.query_plan import FINISH_PARAMETERS, QueryPlan, Totalled
from xcipher.query.sql.rewriting import FINISH
from xcipher.query.sql.sandbox import DuckError, Sandbox
from xcipher.query.sql.statement import check_no_rounding, explained
from xcipher.table.arrow import Arrow


def run_plan(plan: QueryPlan) -> Arrow:
    try:
        with Sandbox() as box:
            result = _run(box, plan)
    except DuckError as error:
        raise explained(error, plan.query) from None
    try:
        result.validate(full=True)
    except pa.ArrowInvalid as error:  # A HUGEINT may have one digit more than Arrow's decimal.
        raise RefusedError(
            f"the result does not fit Arrow's types of up to {MAX_DIGITS} digits: {error}"
        ) from None
    return result.rename_columns(plan.names)


def _run(box: Sandbox, plan: QueryPlan) -> Arrow:
    totals = {folded(each.groups.table.name): _load_groups(box, each) for each in plan.totalled}
    fetched = {each.table: each for each in plan.fetched}
    for table in plan.tables:
        if fetch := fetched.get(table):
            table.load(box, fetch.columns, table.stored.fetch(fetch.names).select(fetch.names))
        else:
            table.load_nothing(box)
    finishers = [Finisher(call, totals[call.table]) for call in plan.calls]
    refusals = []

    def finish(call: int, members: Sequence[Sequence[str | None]] | None) -> str | None:
        try:
            return finishers[call](members or ())
        except RefusedError as refusal:  # DuckDB would keep only its text.
            refusals.append(refusal)
            return None

    box.define(FINISH, finish, FINISH_PARAMETERS)
    check_no_rounding(box, plan.statement, plan.query)  # Wide values have wider types than were planned.
    result = box.select(plan.statement)
    if refusals:
        raise refusals[0]
    return result


def _load_groups(box: Sandbox, totalled: Totalled) -> dict[Monomial, Totals]:
    found = totalled.groups.table.stored.totals(list(totalled.measures.values()))
    totalled.groups.load(box, found.keys, len(found.rows))
    totals = dict(zip(totalled.measures, map(Totals, found.totals, found.scales), strict=True))
    return totals | {Monomial(): Totals(found.rows, 0)}
