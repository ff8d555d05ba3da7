"""demo."""

import logging
from pathlib import Path
from typing import Annotated

import typer

from xcipher.cli.terminal import harmless


def demo(
    file: Annotated[Path | None, typer.Argument(help="A CSV file. Default: a made-up table.")] = None,
) -> None:
    """Start five servers, store a table, kill two, and rebuild them without the key."""
    from xcipher.demo.story import run_demo

    logging.getLogger("xcipher").setLevel(logging.ERROR)
    run_demo(file, lambda text: print(harmless(text), flush=True))
