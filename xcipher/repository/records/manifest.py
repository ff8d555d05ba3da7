"""Manifests: the small, signed and immutable root of one version of a dataset, and who may sign what.

The owner may sign anything. An evaluator's manifest carries the owner's last one as its `base`, and may only add to
that; where the owner has stored nothing under the name, it may hold a result.
"""

import struct
import zlib
from dataclasses import dataclass, field, replace
from functools import cached_property

from xcipher.errors import InputError, IntegrityError
from xcipher.framing import Format, from_json, inflate, to_json
from xcipher.repository.records.description import Description
from xcipher.repository.records.envelope import Seal, decrypt, encrypt
from xcipher.repository.records.names import ATTEMPT, Rank, rank_of
from xcipher.repository.records.segment import Array, SegmentRef

MANIFEST = Format(b"XCMF", "manifest", version=2)
MAX_MANIFEST_BYTES = 32 << 20
_SIZES = struct.Struct("<II")


class ForgedError(IntegrityError):
    """An evaluator signed what only the owner may."""


@dataclass(frozen=True)
class Inventory:
    """What a version consists of. `ancestors` are the attempts that led to it: its parent first, and only the latest.

    `supersedes` is the rank of the last manifest of format 1 that it, or an ancestor, replaced.
    """

    dataset: str
    attempt: str
    ancestors: tuple[str, ...] = ()
    segments: tuple[SegmentRef, ...] = ()
    computed: bool = False
    deleted: bool = False
    supersedes: Rank = field(default_factory=Rank)


@dataclass(frozen=True)
class Meaning:
    """What an auditor cannot read. `content` stays the same for as long as the dataset's values do."""

    name: str
    content: str = ""
    description: Description | None = None


@dataclass(frozen=True)
class Manifest:
    """A verified manifest. `sealed` is the envelope that it came in.

    A manifest of format 1 lists its arrays itself, as `released`. A segment with no file stands for them.
    """

    inventory: Inventory
    meaning: Meaning
    sealed: bytes = field(repr=False)
    by_owner: bool
    base: "Manifest | None" = None
    released: tuple[Array, ...] = ()

    @property
    def attempt(self) -> str:
        return self.inventory.attempt

    @cached_property
    def rank(self) -> Rank:
        return rank_of(self.attempt) or Rank()

    @property
    def is_released(self) -> bool:
        """Whether it is of format 1."""
        return not self.rank.number

    @property
    def name(self) -> str:
        return self.meaning.name

    @property
    def description(self) -> Description:
        if self.meaning.description is None:
            raise IntegrityError(f'the manifest of "{self.name}" does not say what its arrays mean.')
        return self.meaning.description

    @property
    def owners(self) -> "Manifest | None":
        """The owner's last word on this name: what an evaluator's next manifest must carry as its base."""
        return self if self.by_owner or self.is_released else self.base

    @property
    def owned_rank(self) -> Rank:
        return self.owners.rank if self.owners else Rank()

    @property
    def is_data(self) -> bool:
        """Whether it holds what the owner put, which no evaluator may replace."""
        return not (self.inventory.computed or self.inventory.deleted)

    @property
    def count_arrays(self) -> int:
        return sum(segment.arrays for segment in self.inventory.segments)


def seal_manifest(seal: Seal, inventory: Inventory, meaning: Meaning, base: Manifest | None) -> bytes:
    listed, hidden = to_json(inventory), encrypt(seal.catalog_key, b"", zlib.compress(to_json(meaning)))
    payload = b"".join((_SIZES.pack(len(listed), len(hidden)), listed, hidden, base.sealed if base else b""))
    data = seal.wrap(MANIFEST, payload, seal.inventory_key)
    if len(data) > MAX_MANIFEST_BYTES:
        raise InputError(
            f"the dataset's manifest would pass {MAX_MANIFEST_BYTES >> 20} MiB. Store it in parts."
        )
    return data


def parse_manifest(seal: Seal, data: bytes) -> tuple[Manifest, bytes]:
    """A manifest of format 2, not yet checked against its base; and that base's envelope."""
    what = "the manifest"
    payload, by_owner = seal.unwrap(MANIFEST, data, seal.inventory_key, what)
    listed, hidden = _SIZES.unpack(payload[: _SIZES.size].ljust(_SIZES.size))
    start, end = _SIZES.size + listed, _SIZES.size + listed + hidden
    inventory = from_json(Inventory, payload[_SIZES.size : start], what)
    if not ATTEMPT.fullmatch(inventory.attempt):
        raise IntegrityError(f"{what} names no attempt.")
    meaning = Meaning(inventory.dataset)
    if seal.catalog_key:
        meaning = from_json(
            Meaning,
            inflate(decrypt(seal.catalog_key, 0, payload[start:end], what), MAX_MANIFEST_BYTES, what),
            what,
        )
    return Manifest(inventory, meaning, data, by_owner), payload[end:]


def on_base(manifest: Manifest, base: Manifest | None, *, repairable: bool) -> Manifest:
    """Check that an evaluator's manifest leaves its base as it is. `repairable` holds in the column layout."""
    mine, theirs = manifest.inventory.segments, base.inventory.segments if base else ()
    unrepaired = tuple(replace(each, repairs=None) if repairable else each for each in mine)
    if base is None or not base.is_data:
        if manifest.is_data:
            raise ForgedError("an evaluator cannot pass a result off as the owner's data.")
    elif not (
        manifest.is_data
        and unrepaired[: len(theirs)] == tuple(replace(each, repairs=None) for each in theirs)
        and _describes_more(manifest.meaning, base)
    ):
        raise ForgedError("an evaluator can add columns to the owner's data, and cannot change it.")
    vouched = {each.blob for each in theirs if not each.foreign}
    segments = tuple(replace(each, foreign=each.blob not in vouched) for each in mine)
    inventory = replace(manifest.inventory, segments=segments)
    return replace(manifest, inventory=inventory, base=base, released=base.released if base else ())


def _describes_more(meaning: Meaning, base: Manifest) -> bool:
    mine, theirs = meaning.description, base.meaning.description
    if (meaning.name, meaning.content) != (base.name, base.meaning.content):
        return False
    return mine.extends(theirs, base.count_arrays) if mine and theirs else mine == theirs
