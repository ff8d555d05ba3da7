"""The fault run at full length."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

from benchmarks.fault_run.chaos import FAULTS, FAULTS_PER_ROUND
from benchmarks.fault_run.client import QUESTIONS, WRITES
from benchmarks.fault_run.run import WRITERS, fault_run
from benchmarks.report import Section, Target

TITLE = "Fault run"
_COUNT = 10_000
_MISSED, _LEFT = "damaged servers that the audit missed", "servers that a repair left damaged"
_EVENTS = ("damaged servers that the audit named", "repairs finished", "repairs run again", "shards rebuilt")
_OUTCOMES = ("done", "refused", "killed", "lost", "wrong")


def run() -> Iterator[Section]:
    with tempfile.TemporaryDirectory() as home:
        tally = fault_run(Path(home), _COUNT, seed=1)
    yield Section(
        f"{_COUNT:,} faults",
        "Five chunk servers behind lossy relays, and two Dask workers, all real processes, in the cell layout. "
        f"Each round inflicts {FAULTS_PER_ROUND} faults, and harms two servers at most; any link may lose packets. "
        "A liar doubles or shifts its total, replays, cuts or pads its replies, pollutes what is read from it, or "
        "fails. Then an auditor challenges the servers, the liars turn honest, the dead start again, and an evaluator "
        "repairs at once. Both are judged by comparing the shards of one table, which never changes, with copies. "
        "A repair that exits 1 is run again; that happens when writers replace one dataset in all its four tries.",
        ["Event", "Count"],
        [[event, tally.events[event]] for event in (*FAULTS, *_EVENTS)],
        [Target(event.capitalize(), tally.events[event], at_most=0) for event in (_MISSED, _LEFT)],
    )
    yield Section(
        "Commands meanwhile",
        f"{len(WRITERS)} machines work throughout on the same two arrays and two tables, one of them stored by groups. "
        "Each is a process with an owner, an evaluator and an auditor in separate folders. A write is run again until "
        "it is acknowledged, and three in four of those during the harm have `allow_degraded`. An answer is wrong "
        "unless it is that of a state which no acknowledged write had replaced; an audit, if it blames a server that "
        "was not harmed. Lost means that data was called unrecoverable. No command spans the harm of two rounds. At "
        "the end two more servers are killed, and every owner reads every dataset back.",
        ["Command", *(outcome.capitalize() for outcome in _OUTCOMES)],
        [[kind, *(tally.commands[kind, outcome] for outcome in _OUTCOMES)] for kind in (*WRITES, *QUESTIONS)],
        [
            Target("Wrong", tally.count("wrong"), at_most=0),
            Target("Lost", tally.count("lost"), at_most=0),
            Target("Datasets whole at the end", sum(tally.whole.values()), at_least=len(tally.whole)),
        ],
    )
