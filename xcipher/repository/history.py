"""Finding a dataset's current version among what the servers list, some of which may be stale, forged or junk."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace

from xcipher.errors import InputError, StoreError, UnrecoverableError
from xcipher.repository.ledger import Record
from xcipher.repository.locks import Standing
from xcipher.repository.reading import RELEASED, Reading
from xcipher.repository.records.manifest import Manifest
from xcipher.repository.records.names import Rank, number_of
from xcipher.repository.released import keeps, pin_of
from xcipher.repository.servers import failures, successes
from xcipher.xcode import TOLERATED_LOSSES

Copies = Mapping[int, bytes | StoreError | None]


@dataclass(frozen=True)
class Entry:
    """What the servers say of one dataset.

    `files` has the servers that list each file of its folder. `released` has their copies of the manifest of format 1,
    and `released_versions` what those hold. `forged` and `invalid` are files that were ignored: signed by an evaluator
    that had no right to, or not signed at all.
    """

    dataset: str
    record: Record
    head: Manifest | None
    standing: Standing
    files: Mapping[str, Collection[int]]
    released: Mapping[int, bytes]
    released_versions: Sequence[Manifest]
    silent: Mapping[int, StoreError]
    forged: Collection[str]
    invalid: Collection[str]
    trouble: UnrecoverableError | None

    @property
    def name(self) -> str:
        return self.record.name

    @property
    def live(self) -> Manifest | None:
        """The manifest, or None if there is no such dataset. Raises if there is one that cannot be read."""
        if self.trouble:
            raise self.trouble
        return None if self.head is None or self.head.inventory.deleted else self.head

    @property
    def is_listed(self) -> bool:
        return not self.record.deleted if self.trouble else self.live is not None

    def require(self) -> Manifest:
        if (manifest := self.live) is None:
            raise InputError(f'there is no dataset "{self.name}". `xcipher ls` lists them.')
        return manifest

    @property
    def attempt(self) -> str | None:
        """The one that made the current version."""
        return self.head.attempt if self.head else None

    def holders(self) -> Collection[int]:
        """The servers that have the current manifest."""
        if self.head and self.head.is_released:
            return [index for index, copy in self.released.items() if copy == self.head.sealed]
        return self.files.get(f"{self.attempt}.manifest", ()) if self.head else ()

    def stored_by_release(self, head: Manifest) -> list[Manifest]:
        """What X-Cipher 0.1, which cannot see format 2, has stored under this name since `head` took its place."""
        return [
            each for each in self.released_versions if each.by_owner and each.rank > head.inventory.supersedes
        ]

    def was_cut_short(self, intent: str) -> list[str]:
        """This folder's attempts at `intent` that took effect, although their commands did not get to say so."""
        lineage = (self.head.attempt, *self.head.inventory.ancestors) if self.head else ()
        return [attempt for attempt in lineage if self.record.unfinished.get(attempt) == intent]


def _with_receipts(reading: Reading, record: Record) -> Record:
    """The record, with the newest version that the servers show the owner to have stored."""
    newer = (each for each in reading.attempts("receipt") if number_of(each) > record.owned.number)
    newest = next(filter(reading.has_receipt, newer), None)
    return replace(record, owned=Rank(number_of(newest))) if newest else record


def _with_pin(reading: Reading, record: Record, released: Sequence[Manifest]) -> Record:
    """The record, with what these manifests of format 1 show the owner to have stored."""
    signed = next((each for each in released if each.by_owner and each.rank >= record.seen), None)
    if signed is None or signed.rank <= record.owned:
        return record
    return replace(record, pin=pin_of(signed, reading.layout) if signed.is_data else None)


def _is_rightful(reading: Reading, record: Record, manifest: Manifest) -> bool:
    """Whether it rests on the owner's last word."""
    return manifest.owned_rank >= record.owned and keeps(record.pin, manifest, reading.layout)


