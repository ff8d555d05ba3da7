"""A server's side of an audit: one random combination of its cells, and the same of their tags, as in ELAR.

Shards' headers, manifests and segments have no tags, and are covered by a hash under the challenge.
"""

import math
import re
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from blake3 import blake3

from xcipher.errors import InputError, IntegrityError
from xcipher.framing import Format, digest
from xcipher.he import Parameters, Polys, cells
from xcipher.he.tags import Combination, Tags, tag_shape
from xcipher.layout import Layout
from xcipher.layout.codecs import AUDITORS_TAG, OWNERS_FIRST_TAG, Codec, Encoding
from xcipher.repository.requests import ANY_SEED, MAX_SHARDS, Setting, checked_codec
from xcipher.repository.shards import read_own
from xcipher.stores.contract import Progress, Store

SERVICE = "audit"
REQUEST, REPLY = Format(b"XCAQ", "audit request"), Format(b"XCAP", "audit reply")
CHALLENGE_BYTES = 32
MAX_FILE_BYTES = 64 << 20
_HASH_BYTES = 32


class ChallengedShard(NamedTuple):
    """A shard, and the `rows` of it that are challenged. None stands for all."""

    dataset: str
    name: str
    encoding: Encoding
    length: int
    rows: tuple[int, ...] | None

    def runs(self, count: int) -> list[range]:
        """The rows that are read together, out of `count`. Each reading comes with the header."""
        return [range(count)] if self.rows is None else [range(row, row + 1) for row in self.rows]


@dataclass(frozen=True)
class AuditRequest:
    """`files` are keys with their sizes. `owners` says whose tags are combined: the owner's, or the auditor's."""

    setting: Setting
    challenge: str
    owners: bool
    shards: tuple[ChallengedShard, ...]
    files: tuple[tuple[str, int], ...]

    def codecs(self, layout: Layout) -> list[Codec]:
        """One for each shard. Raises, before any work, unless the request is within a server's limits."""
        if not re.fullmatch(f"[0-9a-f]{{{2 * CHALLENGE_BYTES}}}", self.challenge):
            raise InputError(f"an audit's challenge has {CHALLENGE_BYTES} bytes")
        if len(self.shards) + len(self.files) > MAX_SHARDS:
            raise InputError(f"an audit covers up to {MAX_SHARDS} shards and files at a time")
        if not all(0 <= size <= MAX_FILE_BYTES for _, size in self.files):
            raise InputError(f"an audit covers files of up to {MAX_FILE_BYTES >> 20} MiB")
        kinds = {(shard.encoding, shard.length) for shard in self.shards}
        by_kind = {kind: checked_codec(layout, *kind, ANY_SEED) for kind in kinds}
        codecs = [by_kind[shard.encoding, shard.length] for shard in self.shards]
        for shard, codec in zip(self.shards, codecs, strict=True):
            rows, stored = shard.rows or (), range(codec.count_cells(self.setting.column))
            names_each_once = len(set(rows).intersection(stored)) == len(rows)
            if shard.encoding not in ("seeded", "sealed") or not names_each_once:
                raise InputError("the audit names cells that have no tags, or a cell twice")
        return codecs


class UntaggedHash:
    """The hash of an audit's files, then of its headers' hashes. Prover and verifier each make it."""

    def __init__(self, challenge: bytes) -> None:
        self._challenge, self._hash = challenge, blake3(key=challenge)

    def add_file(self, data: bytes) -> None:
        self._hash.update(blake3(data, key=self._challenge).digest())

    def add_header(self, its_digest: str) -> None:
        self._hash.update(its_digest.encode())

    def digest(self) -> bytes:
        return self._hash.digest()


@dataclass(frozen=True)
class Proof:
    """The reply to an audit. Its size does not depend on how much was challenged."""

    untagged: bytes
    tags: Tags
    polynomial: Polys

    @staticmethod
    def size(parameters: Parameters) -> int:
        tags = 8 * math.prod(tag_shape(parameters))
        return len(REPLY.prefix) + _HASH_BYTES + tags + cells.packed_size(parameters)

    def to_bytes(self, parameters: Parameters) -> bytes:
        packed = cells.pack(parameters, self.polynomial[np.newaxis])
        return b"".join((REPLY.prefix, self.untagged, self.tags.tobytes(), packed.data))

    @classmethod
    def from_bytes(cls, data: bytes, parameters: Parameters) -> "Proof":
        if len(data) != cls.size(parameters) or not data.startswith(REPLY.prefix):
            raise IntegrityError("the reply is not one to an audit.")
        tags_start, tags_end = len(REPLY.prefix) + _HASH_BYTES, len(data) - cells.packed_size(parameters)
        return cls(
            data[len(REPLY.prefix) : tags_start],
            np.frombuffer(data[tags_start:tags_end], "<u8").reshape(tag_shape(parameters)),
            cells.unpack(parameters, np.frombuffer(data[tags_end:], np.uint8))[0],
        )


def prove(store: Store, request: AuditRequest, progress: Progress = lambda *_: None) -> Proof:
    """For a store that cannot compute, the auditor runs this itself."""
    setting, layout = request.setting, request.setting.layout()
    codecs, challenge = request.codecs(layout), bytes.fromhex(request.challenge)
    combination, untagged = Combination(layout.parameters, challenge), UntaggedHash(challenge)
    whose = OWNERS_FIRST_TAG if request.owners else AUDITORS_TAG
    for key, size in request.files:
        progress(0, len(codecs))
        untagged.add_file(store.get(key, size) or b"")
    for done, (shard, like) in enumerate(zip(request.shards, codecs, strict=True)):
        progress(done, len(codecs))
        key, stored = setting.shard_key(shard.dataset, shard.name), list(like.grid.column(setting.column))
        add = combination.add_bytes if shard.encoding == "sealed" else combination.add
        for rows in shard.runs(len(stored)):
            codec, held, header = read_own(store, key, like, setting.column, rows)
            untagged.add_header(digest(header))
            tags = held.tags[like.grid.position(stored[rows.start]) :, whose] if rows else ()
            for cell, content, its_tags in zip(stored[rows.start :], held.cells, tags, strict=False):
                add(codec.cell_id(cell), content, its_tags)
    polynomial, combined_tags = combination.result()
    return Proof(untagged.digest(), combined_tags, polynomial)
