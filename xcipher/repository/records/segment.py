"""Segments: immutable lists of arrays, down to the hash of every shard. A manifest points to a few of them."""

import zlib
from dataclasses import dataclass, replace
from functools import reduce
from operator import or_
from typing import Literal, NamedTuple

from xcipher.errors import InputError, IntegrityError
from xcipher.framing import PREFIX_SIZE, Format, digest, from_json, inflate, to_json
from xcipher.he import Noise
from xcipher.layout import Layout
from xcipher.layout.codecs import CODECS, Codec, Encoding
from xcipher.repository.records.envelope import Seal, decrypt, encrypt

SEGMENT = Format(b"XCSG", "segment")
MAX_SEGMENT_BYTES = 64 << 20

Origin = Literal["put", "result", "foreign"]
"""The owner's own values; a result that the owner's side computed; or one of a separate evaluator."""


class ShardRef(NamedTuple):
    """The attempt that wrote a shard, and the shard's hash."""

    attempt: str
    digest: str


@dataclass(frozen=True)
class Stripe:
    """`length` values, or sealed bytes, on n servers.

    After a repair in the column layout, `originals` are the owner's own shards, which count first wherever they
    still exist. They come from the owner's manifest, never from the evaluator's.
    """

    encoding: Encoding
    length: int
    noise: Noise
    shards: tuple[ShardRef, ...]
    seed: str = ""
    originals: tuple[ShardRef, ...] = ()

    def codec(self, layout: Layout) -> Codec:
        return CODECS[self.encoding](layout, self.length, self.noise, bytes.fromhex(self.seed))

    def refs(self, column: int) -> list[ShardRef]:
        """The shards that may stand for a column, the most trusted first."""
        return list(dict.fromkeys([*self.originals[column : column + 1], self.shards[column]]))


class Chunk(NamedTuple):
    """One sealed piece of a byte stream: the rows that it holds, and its size."""

    rows: int
    size: int


@dataclass(frozen=True)
class Array:
    """Numbers with `abs(value) < 2**bits`, the outcome of `depth` multiplications in a row; or sealed `chunks`.

    `salt` picks the key of the chunks.
    """

    bits: int
    depth: int
    stripes: tuple[Stripe, ...]
    origin: Origin = "put"
    chunks: tuple[Chunk, ...] = ()
    salt: str = ""

    @property
    def bound(self) -> int:
        return (1 << self.bits) - 1

    @property
    def fingerprint(self) -> str:
        return digest(repr((self.bits, [stripe.shards for stripe in self.stripes])).encode())[:32]

    def worst_noise(self, fresh: Noise) -> Noise:
        return reduce(or_, (stripe.noise for stripe in self.stripes), fresh)

    def repaired_as(self, repaired: "Array", layout: Layout) -> "Array":
        """This array with an evaluator's shards. Nothing else of `repaired` is believed."""
        if len(repaired.stripes) != len(self.stripes):
            return self
        stripes = tuple(
            replace(old, noise=old.noise | new.noise, shards=new.shards, originals=old.shards)
            if old.encoding == "words"
            and new.shards != old.shards
            and layout.model.budget(old.noise | new.noise) > 0
            else old
            for old, new in zip(self.stripes, repaired.stripes, strict=True)
        )
        return replace(self, stripes=stripes)


@dataclass(frozen=True)
class Blob:
    """A segment's file in the dataset's folder."""

    file: str
    digest: str
    size: int


@dataclass(frozen=True)
class SegmentRef:
    """A segment, the number of its `arrays`, and their size on all servers.

    `repairs` lists them again after a repair in the column layout. A `foreign` one rests on an evaluator's word.
    """

    blob: Blob
    arrays: int
    stored_bytes: int
    repairs: Blob | None = None
    foreign: bool = False

    @property
    def blobs(self) -> tuple[Blob, ...]:
        return tuple(blob for blob in (self.blob, self.repairs) if blob and blob.file)


@dataclass(frozen=True)
class _Payload:
    """The content of a segment's file."""

    arrays: tuple[Array, ...]


def seal_segment(seal: Seal, arrays: tuple[Array, ...]) -> bytes:
    payload = to_json(_Payload(arrays))
    if len(payload) > MAX_SEGMENT_BYTES:
        raise InputError(
            f"the list of this dataset's shards would pass {MAX_SEGMENT_BYTES >> 20} MiB. Store it in parts."
        )
    return encrypt(seal.inventory_key, SEGMENT.prefix, zlib.compress(payload))


def open_segment(seal: Seal, data: bytes, n: int) -> tuple[Array, ...]:
    """`data` has the hash that a signed manifest gives."""
    SEGMENT.version_of(data, "a segment")
    payload = inflate(
        decrypt(seal.inventory_key, PREFIX_SIZE, data, "a segment"), MAX_SEGMENT_BYTES, "a segment"
    )
    arrays = from_json(_Payload, payload, "a segment").arrays
    for stripe in (stripe for array in arrays for stripe in array.stripes):
        if len(stripe.shards) != n or stripe.length < 1 or stripe.originals:
            raise IntegrityError("a segment lists an impossible stripe.")
    return arrays
