"""`fountain keygen`."""

from pathlib import Path
from typing import Annotated

import typer

from fountain.keys import generate_key, save_key
from fountain.output import quoted


def keygen(output: Annotated[Path, typer.Option("--output", "-o", help="Key file to create.")]) -> None:
    """Make a key file that only you can read. An existing file is never replaced."""
    save_key(generate_key(), output)
    typer.echo(f"Wrote {quoted(output)}. Keep a copy: nothing can be decoded without it.", err=True)
