"""`xcipher psi`."""

import math
import os
import signal
import sys
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import asdict, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from xcipher.cli import reading
from xcipher.cli.options import Jobs, Json
from xcipher.cli.terminal import harmless, print_json, say
from xcipher.errors import InputError
from xcipher.table.options import ReadOptions
from xcipher.table.quoting import counted, quoted

if TYPE_CHECKING:
    from xcipher.protocols.psi.receiver import Intersection

app = typer.Typer(help="Find the items that two sets share, and reveal no others.", no_args_is_help=True)

_File = Annotated[Path, typer.Argument(metavar="FILE", help="One item a line, or a table with --column.")]
_Column = Annotated[str | None, typer.Option(metavar="NAME", help="Take the items from this CSV column.")]
_SideColumn = Annotated[str | None, typer.Option(metavar="NAME", help="--column, for this file alone.")]
_SideEncoding = Annotated[str | None, typer.Option(metavar="NAME", help="--encoding, for this file alone.")]
_FoldCase = Annotated[bool, typer.Option("--fold-case", help="Ignore case. Both sides must agree on this.")]
_Key = Annotated[Path, typer.Option(metavar="FILE", help="Key that both sides have, from `fountain keygen`.")]


def _read(path: Path, column: str | None, options: ReadOptions) -> Iterator[str]:
    from xcipher.protocols.psi.item_files import read_items

    return read_items(path, column, options, say)


def _options(context: typer.Context) -> ReadOptions:
    """Gather the reading flags that the running command declares."""
    flags = ("encoding", "delimiter", "header_line", "no_header", "pad_rows", "keep_spaces", "no_quotes")
    given = context.params
    return ReadOptions(skip_lines=given["skip_line"] or (), **{flag: given[flag] for flag in flags})


def _report(result: "Intersection[str]", receiver_size: int, as_json: bool) -> None:
    if as_json:
        print_json(asdict(result) | {"receiver_size": receiver_size})
        return
    lines = [item.replace("\r", "\\r").replace("\n", "\\n") for item in result.items]
    if sys.stdout.isatty():
        lines = list(map(harmless, lines))
    typer.echo("".join(f"{line}\n" for line in lines).encode(), nl=False)  # UTF-8, whatever the locale.
    if lines != result.items:
        say("Control characters are shown as escapes, such as \\n. Pass --json for the exact items.")
    summary = (
        f"{len(lines):,} of {counted(receiver_size, 'item')} found among the sender's {result.sender_size:,}."
    )
    if result.false_match_bound:
        bits = math.floor(-10 * math.log2(result.false_match_bound)) / 10
        summary += f" The probability of any false match is at most 2^-{bits:g}."
    say(summary)


@app.command()
def run(
    context: typer.Context,
    sender_file: Annotated[Path, typer.Argument(metavar="SENDER_FILE", help="The set that is searched.")],
    receiver_file: Annotated[Path, typer.Argument(metavar="RECEIVER_FILE", help="The items to look for.")],
    column: _Column = None,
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
) -> None:
    """Play both sides on two files, and print the common items, one a line."""
    from xcipher.protocols.psi import PsiReceiver, PsiSender
    from xcipher.protocols.psi.items import MAX_ITEMS

    def read(path: Path, own_column: str | None, own_encoding: str | None) -> Iterator[str]:
        options = replace(_options(context), encoding=own_encoding or encoding)
        if (sender_column or receiver_column) and not (own_column or column):  # Table flags are the other's.
            options = ReadOptions(encoding=options.encoding, keep_spaces=keep_spaces)
        return _read(path, own_column or column, options)

    receiver = PsiReceiver(read(receiver_file, receiver_column, receiver_encoding), fold_case=fold_case)
    items = read(sender_file, sender_column, sender_encoding)
    sender = PsiSender(items, fold_case=fold_case, max_query=MAX_ITEMS, jobs=jobs)
    _report(receiver.query(sender.answer), len(receiver), as_json)


def _check_output(output: Path, source: Path, force: bool) -> None:
    """Before the work, which can take minutes."""
    name = quoted(str(output), 300)
    if not (output.parent.is_dir() and os.access(output.parent, os.W_OK)):
        raise InputError(f"cannot write {name}: its folder is missing or read-only.")
    if output.exists() and (not output.is_file() or (source.exists() and output.samefile(source))):
        raise InputError(f"{name} is the input, or not a regular file. Choose another --output.")
    if output.exists() and not force:
        raise InputError(f"{name} exists. Pass --force to replace it.")


@app.command()
def prepare(
    context: typer.Context,
    file: _File,
    output: Annotated[Path, typer.Option("--output", "-o", metavar="DATABASE", help="File to create.")],
    force: Annotated[bool, typer.Option("--force", help="Replace the file if it exists.")] = False,
    column: _Column = None,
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
) -> None:
    """Build the sender's database, once for any number of queries."""
    from xcipher.protocols.psi import PsiSender

    _check_output(output, file, force)
    sender = PsiSender(_read(file, column, _options(context)), fold_case=fold_case, jobs=jobs)
    sender.save(output)
    if as_json:
        print_json({"database": str(output), "sender_size": len(sender), "fold_case": fold_case})
    else:
        say(f"Wrote {quoted(str(output), 300)}: {counted(len(sender), 'item')}. Keep it secret.")


@app.command()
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


@app.command()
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
) -> None:
    """Print the items of a file that a sender has too, one a line."""
    from xcipher.protocols.psi import PsiReceiver, network

    ask = network.connect(server, key, timeout)
    receiver = PsiReceiver(_read(file, column, _options(context)), fold_case=fold_case)
    _report(receiver.query(ask), len(receiver), as_json)
