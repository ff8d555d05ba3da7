"""What one machine does throughout the run, and how its answers are judged."""

import random
import threading
import time
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from benchmarks.fault_run import tables
from benchmarks.fault_run.history import History, Write
from benchmarks.fault_run.machine import KilledError, Machine, Roles
from benchmarks.fault_run.rounds import Phase, Rounds
from benchmarks.fault_run.tables import Question, Table
from xcipher import UnrecoverableError, Vault, XCipherError
from xcipher.he import Slots

WRITES = ("put", "append", "update", "delete", "compact")
_ARRAY_QUESTIONS: dict[str, tuple[Callable[[Roles, str, str], Any], Callable[[Slots], Any]]] = {
    "get": (lambda roles, name, _: roles.owner.get(name), np.copy),
    "total": (
        lambda roles, name, _: roles.owner.reveal(np.square(roles.evaluator[name]).sum()),
        lambda x: x @ x,
    ),
    "saved result": (
        lambda roles, name, result: roles.owner.get(
            (2 * roles.evaluator[name]).save(result, replace=True).name
        ),
        lambda x: 2 * x,
    ),
}
QUESTIONS = (*_ARRAY_QUESTIONS, "SQL on the servers", "SQL by fetching", "audit")


def new_array(draw: random.Random) -> Slots:
    return np.random.default_rng(draw.getrandbits(32)).integers(-9999, 9999, draw.randint(1, 45_000))


@dataclass
class _Command:
    """A write. It is run again until it is acknowledged, as its user would."""

    kind: str
    write: Write[Any]
    call: Callable[[Vault, bool], object]


class Client:
    """Drives one machine. All clients write the same `arrays` and `tables`."""

    def __init__(
        self,
        name: str,
        machine: Machine,
        arrays: Mapping[str, History[Slots]],
        tables: Sequence[Table],
        seed: int,
    ) -> None:
        self._name, self._machine, self._arrays, self._tables = name, machine, arrays, tables
        self._draw = random.Random(f"{seed} {name}")
        self._unfinished: _Command | None = None
        self.counts: Counter[tuple[str, str]] = Counter()
        """By the kind of command, and its outcome."""

    def _new_command(self) -> _Command:
        if self._draw.random() < 0.25:
            name, values = self._draw.choice([*self._arrays]), new_array(self._draw)
            return _Command(
                "put",
                self._arrays[name].begin(values),
                lambda vault, degraded: vault.put(values, name, replace=True, allow_degraded=degraded),
            )
        table = self._draw.choice(self._tables)
        kind, rows, call = table.change(self._name, self._draw)
        return _Command(kind, table.histories[self._name].begin(rows), call)

    def _judge(self, kind: str, is_right: Callable[[], bool]) -> str:
        try:
            outcome, detail = "done" if is_right() else "wrong", ""
        except KilledError:
            outcome, detail = "killed", ""
        except XCipherError as error:
            outcome, detail = "lost" if isinstance(error, UnrecoverableError) else "refused", error.message
        if outcome in ("wrong", "lost"):
            print(f"{self._name}: {kind}: {outcome}. {detail}", flush=True)
        self.counts[kind, outcome] += 1
        return outcome

    def _write(self, phase: Phase) -> None:
        self._unfinished = command = self._unfinished or self._new_command()
        # A write that does without a server needs the repair that follows the harm.
        call, degraded = command.call, phase.harmful and self._draw.random() < 0.75
        outcome = self._judge(
            command.kind, lambda: self._machine.run(lambda roles: call(roles.owner, degraded) is not None)
        )
        if outcome == "done":
            command.write.acknowledge()
            self._unfinished = None

    def array_is_right(self, kind: str, name: str) -> bool:
        (ask, oracle), result, start = _ARRAY_QUESTIONS[kind], f"result of {self._name}", time.monotonic()
        answer = self._machine.run(lambda roles: ask(roles, name, result))
        return any(np.array_equal(answer, oracle(values)) for values in self._arrays[name].possible(start))

    def table_is_right(self, question: Question, table: Table) -> bool:
        ask, name, start = question.ask, table.name, time.monotonic()
        answer = self._machine.run(lambda roles: ask(roles, name))
        return any(answer == question.oracle(rows) for rows in table.possible(start))

    def _audit_is_right(self, phase: Phase) -> bool:
        report = self._machine.run(lambda roles: roles.auditor.audit())
        if not report.recoverable:
            raise UnrecoverableError(report.error or str([each.error for each in report.datasets]))
        blamed = {server.index for server in report.servers if server.state in ("lost", "damaged")}
        if not blamed <= phase.victims:
            print(f"{phase}: {report.datasets}", flush=True)
        return blamed <= phase.victims

    def _read(self, phase: Phase) -> None:
        name, table = self._draw.choice([*self._arrays]), self._draw.choice(self._tables)
        of_tables = {
            "get": tables.GET,
            "total": tables.EVALUATORS_TOTAL,
            "SQL on the servers": tables.SQL_BY_GROUP if table.grouped else tables.SQL_TOTALS,
            "SQL by fetching": tables.FETCHING_SQL,
        }
        kind = self._draw.choice(QUESTIONS)
        if kind == "audit":
            self._judge(kind, lambda: self._audit_is_right(phase))
        elif kind in of_tables and (kind not in _ARRAY_QUESTIONS or self._draw.random() < 0.5):
            self._judge(kind, lambda: self.table_is_right(of_tables[kind], table))
        else:
            self._judge(kind, lambda: self.array_is_right(kind, name))

    def work(self, rounds: Rounds, stop: threading.Event) -> None:
        while not stop.wait(self._draw.uniform(0.2, 1)):
            with rounds.command() as phase:
                (self._write if self._draw.random() < 0.45 else self._read)(phase)
