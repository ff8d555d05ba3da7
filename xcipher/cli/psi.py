"""`xcipher psi`."""

import csv
import io
import math
import os
import signal
import sys
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from itertools import tee
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from xcipher.cli import reading
from xcipher.cli.command import Command
from xcipher.cli.options import Jobs, Json
from xcipher.cli.terminal import harmless, print_json, say
from xcipher.errors import InputError
from xcipher.table.options import ReadOptions
from xcipher.table.quoting import counted, quoted

if TYPE_CHECKING:
    from xcipher.protocols.psi import PsiReceiver, PsiSender
    from xcipher.protocols.psi.receiver import Intersection

app = typer.Typer(help="Find the items that two sets share, and reveal no others.", no_args_is_help=True)

_Item = str | tuple[str, ...]
_File = Annotated[Path, typer.Argument(metavar="FILE", help="One item a line, or a table with --column.")]
_Column = Annotated[
    list[str] | None,
    typer.Option(metavar="NAME", help="Take the items from this CSV column. Repeat it for a key of several."),
]
_SideColumn = Annotated[list[str] | None, typer.Option(metavar="NAME", help="--column, for this file alone.")]
_Label = Annotated[
    list[str] | None,
    typer.Option(metavar="COLUMN", help="Return this column of the sender's with each match. Repeatable."),
]
_SideEncoding = Annotated[str | None, typer.Option(metavar="NAME", help="--encoding, for this file alone.")]
_FoldCase = Annotated[bool, typer.Option("--fold-case", help="Ignore case. Both sides must agree on this.")]
_Key = Annotated[Path, typer.Option(metavar="FILE", help="Key that both sides have, from `fountain keygen`.")]


def _sender(
    path: Path, columns: list[str], labels: list[str], options: ReadOptions, **settings: Any
) -> "PsiSender":
    from xcipher.protocols.psi import PsiSender
    from xcipher.protocols.psi.item_files import read_rows

    rows = read_rows(path, columns, labels, options, say)
    if not labels:
        return PsiSender((item for item, _ in rows), **settings)
    if len(set(labels)) < len(labels):
        raise InputError("--label names a column twice. Pass each once.")
    for_items, for_labels = tee(rows)
    items, cells = (item for item, _ in for_items), (label for _, label in for_labels)
    return PsiSender(items, labels=cells, label_names=labels, **settings)


def _receiver(path: Path, columns: list[str], options: ReadOptions, fold_case: bool) -> "PsiReceiver[_Item]":
    from xcipher.protocols.psi import PsiReceiver
    from xcipher.protocols.psi.item_files import read_rows

    return PsiReceiver((item for item, _ in read_rows(path, columns, [], options, say)), fold_case=fold_case)


def _options(context: typer.Context) -> ReadOptions:
    """Gather the reading flags that the running command declares."""
    flags = (
        "encoding",
        "delimiter",
        "header_line",
        "no_header",
        "pad_rows",
        "keep_spaces",
        "no_quotes",
        "sheet",
    )
    given = context.params
    return ReadOptions(skip_lines=given["skip_line"] or (), **{flag: given[flag] for flag in flags})


def _cells(value: str | bytes | tuple[str, ...]) -> tuple[str, ...]:
    if isinstance(value, tuple):
        return value
    return (value.hex() if isinstance(value, bytes) else value,)  # Only Python can prepare labels of bytes.


def _csv_line(cells: Iterable[str]) -> str:
    line = io.StringIO()
    csv.writer(line, lineterminator="\r\n").writerow(cells)  # so that it quotes either character
    return line.getvalue().removesuffix("\r\n")


