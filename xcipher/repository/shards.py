"""The shard format, and reading and writing stripes. No byte is used before its hash has been checked.

A shard's header holds the hash of each of its cells and the tags of the whole stripe, and a manifest holds the
header's hash. So one cell can be read and verified alone, and any server can give a lost one its tags back.
Shards of plain words, which format 1 and the column layout have, are hashed whole.
"""

import math
import struct
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal, NamedTuple

import numpy as np
from blake3 import blake3

from xcipher.errors import IntegrityError, StoreError, UnrecoverableError
from xcipher.framing import Format, digest
from xcipher.layout import Layout, Shard
from xcipher.layout.codecs import Codec, Tags
from xcipher.repository.records.names import shard_folder
from xcipher.repository.records.segment import Array, ShardRef, Stripe
from xcipher.repository.servers import Servers, name_servers
from xcipher.stores.contract import Store
from xcipher.xcode import TOLERATED_LOSSES

WORD_SHARD, SHARD = Format(b"XCSH", "shard"), Format(b"XCSH", "shard", version=2)
_FIELDS = struct.Struct("<6sHII16s16s16x")
_HASH, _NAMED_DIGITS = 32, 8
NO_TAGS: Tags = np.zeros(0, np.uint64)

Fault = Literal["lost", "damaged", "unreachable"]


@dataclass(frozen=True)
class Place:
    """Which stripe is meant: its array's number in its segment, and its index. `name` serves only messages."""

    dataset: str
    name: str
    array: int
    index: int


class Held(NamedTuple):
    """Verified cells of one server, and the tags of the whole stripe."""

    cells: Shard
    tags: Tags


@dataclass(frozen=True)
class Written:
    """A shard's reference, which holds also if the server failed to take it."""

    ref: ShardRef
    error: StoreError | None


def shard_name(place: Place, column: int, ref: ShardRef) -> str:
    # With part of the hash in the name, a task that runs twice can never overwrite its own accepted result.
    return f"{ref.attempt}.{place.array}.{place.index}.{column}.{ref.digest[:_NAMED_DIGITS]}"


def shard_key(vault: str, place: Place, column: int, ref: ShardRef) -> str:
    return shard_folder(vault, place.dataset) + shard_name(place, column, ref)


def header_size(codec: Codec, column: int) -> int:
    if codec.encoding == "words":
        return _FIELDS.size
    return _FIELDS.size + _HASH * codec.count_cells(column) + 8 * math.prod(codec.tags_shape)


def shard_size(codec: Codec, column: int) -> int:
    return header_size(codec, column) + codec.cell_size * codec.count_cells(column)


def stored_bytes(arrays: Iterable[Array], layout: Layout) -> int:
    """On all servers together."""
    stripes = [stripe for array in arrays for stripe in array.stripes]
    kinds = {(each.encoding, each.length): each.codec(layout) for each in stripes}
    counts = Counter((each.encoding, each.length) for each in stripes)
    return sum(count * shard_size(kinds[kind], j) for kind, count in counts.items() for j in range(layout.n))


def encode_shard(codec: Codec, place: Place, column: int, held: Held) -> tuple[bytes, str]:
    """A shard's bytes, and the hash that vouches for them."""
    kind = WORD_SHARD if codec.encoding == "words" else SHARD
    header = _FIELDS.pack(
        kind.prefix, column, place.array, place.index, bytes.fromhex(place.dataset), codec.seed
    )
    if kind is SHARD:
        header = b"".join((header, *(blake3(cell.data).digest() for cell in held.cells), held.tags.tobytes()))
    data = b"".join((header, held.cells.reshape(-1).data))
    return data, digest(header if kind is SHARD else data)


def _split(codec: Codec, column: int, data: bytes, rows: range) -> Held:
    """The parts of a header that is followed by the cells in `rows`. Nothing is verified."""
    start, tags = header_size(codec, column), NO_TAGS
    if len(data) != start + len(rows) * codec.cell_size:
        raise IntegrityError("a shard is missing, or has the wrong size.")
    if codec.seed:
        tags = np.frombuffer(data[_FIELDS.size + _HASH * codec.count_cells(column) : start], "<u8")
        tags = tags.reshape(codec.tags_shape)
    return Held(np.frombuffer(data, np.uint8, offset=start).reshape(len(rows), codec.cell_size), tags)


