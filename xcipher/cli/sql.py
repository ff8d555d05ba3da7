"""sql."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, BinaryIO, cast

import typer

from xcipher.cli.compute import NoVerify
from xcipher.cli.options import Jobs, Json, Strict, VaultPath, as_owner
from xcipher.cli.terminal import Stdout, harmless, print_json, say
from xcipher.errors import InputError

if TYPE_CHECKING:
    from xcipher.query.sql.query_plan import QueryPlan
    from xcipher.table.arrow import Arrow
    from xcipher.vault.sql import SqlAnswer

_MOST_ROWS_SHOWN = 1000


def sql(
    query: Annotated[str, typer.Argument(help="One SELECT, in DuckDB's dialect.", show_default=False)],
    output: Annotated[
        str | None, typer.Option("--output", "-o", metavar="FILE", help=".csv, .tsv, .parquet or .arrow.")
    ] = None,
    explain: Annotated[bool, typer.Option("--explain", help="Say what would run where; run nothing.")] = False,
    no_fetch: Annotated[bool, typer.Option("--no-fetch", help="Refuse if totals cannot answer.")] = False,
    escape_formulas: Annotated[
        bool, typer.Option("--escape-formulas", help="Keep a spreadsheet from running text in CSV.")
    ] = False,
    no_verify: NoVerify = False, strict: Strict = False,
    vault: VaultPath = "vault", jobs: Jobs = None, as_json: Json = False,
) -> None:  # fmt: skip
    """Answer a SELECT, from totals that the servers compute where they can."""
    from xcipher.query.sql.results import check_suffix, write_result
    from xcipher.vault.output import output_file
    from xcipher.vault.sql import explain_sql, run_sql

    if explain:
        if output:
            raise InputError("--explain gives no result for --output to hold.")
        with as_owner(vault, jobs) as owner:
            _print_plan(explain_sql(owner.engine, query, verify=not no_verify), as_json)
        return

    def ask() -> "SqlAnswer":
        with as_owner(vault, jobs) as owner:
            return run_sql(owner.engine, query, fetch=not no_fetch, verify=not no_verify, strict=strict)

    if output and output != "-":
        check_suffix(suffix := Path(output).suffix)
        with output_file(output, Path(vault)) as file:
            write_result((answer := ask()).table, file, suffix, escape_formulas=escape_formulas)
        if as_json:
            print_json({"output": output, "row_count": len(answer.table), **_facts(answer)})
    elif as_json:
        answer = ask()
        columns = [{"name": field.name, "type": str(field.type)} for field in answer.table.schema]
        # As strings, since a JSON number would be read as a float.
        print_json({"columns": columns, "rows": _rows(answer.table), **_facts(answer)})
    elif sys.stdout.isatty() and not output:
        _show(ask().table)
    else:
        stdout = Stdout()
        write_result(ask().table, cast(BinaryIO, stdout), escape_formulas=escape_formulas)
        stdout.finish()


def _facts(answer: "SqlAnswer") -> dict[str, bool]:
    return {"verified": answer.verified, "pushed_down": answer.pushed_down}


def _rows(table: "Arrow") -> list[tuple[str | None, ...]]:
    from xcipher.query.sql.results import as_text

    return list(zip(*(column.to_pylist() for column in as_text(table).columns), strict=True))


def _show(table: "Arrow") -> None:
    """Unlike in `print_table`, the headings are users' text too, and numbers line up on the right."""
    from pyarrow import types
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    def one_line(text: str | None) -> Text:
        if text is None:
            return Text("NULL", "dim")
        return Text(harmless(text).replace("\n", "\\n").replace("\t", "\\t"))

    shown, rows = Table(box=None, pad_edge=False), _rows(table.slice(0, _MOST_ROWS_SHOWN))
    for field in table.schema:
        numeric = any(test(field.type) for test in (types.is_integer, types.is_floating, types.is_decimal))
        shown.add_column(one_line(field.name), justify="right" if numeric else "left")
    for row in rows:
        shown.add_row(*map(one_line, row))
    Console(width=10_000).print(shown)
    if more := len(table) - len(rows):
        say(f"note: {more:,} more rows are not shown. Pass -o FILE, or use a pipe.")


def _print_plan(plan: "QueryPlan", as_json: bool) -> None:
    if as_json:
        facts = {"verified": not plan.unverifiable, "pushed_down": not plan.fetched}
        print_json({"plan": str(plan), "bytes": plan.bytes_moved, **facts})
    else:
        print(harmless(str(plan)))
