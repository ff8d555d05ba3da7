"""Manifests of format 1: one for each dataset, replaced in place, with every shard listed inside."""

import json
from dataclasses import dataclass, replace
from typing import Any

from xcipher.errors import IntegrityError
from xcipher.framing import digest, from_json, to_json
from xcipher.he import Noise
from xcipher.layout import Layout
from xcipher.repository.records.description import Description, Limb
from xcipher.repository.records.envelope import Seal
from xcipher.repository.records.manifest import MANIFEST, ForgedError, Inventory, Manifest, Meaning
from xcipher.repository.records.names import Rank, rank_of
from xcipher.repository.records.segment import Array, Blob, Origin, SegmentRef, ShardRef, Stripe
from xcipher.repository.shards import stored_bytes
from xcipher.table.schema import TableSchema


@dataclass(frozen=True)
class _Stripe:
    """A stripe as format 1 describes it."""

    length: int
    noise: Noise
    shards: tuple[ShardRef, ...]


@dataclass(frozen=True)
class _Array:
    """An array as format 1 describes it."""

    bits: int
    depth: int
    stripes: tuple[_Stripe, ...]


@dataclass(frozen=True)
class _Payload:
    """The content of a manifest of format 1."""

    dataset: str
    name: str
    attempt: str
    content: str
    description: dict[str, Any]
    arrays: tuple[_Array, ...]
    computed: bool = False
    deleted: bool = False


@dataclass(frozen=True)
class Pin:
    """What the owner stored in format 1, as first seen. That format lets an evaluator overwrite the manifest."""

    version: int
    arrays: int
    columns: int
    fingerprint: str


def _origin(payload: _Payload, array: _Array, by_owner: bool) -> Origin:
    if by_owner:
        return "result" if payload.computed else "put"
    revisions = [rank_of(ref.attempt) or Rank() for stripe in array.stripes for ref in stripe.shards]
    return "put" if not payload.computed and any(rank.revision == 0 for rank in revisions) else "foreign"


def open_released(seal: Seal, layout: Layout, data: bytes) -> Manifest:
    what = "the manifest"
    plain, by_owner = seal.unwrap(MANIFEST, data, seal.catalog_key, what)
    payload = from_json(_Payload, plain, what)
    rank = rank_of(payload.attempt)
    if (
        rank is None
        or rank.number
        or any(len(s.shards) != layout.n for a in payload.arrays for s in a.stripes)
    ):
        raise IntegrityError(f"{what} is not one of format 1.")
    if not by_owner and (payload.deleted or not (payload.computed or rank.revision)):
        raise ForgedError("an evaluator may sign only repairs and results.")
    arrays = tuple(
        Array(
            array.bits,
            array.depth,
            tuple(Stripe("words", each.length, each.noise, each.shards) for each in array.stripes),
            _origin(payload, array, by_owner),
        )
        for array in payload.arrays
    )
    description = None
    if not payload.deleted:
        streams = tuple((Limb(0, number),) for number in range(len(arrays)))
        description = replace(from_json(Description, json.dumps(payload.description), what), streams=streams)
    segment = SegmentRef(Blob("", digest(data), 0), len(arrays), stored_bytes(arrays, layout))
    inventory = Inventory(
        payload.dataset, payload.attempt, (), (segment,), payload.computed, payload.deleted, rank
    )
    return Manifest(
        inventory, Meaning(payload.name, payload.content, description), data, by_owner, None, arrays
    )


def keeps(pin: Pin | None, manifest: Manifest, layout: Layout) -> bool:
    """Whether a manifest leaves alone what the owner is known to have stored in format 1."""
    base = manifest.owners
    if pin is None or (base and base.by_owner):
        return True
    return base is not None and base.is_data and pin_of(base, layout, pin) == pin


def pin_of(manifest: Manifest, layout: Layout, like: Pin | None = None) -> Pin:
    """The pin of a whole manifest, or of as many of its arrays and columns as `like` covers."""
    description, arrays, columns = manifest.description, manifest.released[: like.arrays if like else None], 0
    if isinstance(schema := description.schema, TableSchema):
        kept = schema.columns[: like.columns if like else None]
        description, columns = (
            replace(description, schema=schema.model_copy(update={"columns": kept})),
            len(kept),
        )
    facts = [
        (array.bits, [(each.length, each.shards if layout.exact_repair else ()) for each in array.stripes])
        for array in arrays
    ]
    text = to_json(replace(description, streams=())) + repr((manifest.meaning.content, facts)).encode()
    return Pin(manifest.rank.version, len(arrays), columns, digest(text)[:32])