def _read_rows(store: Store, key: str, codec: Codec, column: int, rows: range) -> bytes | None:
    """A shard's header and the cells in `rows`. When those are all of them, a byte that follows comes too."""
    start, size = header_size(codec, column), len(rows) * codec.cell_size
    if len(rows) == codec.count_cells(column):
        return store.get(key, start + size)
    # A store cuts a longer value to one byte more than the limit.
    if rows.start == 0:
        return store.get(key, start + size - 1)
    header, cells = store.get(key, start - 1), store.get(key, size - 1, start + rows.start * codec.cell_size)
    return None if header is None or cells is None else header + cells


def _cells_match(header: bytes, rows: range, cells: Shard) -> bool:
    hashes = header[_FIELDS.size + _HASH * rows.start : _FIELDS.size + _HASH * rows.stop]
    return hashes == b"".join(blake3(cell.data).digest() for cell in cells)


def _verified(codec: Codec, column: int, data: bytes, rows: range, expected: str) -> Held | Fault:
    start, is_hashed_whole = header_size(codec, column), codec.encoding == "words"
    if len(data) != start + len(rows) * codec.cell_size:
        return "damaged"
    if digest(data if is_hashed_whole else data[:start]) != expected:
        return "damaged"
    held = _split(codec, column, data, rows)
    return held if is_hashed_whole or _cells_match(data, rows, held.cells) else "damaged"


def read_own(store: Store, key: str, like: Codec, column: int, rows: range) -> tuple[Codec, Held, bytes]:
    """A prover's own shard, unverified: the codec with the header's seed, the cells in `rows`, and the header."""
    data = _read_rows(store, key, like, column, rows) or b""
    held = _split(like, column, data, rows)
    return replace(like, seed=_FIELDS.unpack_from(data)[-1]), held, data[: header_size(like, column)]


def has_decayed(key: str, header: bytes, rows: range, cells: Shard) -> bool:
    """Whether what `read_own` gave differs from the hashes in the shard's name and header. Only accidents show."""
    return not key.endswith(digest(header)[:_NAMED_DIGITS]) or not _cells_match(header, rows, cells)


def beyond_repair(place: Place, n: int, faults: Collection[int]) -> UnrecoverableError:
    needed = len(faults) - TOLERATED_LOSSES
    return UnrecoverableError(
        f'{len(faults)} of {n} servers are missing stripe {place.index} of "{place.name}" '
        f"({name_servers(faults)}); at most {TOLERATED_LOSSES} can be rebuilt.\n"
        f"Bring {'one' if needed == 1 else needed} of them back, then run `xcipher repair`. "
        "If they went back to an older version, `xcipher rollback` returns to that one."
    )


def cells_of(held: Mapping[int, Held]) -> dict[int, Shard]:
    return {column: each.cells for column, each in held.items()}


