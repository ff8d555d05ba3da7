"""`xcipher serve`."""

import signal
from contextlib import suppress
from pathlib import Path
from typing import Annotated

import typer


def serve(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="Folder that holds this server's shards.")],
    key: Annotated[Path, typer.Option(metavar="FILE", help="This server's key, from `fountain keygen`.")],
    listen: Annotated[
        str, typer.Option(metavar="HOST:PORT", help="UDP address to listen on. Port 0 picks a free one.")
    ] = "127.0.0.1:7420",
) -> None:
    """Run a chunk server until it is stopped. Prints its address when it is ready."""
    from fountain.transport import format_address, warm_up
    from xcipher.server import services
    from xcipher.server.chunk_server import chunk_server
    from xcipher.threads import in_background

    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with suppress(KeyboardInterrupt), chunk_server(folder, listen, key) as server:
        warm_up()
        address = format_address(server.address)
        typer.echo(f"Serving. Its store is falcon://{address}?key=FILE, with a copy of the key.", err=True)
        typer.echo(address)
        in_background(services.warm_up)
        server.wait()
