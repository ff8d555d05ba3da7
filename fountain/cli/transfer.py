"""`fountain send` and `fountain receive`."""

from pathlib import Path
from typing import Annotated

import typer

from fountain import transport
from fountain.keys import load_key
from fountain.output import quoted
from fountain.transport.link import DEFAULT_TIMEOUT

_Key = Annotated[Path, typer.Option("--key", help="Key file that both sides have.")]
_Timeout = Annotated[float, typer.Option(help="Seconds of silence from the other side before giving up.")]


def send(
    file: Annotated[Path, typer.Argument(help="File to send.")],
    to: Annotated[str, typer.Option(metavar="HOST:PORT", help="Where `fountain receive` listens.")],
    key: _Key,
    timeout: _Timeout = DEFAULT_TIMEOUT,
) -> None:
    """Send a file over UDP. Succeeds once the receiver has all of it on disk."""
    length = transport.send(file, transport.parse_address(to), load_key(key), timeout=timeout)
    typer.echo(f"Sent {quoted(file)}: {length:,} bytes.", err=True)


def receive(
    output: Annotated[Path, typer.Option("--output", "-o", help="File to create.")],
    key: _Key,
    listen: Annotated[
        str, typer.Option(metavar="HOST:PORT", help="Where to listen. Port 0 picks a free one.")
    ] = "127.0.0.1:0",
    force: Annotated[bool, typer.Option("--force", help="Replace the file if it exists.")] = False,
    timeout: _Timeout = DEFAULT_TIMEOUT,
) -> None:
    """Wait for one file from `fountain send`. Prints its address when it is ready."""
    length = transport.receive(
        output,
        transport.parse_address(listen, listening=True),
        load_key(key),
        overwrite=force,
        timeout=timeout,
        ready=lambda address: typer.echo(transport.format_address(address)),
    )
    typer.echo(f"Wrote {quoted(output)}: {length:,} bytes.", err=True)
