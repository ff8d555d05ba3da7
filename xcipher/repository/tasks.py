"""All that a task needs in any process: where the servers are, and the public keys. Nothing secret."""

import threading
from collections.abc import Callable, Generator, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol, TypeVar

from xcipher.errors import IntegrityError
from xcipher.framing import Format, digest
from xcipher.he import Arithmetic, backend_name
from xcipher.layout import Layout
from xcipher.repository.servers import Servers
from xcipher.repository.shards import ShardIO

Result = TypeVar("Result")
KEY = Format(b"XCKY", "evaluation key")
RESTORE_ADVICE = "Delete the evaluator/ folder and run `xcipher repair` where owner/ is, which makes it anew."

delivered_keys: dict[str, bytes] = {}
"""Keys by digest, on a worker that cannot see the vault's folder."""

_MAX_LOADED = 4
_loaded: dict[object, Arithmetic] = {}
_loading = threading.Lock()


class Run(Protocol):
    """Runs tasks somewhere, and yields their results in order. Closing the generator waits for those under way.

    `label` and `total` are for the progress bar. Tasks that are `light` release Python's lock, and suit threads.
    """

    def __call__(
        self,
        label: str,
        tasks: Iterable[Callable[[], Result]],
        total: int | None = None,
        *,
        light: bool = False,
    ) -> Generator[Result, None, None]: ...


def read_key(path: Path, expected: str) -> bytes:
    try:
        key = KEY.strip(path.read_bytes(), str(path))
    except (FileNotFoundError, IntegrityError):
        key = b""
    if digest(key) != expected:
        raise IntegrityError(f"{path} is missing, damaged or the wrong key.\n{RESTORE_ADVICE}")
    return key


@dataclass(frozen=True)
class Site:
    """A vault's servers, and the folder and hashes of its evaluation keys."""

    servers: Servers
    layout: Layout
    key_folder: Path
    key_digests: dict[str, str]

    @property
    def io(self) -> ShardIO:
        return ShardIO(self.servers, self.layout)

    def key(self, name: str) -> bytes | None:
        if (expected := self.key_digests.get(name)) is None:
            return None
        return delivered_keys.get(expected) or read_key(self.key_folder / f"{name}.key", expected)

    def arithmetic(self) -> Arithmetic:
        """One per process, so that each key is loaded once."""
        identity = (self.key_folder, *self.key_digests.values(), backend_name())
        with _loading:
            if identity not in _loaded:
                if len(_loaded) == _MAX_LOADED:
                    del _loaded[next(iter(_loaded))]
                _loaded[identity] = Arithmetic(self.layout.parameters, self.key)
            return _loaded[identity]
