"""The verifier's side of an audit: challenging one server, and judging its proof. docs/proofs.md has the argument."""

import secrets
from collections.abc import Sequence
from dataclasses import dataclass

from xcipher.errors import IntegrityError, StoreError
from xcipher.he.tags import TagKey
from xcipher.layout import Layout
from xcipher.repository.health.prover import (
    CHALLENGE_BYTES,
    REQUEST,
    SERVICE,
    AuditRequest,
    ChallengedShard,
    Proof,
    UntaggedHash,
    prove,
)
from xcipher.repository.records.segment import Stripe
from xcipher.repository.requests import MAX_SHARDS, Setting, pack_message
from xcipher.repository.shards import Place, shard_name
from xcipher.stores import UnsupportedError, serving
from xcipher.stores.contract import Store

_PATIENCE_SECONDS, _SECONDS_PER_SHARD = 60, 0.5


@dataclass(frozen=True)
class OwedFile:
    """A file of which every server must hold a copy."""

    dataset: str
    key: str
    data: bytes


@dataclass(frozen=True)
class OwedCells:
    """Some `rows` of a server's shard of a stripe, or with None all of them."""

    place: Place
    stripe: Stripe
    rows: tuple[int, ...] | None = None

    @property
    def dataset(self) -> str:
        return self.place.dataset


Owed = OwedFile | OwedCells


@dataclass(frozen=True)
class Verifier:
    """Challenges servers under one tag key, which is the `owners` or the auditor's."""

    vault: str
    layout: Layout
    key: TagKey
    owners: bool

    def failed(self, column: int, store: Store, owed: Sequence[Owed]) -> set[str]:
        """The datasets that a server cannot prove. Raises if it cannot be reached."""
        batches = (owed[start : start + MAX_SHARDS] for start in range(0, len(owed), MAX_SHARDS))
        return {dataset for batch in batches for dataset in self._narrow(column, store, batch)}

    def _narrow(self, column: int, store: Store, owed: Sequence[Owed]) -> set[str]:
        """One challenge covers many datasets, and is halved where it fails."""
        if verdict := self._passes(column, store, owed):
            return set()
        datasets = sorted({each.dataset for each in owed})
        if len(datasets) == 1:
            return set(datasets)
        middle = datasets[len(datasets) // 2]
        before = self._narrow(column, store, [each for each in owed if each.dataset < middle])
        after = self._narrow(column, store, [each for each in owed if each.dataset >= middle])
        # A false proof counts, even if the halves then pass. One that a bad link lost does not.
        return before | after or set(datasets if verdict is False else ())

    def _passes(self, column: int, store: Store, owed: Sequence[Owed]) -> bool | None:
        """None if the server is there, but no proof came."""
        challenge = secrets.token_bytes(CHALLENGE_BYTES)
        untagged, files, shards, cell_ids = UntaggedHash(challenge), [], [], []
        for file in (each for each in owed if isinstance(each, OwedFile)):
            files.append((file.key, len(file.data)))
            untagged.add_file(file.data)
        for cells in (each for each in owed if isinstance(each, OwedCells)):
            stripe, codec = cells.stripe, cells.stripe.codec(self.layout)
            name, stored = (
                shard_name(cells.place, column, stripe.shards[column]),
                list(codec.grid.column(column)),
            )
            shards.append(ChallengedShard(cells.dataset, name, stripe.encoding, stripe.length, cells.rows))
            for rows in shards[-1].runs(len(stored)):
                untagged.add_header(stripe.shards[column].digest)
                cell_ids += [codec.cell_id(stored[row]) for row in rows]
        setting = Setting.of(self.vault, self.layout, column)
        request = AuditRequest(setting, challenge.hex(), self.owners, tuple(shards), tuple(files))
        try:
            proof = self._ask(store, request)
        except IntegrityError:
            return False
        if proof is None:
            return None
        return proof.untagged == untagged.digest() and self.key.accepts_combination(
            challenge, cell_ids, proof.polynomial, proof.tags
        )

    def _ask(self, store: Store, request: AuditRequest) -> Proof | None:
        """Raises `IntegrityError` if what comes is no proof."""
        if (server := serving(store)) is None:
            return prove(store, request)
        parameters = self.layout.parameters
        within = _PATIENCE_SECONDS + _SECONDS_PER_SHARD * len(request.shards)
        try:
            reply = server.call(
                SERVICE, pack_message(REQUEST, request), Proof.size(parameters), within=within
            )
        except UnsupportedError:
            return prove(store, request)
        except StoreError:
            store.list("labels/")  # This raises too if the server cannot be reached.
            return None
        return Proof.from_bytes(reply, parameters)