def _print_matches(result: "Intersection[_Item]", columns: list[str]) -> None:
    """CSV with a header if there are labels or several columns, or else one item a line."""
    if result.label_names or len(columns) > 1:
        rows = (_cells(item) + _cells(result.labels.get(item, ())) for item in result.items)
        exact = lines = list(map(_csv_line, [(*(columns or ["item"]), *result.label_names), *rows]))
    else:
        exact = list(map(str, result.items))
        lines = [item.replace("\r", "\\r").replace("\n", "\\n") for item in exact]
    if sys.stdout.isatty():
        lines = list(map(harmless, lines))
    text = "".join(f"{line}\n" for line in lines)
    typer.echo(text.encode(errors="backslashreplace"), nl=False)  # UTF-8, whatever the locale.
    if lines != exact:
        say("Control characters are shown as escapes, such as \\n. Pass --json for the exact items.")


def _report(result: "Intersection[_Item]", columns: list[str], receiver_size: int, as_json: bool) -> None:
    if as_json:
        report: dict[str, object] = vars(result) | {"receiver_size": receiver_size}
        del report["label_names"], report["labels"]
        if result.label_names:
            labels = map(_cells, result.labels.values())
            report["labels"] = [dict(zip(result.label_names, cells, strict=True)) for cells in labels]
        print_json(report)
        return
    _print_matches(result, columns)
    found = f"{len(result.items):,} of {counted(receiver_size, 'item')}"
    summary = f"{found} found among the sender's {result.sender_size:,}."
    if result.false_match_bound:
        bits = math.floor(-10 * math.log2(result.false_match_bound)) / 10
        summary += f" The probability of any false match is at most 2^-{bits:g}."
    say(summary)


@app.command(cls=Command)
def run(
    context: typer.Context,
    sender_file: Annotated[Path, typer.Argument(metavar="SENDER_FILE", help="The set that is searched.")],
    receiver_file: Annotated[Path, typer.Argument(metavar="RECEIVER_FILE", help="The items to look for.")],
    column: _Column = None,
    label: _Label = None,
    sender_column: _SideColumn = None,
    receiver_column: _SideColumn = None,
    sender_encoding: _SideEncoding = None,
    receiver_encoding: _SideEncoding = None,
    fold_case: _FoldCase = False,
    jobs: Jobs = None,
    as_json: Json = False,
    encoding: reading.Encoding = None,
    delimiter: reading.Delimiter = None,
    header_line: reading.HeaderLine = None,
    no_header: reading.NoHeader = False,
    skip_line: reading.SkipLine = None,
    pad_rows: reading.PadRows = False,
    keep_spaces: reading.KeepSpaces = False,
    no_quotes: reading.NoQuotes = False,
    sheet: reading.Sheet = None,
) -> None:
    """Play both sides on two files, and print the common items: one a line, or as CSV with their labels."""
    from xcipher.protocols.psi.items import MAX_ITEMS

    theirs, ours = sender_column or column or [], receiver_column or column or []
    if column and sender_column and receiver_column:
        say("--column is not used: --sender-column and --receiver-column take its place.")
    if max(len(theirs), 1) != max(len(ours), 1):
        raise InputError(
            "the two files need keys of as many columns. Give --column, or both sides' own flags."
        )

    def options(columns: list[str], own_encoding: str | None) -> ReadOptions:
        if not columns and (theirs or ours):  # The flags for tables are meant for the other file.
            return ReadOptions(encoding=own_encoding or encoding, keep_spaces=keep_spaces)
        return replace(_options(context), encoding=own_encoding or encoding)

    receiver = _receiver(receiver_file, ours, options(ours, receiver_encoding), fold_case)
    settings = {"fold_case": fold_case, "max_query": MAX_ITEMS, "jobs": jobs}
    sender = _sender(sender_file, theirs, label or [], options(theirs, sender_encoding), **settings)
    _report(receiver.query(sender.answer), ours, len(receiver), as_json)


def _check_output(output: Path, source: Path, force: bool) -> None:
    """Before the work, which can take minutes."""
    name = quoted(str(output), 300)
    if not (output.parent.is_dir() and os.access(output.parent, os.W_OK)):
        raise InputError(f"cannot write {name}: its folder is missing or read-only.")
    if output.exists() and (not output.is_file() or (source.exists() and output.samefile(source))):
        raise InputError(f"{name} is the input, or not a regular file. Choose another --output.")
    if output.exists() and not force:
        raise InputError(f"{name} exists. Pass --force to replace it.")


