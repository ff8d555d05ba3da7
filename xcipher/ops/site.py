"""All that a task needs in any process: where the servers are, and the public keys. Nothing secret."""

import threading
from dataclasses import dataclass
from pathlib import Path

from xcipher.errors import IntegrityError
from xcipher.framing import Format
from xcipher.he import Evaluator, backend_name
from xcipher.layout import Layout
from xcipher.repository.servers import Servers
from xcipher.repository.shards import ShardIO, digest

KEY = Format(b"XCKY", "evaluation key")
RESTORE_ADVICE = "Delete the evaluator/ folder and run `xcipher repair` where owner/ is, which makes it anew."

delivered_keys: dict[str, bytes] = {}
"""Keys by digest, on a worker that cannot see the vault's folder."""

_MAX_EVALUATORS = 4
_evaluators: dict[object, Evaluator] = {}
_evaluators_lock = threading.Lock()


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

    def evaluator(self) -> Evaluator:
        """One per process, so that each key is loaded once."""
        identity = (self.key_folder, *self.key_digests.values(), backend_name())
        with _evaluators_lock:
            if identity not in _evaluators:
                if len(_evaluators) == _MAX_EVALUATORS:
                    del _evaluators[next(iter(_evaluators))]
                _evaluators[identity] = Evaluator(self.layout.parameters, self.key)
            return _evaluators[identity]
