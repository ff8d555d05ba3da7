"""A vault's folder: its roles, its lock, and the public settings of which each role keeps a copy."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain
from pathlib import Path

import portalocker
from blake3 import blake3

from xcipher.errors import IntegrityError, WrongKeyError
from xcipher.files import write_file
from xcipher.framing import Format
from xcipher.he import Parameters
from xcipher.layout import LAYOUTS, Layout

CONFIG = Format(b"XCCF", "vault configuration")
CONFIG_FILE, ROSTER_FILE = "vault.json", "servers.signed"
OWNER, EVALUATOR, AUDITOR = "owner", "evaluator", "auditor"
PRIVATE = 0o600
log = logging.getLogger("xcipher")


@contextmanager
def locked(vault: Path, *, exclusive: bool) -> Iterator[None]:
    """Readers share a vault's folder, and a writer has it alone. The system frees the lock of a killed process."""
    path = vault / "lock"
    mode = portalocker.LOCK_EX if exclusive else portalocker.LOCK_SH
    with open(path, "rb" if path.exists() and not exclusive else "ab") as file:
        try:
            portalocker.lock(file, mode | portalocker.LOCK_NB)
        except portalocker.LockException:
            log.warning("waiting for another command on this vault to finish")
            portalocker.lock(file, mode)
        yield


@dataclass(frozen=True)
class Config:
    """A vault's settings. `id` is a hash of all that never changes.

    `servers` are this machine's spelling of the addresses. `serial` counts the unsigned moves of X-Cipher 0.1.
    """

    id: str
    layout_name: str
    depth: int
    parameters: Parameters
    owner: str
    public_key: str
    servers: tuple[str, ...]
    serial: int = 0

    @cached_property
    def layout(self) -> Layout:
        return LAYOUTS[self.layout_name](len(self.servers), self.parameters)

    def identified(self) -> "Config":
        p = self.parameters
        fixed = (self.layout_name, len(self.servers), self.depth, p.slots, p.t, *p.primes, p.security)
        words = " ".join(map(str, (*fixed, *chain(*p.rotations), self.owner, self.public_key)))
        return replace(self, id=blake3(words.encode()).hexdigest(16))

    def expect_own(self, vault: str, key_file: Path) -> None:
        """Raise unless `vault`, the id in a key file, is this vault's."""
        if vault != self.id:
            raise WrongKeyError(f"wrong key: {key_file} belongs to another vault.")

    def addresses(self, vault: Path) -> list[str]:
        """The default folders are saved relative to the vault, so that it can be moved."""
        return [address if "://" in address else str(vault / address) for address in self.servers]

    def save(self, folder: Path) -> None:
        write_file(folder / CONFIG_FILE, CONFIG.dump(self), PRIVATE)  # Addresses may hold credentials.

    @classmethod
    def load(cls, folder: Path) -> "Config":
        path = folder / CONFIG_FILE
        config = CONFIG.load(cls, path.read_bytes(), str(path))
        if config.identified() != config:
            raise IntegrityError(f"{path} is damaged: its settings do not match the vault's id.")
        return config