@app.command(cls=Command)
def prepare(
    context: typer.Context,
    file: _File,
    output: Annotated[Path, typer.Option("--output", "-o", metavar="DATABASE", help="File to create.")],
    force: Annotated[bool, typer.Option("--force", help="Replace the file if it exists.")] = False,
    column: _Column = None,
    label: _Label = None,
    fold_case: _FoldCase = False,
    jobs: Jobs = None,
    as_json: Json = False,
    encoding: reading.Encoding = None,
    delimiter: reading.Delimiter = None,
    header_line: reading.HeaderLine = None,
    no_header: reading.NoHeader = False,
    skip_line: reading.SkipLine = None,
    pad_rows: reading.PadRows = False,
    keep_spaces: reading.KeepSpaces = False,
    no_quotes: reading.NoQuotes = False,
    sheet: reading.Sheet = None,
) -> None:
    """Build the sender's database, once for any number of queries."""
    _check_output(output, file, force)
    sender = _sender(file, column or [], label or [], _options(context), fold_case=fold_case, jobs=jobs)
    sender.save(output)
    if as_json:
        print_json({"database": str(output), "sender_size": len(sender), "fold_case": fold_case})
    else:
        say(f"Wrote {quoted(str(output), 300)}: {counted(len(sender), 'item')}. Keep it secret.")


@app.command(cls=Command)
def serve(
    database: Annotated[Path, typer.Argument(metavar="DATABASE", help="From `xcipher psi prepare`.")],
    key: _Key,
    listen: Annotated[
        str, typer.Option(metavar="HOST:PORT", help="UDP address to listen on. Port 0 picks a free one.")
    ] = "127.0.0.1:7430",
    max_query: Annotated[
        int | None, typer.Option(metavar="N", help="The most items in one query. Default: 65536.")
    ] = None,
    max_lookups: Annotated[
        int | None, typer.Option(metavar="N", help="The most items in all queries together. Default: any.")
    ] = None,
) -> None:
    """Answer queries until stopped. Prints its address when it is ready."""
    from fountain.transport import format_address
    from xcipher.protocols.psi import PsiSender, network
    from xcipher.protocols.psi.plan import DEFAULT_MAX_QUERY

    largest = DEFAULT_MAX_QUERY if max_query is None else max_query
    sender = PsiSender.load(database, max_query=largest, max_lookups=max_lookups)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with suppress(KeyboardInterrupt), network.serve(sender, listen, key) as server:
        sender.expect(1)
        say(f"Serving {counted(len(sender), 'item')}, to queries of up to {largest:,}.")
        typer.echo(format_address(server.address))
        server.wait()


@app.command(cls=Command)
def query(
    context: typer.Context,
    file: _File,
    server: Annotated[
        str, typer.Option("--server", "--to", metavar="HOST:PORT", help="Where `xcipher psi serve` listens.")
    ],
    key: _Key,
    column: _Column = None,
    fold_case: _FoldCase = False,
    timeout: Annotated[float, typer.Option(help="Seconds of silence from the sender before giving up.")] = 10,
    as_json: Json = False,
    encoding: reading.Encoding = None,
    delimiter: reading.Delimiter = None,
    header_line: reading.HeaderLine = None,
    no_header: reading.NoHeader = False,
    skip_line: reading.SkipLine = None,
    pad_rows: reading.PadRows = False,
    keep_spaces: reading.KeepSpaces = False,
    no_quotes: reading.NoQuotes = False,
    sheet: reading.Sheet = None,
) -> None:
    """Print the items of a file that a sender has too: one a line, or as CSV with their labels."""
    from xcipher.protocols.psi import network

    ask = network.connect(server, key, timeout)
    receiver = _receiver(file, column or [], _options(context), fold_case)
    _report(receiver.query(ask), column or [], len(receiver), as_json)
