"""The fault run at full length."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

from benchmarks.fault_run import CLIENTS, DATASETS_EACH, FAULTS, FAULTS_PER_ROUND, fault_run
from benchmarks.report import Section, Target

TITLE = "Fault run"
_COUNT = 1000
_OUTCOMES = (
    *("repairs finished", "repairs run again", "shards rebuilt", "puts acknowledged", "puts refused"),
    *("answers exact", "answers refused", "answers wrong", "datasets whole", "datasets wrong"),
)


def run() -> Iterator[Section]:
    with tempfile.TemporaryDirectory() as home:
        counts = fault_run(Path(home), _COUNT, seed=1)
    yield Section(
        f"{_COUNT:,} faults",
        f"Five chunk servers behind lossy relays and two Dask workers, all real processes, in the cell layout. "
        f"{CLIENTS} clients put, get, sum and take dot products throughout, and compare each answer with the "
        f"plaintext. Each round inflicts {FAULTS_PER_ROUND} faults, harming the data of two servers at most, and "
        "then repairs. A put is refused while any server is down. At the end two more servers are killed, and "
        "every dataset is read back.",
        ["Event", "Count"],
        [[event, counts[event]] for event in (*FAULTS, *_OUTCOMES)],
        [
            Target("Wrong answers", counts["answers wrong"], at_most=0),
            Target("Datasets whole at the end", counts["datasets whole"], at_least=CLIENTS * DATASETS_EACH),
        ],
    )
