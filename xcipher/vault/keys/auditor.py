"""What an auditor holds: a tag key, a key to the lists of shards, and read-only addresses."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path

from xcipher.errors import InputError, RefusedError
from xcipher.files import write_file
from xcipher.framing import Format
from xcipher.he.tags import TagKey
from xcipher.repository.ledger import Ledger, Record
from xcipher.repository.records.envelope import Seal
from xcipher.repository.snapshot import Snapshot
from xcipher.stores import describe, parse_address, read_only_address
from xcipher.vault.keys.config import AUDITOR, PRIVATE, ROSTER_FILE, Config
from xcipher.vault.keys.creation import building
from xcipher.vault.keys.evaluator import CREDENTIALS_FILE
from xcipher.vault.keys.owner import OwnerKeys

AUDITOR_KEYS = Format(b"XCAU", "auditor's key file", checksummed=True)


@dataclass(frozen=True)
class AuditorKeys:
    """An auditor's keys, in hexadecimal."""

    vault: str
    inventory_key: str = field(repr=False)
    tag_key: str = field(repr=False)

    @classmethod
    def load(cls, folder: Path, config: Config) -> "AuditorKeys":
        path = folder / CREDENTIALS_FILE
        keys = AUDITOR_KEYS.load(cls, path.read_bytes(), str(path))
        config.expect_own(keys.vault, path)
        return keys

    def seal(self, config: Config) -> Seal:
        return Seal(self.vault, bytes.fromhex(config.owner), bytes.fromhex(self.inventory_key))

    def tags(self, config: Config) -> TagKey:
        return TagKey(config.parameters, bytes.fromhex(self.tag_key))


def _address(index: int, own: str, given: Mapping[int, str]) -> str:
    if index in given:
        address = parse_address(given[index])
        return read_only_address(address) or address
    if derived := read_only_address(own):
        return derived
    raise InputError(
        f"server {index} is {describe(own)}, and its credentials can write. Make read-only ones there, and give the "
        f"auditor's address with --store {index}=URL."
    )


def write_auditor(place: Path, owner: OwnerKeys, snapshot: Snapshot, stores: Mapping[int, str]) -> None:
    if unknown := set(stores) - set(range(snapshot.servers.n)):
        raise InputError(
            f"there is no server {min(unknown)}; they are numbered from 0 to {snapshot.servers.n - 1}."
        )
    if (place / AUDITOR).exists():
        raise RefusedError(f"{place / AUDITOR} exists already. Remove it, or name another folder.")
    addresses = tuple(_address(index, own, stores) for index, own in enumerate(snapshot.servers.addresses))
    place.mkdir(parents=True, exist_ok=True)
    with building(place / AUDITOR) as folder:
        keys = AuditorKeys(owner.config.id, owner.seal.inventory_key.hex(), owner.auditors_secret.hex())
        write_file(folder / CREDENTIALS_FILE, AUDITOR_KEYS.dump(keys), PRIVATE)
        replace(owner.config, servers=addresses).save(folder)
        if snapshot.roster:
            write_file(folder / ROSTER_FILE, snapshot.roster.sealed, PRIVATE)
        ledger = Ledger([folder])
        for dataset, record in snapshot.ledger.records.items():
            if record.seen.number:
                ledger.note(dataset, Record(dataset, record.seen, record.deleted, record.owned))
        ledger.save()
