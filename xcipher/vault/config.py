"""A vault's public settings, of which the owner and the evaluator each keep a copy."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain
from pathlib import Path

from blake3 import blake3

from xcipher.errors import IntegrityError
from xcipher.files import write_file
from xcipher.framing import Format
from xcipher.he import Parameters
from xcipher.layout import LAYOUTS, Layout

CONFIG = Format(b"XCCF", "vault configuration")
CONFIG_FILE = "vault.json"
PRIVATE = 0o600


@dataclass(frozen=True)
class Config:
    """`id` is a hash of all that never changes. `serial` counts changes to `servers`."""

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
