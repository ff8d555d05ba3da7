"""The owner's path in: streams of numbers become limbs under BGV, and streams of bytes are sealed."""

import secrets
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from xcipher.errors import IntegrityError
from xcipher.he import Slots
from xcipher.he.tags import TagKey
from xcipher.layout import Layout
from xcipher.layout.codecs import Codec, SealedCodec, SeededCodec, WordCodec
from xcipher.repository.records.segment import Array, Chunk, Origin, Stripe
from xcipher.repository.shards import NO_TAGS, Place, ShardIO, Written
from xcipher.repository.tasks import Run
from xcipher.repository.transaction import Transaction
from xcipher.table.source import Frame
from xcipher.vault.keys.owner import DataKeys, OwnerKeys

_SEED_BYTES = _SALT_BYTES = 16
_Outcome = tuple[int, Codec, dict[int, Written]]


@dataclass(frozen=True)
class Blank:
    """An array that is about to be written: numbers of so many `bits`, or with None sealed bytes."""

    bits: int | None
    origin: Origin = "put"


def chunk_nonce(index: int) -> bytes:
    """Every array has a key of its own, so counting is enough."""
    return index.to_bytes(12, "little")


def fresh_codec(layout: Layout, length: int, *, sealed: bool) -> SealedCodec | SeededCodec | WordCodec:
    """How the owner stores a stripe. Only the cell layout has seeds and tags."""
    seed = secrets.token_bytes(_SEED_BYTES) if layout.exact_repair else b""
    kind = SealedCodec if sealed else SeededCodec if layout.exact_repair else WordCodec
    return kind(layout, length, layout.model.fresh, seed)


def _write_stripe(
    io: ShardIO,
    keys: DataKeys,
    tag_keys: tuple[TagKey, TagKey],
    place: Place,
    attempt: str,
    content: Slots | bytes,
) -> _Outcome:
    # The seed is drawn here, so that a task that runs twice cannot use one twice.
    codec = fresh_codec(io.layout, len(content), sealed=isinstance(content, bytes))
    if isinstance(content, bytes):
        assert isinstance(codec, SealedCodec)
        shards, tags = codec.encode(content, *tag_keys)
    elif isinstance(codec, SeededCodec):
        shards, tags = codec.encrypt(keys.decryptor(), content, *tag_keys)
    else:
        shards = [shard.view(np.uint8) for shard in io.layout.encrypt(keys.decryptor(), content)]
        tags = NO_TAGS
    return place.array, codec, io.write(codec, place, attempt, dict(enumerate(shards)), tags)


@dataclass
class _Pending:
    """What has arrived for one array, and is not yet in a stripe. Only sealed bytes have a `salt`."""

    blank: Blank
    capacity: int
    salt: str
    pieces: list[Slots] = field(default_factory=list)
    chunks: list[Chunk] = field(default_factory=list)
    stripes: list[Stripe] = field(default_factory=list)
    waiting: int = 0
    started: int = 0

    @classmethod
    def of(cls, blank: Blank, layout: Layout) -> "_Pending":
        if blank.bits:
            return cls(blank, layout.capacity, "")
        return cls(blank, SealedCodec.capacity(layout), secrets.token_hex(_SALT_BYTES))

    def add(self, piece: Slots | Frame, keys: OwnerKeys) -> None:
        if isinstance(piece, Frame):
            sealed = keys.chunk_cipher(self.salt).encrypt(chunk_nonce(len(self.chunks)), piece.data, None)
            self.chunks.append(Chunk(piece.rows, len(sealed)))
            piece = np.frombuffer(sealed, np.uint8)
        elif max(int(piece.max(initial=0)), -int(piece.min(initial=0))) >> (self.blank.bits or 0):
            # Every later answer rests on this bound.
            raise IntegrityError(
                "a value is wider than its array, so nothing was stored. Did the input change?"
            )
        self.pieces.append(piece)
        self.waiting += len(piece)

    def finished(self) -> Array:
        bits, origin = self.blank.bits or 0, self.blank.origin
        return Array(bits, 0, tuple(self.stripes), origin, tuple(self.chunks), self.salt)

    def take(self, *, last: bool) -> Iterator[Slots | bytes]:
        count = self.waiting if last else self.waiting - self.waiting % self.capacity
        if count:
            joined = np.concatenate(self.pieces) if len(self.pieces) > 1 else self.pieces[0]
            self.pieces, self.waiting = [joined[count:].copy()], self.waiting - count
            for start in range(0, count, self.capacity):
                content = joined[start : min(count, start + self.capacity)]
                yield content.tobytes() if self.salt else content


def encrypt_arrays(
    io: ShardIO,
    run: Run,
    keys: OwnerKeys,
    change: Transaction,
    blanks: Sequence[Blank],
    pieces: Iterable[tuple[int, Slots | Frame]],
    expected_stripes: int | None = None,
) -> list[Array]:
    """Write one segment's arrays. `pieces` are (array, what comes next in it), in any interleaving.

    `blanks` may grow while the pieces are made.
    """
    layout, tag_keys = io.layout, (keys.tags, TagKey(io.layout.parameters, keys.auditors_secret))
    arrays: list[_Pending] = []

    def take_new_blanks() -> None:
        arrays.extend(_Pending.of(blank, layout) for blank in blanks[len(arrays) :])

    def stripes_of(number: int, *, last: bool) -> Iterator[partial[_Outcome]]:
        for content in (array := arrays[number]).take(last=last):
            place = change.place(number, array.started)
            array.started += 1
            yield partial(_write_stripe, io, keys.data, tag_keys, place, change.attempt, content)

    def tasks() -> Iterator[partial[_Outcome]]:
        for number, piece in pieces:
            take_new_blanks()
            arrays[number].add(piece, keys)
            yield from stripes_of(number, last=False)
        take_new_blanks()
        for number in range(len(arrays)):
            yield from stripes_of(number, last=True)

    with closing(run("encrypting", tasks(), expected_stripes)) as outcomes:
        for number, codec, written in outcomes:
            arrays[number].stripes.append(change.stripe(codec, written))
    return [array.finished() for array in arrays]
