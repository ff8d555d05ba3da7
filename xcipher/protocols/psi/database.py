"""The sender's database: its OPRF key and its items' tags. It is costly to make, and serves any receiver."""

import secrets
import struct
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

import numpy as np
from blake3 import blake3

from xcipher.errors import InputError, IntegrityError
from xcipher.files import replacing
from xcipher.framing import PREFIX_SIZE, Format
from xcipher.pool import Runner
from xcipher.protocols.psi import oprf
from xcipher.protocols.psi.items import MAX_ITEMS, distinct

_FORMAT = Format(b"XPDB", "PSI database")
_HEADER = struct.Struct(f"<{PREFIX_SIZE}s?I{oprf.SEED_SIZE}s")
_CHECKSUM_SIZE = 32


@dataclass(frozen=True, eq=False)
class Database:
    """A sender's set as the protocol needs it: the secret seed of its OPRF key, and a tag for each item."""

    seed: bytes = field(repr=False)
    tags: oprf.Tags = field(repr=False)
    fold_case: bool

    @cached_property
    def key(self) -> bytes:
        """The public half of the OPRF key. It names this database in every request."""
        return oprf.public_key(self.seed)

    @classmethod
    def build(cls, items: Iterable[str | bytes], fold_case: bool, jobs: int | None) -> "Database":
        runner, seed = Runner(jobs), secrets.token_bytes(oprf.SEED_SIZE)
        tags = oprf.tag_own(seed, b"".join(distinct(items, fold_case)), runner)
        # A match shows its place in its bin, which must not tell where the item stood in the sender's file.
        return cls(seed, tags[np.argsort(tags[:, 0])], fold_case)

    def save(self, path: Path) -> None:
        header = _HEADER.pack(_FORMAT.prefix, self.fold_case, len(self.tags), self.seed)
        checksum = blake3()
        with replacing(path, 0o600) as file:
            for piece in (header, self.tags.tobytes()):
                checksum.update(piece)
                file.write(piece)
            file.write(checksum.digest())

    @classmethod
    def load(cls, path: Path) -> "Database":
        name = repr(str(path))
        damaged = IntegrityError(f"the database {name} is damaged. Make it again with `xcipher psi prepare`.")
        try:
            with open(path, "rb") as file:
                header = file.read(_HEADER.size)
                if not header.startswith(_FORMAT.magic):
                    raise InputError(f"{name} is not a PSI database. Make one with `xcipher psi prepare`.")
                _FORMAT.strip(header, name)
                _, fold_case, count, seed = _HEADER.unpack(header.ljust(_HEADER.size))
                if count > MAX_ITEMS:
                    raise damaged
                tags, checksum = file.read(count * oprf.TAG_SIZE), file.read(_CHECKSUM_SIZE + 1)
        except OSError as error:
            raise InputError(f"cannot read the database {name}: {error.strerror}.") from None
        if checksum != blake3(header).update(tags).digest():
            raise damaged
        return cls(seed, oprf.as_tags(tags), fold_case)
