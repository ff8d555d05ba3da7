"""`fountain encode` and `fountain decode`."""

from pathlib import Path
from typing import Annotated

import typer

from fountain.errors import InputError
from fountain.files.decode import decode_file
from fountain.files.encode import encode_file
from fountain.keys import load_key
from fountain.output import quoted

KeyFile = Annotated[Path, typer.Option("--key", help="Key file, from `fountain keygen`.")]
Output = Annotated[Path, typer.Option("--output", "-o", help="File to write.")]
Force = Annotated[bool, typer.Option("--force", help="Replace the output if it exists.")]


def _key_for(key_file: Path, output: Path) -> bytes:
    key = load_key(key_file)
    if output.exists() and output.samefile(key_file):
        raise InputError(f"{quoted(output)} is the key file. Choose another output.")
    return key


def encode(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="File to protect.")],
    key: KeyFile,
    output: Output,
    redundancy: Annotated[
        float, typer.Option(help="Extra packets, from 0 to 10. With R, nearly R/(1+R) of them may be lost.")
    ] = 0.25,
    force: Force = False,
) -> None:
    """Encrypt a file so that it survives damage to any part of it."""
    encode_file(_key_for(key, output), file, output, redundancy=redundancy, overwrite=force)


def decode(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="Encoded file.")],
    key: KeyFile,
    output: Output,
    force: Force = False,
) -> None:
    """Bring back the exact original, or write nothing."""
    lost = decode_file(_key_for(key, output), file, output, overwrite=force)
    if lost:
        typer.echo(
            f"Recovered in full, although {100 * lost:.3g}% of the packets in {quoted(file)} were damaged "
            "or missing. Encode it again to restore the margin.",
            err=True,
        )
