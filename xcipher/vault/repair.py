"""Rebuilding lost and damaged shards without the secret key."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial

from xcipher.errors import (
    InputError,
    RefusedError,
    StoreError,
    UnrecoverableError,
)
from xcipher.ops.site import Site
from xcipher.repository.catalog import Entry
from xcipher.repository.commit import explain, sweep
from xcipher.repository.labels import find_aliases
from xcipher.repository.manifest import Manifest, Place, Stripe
from xcipher.repository.servers import failures, name_servers
from xcipher.repository.shards import Fault
from xcipher.stores import parse_address
from xcipher.vault.health import DatasetHealth, Report, assess, inspect, is_listed, make_report
from xcipher.vault.session import Session


@dataclass(frozen=True)
class _Outcome:
    """The stripe as the manifest must now list it, and the faults that remain."""

    stripe: Stripe
    faults: dict[int, Fault]
    rebuilt: int = 0
    errors: dict[int, StoreError] = field(default_factory=dict)
    out_of_noise: bool = False


def _repair_stripe(site: Site, place: Place, stripe: Stripe, attempt: str | None) -> _Outcome:
    """With no `attempt`, the rebuilt shards must be the very ones that the manifest lists."""
    io, layout = site.io, site.layout
    shards, faults = io.survey(place, stripe)
    wanted = [column for column, fault in faults.items() if fault != "unreachable"]
    if not wanted or len(faults) > 2:
        return _Outcome(stripe, faults)
    if layout.repairs_left(stripe.noise) == 0:
        return _Outcome(stripe, faults, out_of_noise=True)
    rebuilt = layout.rebuild(site.evaluator(), shards, wanted, stripe.length, stripe.noise)
    written = (
        io.write(place, attempt, rebuilt, read_back=True) if attempt else io.restore(place, stripe, rebuilt)
    )
    errors = {column: each.error for column, each in written.items() if each.error}
    if not (mended := set(wanted) - set(errors)):
        return _Outcome(stripe, faults, errors=errors)
    refs = tuple(written[j].ref if j in mended else ref for j, ref in enumerate(stripe.shards))
    remaining = {column: fault for column, fault in faults.items() if column not in mended}
    return _Outcome(
        Stripe(stripe.length, layout.noise_after_rebuild(stripe.noise), refs), remaining, len(mended), errors
    )


class _Repair:
    def __init__(self, session: Session) -> None:
        self._session = session
        self.rebuilt = 0
        self.errors = dict(session.servers.down)
        self.refused: list[str] = []

    def _rebuild(self, manifest: Manifest, attempt: str | None) -> dict[Place, _Outcome]:
        session, stripes = self._session, dict(manifest.stripes())
        tasks = (partial(_repair_stripe, session.site, *each, attempt) for each in stripes.items())
        results = session.run(f"repairing {manifest.name}", tasks, len(stripes), releases_gil=attempt is None)
        outcomes = dict(zip(stripes, results, strict=True))
        for outcome in outcomes.values():
            self.rebuilt += outcome.rebuilt
            self.errors |= outcome.errors
        if any(outcome.out_of_noise for outcome in outcomes.values()):
            self.refused.append(manifest.name)
        return outcomes

    def _mend_shards(self, entry: Entry, manifest: Manifest) -> dict[Place, _Outcome]:
        if self._session.layout.exact_repair:
            return self._rebuild(manifest, None)
        # The rebuilt ciphertexts are new ones, so the evaluator signs a revised manifest.
        with self._session.attempt(entry, "repair", tolerance=2, revise=True) as attempt:
            outcomes = self._rebuild(manifest, attempt.id)
            if changed := {place: outcome.stripe for place, outcome in outcomes.items() if outcome.rebuilt}:
                attempt.publish(manifest.with_stripes(changed))
        return outcomes

    def mend(self, entry: Entry) -> DatasetHealth:
        catalog, faults = self._session.catalog, {}
        if not entry.trouble:
            if entry.live:
                faults = {place: each.faults for place, each in self._mend_shards(entry, entry.live).items()}
                entry = catalog.again(entry)
            if entry.manifest and (
                stale := [i for i, fault in entry.faults.items() if fault != "unreachable"]
            ):
                key, sealed = catalog.folder + entry.dataset, entry.sealed
                self.errors |= failures(catalog.servers.ask(lambda _, store: store.put(key, sealed), stale))
                entry = catalog.again(entry)
        health = assess(entry, faults, self._session.layout)
        if not health.error and (entry.manifest is None or len(entry.faults) <= 2):
            all_heard = set(entry.faults.values()) <= ({"lost"} if entry.manifest is None else set())
            whole = not health.bad_shards
            self.errors |= sweep(catalog, entry.dataset, entry.manifest, all_heard=all_heard, whole=whole)
        return health


def _replace_servers(session: Session, replacements: Mapping[int, str]) -> None:
    old, new = session.servers.addresses, list(session.servers.addresses)
    for index, address in replacements.items():
        if index not in range(len(new)):
            raise InputError(f"there is no server {index}; they are numbered from 0 to {len(new) - 1}.")
        new[index] = parse_address(str(address))
    if len(set(new)) < len(new):
        raise InputError("that store serves this vault already. Each server needs its own.")
    session.connect(new)
    if aliases := find_aliases(session.servers):
        raise InputError(
            f"two stores lead to the same place ({name_servers(aliases)}). Each server needs its own."
        )
    # The old addresses are forgotten from here on, so be sure first that nothing depends on them.
    if lost := {each.name for each in inspect(session, verify=False).datasets if each.error}:
        session.connect(old)
        if needed := lost - {each.name for each in inspect(session, verify=False).datasets if each.error}:
            raise RefusedError(
                f'"{min(needed)}" still needs a server that would be replaced.\n'
                "Run `xcipher repair` first, and replace at most two servers at a time."
            )
        session.connect(new)


def repair(session: Session, replacements: Mapping[int, str]) -> Report:
    """Mend all that can be mended, and only then raise for what could not."""
    if replacements:
        _replace_servers(session, replacements)
    session.settle_servers()
    work, datasets = _Repair(session), []
    for entry in session.catalog.entries(patient=True):
        health = work.mend(entry)
        if is_listed(entry):
            datasets.append(health)
    report = replace(
        make_report(session, session.roll_call(), datasets, verified=True), rebuilt_shards=work.rebuilt
    )
    if not report.recoverable:
        raise UnrecoverableError("\n".join(each.error for each in datasets if each.error))
    if work.refused:
        raise RefusedError(
            f'another keyless repair would make "{work.refused[0]}" unreadable, so it was not repaired.\n'
            "It is still whole: have the owner run `xcipher refresh`, which also rebuilds the lost servers."
        )
    if work.errors or not report.healthy:
        unwell = name_servers(server.index for server in report.servers if server.state != "ok")
        cause = explain(work.errors) if work.errors else f"{unwell} failed meanwhile"
        raise StoreError(
            f"the repair is not finished, as {cause}.\n"
            "Mend that and run `xcipher repair` again, or move to another store with --replace INDEX=URL."
        )
    return report
