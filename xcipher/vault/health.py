"""Finding what is lost or damaged."""

from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import partial

from xcipher.errors import StoreError
from xcipher.layout import Layout
from xcipher.ops.site import Site
from xcipher.repository.catalog import Entry
from xcipher.repository.manifest import Manifest, Place, Stripe
from xcipher.repository.shards import Fault, beyond_repair, shard_folder, shard_key, shard_size
from xcipher.stores import describe
from xcipher.vault.session import Session

MAX_STATUS_READ = 256 << 20
_WORST_FIRST = ("unreachable", "damaged", "lost")


@dataclass(frozen=True)
class ServerHealth:
    """`state` is "ok", "lost", "damaged" or "unreachable"."""

    index: int
    address: str
    state: str
    error: str | None = None


@dataclass(frozen=True)
class DatasetHealth:
    """`parts` has a state for each server. `repairs_left` is None where there is no limit."""

    name: str
    parts: tuple[str, ...]
    bad_shards: int
    repairs_left: int | None
    error: str | None = None
    """Why the dataset cannot be recovered, if it cannot."""


@dataclass(frozen=True)
class Report:
    """`verified` says that every byte was read, not just names and sizes."""

    servers: tuple[ServerHealth, ...]
    datasets: tuple[DatasetHealth, ...]
    verified: bool
    reordered: bool = False
    rebuilt_shards: int = 0

    @property
    def recoverable(self) -> bool:
        return not any(dataset.error for dataset in self.datasets)

    @property
    def healthy(self) -> bool:
        return (
            self.recoverable and not self.reordered and all(server.state == "ok" for server in self.servers)
        )


def stored_bytes(manifest: Manifest, layout: Layout) -> int:
    lengths = Counter(stripe.length for _, stripe in manifest.stripes())
    return sum(
        count * shard_size(layout, j, length) for length, count in lengths.items() for j in range(layout.n)
    )


def _read_faults(site: Site, place: Place, stripe: Stripe) -> dict[int, Fault]:
    return site.io.survey(place, stripe)[1]


def _listed_faults(session: Session, manifest: Manifest) -> Iterator[dict[int, Fault]]:
    vault = session.servers.vault
    listings = session.servers.ask(lambda _, store: store.list(shard_folder(vault, manifest.dataset)))
    for place, stripe in manifest.stripes():
        faults: dict[int, Fault] = {}
        for column, sizes in listings.items():
            if isinstance(sizes, StoreError):
                faults[column] = "unreachable"
            elif (size := sizes.get(shard_key(vault, place, column, stripe.shards[column]))) is None:
                faults[column] = "lost"
            elif size != shard_size(session.layout, column, stripe.length):
                faults[column] = "damaged"
        yield faults


def assess(entry: Entry, faults: Mapping[Place, Mapping[int, Fault]], layout: Layout) -> DatasetHealth:
    found = {fault for each in (entry.faults, *faults.values()) for fault in each.items()}
    parts = tuple(next((s for s in _WORST_FIRST if (j, s) in found), "ok") for j in range(layout.n))
    hopeless = (beyond_repair(place, layout.n, each) for place, each in faults.items() if len(each) > 2)
    error = entry.trouble or next(hopeless, None)
    noises = {stripe.noise for _, stripe in entry.manifest.stripes()} if entry.manifest else set()
    counts = [
        count for noise in noises or [layout.model.fresh] if (count := layout.repairs_left(noise)) is not None
    ]
    bad = sum(map(len, faults.values()))
    return DatasetHealth(
        entry.record.name, parts, bad, min(counts, default=None), str(error) if error else None
    )


def is_listed(entry: Entry) -> bool:
    return bool(entry.trouble and not entry.record.deleted) or bool(
        entry.manifest and not entry.manifest.deleted
    )


def make_report(
    session: Session, labels: Mapping[int, str], datasets: list[DatasetHealth], verified: bool
) -> Report:
    servers = []
    for index, address in enumerate(session.servers.addresses):
        parts = {dataset.parts[index] for dataset in datasets}
        if "unreachable" in parts:
            state = "unreachable"
        else:
            state = "damaged" if labels[index] == "ok" and parts - {"ok"} else labels[index]
        error = session.servers.down.get(index)
        servers.append(ServerHealth(index, describe(address), state, str(error) if error else None))
    return Report(tuple(servers), tuple(datasets), verified, session.reordered)


def inspect(session: Session, *, verify: bool | None) -> Report:
    """With `verify=None`, read every byte only if there are few."""
    labels = session.roll_call()
    entries = list(filter(is_listed, session.catalog.entries(patient=True)))
    if verify is None:
        verify = (
            sum(stored_bytes(e.manifest, session.layout) for e in entries if e.manifest) <= MAX_STATUS_READ
        )
    datasets = []
    for entry in entries:
        faults = {}
        if manifest := entry.manifest:
            stripes = dict(manifest.stripes())
            tasks = (partial(_read_faults, session.site, *each) for each in stripes.items())
            label = f"checking {manifest.name}"
            found = (
                session.run(label, tasks, len(stripes), releases_gil=True)
                if verify
                else _listed_faults(session, manifest)
            )
            faults = dict(zip(stripes, found, strict=True))
        datasets.append(assess(entry, faults, session.layout))
    return make_report(session, labels, datasets, verify)
