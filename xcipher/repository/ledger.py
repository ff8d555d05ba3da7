"""What a role remembers of each dataset, so that nobody can roll it back, forget it or take it over unnoticed."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path

from xcipher.errors import IntegrityError
from xcipher.files import write_file
from xcipher.framing import Format
from xcipher.repository.records.names import Rank
from xcipher.repository.released import Pin

LEDGER = Format(b"XCLG", "ledger", version=2, checksummed=True)
LEDGER_FILE = "versions.json"


@dataclass(frozen=True)
class Record:
    """The newest version `seen` of a dataset, and the newest that the owner `owned`.

    `unfinished` maps this folder's attempts that have not ended to what each meant to do. `own` has the fingerprints
    of the arrays that were computed beside the owner's key. `pin` and `void`, the attempts whose shards were
    cleared, concern format 1.
    """

    name: str
    seen: Rank = field(default_factory=Rank)
    deleted: bool = False
    owned: Rank = field(default_factory=Rank)
    unfinished: dict[str, str] = field(default_factory=dict)
    own: tuple[str, ...] = ()
    pin: Pin | None = None
    void: tuple[str, ...] = ()

    def merged(self, trusted: "Record") -> "Record":
        newest = max(trusted, self, key=lambda record: record.seen)
        return replace(
            newest,
            deleted=newest.deleted and trusted.deleted,
            owned=max(self.owned, trusted.owned),
            unfinished=self.unfinished | trusted.unfinished,
            own=trusted.own,
            pin=trusted.pin or self.pin,
            void=tuple(sorted({*self.void, *trusted.void})),
        )


@dataclass(frozen=True)
class _ReleasedRecord:
    """A dataset's record in version 1 of the file."""

    name: str
    seen: tuple[int, int]
    deleted: bool
    unfinished: dict[str, str]
    void: tuple[str, ...]


@dataclass(frozen=True)
class _File:
    """The content of versions.json."""

    records: dict[str, Record] = field(default_factory=dict)
    datasets: dict[str, _ReleasedRecord] = field(default_factory=dict)
    """All that version 1 of the file has."""


def _read(path: Path, data: bytes | None) -> dict[str, Record]:
    try:
        file = _File() if data is None else LEDGER.load(_File, data, str(path))
    except IntegrityError as error:
        raise IntegrityError(
            f"{error}\nDelete it to go on; the versions that the servers hold are then trusted."
        ) from None
    return file.records | {
        dataset: Record(old.name, Rank(0, *old.seen), old.deleted, unfinished=old.unfinished, void=old.void)
        for dataset, old in file.datasets.items()
    }


class Ledger:
    """The records in the role folders at hand, merged. The last folder is the most trusted."""

    def __init__(self, folders: Sequence[Path]) -> None:
        self._paths = [folder / LEDGER_FILE for folder in folders]
        self._changed = False
        self.records: dict[str, Record] = {}
        held = {path: path.read_bytes() for path in self._paths if path.exists()}
        # Usually they are the same, and one is enough.
        for path in self._paths if len({held.get(each) for each in self._paths}) > 1 else self._paths[-1:]:
            earlier = {dataset: replace(record, own=()) for dataset, record in self.records.items()}
            self.records = earlier | {
                dataset: earlier[dataset].merged(record) if dataset in earlier else record
                for dataset, record in _read(path, held.get(path)).items()
            }

    def note(self, dataset: str, record: Record) -> None:
        """Remember `record` from the next `save` on."""
        self._changed |= self.records.get(dataset) != record
        self.records[dataset] = record

    def save(self) -> None:
        if self._changed:
            data = LEDGER.dump(_File(self.records))
            for path in self._paths:
                write_file(path, data, 0o600)
            self._changed = False

    def save_if_possible(self) -> None:
        """A vault folder that is read-only or full can still be read."""
        with suppress(OSError):
            self.save()
