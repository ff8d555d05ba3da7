"""Machines that take turns at every store call, in virtual time, on stores in memory. A seed decides all of it."""

import random
import threading
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from types import SimpleNamespace
from typing import Any, TypeVar
from unittest import mock

from xcipher.errors import StoreError
from xcipher.files import write_file
from xcipher.repository.locks import EXPIRY_SECONDS
from xcipher.repository.servers import Servers
from xcipher.stores.contract import Bytes

Result = TypeVar("Result")
Disks = dict[str, dict[str, bytes]]
_EPOCH, _CALL_SECONDS = 1.7e9, 0.001


class Killed(BaseException):
    """Stands for kill -9: from then on, nothing of that command reaches any disk."""


@dataclass(eq=False)
class Machine:
    """One machine's troubles. It never reaches the stores in `away`, and its calls to the `flaky` ones may fail."""

    clock_error: float = 0.0
    away: Sequence[str] = ()
    flaky: Sequence[str] = ()
    is_dead: bool = False
    wakes_at: float = 0.0
    turn: threading.Semaphore = field(default_factory=partial(threading.Semaphore, 0))


@dataclass(frozen=True)
class Odds:
    """The chances, at a store call, that the machine gives way, stalls until its lock has expired, or is killed.

    `failure` is that of a call to a flaky store. Half of the writes that fail land all the same, and late.
    """

    switch: float = 0.0
    stall: float = 0.0
    kill: float = 0.0
    failure: float = 0.0


class Scheduler:
    """One thread runs at a time. `steps` counts store calls, and so orders events."""

    def __init__(self) -> None:
        self.reset(random.Random(0), {})

    def reset(self, draw: random.Random, disks: Disks) -> None:
        self.draw, self.odds, self.now, self.steps = draw, Odds(), 0.0, 0
        self.disks: Disks = defaultdict(dict, {address: dict(held) for address, held in disks.items()})
        self.counts: Counter[str] = Counter()
        self.machine = Machine()
        self._running = [self.machine]
        self._late: list[tuple[int, Callable[[], object]]] = []

    def _pass_turn(self) -> None:
        self.now = max(self.now, min(each.wakes_at for each in self._running))
        self.machine = self.draw.choice([each for each in self._running if each.wakes_at <= self.now])
        self.machine.turn.release()

    def sleep(self, seconds: float) -> None:
        me = self.machine
        me.wakes_at = self.now + seconds
        self._pass_turn()
        me.turn.acquire()

    def _land(self, until: float) -> None:
        while self._late and self._late[0][0] <= until:
            self._late.pop(0)[1]()

    def _happens(self, event: str, chance: float) -> bool:
        if happens := self.draw.random() < chance:
            self.counts[event] += 1
        return happens

    def call(self, address: str, action: Callable[[], Result], *, writes: bool = False) -> Result:
        me, odds = self.machine, self.odds
        me.is_dead = me.is_dead or self._happens("kills", odds.kill)
        if me.is_dead:
            raise Killed
        if self._happens("stalls", odds.stall):
            self.sleep(self.draw.uniform(1, 2) * EXPIRY_SECONDS)
        elif self._happens("switches", odds.switch):
            self.sleep(0)
        self.now, self.steps = self.now + _CALL_SECONDS, self.steps + 1
        self._land(self.steps)
        if address in me.away:
            raise StoreError("it is away")
        if address in me.flaky and self._happens("failed calls", odds.failure):
            if writes and self._happens("late writes", 0.5):
                self._late.append((self.steps + self.draw.randrange(200), action))
            raise StoreError("it did not answer")
        return action()

    def run(self, programs: dict[Machine, Callable[[], None]], odds: Odds) -> None:
        """Run the programs to their ends. Afterwards the caller is a machine without troubles again."""
        calm, done, errors = self.machine, threading.Event(), []

        def live(me: Machine) -> None:
            me.turn.acquire()
            try:
                programs[me]()
            except BaseException as error:
                errors.append(error)
            self._running.remove(me)
            if self._running:
                self._pass_turn()
            else:
                done.set()

        self._running, self.odds = list(programs), odds
        for machine in programs:
            threading.Thread(target=live, args=(machine,), daemon=True).start()
        self._pass_turn()
        done.wait()
        self._land(float("inf"))
        self.machine, self._running, self.odds = calm, [calm], Odds()
        if errors:
            raise errors[0]

    def _write_file(self, path: Path, data: bytes, mode: int) -> None:
        if self.machine.is_dead:
            raise Killed
        write_file(path, data, mode)

    @contextmanager
    def installed(self) -> Iterator[None]:
        """Take the place of the stores, the clocks, the dice and the threads. No lock is ever renewed."""
        ask = Servers.ask

        def ask_in_any_order(
            servers: Servers, question: Any, indexes: Iterable[int] | None = None, **_: bool
        ) -> Any:
            asked = sorted(range(servers.n) if indexes is None else indexes)
            answers = ask(servers, question, self.draw.sample(asked, len(asked)), quick=True)
            return {index: answers[index] for index in asked}

        clock = SimpleNamespace(
            time=lambda: _EPOCH + self.now + self.machine.clock_error,
            monotonic=lambda: self.now,
            sleep=self.sleep,
        )
        dice = SimpleNamespace(
            uniform=lambda low, high: self.draw.uniform(low, high),
            token_hex=lambda size: self.draw.randbytes(size).hex(),
        )
        stand_ins = {
            "repository.servers.open_store": partial(MemoryStore, self),
            "repository.servers.FolderStore": MemoryStore,
            "repository.servers.in_background": _at_once,
            "repository.servers.Servers.ask": ask_in_any_order,
            "repository.servers.Servers.ask_enough": lambda servers, question, _: servers.ask(question),
            "repository.locks.time": clock,
            "repository.locks.random": dice,
            "repository.locks.in_background": lambda _: None,
            "repository.records.names.secrets": dice,
            "repository.ledger.write_file": self._write_file,
            "vault.folder.write_file": self._write_file,
            "vault.keys.config.write_file": self._write_file,
            "files.sync_file": lambda _: None,
        }
        with ExitStack() as stack:
            for name, stand_in in stand_ins.items():
                stack.enter_context(mock.patch(f"xcipher.{name}", stand_in))
            yield


def _at_once(call: Callable[[], Result]) -> Future[Result]:
    future: Future[Result] = Future()
    future.set_result(call())
    return future


class MemoryStore:
    """A store whose every call waits for the scheduler."""

    def __init__(self, scheduler: Scheduler, address: str) -> None:
        self._call, self._held = partial(scheduler.call, address), scheduler.disks[address]

    def put(self, key: str, data: Bytes) -> None:
        self._call(partial(self._held.update, {key: bytes(data)}), writes=True)

    def get(self, key: str, limit: int, start: int = 0) -> bytes | None:
        data = self._call(lambda: self._held.get(key))
        return data and data[start : start + limit + 1]

    def list(self, prefix: str) -> dict[str, int]:
        return self._call(lambda: {k: len(data) for k, data in self._held.items() if k.startswith(prefix)})

    def delete(self, key: str) -> None:
        self._call(lambda: self._held.pop(key, None), writes=True)
