"""Locks and receipts: the signed notes that order the attempts of several machines.

A lock is also a fence. Its attempt's number is higher than all before it, so a writer that finds a higher lock after
publishing knows that it was overtaken, and deletes nothing. That is the ranked register of Chockler and Malkhi's Active
Disk Paxos. Safety rests on the numbers alone; clocks only decide how long a rival waits.
"""

import logging
import random
import threading
import time
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass

from xcipher.errors import IntegrityError, RefusedError, StoreError
from xcipher.framing import Format, from_json, to_json
from xcipher.repository.records.envelope import Seal
from xcipher.repository.records.names import new_attempt, number_of, version_folder
from xcipher.repository.servers import Servers, failures
from xcipher.threads import in_background

LOCK, RECEIPT = Format(b"XCLK", "lock"), Format(b"XCRC", "receipt")
MAX_NOTE_BYTES = 1024
EXPIRY_SECONDS = 20.0
MAX_WAIT_SECONDS = 600.0
_RENEWALS_PER_EXPIRY = 5
_LONGEST_PAUSE = 1.0
log = logging.getLogger("xcipher")


@dataclass(frozen=True)
class Note:
    """A lock, with the time of its last renewal; or the owner's receipt, which says that an attempt took effect."""

    dataset: str
    attempt: str
    time: float = 0.0


def seal_note(seal: Seal, kind: Format, note: Note) -> bytes:
    return seal.wrap(kind, to_json(note), seal.inventory_key)


def open_note(seal: Seal, kind: Format, data: bytes, dataset: str, attempt: str) -> Note:
    payload, by_owner = seal.unwrap(kind, data, seal.inventory_key, f"a {kind.noun}")
    note = from_json(Note, payload, f"a {kind.noun}")
    if (note.dataset, note.attempt) != (dataset, attempt) or (kind is RECEIPT and not by_owner):
        raise IntegrityError(f"a {kind.noun} is not where it belongs.")
    return note


@dataclass(frozen=True)
class Standing:
    """What a writer must know of the others: their locks' times by attempt, and the highest number published."""

    locks: Mapping[str, float]
    published: int

    @property
    def highest(self) -> int:
        return max([self.published, *map(number_of, self.locks)])


class Watch:
    """Waits until every lock is gone or expired. `dead` are attempts that are known to have ended."""

    def __init__(self, what: str, dead: Collection[str]) -> None:
        self._what, self._dead = what, dead
        self._start, self._pause = time.monotonic(), 0.02
        self._first_seen: dict[tuple[str, float], float] = {}
        self._told = False

    def _is_live(self, attempt: str, renewed: float) -> bool:
        # A holder whose clock is ahead is timed by ours, from when this renewal was first seen.
        watched = time.monotonic() - self._first_seen.setdefault((attempt, renewed), time.monotonic())
        return attempt not in self._dead and max(time.time() - renewed, watched) < EXPIRY_SECONDS

    def sees_live(self, standing: Standing) -> bool:
        return any([self._is_live(*lock) for lock in standing.locks.items()])  # noqa: C419 - each must be seen

    def pause(self) -> None:
        waited = time.monotonic() - self._start
        if waited > MAX_WAIT_SECONDS:
            raise RefusedError(
                f"another machine is still writing {self._what}. Try again once it has finished."
            )
        if waited > _LONGEST_PAUSE and not self._told:
            log.warning(f"waiting for another machine to finish writing {self._what}")
            self._told = True
        time.sleep(self._pause * random.uniform(0.5, 1.5))
        self._pause = min(2 * self._pause, _LONGEST_PAUSE)

    def until_free(self, look: Callable[[], Standing]) -> Standing:
        while self.sees_live(standing := look()):
            self.pause()
        return standing


class Lock:
    """One attempt's lock on a dataset. `errors` has the servers that did not take it."""

    def __init__(self, servers: Servers, seal: Seal, dataset: str, attempt: str) -> None:
        self._servers, self._seal, self._dataset, self.attempt = servers, seal, dataset, attempt
        self._key = f"{version_folder(servers.vault, dataset)}{attempt}.lock"
        self._ended, self._writing = threading.Event(), threading.Lock()
        self.errors: dict[int, StoreError] = {}

    @classmethod
    def acquire(
        cls,
        servers: Servers,
        seal: Seal,
        dataset: str,
        watch: Watch,
        look: Callable[[str], Standing],
        begin: Callable[[str], None],
    ) -> "Lock":
        """Write a lock above all others, and look again for rivals.

        `look` leaves out the attempt that it is given. `begin` hears of each attempt before it starts.
        """
        while True:
            lock = cls(servers, seal, dataset, new_attempt(watch.until_free(lambda: look("")).highest + 1))
            begin(lock.attempt)
            try:
                lock.errors = lock.stamp(time.time())
                others = look(lock.attempt)
                if others.highest < number_of(lock.attempt) and not watch.sees_live(others):
                    lock.keep_alive()
                    return lock
            except BaseException:
                lock.release()
                raise
            lock.release()
            watch.pause()

    def stamp(self, at: float) -> dict[int, StoreError]:
        data = seal_note(self._seal, LOCK, Note(self._dataset, self.attempt, at))
        return failures(self._servers.ask(lambda _, store: store.put(self._key, data)))

    def keep_alive(self) -> None:
        def renew() -> None:
            while not self._ended.wait(EXPIRY_SECONDS / _RENEWALS_PER_EXPIRY):
                with self._writing:
                    if not self._ended.is_set():
                        self.stamp(time.time())

        in_background(renew)

    def stop_renewing(self) -> None:
        self._ended.set()

    def expire(self) -> None:
        """Let others in, and stay as a fence: this attempt's manifest may be on servers that they do not hear."""
        self.stop_renewing()
        with self._writing:
            self.stamp(0)

    def release(self) -> dict[int, StoreError]:
        self.stop_renewing()
        with self._writing:
            return failures(self._servers.ask(lambda _, store: store.delete(self._key)))
