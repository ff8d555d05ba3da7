"""One interleaving: two or three machines run commands at once, and what they are told must fit the model."""

import itertools
import logging
import random
from collections import Counter
from collections.abc import Callable, Collection, Iterable
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path
from typing import Any

from benchmarks.interleaving.model import Effect, State, Write, possible
from benchmarks.interleaving.scheduler import Killed, Machine, Odds, Scheduler
from benchmarks.machines import another_evaluator, another_owner, small_vault
from xcipher import InputError, RefusedError, StoreError, UnrecoverableError, Vault
from xcipher.repository.locks import EXPIRY_SECONDS
from xcipher.vault.role import Role
from xcipher.xcode import TOLERATED_LOSSES

Anyone = Role[Any, Any]
_FIRST: dict[str, State] = {"t": (("a", 1),), "r": None}
_OF_EVALUATORS = {"derive": 4, "save": 1, "repair": 4, "move": 2, "check": 1}
_OF_OWNERS = {"put": 1, "replace": 8, "rm": 2, "refresh": 2, "rollback": 1, "get": 4, **_OF_EVALUATORS}
_REFUSALS = (InputError, RefusedError, StoreError, UnrecoverableError)
_MUTABLE_FILES = ("vault.json", "servers.signed", "versions.json")


class ViolationError(Exception):
    """The vault did what the model forbids."""


class Stage:
    """Two owners and an evaluator, each in a folder of its own, and a table that they have all seen."""

    def __init__(self, home: Path, layout: str, scheduler: Scheduler) -> None:
        self.home, self.scheduler = home, scheduler
        self.stores = [str(home / f"store-{index}") for index in range(5)]
        scheduler.reset(random.Random(0), {})
        first = small_vault(home / "a", layout, self.stores)
        first.put(self.csv(1), "t")
        self.owners = [first, another_owner(home / "a", home / "b")]
        self.roles: list[Anyone] = [*self.owners, another_evaluator(home / "a", home / "e")]
        self._files = {
            path: path.read_bytes() for name in _MUTABLE_FILES for path in home.glob(f"*/*/{name}")
        }
        self._disks = scheduler.disks

    def csv(self, value: int) -> Path:
        if not (path := self.home / f"{value}.csv").exists():
            path.write_text(f"a\n{value}\n")
        return path

    def reset(self, draw: random.Random) -> None:
        self.scheduler.reset(draw, self._disks)
        for path, data in self._files.items():
            if path.read_bytes() != data:
                path.unlink()
                path.write_bytes(data)


