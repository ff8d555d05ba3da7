"""The signed list of a dataset's shards, of which every server keeps a copy."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import reduce
from operator import or_
from typing import Any, NamedTuple

from xcipher.errors import InputError, IntegrityError
from xcipher.framing import Format, from_json, to_json
from xcipher.he import Noise
from xcipher.repository.sealing import Seal

MANIFEST = Format(b"XCMF", "manifest")
MAX_MANIFEST_BYTES = 32 << 20

Rank = tuple[int, int]
"""Version and revision. New content raises the version; a repair or a derived column raises the revision."""


def rank_of(attempt: str) -> Rank:
    """An attempt, `VERSION-REVISION-NONCE`, is one run of a command. It starts the name of every shard it writes."""
    version, revision, _ = attempt.split("-")
    return int(version), int(revision)


class ShardRef(NamedTuple):
    attempt: str
    digest: str


@dataclass(frozen=True)
class Stripe:
    length: int
    noise: Noise
    shards: tuple[ShardRef, ...]


@dataclass(frozen=True)
class Array:
    """Every value has `abs(value) < 2**bits`, and is the outcome of `depth` multiplications in a row."""

    bits: int
    depth: int
    stripes: tuple[Stripe, ...]

    @property
    def length(self) -> int:
        return sum(stripe.length for stripe in self.stripes)

    @property
    def bound(self) -> int:
        return (1 << self.bits) - 1

    def worst_noise(self, fresh: Noise) -> Noise:
        return reduce(or_, (stripe.noise for stripe in self.stripes), fresh)


@dataclass(frozen=True)
class Place:
    """Which stripe is meant. `name` serves only messages."""

    dataset: str
    name: str
    array: int
    index: int


@dataclass(frozen=True)
class Manifest:
    """`content` stays the same for as long as each array holds the same values in the same positions."""

    dataset: str
    name: str
    attempt: str
    content: str
    description: dict[str, Any]
    arrays: tuple[Array, ...]
    computed: bool = False
    deleted: bool = False

    @property
    def rank(self) -> Rank:
        return rank_of(self.attempt)

    def place(self, array: int, index: int) -> Place:
        return Place(self.dataset, self.name, array, index)

    def stripes(self) -> Iterator[tuple[Place, Stripe]]:
        for number, array in enumerate(self.arrays):
            for index, stripe in enumerate(array.stripes):
                yield self.place(number, index), stripe

    def with_stripes(self, changed: dict[Place, Stripe]) -> "Manifest":
        arrays = tuple(
            replace(
                array,
                stripes=tuple(changed.get(self.place(a, s), old) for s, old in enumerate(array.stripes)),
            )
            for a, array in enumerate(self.arrays)
        )
        return replace(self, arrays=arrays)


def seal_manifest(seal: Seal, manifest: Manifest) -> bytes:
    data = seal.wrap(MANIFEST, to_json(manifest))
    if len(data) > MAX_MANIFEST_BYTES:
        raise InputError(
            f"the dataset's manifest would pass {MAX_MANIFEST_BYTES >> 20} MiB. Store it in parts."
        )
    return data


def open_manifest(seal: Seal, data: bytes, dataset: str) -> Manifest:
    if len(data) > MAX_MANIFEST_BYTES:
        raise IntegrityError("the manifest is longer than any that is ever written.")
    payload, by_owner = seal.unwrap(MANIFEST, data, "the manifest")
    manifest = from_json(Manifest, payload, "the manifest")
    if manifest.dataset != dataset:
        raise IntegrityError("the manifest is that of another dataset.")
    if not by_owner and (manifest.deleted or not (manifest.computed or manifest.rank[1])):
        raise IntegrityError("an evaluator may sign only repairs and results.")
    return manifest
