"""Finding the newest manifest of a dataset among the servers' copies."""

import re
import unicodedata
from contextlib import suppress
from dataclasses import dataclass, replace

from blake3 import blake3

from xcipher.errors import InputError, IntegrityError, StoreError, UnrecoverableError, WrongKeyError
from xcipher.repository.ledger import Ledger, Record
from xcipher.repository.manifest import MAX_MANIFEST_BYTES, Manifest, open_manifest
from xcipher.repository.sealing import Seal
from xcipher.repository.servers import Servers, failures, name_servers
from xcipher.repository.shards import Fault
from xcipher.stores.contract import Store

MAX_NAME_LENGTH = 200
_DATASET_ID = re.compile(r"[0-9a-f]{32}")


def check_name(name: str) -> str:
    """Servers see only a keyed hash of a name, so no name reaches a path. These rules spare the user surprises."""
    if not isinstance(name, str) or not 0 < len(name) <= MAX_NAME_LENGTH:
        raise InputError(f"a dataset's name is text of 1 to {MAX_NAME_LENGTH} characters. Pass --name.")
    if name in (".", "..") or any(c in "/\\" or unicodedata.category(c) in ("Cc", "Cs") for c in name):
        raise InputError(
            f"{name!r} cannot name a dataset: a name is no path and holds no control characters."
        )
    return unicodedata.normalize("NFC", name)


@dataclass(frozen=True)
class Entry:
    """What the servers say of one dataset. `faults` are those of the manifest's copies."""

    dataset: str
    record: Record
    manifest: Manifest | None
    sealed: bytes
    faults: dict[int, Fault]
    trouble: UnrecoverableError | None = None

    @property
    def live(self) -> Manifest | None:
        """The manifest, or None if there is no such dataset. Raises if there is one that cannot be read."""
        if self.trouble:
            raise self.trouble
        return None if self.manifest is None or self.manifest.deleted else self.manifest

    def require(self) -> Manifest:
        if (manifest := self.live) is None:
            raise InputError(f'there is no dataset "{self.record.name}". `xcipher ls` lists them.')
        return manifest


class Catalog:
    def __init__(self, servers: Servers, seal: Seal, ledger: Ledger) -> None:
        self.servers = servers
        self.seal = seal
        self.ledger = ledger
        self.folder = f"{servers.vault}/manifests/"

    def find(self, name: str, *, patient: bool = False) -> Entry:
        name = check_name(name)
        key = blake3(self.seal.catalog_key, derive_key_context="xcipher 1 dataset names").digest()
        return self._look_up(blake3(name.encode(), key=key).hexdigest(16), name, patient)

    def require(self, name: str) -> Manifest:
        return self.find(name).require()

    def again(self, entry: Entry) -> Entry:
        return self._look_up(entry.dataset, entry.record.name, patient=True)

    def entries(self, *, patient: bool = False) -> list[Entry]:
        def listing(_: int, store: Store) -> list[str]:
            return [key.removeprefix(self.folder) for key in store.list(self.folder)]

        answers = self.servers.ask(listing) if patient else self.servers.ask_enough(listing, lambda _: True)
        listed = {key for keys in answers.values() if not isinstance(keys, StoreError) for key in keys}
        datasets = set(filter(_DATASET_ID.fullmatch, listed)) | set(self.ledger.records)
        found = [self._look_up(dataset, dataset, patient) for dataset in datasets]
        return sorted(found, key=lambda entry: entry.record.name)

    def _look_up(self, dataset: str, name: str, patient: bool) -> Entry:
        def fetch(_: int, store: Store) -> bytes | None:
            return store.get(self.folder + dataset, MAX_MANIFEST_BYTES)

        copies = (
            self.servers.ask(fetch) if patient else self.servers.ask_enough(fetch, lambda copy: bool(copy))
        )
        record = self.ledger.records.get(dataset, Record(name))
        valid: dict[bytes, Manifest] = {}
        for copy in {copy for copy in copies.values() if isinstance(copy, bytes)}:
            with suppress(IntegrityError, WrongKeyError):
                manifest = open_manifest(self.seal, copy, dataset)
                if manifest.rank >= record.seen and manifest.attempt not in record.void:
                    valid[copy] = manifest
        sealed = max(valid, key=lambda copy: (valid[copy].rank, copy), default=b"")
        faults: dict[int, Fault] = {
            index: "unreachable" if isinstance(copy, StoreError) else "lost" if copy is None else "damaged"
            for index, copy in copies.items()
            if not sealed or copy != sealed
        }
        if not sealed and not patient and failures(copies):
            return self._look_up(dataset, name, patient=True)
        if newest := valid.get(sealed):
            record = replace(record, name=newest.name)
            if newest.rank > record.seen and len(faults) <= 2:
                record = replace(record, seen=newest.rank, deleted=newest.deleted)
                with suppress(OSError):  # A vault folder that is read-only can still be read.
                    self.ledger.save(dataset, record)
        return Entry(dataset, record, newest, sealed, faults, self._trouble(record, newest, faults))

    def _trouble(
        self, record: Record, newest: Manifest | None, faults: dict[int, Fault]
    ) -> UnrecoverableError | None:
        silent = [index for index, fault in faults.items() if fault == "unreachable"]
        damaged = [index for index, fault in faults.items() if fault == "damaged"]
        if len(silent) > 2:
            return UnrecoverableError(
                f"{len(silent)} of {self.servers.n} servers cannot be reached ({name_servers(silent)}), "
                f'and "{record.name}" needs {self.servers.quorum}.\nBring them back, then try again.'
            )
        if newest is None and not record.deleted and (record.seen != (0, 0) or len(damaged) > 2):
            return UnrecoverableError(
                f'no server has the newest manifest of "{record.name}": every copy is missing, damaged or rolled '
                "back.\nBring back a server that has it, then run `xcipher repair`; or give it up with `xcipher rm`."
            )
        return None
