"""The sender's database. It is costly to make, and serves any receiver. docs/formats/psi.md has its two formats."""

import secrets
import struct
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import BinaryIO

import numpy as np
from blake3 import blake3
from numpy.typing import NDArray

from xcipher.errors import InputError, IntegrityError
from xcipher.execute.pool import Runner
from xcipher.files import replacing
from xcipher.framing import PREFIX_SIZE, Format
from xcipher.protocols.psi import oprf
from xcipher.protocols.psi.items import MAX_ITEMS, AnyItem, ItemSet
from xcipher.protocols.psi.labels import MAX_SEALED_TOTAL, Label, LabelFormat, gather

_PLAIN = Format(b"XPDB", "PSI database")
_EXTENDED = Format(b"XPDL", "PSI database")
"""For labels, or keys of several columns."""
_HEADER = struct.Struct(f"<{PREFIX_SIZE}s?I{oprf.SEED_SIZE}s")
_EXTENSION = struct.Struct("<BHI")  # key columns, size of a sealed label, size of the labels' names
_CHECKSUM_SIZE = 32


@dataclass(frozen=True, eq=False)
class SealedLabels:
    """Every item's encrypted label: a row of bytes for each tag."""

    format: LabelFormat
    rows: NDArray[np.uint8] = field(repr=False)


@dataclass(frozen=True, eq=False)
class Database:
    """A sender's set as the protocol needs it: the secret seed of its OPRF key, and a tag for each item."""

    seed: bytes = field(repr=False)
    tags: oprf.Tags = field(repr=False)
    fold_case: bool
    key_columns: int = 1
    labels: SealedLabels | None = None

    @cached_property
    def key(self) -> bytes:
        """The public half of the OPRF key. It names this database in every request."""
        return oprf.public_key(self.seed)

    @classmethod
    def build(cls, items: Iterable[AnyItem], fold_case: bool, jobs: int | None) -> "Database":
        runner, seed = Runner(jobs), secrets.token_bytes(oprf.SEED_SIZE)
        item_set = ItemSet.of(items, fold_case)
        digests, columns = b"".join(item_set.by_digest), item_set.columns
        del item_set  # It is several times as large as the tags.
        tags = oprf.tag_own(seed, digests, runner)
        return cls(seed, tags[_hiding_order(tags)], fold_case, columns)

    @classmethod
    def build_labelled(
        cls,
        items: Iterable[AnyItem],
        labels: Iterable[Label],
        names: Sequence[str],
        fold_case: bool,
        jobs: int | None,
    ) -> "Database":
        runner, seed = Runner(jobs), secrets.token_bytes(oprf.SEED_SIZE)
        item_set, encoded, label_format = gather(items, labels, names, fold_case)
        digests, columns = b"".join(item_set.by_digest), item_set.columns
        del item_set
        tags, keys = oprf.split(oprf.tag_own(seed, digests, runner, oprf.OUTPUT_WORDS))
        sealed = bytearray()
        for key, label in zip(keys, encoded, strict=True):
            sealed += label_format.seal(key.tobytes(), label)
        rows, order = _as_rows(sealed, label_format), _hiding_order(tags)
        return cls(seed, tags[order], fold_case, columns, SealedLabels(label_format, rows[order]))

    def _pieces(self) -> list[bytes]:
        fields, labels = (self.fold_case, len(self.tags), self.seed), self.labels
        if labels is None and self.key_columns == 1:
            return [_HEADER.pack(_PLAIN.prefix, *fields), self.tags.tobytes()]
        names, size = (labels.format.packed_names, labels.format.sealed_size) if labels else (b"", 0)
        header = _HEADER.pack(_EXTENDED.prefix, *fields) + _EXTENSION.pack(self.key_columns, size, len(names))
        return [header, names, self.tags.tobytes(), labels.rows.tobytes() if labels else b""]

    def save(self, path: Path) -> None:
        checksum = blake3()
        with replacing(path, 0o600) as file:
            for piece in self._pieces():
                checksum.update(piece)
                file.write(piece)
            file.write(checksum.digest())

    @classmethod
    def load(cls, path: Path) -> "Database":
        name = repr(str(path))
        try:
            with open(path, "rb") as file:
                return cls._read(file, name)
        except OSError as error:
            raise InputError(f"cannot read the database {name}: {error.strerror}.") from None

    @classmethod
    def _read(cls, file: BinaryIO, name: str) -> "Database":
        damaged = IntegrityError(f"the database {name} is damaged. Make it again with `xcipher psi prepare`.")
        checksum = blake3()

        def take(size: int) -> bytes:
            checksum.update(piece := file.read(size))
            return piece

        header = take(_HEADER.size)
        extended = header.startswith(_EXTENDED.magic)
        if not (extended or header.startswith(_PLAIN.magic)):
            raise InputError(f"{name} is not a PSI database. Make one with `xcipher psi prepare`.")
        (_EXTENDED if extended else _PLAIN).strip(header, name)
        _, fold_case, count, seed = _HEADER.unpack(header.ljust(_HEADER.size))
        columns, label_size, names_size = (
            _EXTENSION.unpack(take(_EXTENSION.size).ljust(_EXTENSION.size)) if extended else (1, 0, 0)
        )
        if count > MAX_ITEMS or max(count * label_size, names_size) > MAX_SEALED_TOTAL:
            raise damaged
        names, tags, sealed = take(names_size), take(count * oprf.TAG_SIZE), take(count * label_size)
        if file.read(_CHECKSUM_SIZE + 1) != checksum.digest():
            raise damaged
        labels = None
        if label_size:
            label_format = LabelFormat.read(names, label_size)
            labels = SealedLabels(label_format, _as_rows(sealed, label_format))
        return cls(seed, oprf.as_words(tags), fold_case, columns, labels)


def _as_rows(sealed: bytes | bytearray, label_format: LabelFormat) -> NDArray[np.uint8]:
    return np.frombuffer(sealed, np.uint8).reshape(-1, label_format.sealed_size)


def _hiding_order(tags: oprf.Tags) -> NDArray[np.intp]:
    """A match shows its place in its bin, which must not tell where the item stood in the sender's file."""
    return np.argsort(tags[:, 0])
