"""The `xcipher` command. Start at `_PANELS`. Modules parse and print, and load heavy libraries only when they run."""

import gc
import os
import signal
import sys
from typing import TYPE_CHECKING, Annotated

import typer

from xcipher.cli import changes, compute, demo, health, pir, psi, serve, sql, storage
from xcipher.cli.command import Command
from xcipher.cli.options import VAULT_VARIABLE, VaultPath
from xcipher.cli.terminal import say, show_notices
from xcipher.errors import InputError, XCipherError

if TYPE_CHECKING:
    from fountain import FountainError

app = typer.Typer(
    help="Store encrypted tables on n servers, compute on them, and rebuild any two servers without the key.",
    epilog="Exit codes: 0 done and healthy, 1 failed or refused, 2 bad usage or input, "
    "3 repairable damage, 4 data cannot be recovered.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,  # They would print local variables, keys among them.
)

_PANELS = {
    "Storage": (
        storage.init,
        storage.put,
        storage.get,
        storage.ls,
        storage.rm,
        storage.refresh,
        storage.passphrase,
    ),
    "Changes": (changes.append, changes.update, changes.delete, changes.compact, changes.drop),
    "Health": (health.status, health.check, health.repair, health.rollback, health.auditor, health.audit),
    "Computation": (
        sql.sql,
        *(compute.sum_, compute.mean, compute.var, compute.dot, compute.cov),
        *(compute.derive, compute.matmul, compute.reveal),
    ),
    "More": (serve.serve, demo.demo),
}
for _panel, _commands in _PANELS.items():
    for _command in _commands:
        # An expression may start with a minus sign.
        _settings = {"ignore_unknown_options": _command is compute.derive}
        app.command(
            _command.__name__.rstrip("_"), rich_help_panel=_panel, context_settings=_settings, cls=Command
        )(_command)
app.add_typer(psi.app, name="psi", rich_help_panel="More")
app.add_typer(pir.app, name="pir", rich_help_panel="More")


def _print_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        from xcipher.he import backend_name

        print(f"xcipher {version('xcipher')}, {backend_name()} back end")
        raise typer.Exit


@app.callback()
def _before_any_command(
    vault: VaultPath = "vault",
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    os.environ[VAULT_VARIABLE] = vault  # so that --vault may stand before the command or after it


def _own_errors() -> tuple[type[XCipherError], type["FountainError"]]:
    from fountain import FountainError  # only once something has been raised

    return XCipherError, FountainError


def _run() -> int:
    try:
        try:
            app(prog_name="xcipher")
        finally:
            sys.stdout.flush()
    except SystemExit:
        raise
    except _own_errors() as error:
        say(f"error: {error.message if isinstance(error, XCipherError) else error}")
        return error.exit_code
    except BrokenPipeError:
        os.dup2(
            os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno()
        )  # or Python complains once more at exit
    except OSError as error:
        say(f"error: {f'{error.filename}: ' if error.filename else ''}{error.strerror or error}")
        if isinstance(error, FileNotFoundError | IsADirectoryError | NotADirectoryError | FileExistsError):
            return InputError.exit_code
    except MemoryError:
        say("error: out of memory. Nothing stored was lost; try fewer --jobs.")
    return XCipherError.exit_code


def main() -> None:
    os.environ.setdefault(
        "OPENBLAS_NUM_THREADS", "1"
    )  # Nothing here uses BLAS, and its threads slow start-up.
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))  # so that clean-up runs
    show_notices()
    try:
        sys.exit(_run())
    finally:
        gc.freeze()  # Garbage is not worth collecting at exit.
