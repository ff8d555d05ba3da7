"""Private set intersection beside openmined-psi, up to a million items. Takes about five minutes."""

from collections.abc import Iterator

from benchmarks.psi_contenders import HEADER, METHOD, measure, openmined, xcipher, xcipher_labelled
from benchmarks.report import Section, Target
from xcipher.execute.pool import count_jobs

TITLE = "Private set intersection"
SMALL, LARGE = 1 << 16, 1 << 20


def run() -> Iterator[Section]:
    cores = count_jobs(None)
    small = [measure(xcipher, SMALL), measure(xcipher, SMALL, cores), measure(openmined, SMALL)]
    ours, labelled = (measure(contender, LARGE, cores) for contender in (xcipher, xcipher_labelled))
    peer = measure(openmined, LARGE)
    results = [*small, ours, labelled, peer]
    at = f"At {LARGE:,} items"
    targets = [
        Target(
            f"{at}, set-up on {cores} cores plus one query, times as fast as openmined-psi on its one",
            peer.total_seconds / ours.total_seconds,
            at_least=2.5,
        ),
        Target(
            f"{at}, a query's time over openmined-psi's", ours.query_seconds / peer.query_seconds, at_most=2.5
        ),
        Target(
            f"{at}, a first query's bytes over openmined-psi's",
            ours.query.first_bytes / peer.query.first_bytes,
            at_most=2,
        ),
        Target(f"{at}, peak memory in GB, without labels", ours.peak_bytes / 1e9, at_most=1.5),
    ]
    yield Section("Beside openmined-psi", METHOD, HEADER, [result.row() for result in results], targets)