def _newest(reading: Reading, record: Record) -> tuple[Manifest | None, int]:
    """The newest rightful manifest of format 2; and the number of a newer one that cannot be read, or 0."""
    unreadable = 0
    for attempt in reading.attempts("manifest"):
        manifest, file = reading.manifest(attempt), f"{attempt}.manifest"
        if manifest is None:
            if (
                file not in reading.forged
                and reading.is_real(file)
                and file in reading.invalid | reading.vanished
            ):
                unreadable = unreadable or number_of(attempt)
        elif _is_rightful(reading, record, manifest):
            return manifest, unreadable
        elif not manifest.by_owner and manifest.rank > record.owned:
            reading.forged.add(file)
    return None, unreadable


def _newest_released(
    reading: Reading, record: Record, released: Sequence[Manifest], superseded: Rank
) -> Manifest | None:
    rightful = [each for each in released if _is_rightful(reading, record, each)]
    if any(not each.by_owner and each.rank > superseded and each not in rightful for each in released):
        reading.forged.add(RELEASED)
    return next(iter(rightful), None)


def _rivals(reading: Reading, head: Manifest | None, mine: str) -> dict[str, float]:
    """The locks that the current version has not made void, with the times of their renewals."""

    def counts(attempt: str) -> bool:
        if head and attempt == head.attempt:  # On so few servers it is left over from its release.
            return len(reading.files[f"{attempt}.lock"]) > TOLERATED_LOSSES
        return head is None or number_of(attempt) >= head.rank.number

    renewals = {
        each: reading.renewal(each) for each in reading.attempts("lock") if each != mine and counts(each)
    }
    return {attempt: renewed for attempt, renewed in renewals.items() if renewed is not None}


def _trouble(
    reading: Reading, record: Record, copies: Collection[int], is_lost: bool
) -> UnrecoverableError | None:
    holding = {*copies, *(index for holders in reading.files.values() for index in holders)}
    too_few = reading.servers.too_few(reading.silent, holding, f'"{record.name}"')
    if too_few or not is_lost:
        return too_few
    return UnrecoverableError(
        f'no server has the newest manifest of "{record.name}": every copy is missing, damaged, rolled back or '
        "from a later X-Cipher.\nBring back a server that has it, then run `xcipher repair`; return to an "
        "older version with `xcipher rollback`; or give it up with `xcipher rm`."
    )


def resolve(
    reading: Reading,
    record: Record,
    fetch_released: Callable[[], Copies],
    *,
    mine: str | None,
    thorough: bool,
) -> Entry:
    """Find the current version, given what the ledger remembers.

    `mine` is the attempt that is no rival, or None for a reader, which needs no locks. Format 1 matters only until the
    owner has written format 2, or to a `thorough` reading.
    """
    record = _with_receipts(reading, record)
    answers = fetch_released() if thorough or not record.owned.number else {}
    reading.silent |= failures(answers)
    copies = {index: copy for index, copy in successes(answers).items() if copy is not None}
    released = [each for each in reading.released(copies.values()) if each.attempt not in record.void]
    record = _with_pin(reading, record, released)

    newest, unreadable = _newest(reading, record)
    old = _newest_released(reading, record, released, newest.inventory.supersedes if newest else Rank())
    head, remembered = newest or old, max(record.seen, record.owned)
    if head and head.rank < remembered:
        head = None
    if head:
        record = replace(record, name=head.name or record.name)

    is_forgotten = any(remembered) and not record.deleted
    is_garbled = len(copies) > TOLERATED_LOSSES and not released and bool(reading.seal.catalog_key)
    is_lost = bool(unreadable) or (head is None and (is_forgotten or is_garbled))
    published = max(remembered.number, unreadable, head.rank.number if head and head.attempt != mine else 0)
    standing = Standing({} if mine is None else _rivals(reading, head, mine), published)
    return Entry(
        reading.dataset, record, head, standing, dict(reading.files), copies, released,
        reading.silent, reading.forged, reading.invalid, _trouble(reading, record, copies, is_lost),
    )  # fmt: skip