class Trial:
    """The `victims` are the servers that may be wiped, away, flaky or moved.

    In a `partition` there are none, and each machine misses any two servers. Reads may then be refused.
    """

    def __init__(self, stage: Stage, seed: int) -> None:
        self._draw = draw = random.Random(seed)
        stage.reset(draw)
        self._stage, self._scheduler, self._numbers = stage, stage.scheduler, itertools.count(2)
        self._partition = draw.random() < 0.2
        self._victims = [] if self._partition else draw.sample(range(5), TOLERATED_LOSSES)
        self._writes: dict[str, list[Write]] = {name: [] for name in _FIRST}
        self._reads: list[tuple[str, State, int, int]] = []
        self.story: list[str] = []

    def _possible(self, name: str, start: int, end: int) -> set[State]:
        return possible(_FIRST[name], self._writes[name], start, end)

    def _write(self, name: str, effect: Effect, command: Callable[[], object]) -> None:
        self._writes[name].append(write := Write(effect, self._scheduler.steps))
        try:
            command()
            write.acknowledged = True
            self._scheduler.counts["writes acknowledged"] += 1
        finally:
            write.end = self._scheduler.steps

    def _read(self, owner: Vault, name: str) -> State:
        start, state = self._scheduler.steps, None
        with suppress(InputError):  # There is no such dataset.
            found = owner.get(name)
            columns = found if isinstance(found, dict) else {"value": found}
            state = tuple((column, int(value)) for column, (value,) in columns.items())
        self._reads.append((name, state, start, self._scheduler.steps))
        return state

    def _save(self, role: Anyone) -> None:
        start = end = self._scheduler.steps

        def doubled(_: State) -> list[State]:
            return [(("value", 2 * each[0][1]),) for each in self._possible("t", start, end) if each]

        try:
            self._write("r", doubled, lambda: (2 * role["t"]["a"]).save("r", replace=True))
        finally:
            end = self._scheduler.steps

    def _perform(self, role: Any, command: str) -> None:
        number, degraded = next(self._numbers), self._partition or self._draw.random() < 0.8
        new: State = (("a", number),)

        def put(*, replace: bool) -> None:
            role.put(self._stage.csv(number), "t", replace=replace, allow_degraded=degraded)

        writes: dict[str, tuple[Effect, Callable[[], object]]] = {
            "put": (lambda old: [] if old else [new], lambda: put(replace=False)),
            "replace": (lambda _: [new], lambda: put(replace=True)),
            "rm": (lambda _: [None], lambda: role.remove("t")),
            "refresh": (_same, lambda: role.refresh("t", allow_degraded=degraded)),
            "derive": (
                lambda old: [(*old, (f"c{number}", -old[0][1]))] if old else [],
                lambda: role["t"].derive(f"c{number}", "-a"),
            ),
        }
        if command in writes:
            self._write("t", *writes[command])
        elif command == "get":
            self._read(role, "t")
        elif command == "save":
            self._save(role)
        elif command == "rollback":
            role.rollback("t")  # No acknowledged version is ever beyond recovery here, so it gives none up.
        elif command == "check":
            if not role.check().recoverable:
                raise UnrecoverableError("check says so")
        elif command == "move" and self._victims:
            role.repair({self._draw.choice(self._victims): self._stage.home / f"spare-{number}"})
        else:
            role.repair()

    def _program(self, role: Anyone, machine: Machine) -> None:
        commands = _OF_OWNERS if isinstance(role, Vault) else _OF_EVALUATORS
        for command in self._draw.choices(
            list(commands), list(commands.values()), k=self._draw.choice([1, 1, 2])
        ):
            start, outcome, machine.is_dead = self._scheduler.steps, "done", False
            try:
                self._perform(role, command)
            except Killed:
                outcome = "killed"
            except _REFUSALS as error:
                outcome = repr(error)
                if isinstance(error, UnrecoverableError) and not self._partition:
                    raise ViolationError(f"{command} found the data unrecoverable: {error}") from error
                self._scheduler.counts["commands refused"] += 1
            finally:
                self._scheduler.counts["commands"] += 1
                self.story.append(f"{start}-{self._scheduler.steps} {role} {command}: {outcome}")

    def _machine(self) -> Machine:
        draw, stores = self._draw, self._stage.stores
        harmed = draw.sample(stores, 2) if self._partition else [stores[index] for index in self._victims]
        away = draw.choice([1, 2, 2] if self._partition else [0, 0, 0, 1, 2])
        return Machine(draw.choice([0, 0, -3600, 3600]), harmed[:away], harmed[away:])

    def _race(self) -> None:
        draw, stage = self._draw, self._stage
        for index in self._victims[: draw.choice([0, 0, 1, 2])]:
            held = self._scheduler.disks[stage.stores[index]]
            for key in [key for key in held if "/shards/" in key] if draw.random() < 0.5 else list(held):
                del held[key]
        machines = {self._machine(): role for role in draw.sample(stage.roles, draw.choice([2, 2, 3]))}
        odds = Odds(*(draw.choice(each) for each in ([0.02, 0.1, 0.3], [0, 0.01], [0, 0.005], [0, 0.1])))
        self._scheduler.run(
            {each: partial(self._program, role, each) for each, role in machines.items()}, odds
        )

    def _expect_tidy(self, addresses: Iterable[str], columns: int) -> None:
        """Each server has one manifest of each dataset, one shard of each column, and no dataset's lock."""
        for address in addresses:
            keys = list(self._scheduler.disks[address])
            manifests = [key.rpartition("/")[0] for key in keys if key.endswith(".manifest")]
            locks = [key for key in keys if key.endswith(".lock") and "/servers/" not in key]
            if (
                len(set(manifests)) < len(manifests)
                or sum("/shards/" in key for key in keys) != columns
                or locks
            ):
                raise ViolationError(f"a repair left {keys}")

    def _afterwards(self) -> None:
        """With every server back, the data is there. One repair heals the vault, which then bears two more losses."""
        draw, stage, disks = self._draw, self._stage, self._scheduler.disks
        self._scheduler.sleep(2 * EXPIRY_SECONDS)
        first, second = draw.sample(stage.owners, 2)
        before = self._read(first, "t")
        report = draw.choice(stage.roles).repair()
        addresses = [each.address for each in report.servers]
        kept = draw.sample(addresses, 5 - TOLERATED_LOSSES)
        lost = {address: disks.pop(address) for address in set(disks) - set(kept)}
        if self._read(second, "t") != before:
            raise ViolationError("a repair changed the data")
        result = self._read(second, "r") if self._writes["r"] else None
        disks.update(lost)
        self._expect_tidy(addresses, len(before or ()) + len(result or ()))

    def run(self) -> Counter[str]:
        self._race()
        try:
            self._afterwards()
        except _REFUSALS as error:
            raise ViolationError(f"with every server back: {error}") from error
        for name, state, start, end in self._reads:
            if state not in (allowed := self._possible(name, start, end)):
                raise ViolationError(f"steps {start}-{end} read {name} as {state}, not one of {allowed}")
        return self._scheduler.counts + Counter(
            {"reads": len(self._reads), "store calls": self._scheduler.steps}
        )


def _same(state: State) -> Collection[State]:
    return [state] if state else []


def explore(
    home: Path, layout: str, seeds: Iterable[int], *, until_violated: bool = False
) -> tuple[Counter[str], dict[int, str]]:
    """What happened in these interleavings, and the story of each that broke the model."""
    counts: Counter[str] = Counter()
    violations, scheduler, logger = {}, Scheduler(), logging.getLogger("xcipher")
    with ExitStack() as stack:
        stack.callback(logger.setLevel, logger.level)
        logger.setLevel(logging.ERROR)
        stack.enter_context(scheduler.installed())
        stage = Stage(home, layout, scheduler)
        for seed in seeds:
            counts["interleavings"] += 1
            try:
                counts += (trial := Trial(stage, seed)).run()
            except ViolationError as error:
                violations[seed] = "\n".join([str(error), *trial.story])
                if until_violated:
                    break
    return counts, violations
