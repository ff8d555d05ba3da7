"""The shard format, and reading and writing stripes. No byte is used before its hash has been checked."""

import struct
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Literal

import numpy as np
from blake3 import blake3

from xcipher.errors import IntegrityError, StoreError, UnrecoverableError
from xcipher.framing import Format
from xcipher.layout import Layout, Shard
from xcipher.repository.manifest import Place, ShardRef, Stripe
from xcipher.repository.servers import Servers, name_servers
from xcipher.stores.contract import Store

SHARD = Format(b"XCSH", "shard")
_HEADER = struct.Struct("<6sHII16s32x")

Fault = Literal["lost", "damaged", "unreachable"]


def shard_folder(vault: str, dataset: str) -> str:
    return f"{vault}/shards/{dataset}/"


def shard_key(vault: str, place: Place, column: int, ref: ShardRef) -> str:
    # With part of the hash in the name, a task that runs twice can never overwrite its own accepted result.
    name = f"{ref.attempt}.{place.array}.{place.index}.{column}.{ref.digest[:8]}"
    return shard_folder(vault, place.dataset) + name


def shard_size(layout: Layout, column: int, length: int) -> int:
    return _HEADER.size + 8 * layout.parameters.residues * layout.count_cells(column, length)


def encode_shard(place: Place, column: int, shard: Shard) -> bytes:
    header = _HEADER.pack(SHARD.prefix, column, place.array, place.index, bytes.fromhex(place.dataset))
    return b"".join((header, shard.reshape(-1).data))


def digest(data: bytes) -> str:
    return blake3(data).hexdigest()


def beyond_repair(place: Place, n: int, faults: Collection[int]) -> UnrecoverableError:
    return UnrecoverableError(
        f'{len(faults)} of {n} servers are missing stripe {place.index} of "{place.name}" '
        f"({name_servers(faults)}); at most 2 can be rebuilt.\n"
        f"Bring {'one' if len(faults) == 3 else len(faults) - 2} of them back, then run `xcipher repair`."
    )


@dataclass(frozen=True)
class Written:
    """A shard's reference, which holds also if the server failed to take it."""

    ref: ShardRef
    error: StoreError | None


@dataclass(frozen=True)
class ShardIO:
    servers: Servers
    layout: Layout

    def fetch(self, place: Place, stripe: Stripe, column: int, store: Store) -> Shard | Fault:
        ref, size = stripe.shards[column], shard_size(self.layout, column, stripe.length)
        data = store.get(shard_key(self.servers.vault, place, column, ref), size)
        if data is None:
            return "lost"
        if len(data) != size or digest(data) != ref.digest:
            return "damaged"
        return np.frombuffer(data, "<u8", offset=_HEADER.size).reshape(-1, self.layout.parameters.residues)

    def survey(self, place: Place, stripe: Stripe) -> tuple[dict[int, Shard], dict[int, Fault]]:
        """Hear every server out: a slow one is not a damaged one."""
        return _sorted_out(self.servers.ask(partial(self.fetch, place, stripe), among_many=True))

    def read(
        self, place: Place, stripe: Stripe, *, only: int | None = None, patient: bool = False
    ) -> dict[int, Shard]:
        """Return at least n-2 verified shards, or just shard `only` if its server has it."""
        if patient and only is None:
            shards, faults = self.survey(place, stripe)
        else:
            shards, faults = _sorted_out(
                self.servers.ask_enough(
                    partial(self.fetch, place, stripe),
                    useful=lambda answer: not isinstance(answer, str),
                    preferred=only,
                )
            )
            if patient and only not in shards:
                shards, faults = self.survey(place, stripe)
        if len(faults) > 2 and only not in shards:
            raise beyond_repair(place, self.servers.n, faults)
        return shards

    def _send(
        self, place: Place, shards: Mapping[int, Shard], name: Callable[[int, str], ShardRef], read_back: bool
    ) -> dict[int, Written]:
        encoded = {column: encode_shard(place, column, shard) for column, shard in shards.items()}
        refs = {column: name(column, digest(data)) for column, data in encoded.items()}

        def send(column: int, store: Store) -> None:
            key, data = shard_key(self.servers.vault, place, column, refs[column]), encoded[column]
            store.put(key, data)
            if read_back and store.get(key, len(data)) != data:
                raise StoreError("it did not return the shard that it had just been given")

        errors = self.servers.ask(send, shards, among_many=read_back)
        return {column: Written(refs[column], errors[column]) for column in shards}

    def write(
        self, place: Place, attempt: str, shards: Mapping[int, Shard], *, read_back: bool = False
    ) -> dict[int, Written]:
        return self._send(place, shards, lambda _, hashed: ShardRef(attempt, hashed), read_back)

    def restore(self, place: Place, stripe: Stripe, shards: Mapping[int, Shard]) -> dict[int, Written]:
        """Put back shards under their old names, if they have the very hashes that were signed."""

        def signed(column: int, hashed: str) -> ShardRef:
            if hashed != stripe.shards[column].digest:
                raise IntegrityError(
                    f'a rebuilt shard of "{place.name}" does not match its signed hash, so it was not written. '
                    "This machine's memory may be faulty; run `xcipher repair` again."
                )
            return stripe.shards[column]

        return self._send(place, shards, signed, read_back=True)


def _sorted_out(
    answers: Mapping[int, Shard | Fault | StoreError],
) -> tuple[dict[int, Shard], dict[int, Fault]]:
    shards: dict[int, Shard] = {}
    faults: dict[int, Fault] = {}
    for column, answer in answers.items():
        if isinstance(answer, np.ndarray):
            shards[column] = answer
        else:
            faults[column] = "unreachable" if isinstance(answer, StoreError) else answer
    return shards, faults
