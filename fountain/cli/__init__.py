"""The `fountain` command: parsing and printing only. Start at `main`."""

import signal
import sys
from typing import NoReturn

import typer

from fountain.cli.files import decode, encode
from fountain.cli.keygen import keygen
from fountain.cli.transfer import receive, send
from fountain.errors import FountainError
from fountain.output import quoted

app = typer.Typer(
    help="Encrypted, authenticated fountain codes for files and lossy links.",
    epilog="Exit codes: 0 done, 1 failed or refused, 2 bad usage or input, 4 data cannot be recovered.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,  # A traceback with local variables would show the key.
    rich_markup_mode=None,
)
for command in (keygen, encode, decode, send, receive):
    app.command()(command)


def _fail(cause: str, exit_code: int) -> NoReturn:
    typer.echo(f"error: {cause}", err=True)
    sys.exit(exit_code)


def main() -> None:
    # Unwind on SIGTERM as on Ctrl-C, so that unfinished output is removed.
    signal.signal(signal.SIGTERM, lambda number, _frame: sys.exit(128 + number))
    try:
        app(prog_name="fountain")
    except FountainError as error:
        _fail(str(error), error.exit_code)
    except OSError as error:
        place = f"{quoted(error.filename)}: " if error.filename else ""
        _fail(f"{place}{error.strerror or error}.", 1)
    except MemoryError:
        _fail("there is not enough memory.", 1)
