"""A machine: one process that can be killed, with an owner, an evaluator and an auditor in separate folders."""

import logging
import os
import signal
from collections.abc import Callable
from concurrent.futures import BrokenExecutor
from functools import cache, cached_property
from pathlib import Path
from typing import Self, TypeVar

import distributed
import loky

from benchmarks.machines import another_evaluator, another_owner
from xcipher import Auditor, Evaluator, Vault
from xcipher.execute.pool import exit_with

Result = TypeVar("Result")


class KilledError(Exception):
    """The machine died during the command, which may or may not have taken effect."""


class Roles:
    """What a machine's process keeps from one command to the next."""

    def __init__(self, home: Path, scheduler: str) -> None:
        logging.getLogger("xcipher").setLevel(logging.ERROR)
        self._home, self._scheduler = home, scheduler
        self.owner, self.auditor = Vault(home / "owner", jobs=1), Auditor(home / "auditor")

    @cached_property
    def evaluator(self) -> Evaluator:
        client = distributed.Client(self._scheduler, set_as_default=False)
        return Evaluator(self._home / "evaluator", jobs=1, executor=client)


@cache
def _roles(home: Path, scheduler: str) -> Roles:
    return Roles(home, scheduler)


def _perform(home: Path, scheduler: str, command: Callable[[Roles], Result]) -> Result:
    return command(_roles(home, scheduler))


class Machine:
    """Has copies of the folders of `vault`. After a kill, the next command starts a new process on them."""

    def __init__(self, vault: Path, home: Path, scheduler: str) -> None:
        another_owner(vault, home / "owner")
        another_evaluator(vault, home / "evaluator")
        Vault(vault).auditor(home / "auditor")
        self._home, self._scheduler = home, scheduler
        self._start()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._process.shutdown(kill_workers=True)

    def _start(self) -> None:
        self._process = loky.ProcessPoolExecutor(
            1, initializer=exit_with, initargs=(os.getpid(),), env={"LOKY_MAX_MEMORY_LEAK_SIZE": "1e15"}
        )
        self._pid, self._is_busy = self._process.submit(os.getpid), False

    def run(self, command: Callable[[Roles], Result]) -> Result:
        self._is_busy = True
        try:
            result: Result = self._process.submit(_perform, self._home, self._scheduler, command).result()
            return result
        except BrokenExecutor:
            self._process.shutdown()
            self._start()
            raise KilledError from None
        finally:
            self._is_busy = False

    def kill(self) -> bool:
        """SIGKILL in the middle of a command. False if there is none just now."""
        pid = self._pid
        if not (self._is_busy and pid.done()):
            return False
        self._is_busy = False
        os.kill(pid.result(), signal.SIGKILL)
        return True
