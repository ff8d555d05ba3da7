"""Rebuilding a version's lost shards, without the secret key."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, field, replace
from functools import partial

from xcipher.errors import StoreError
from xcipher.repository.health.check import Faults, needlessly_replaced
from xcipher.repository.health.pull import Pull
from xcipher.repository.records.segment import SegmentRef, Stripe
from xcipher.repository.servers import failures
from xcipher.repository.shards import Place, Written, cells_of, shard_key
from xcipher.repository.tasks import Run, Site
from xcipher.repository.transaction import Transaction
from xcipher.repository.version import Version
from xcipher.stores.contract import Store
from xcipher.xcode import TOLERATED_LOSSES

Located = tuple[Place, Stripe]


@dataclass(frozen=True)
class Outcome:
    """A stripe as the manifest must now list it, and the faults that remain."""

    stripe: Stripe
    faults: Faults
    written: Mapping[int, Written] = field(default_factory=dict)


Outcomes = dict[Located, Outcome]


def _mendable(faults: Faults) -> list[int]:
    return [j for j, fault in faults.items() if fault != "unreachable" and len(faults) <= TOLERATED_LOSSES]


def _remaining(faults: Faults, written: Mapping[int, Written]) -> Faults:
    return {j: fault for j, fault in faults.items() if j not in written or written[j].error}


def _restore(site: Site, place: Place, stripe: Stripe) -> Outcome:
    """Put back the very shards that the manifest lists. Where that cannot be done, only find the faults."""
    held, faults = site.io.survey(place, stripe)
    if not stripe.codec(site.layout).exact_repair:
        needless = needlessly_replaced(site.io, place, stripe)
        refs = tuple(stripe.refs(j)[0] if j in needless else ref for j, ref in enumerate(stripe.shards))
        return Outcome(replace(stripe, shards=refs), faults)
    written = site.io.restore(place, stripe, held, wanted) if (wanted := _mendable(faults)) else {}
    return Outcome(stripe, _remaining(faults, written), written)


def _recompute(site: Site, place: Place, stripe: Stripe, attempt: str) -> Outcome:
    """Make new ciphertexts of the lost values, as the column layout must."""
    held, faults = site.io.survey(place, stripe)
    codec, wanted = stripe.codec(site.layout), _mendable(faults)
    rebuilt = codec.rebuild(cells_of(held), wanted, site.arithmetic()) if wanted else {}
    written = site.io.write(codec, place, attempt, rebuilt, read_back=True)
    if mended := {j: each.ref for j, each in written.items() if not each.error}:
        refs = tuple(mended.get(j, ref) for j, ref in enumerate(stripe.shards))
        stripe = replace(stripe, noise=site.layout.noise_after_rebuild(stripe.noise), shards=refs)
    return Outcome(stripe, _remaining(faults, written), written)


class Rebuilder:
    """Rebuilds shards, and keeps the tally. `verified` holds until chunk servers are taken at their word."""

    def __init__(self, site: Site, run: Run, *, read_all: bool) -> None:
        self._site, self._run, self._pull = site, run, None if read_all else Pull(site.io)
        self.rebuilt, self.verified = 0, True
        self.errors: dict[int, StoreError] = {}
        self.out_of_noise: set[str] = set()

    def _perform(
        self, name: str, stripes: Sequence[Located], tasks: Iterable[Callable[[], Outcome]], *, light: bool
    ) -> Outcomes:
        with closing(self._run(f"repairing {name}", tasks, len(stripes), light=light)) as results:
            outcomes = dict(zip(stripes, results, strict=True))
        for outcome in outcomes.values():
            self.rebuilt += sum(not each.error for each in outcome.written.values())
            self.errors |= {j: each.error for j, each in outcome.written.items() if each.error}
        return outcomes

    def restore(self, version: Version) -> Outcomes:
        """Mend what needs no new manifest."""
        stripes = version.stripes()
        away: Faults = dict.fromkeys(self._site.servers.down, "unreachable")
        whole, rebuilt = self._pull.mend(stripes) if self._pull else (set(), 0)
        self.rebuilt, self.verified = self.rebuilt + rebuilt, self.verified and not whole
        rest = [each for each in stripes if each not in whole]
        tasks = (partial(_restore, self._site, *each) for each in rest)
        return {each: Outcome(each[1], away) for each in whole} | self._perform(
            version.name, rest, tasks, light=True
        )

    def to_recompute(self, outcomes: Outcomes) -> list[Located]:
        """The stripes that need new ciphertexts, and have the noise to spare."""
        layout = self._site.layout
        wanting = [
            (place, stripe)
            for (place, stripe), outcome in outcomes.items()
            if _mendable(outcome.faults) and not stripe.codec(layout).exact_repair
        ]
        self.out_of_noise |= {
            place.name for place, stripe in wanting if not layout.repairs_left(stripe.noise)
        }
        return [(place, stripe) for place, stripe in wanting if layout.repairs_left(stripe.noise)]

    def revise(self, change: Transaction, version: Version, outcomes: Outcomes) -> tuple[Version, Outcomes]:
        """Commit a successor, with new shards where the column layout has lost some."""
        wanted, head = self.to_recompute(outcomes), version.manifest
        tasks = (
            partial(_recompute, self._site, each[0], outcomes[each].stripe, change.attempt) for each in wanted
        )
        revised = outcomes | self._perform(version.name, wanted, tasks, light=False)
        successor = change.commit(
            head.meaning,
            _with_repairs(change, version, revised),
            computed=head.inventory.computed,
            deleted=head.inventory.deleted,
            reusing=version,
        )
        self.errors |= failures(self._site.servers.ask(partial(self._discard_replaced, revised)))
        return successor, revised

    def _discard_replaced(self, outcomes: Outcomes, column: int, store: Store) -> None:
        """The owner's damaged shards, which a sweep spares because it does not read them."""
        for (place, old), outcome in outcomes.items():
            if outcome.stripe.shards[column] not in old.refs(column):
                store.delete(shard_key(self._site.servers.vault, place, column, old.refs(column)[0]))


def _with_repairs(change: Transaction, version: Version, outcomes: Outcomes) -> list[SegmentRef]:
    """The version's segments, each listed again if a stripe of it has new shards."""
    segments, located = [], iter(version.arrays())
    for segment, arrays in zip(version.manifest.inventory.segments, version.segments, strict=True):
        revised = [
            replace(array, stripes=tuple(outcomes[each].stripe for each in stripes))
            for _, (array, stripes) in zip(arrays or (), located, strict=False)
        ]
        plain = [replace(a, stripes=tuple(replace(s, originals=()) for s in a.stripes)) for a in revised]
        segments.append(segment if tuple(revised) == arrays else replace(segment, repairs=change.blob(plain)))
    return segments
