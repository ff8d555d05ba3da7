"""Files that a user asks for."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from xcipher.errors import InputError
from xcipher.files import replacing
from xcipher.vault.keys.config import AUDITOR, EVALUATOR, OWNER


@contextmanager
def output_file(file: str | os.PathLike[str] | BinaryIO, vault: Path) -> Iterator[BinaryIO]:
    """A regular file appears only once it is complete. Streams, pipes and devices are written as they are."""
    if not isinstance(file, str | os.PathLike):
        yield file
        return
    path = Path(file).resolve()
    if any(
        path.is_relative_to((vault / folder).resolve()) for folder in (OWNER, EVALUATOR, AUDITOR, "servers")
    ):
        raise InputError(f"{os.fspath(file)} is among the vault's own files. Write somewhere else.")
    if path.is_dir() or not path.parent.is_dir():
        cause = "it is a folder" if path.is_dir() else "its folder does not exist"
        raise InputError(f"cannot write {os.fspath(file)}: {cause}.")
    if os.path.exists(file) and not os.path.isfile(file):
        with open(file, "wb") as out:
            yield out
    else:
        with replacing(path, path.stat().st_mode & 0o777 if path.exists() else 0o666) as out:
            yield out
