"""A vault's n stores, asked side by side."""

import time
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import suppress
from functools import partial
from typing import TypeVar

from xcipher.errors import StoreError, UnrecoverableError
from xcipher.stores import FolderStore, open_store
from xcipher.stores.contract import Store
from xcipher.stores.retry import RetryingStore
from xcipher.threads import in_background
from xcipher.xcode import TOLERATED_LOSSES

Answer = TypeVar("Answer")
Question = Callable[[int, Store], Answer]

_GRACE_SECONDS = 1.5
_SECONDS_IN_TURN = 0.25
_AVOID_SECONDS = 30.0
_avoided_until: dict[str, float] = {}


def name_servers(indexes: Iterable[int]) -> str:
    listed = sorted(indexes)
    return f"server{'s' * (len(listed) != 1)} {', '.join(map(str, listed))}"


def failures(answers: Mapping[int, Answer | StoreError]) -> dict[int, StoreError]:
    return {index: answer for index, answer in answers.items() if isinstance(answer, StoreError)}


def successes(answers: Mapping[int, Answer | StoreError]) -> dict[int, Answer]:
    return {index: answer for index, answer in answers.items() if not isinstance(answer, StoreError)}


def explain(errors: Mapping[int, StoreError]) -> str:
    return f"{name_servers(errors)} failed ({errors[min(errors)].message.rstrip('.')})"