@dataclass(frozen=True)
class ShardIO:
    """Reads and writes the shards of a vault's stripes."""

    servers: Servers
    layout: Layout

    def fetch(
        self, place: Place, stripe: Stripe, column: int, store: Store, rows: range | None = None
    ) -> Held | Fault:
        """One server's shard, or just the cells in `rows` of it."""
        codec = stripe.codec(self.layout)
        every = range(codec.count_cells(column))
        wanted = every if rows is None else rows
        read = every if codec.encoding == "words" else wanted
        outcome: Held | Fault = "lost"
        for ref in stripe.refs(column):
            data = _read_rows(store, shard_key(self.servers.vault, place, column, ref), codec, column, read)
            outcome = "lost" if data is None else _verified(codec, column, data, read, ref.digest)
            if isinstance(outcome, Held):
                return Held(outcome.cells[wanted.start - read.start :][: len(wanted)], outcome.tags)
        return outcome

    def survey(self, place: Place, stripe: Stripe) -> tuple[dict[int, Held], dict[int, Fault]]:
        """Hear every server out: a slow one is not a damaged one."""
        return _sorted_out(self.servers.ask(partial(self.fetch, place, stripe), quick=True))

    def _enough(self, place: Place, held: dict[int, Held], faults: Collection[int]) -> dict[int, Held]:
        if len(faults) > TOLERATED_LOSSES:
            raise beyond_repair(place, self.servers.n, faults)
        return held

    def read(self, place: Place, stripe: Stripe) -> dict[int, Held]:
        """At least n-2 shards, without waiting for slow servers."""
        answers = self.servers.ask_enough(partial(self.fetch, place, stripe), lambda a: isinstance(a, Held))
        return self._enough(place, *_sorted_out(answers))

    def read_all(self, place: Place, stripe: Stripe) -> dict[int, Held]:
        """Every shard that can be had, which is at least n-2."""
        return self._enough(place, *self.survey(place, stripe))

    def read_one(self, place: Place, stripe: Stripe, column: int, rows: range | None = None) -> Held | None:
        """One server's cells, if it gives them promptly."""

        def fetch(_: int, store: Store) -> Held | None:
            return held if isinstance(held := self.fetch(place, stripe, column, store, rows), Held) else None

        return self.servers.ask_any(fetch, [column], wait_out=False)

    def peek(self, place: Place, stripe: Stripe, column: int, span: range) -> bytes:
        """Some bytes of one server's cells, unverified. Empty unless it gives them promptly."""
        key = shard_key(self.servers.vault, place, column, stripe.shards[column])
        start = header_size(stripe.codec(self.layout), column) + span.start
        data = self.servers.ask_any(
            lambda _, store: store.get(key, len(span), start), [column], wait_out=False
        )
        return (data or b"")[: len(span)]

    def read_cells(self, place: Place, stripe: Stripe, column: int, rows: range) -> Held:
        """Some cells of one server, rebuilt from the others if need be. Only where repair is exact."""
        if held := self.read_one(place, stripe, column, rows):
            return held
        shards = self.read(place, stripe)
        if column in shards:
            cells = shards[column].cells
        else:
            cells = stripe.codec(self.layout).rebuild(cells_of(shards), [column])[column]
        return Held(cells[rows.start : rows.stop], next(iter(shards.values())).tags)

    def _send(
        self,
        codec: Codec,
        place: Place,
        held: Mapping[int, Held],
        name: Callable[[int, str], ShardRef],
        check: bool,
    ) -> dict[int, Written]:
        encoded = {column: encode_shard(codec, place, column, each) for column, each in held.items()}
        refs = {column: name(column, hashed) for column, (_, hashed) in encoded.items()}

        def send(column: int, store: Store) -> None:
            key, data = shard_key(self.servers.vault, place, column, refs[column]), encoded[column][0]
            store.put(key, data)
            if check and store.get(key, len(data)) != data:
                raise StoreError("it did not return the shard that it had just been given")

        errors = self.servers.ask(send, held, quick=check)
        return {column: Written(refs[column], errors[column]) for column in held}

    def write(
        self,
        codec: Codec,
        place: Place,
        attempt: str,
        shards: Mapping[int, Shard],
        tags: Tags = NO_TAGS,
        *,
        read_back: bool = False,
    ) -> dict[int, Written]:
        held = {column: Held(shard, tags) for column, shard in shards.items()}
        return self._send(codec, place, held, lambda _, hashed: ShardRef(attempt, hashed), read_back)

    def restore(
        self, place: Place, stripe: Stripe, survivors: Mapping[int, Held], wanted: Collection[int]
    ) -> dict[int, Written]:
        """Rebuild shards and put them back under their old names, if they have the very hashes that were signed."""

        def signed(column: int, hashed: str) -> ShardRef:
            if hashed != stripe.shards[column].digest:
                raise IntegrityError(
                    f'a rebuilt shard of "{place.name}" does not match its signed hash, so it was not written. '
                    "This machine's memory may be faulty; run `xcipher repair` again."
                )
            return stripe.shards[column]

        codec, tags = stripe.codec(self.layout), next(iter(survivors.values())).tags
        rebuilt = codec.rebuild(cells_of(survivors), wanted)
        return self._send(codec, place, {j: Held(cells, tags) for j, cells in rebuilt.items()}, signed, True)


def _sorted_out(answers: Mapping[int, Held | Fault | StoreError]) -> tuple[dict[int, Held], dict[int, Fault]]:
    held: dict[int, Held] = {}
    faults: dict[int, Fault] = {}
    for column, answer in answers.items():
        if isinstance(answer, Held):
            held[column] = answer
        else:
            faults[column] = "unreachable" if isinstance(answer, StoreError) else answer
    return held, faults
