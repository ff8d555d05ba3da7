"""What a role remembers of each dataset, so that servers can neither roll it back nor forget it unnoticed."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from xcipher.errors import IntegrityError
from xcipher.files import write_file
from xcipher.framing import Format
from xcipher.repository.manifest import Rank, rank_of

LEDGER = Format(b"XCLG", "ledger", checksummed=True)


@dataclass(frozen=True)
class Record:
    """`unfinished` maps attempts that may have been cut short to what each meant to do.

    A `void` attempt has had its shards cleared, so its manifest must be ignored should it ever turn up.
    """

    name: str
    seen: Rank = (0, 0)
    deleted: bool = False
    unfinished: dict[str, str] = field(default_factory=dict)
    void: tuple[str, ...] = ()

    def merged(self, other: "Record") -> "Record":
        void = tuple(sorted({*self.void, *other.void}))
        unfinished = {
            a: intent for a, intent in (self.unfinished | other.unfinished).items() if a not in void
        }
        return replace(max(self, other, key=lambda record: record.seen), unfinished=unfinished, void=void)

    def ranks(self) -> list[Rank]:
        return [self.seen, *map(rank_of, (*self.unfinished, *self.void))]


@dataclass(frozen=True)
class _File:
    datasets: dict[str, Record]


def _read(path: Path) -> dict[str, Record]:
    try:
        return LEDGER.load(_File, path.read_bytes(), str(path)).datasets
    except IntegrityError as error:
        raise IntegrityError(
            f"{error}\nDelete it to go on; the versions that the servers hold are then trusted."
        ) from None


class Ledger:
    """The merger of one file per role at hand. Every change is written to all of them."""

    def __init__(self, paths: Sequence[Path]) -> None:
        self._paths = paths
        self.records: dict[str, Record] = {}
        for path in filter(Path.exists, paths):
            for dataset, record in _read(path).items():
                self.records[dataset] = record.merged(self.records.get(dataset, record))

    def save(self, dataset: str, record: Record) -> None:
        self.records[dataset] = record
        for path in self._paths:
            write_file(path, LEDGER.dump(_File(self.records)), 0o600)