class Servers:
    """The stores in the order of their indexes. One that fails answers with its `StoreError`, which is not raised.

    Those in `down` are not asked again during this command. Those in `unlabelled` answer, but may not be the
    vault's: an unmounted disk looks the same as a wiped one. `reordered` says that their labels gave another order than
    the vault's file.
    """

    def __init__(
        self, vault: str, addresses: Sequence[str], down: Mapping[int, StoreError] | None = None
    ) -> None:
        self.vault = vault
        self.addresses = tuple(addresses)
        self.n = len(addresses)
        self.quorum = self.n - TOLERATED_LOSSES
        self.down = dict(down or {})
        self.unlabelled: set[int] = set()
        self.reordered = False
        self._stores: dict[int, Store] = {}

    def __getstate__(self) -> dict[str, object]:
        """Another process opens the stores itself."""
        return vars(self) | {"_stores": {}}

    def store(self, index: int) -> Store:
        if index not in self._stores:
            self._stores[index] = open_store(self.addresses[index])
        return self._stores[index]

    def too_few(
        self, silent: Collection[int], holding: Collection[int], what: str
    ) -> UnrecoverableError | None:
        """The error, if too few answered to tell what is stored. Without a label, one must be `holding` some."""
        missing = {*silent, *self.unlabelled.difference(holding)}
        if len(missing) <= TOLERATED_LOSSES:
            return None
        cause = next((f"\nServer {i}: {self.down[i].message}" for i in sorted(missing) if i in self.down), "")
        return UnrecoverableError(
            f"{len(missing)} of {self.n} servers are lost or cannot be reached for {what} ({name_servers(missing)}), "
            f"and it takes {self.quorum}.\nBring them back, then try again.{cause}"
        )

    def give_up(self, indexes: Iterable[int]) -> None:
        self.down |= {
            index: StoreError("it cannot be reached") for index in indexes if index not in self.down
        }

    def forget_failures(self, indexes: Iterable[int]) -> None:
        """A server that failed this process's last command may be back, and this one should not do without it."""
        for index in set(indexes) - set(self.down):
            with suppress(StoreError):
                if isinstance(store := self.store(index), RetryingStore):
                    store.end_rest()

    def _answer(self, question: Question[Answer], index: int) -> Answer | StoreError:
        try:
            return self.down.get(index) or question(index, self.store(index))
        except StoreError as error:
            return type(error)(error.message)  # Its traceback would keep a shard alive.

    def _start(self, question: Question[Answer], index: int) -> Future[Answer | StoreError]:
        return in_background(partial(self._answer, question, index))

    def prompt(self, indexes: Iterable[int]) -> list[int]:
        """Those that have not been slow lately."""
        return [i for i in indexes if _avoided_until.get(self.addresses[i], 0) < time.monotonic()]

    def _avoid(self, indexes: Iterable[int]) -> None:
        for index in indexes:
            _avoided_until[self.addresses[index]] = time.monotonic() + _AVOID_SECONDS

    def _are_folders(self, indexes: Iterable[int]) -> bool:
        return all(index in self.down or isinstance(self.store(index), FolderStore) for index in indexes)

    def ask(
        self, question: Question[Answer], indexes: Iterable[int] | None = None, *, quick: bool = False
    ) -> dict[int, Answer | StoreError]:
        """Wait for every server. A `quick` question is put to folders in turn, which costs less than threads."""
        asked = range(self.n) if indexes is None else list(indexes)
        if quick and self._are_folders(asked):
            return {index: self._answer(question, index) for index in asked}
        futures = {index: self._start(question, index) for index in asked}
        wait(futures.values())
        return {index: future.result() for index, future in futures.items()}

    def ask_briefly(
        self, question: Question[Answer], useful: Callable[[Answer], bool], *, patient: bool
    ) -> dict[int, Answer | StoreError]:
        """A quick question for every server. Unless `patient`, one that hangs is treated as in `ask_enough`."""
        if patient:
            return self.ask(question, quick=True)
        if self._are_folders(range(self.n)) and len(self.prompt(range(self.n))) == self.n:
            in_turn = in_background(partial(self.ask, question, quick=True))
            if wait([in_turn], _SECONDS_IN_TURN).done:
                return in_turn.result()
        return self.ask_enough(question, useful)

    def ask_enough(
        self, question: Question[Answer], useful: Callable[[Answer], bool]
    ) -> dict[int, Answer | StoreError]:
        """Once n-2 answers are useful, wait only briefly for the rest, and avoid the latecomers for a while."""
        start, prompt = time.monotonic(), self.prompt(range(self.n))
        futures: dict[int, Future[Answer | StoreError]] = {}

        def answers() -> dict[int, Answer | StoreError]:
            return {index: future.result() for index, future in futures.items() if future.done()}

        def too_few() -> bool:
            return sum(map(useful, successes(answers()).values())) < self.quorum

        for group in (prompt, range(self.n)):
            if too_few():
                futures |= {index: self._start(question, index) for index in group if index not in futures}
            while (pending := [f for f in futures.values() if not f.done()]) and too_few():
                wait(pending, return_when=FIRST_COMPLETED)
        wait([futures[index] for index in prompt], _GRACE_SECONDS + time.monotonic() - start)
        answered = answers()
        self._avoid(set(prompt) - set(answered))
        return {i: answered.get(i, StoreError(f"server {i} did not answer in time")) for i in range(self.n)}

    def ask_any(
        self, question: Question[Answer | None], indexes: Iterable[int], *, wait_out: bool = True
    ) -> Answer | None:
        """The first answer that is not None, from one server after another. A slow one does not hold up the next.

        Unless `wait_out`, slow servers are given up on, because the caller has another way.
        """
        indexes = list(indexes)
        prompt = self.prompt(indexes)
        waiting = [*prompt, *(index for index in indexes if wait_out and index not in prompt)]
        futures: dict[Future[Answer | StoreError | None], int] = {}
        while waiting or futures:
            if waiting:
                index = waiting.pop(0)
                futures[self._start(question, index)] = index
            done, _ = wait(futures, _GRACE_SECONDS if waiting or not wait_out else None, FIRST_COMPLETED)
            if not done:
                self._avoid(futures.values())
                if not (waiting or wait_out):
                    break
            for future in done:
                del futures[future]
                if (answer := future.result()) is not None and not isinstance(answer, StoreError):
                    return answer
        return None
