"""The fault run at full length."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

from benchmarks.fault_run import CLIENTS, DATASETS, FAULTS, FAULTS_PER_ROUND, fault_run
from benchmarks.report import Section, Target

TITLE = "Fault run"
_COUNT = 1000
_OUTCOMES = (
    *("repairs finished", "repairs run again", "shards rebuilt", "puts acknowledged", "puts refused"),
    *(
        "answers exact",
        "answers refused",
        "answers lost",
        "answers wrong",
        "datasets whole",
        "datasets wrong",
    ),
)


def run() -> Iterator[Section]:
    with tempfile.TemporaryDirectory() as home:
        counts = fault_run(Path(home), _COUNT, seed=1)
    yield Section(
        f"{_COUNT:,} faults",
        f"Five chunk servers behind lossy relays and two Dask workers, all real processes, in the cell layout. "
        f"{CLIENTS} owners and {CLIENTS} evaluators, each in a folder of its own, put, get, sum, multiply and save the "
        f"same {len(DATASETS)} datasets throughout, and compare each answer with the plaintext. Each round inflicts "
        f"{FAULTS_PER_ROUND} faults, harming the data of two servers at most. Once every server answers again, a "
        "further evaluator repairs. A put is refused while any server is down or wiped, and a computation if its input "
        "is replaced meanwhile. An answer is lost if its data is called unrecoverable. At the end two more servers are "
        "killed, and every owner reads every dataset back.",
        ["Event", "Count"],
        [[event, counts[event]] for event in (*FAULTS, *_OUTCOMES)],
        [
            Target("Wrong answers", counts["answers wrong"], at_most=0),
            Target("Lost answers", counts["answers lost"], at_most=0),
            Target("Datasets whole at the end", counts["datasets whole"], at_least=len(DATASETS)),
        ],
    )
