"""A vault's n stores, asked side by side."""

import threading
import time
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from functools import lru_cache
from typing import TypeVar

from xcipher.errors import StoreError
from xcipher.stores import FolderStore, open_store
from xcipher.stores.contract import Store

Answer = TypeVar("Answer")
Question = Callable[[int, Store], Answer]

_GRACE_SECONDS = 1.5
_AVOID_SECONDS = 30.0
_avoided_until: dict[str, float] = {}
_open_store = lru_cache(maxsize=256)(open_store)


def name_servers(indexes: Iterable[int]) -> str:
    listed = sorted(indexes)
    return f"server{'s' * (len(listed) != 1)} {', '.join(map(str, listed))}"


def failures(answers: dict[int, Answer | StoreError]) -> dict[int, StoreError]:
    return {index: answer for index, answer in answers.items() if isinstance(answer, StoreError)}


class Servers:
    """A server that fails answers with its `StoreError`, which is returned and not raised.

    Those in `down` have failed already during this command, and are not waited for again.
    """

    def __init__(self, vault: str, addresses: Sequence[str]) -> None:
        self.down: dict[int, StoreError] = {}
        self.vault = vault
        self.addresses = tuple(addresses)
        self.n = len(addresses)
        self.quorum = self.n - 2

    def store(self, index: int) -> Store:
        return _open_store(self.addresses[index])

    def _answer(self, question: Question[Answer], index: int) -> Answer | StoreError:
        try:
            return self.down.get(index) or question(index, self.store(index))
        except StoreError as error:
            return StoreError(str(error))  # Its traceback would keep a shard alive.

    def _start(self, question: Question[Answer], index: int) -> Future[Answer | StoreError]:
        future: Future[Answer | StoreError] = Future()

        def run() -> None:
            try:
                future.set_result(self._answer(question, index))
            except BaseException as error:
                future.set_exception(error)

        threading.Thread(target=run, daemon=True).start()  # A hung server must not keep the process alive.
        return future

    def ask(
        self, question: Question[Answer], indexes: Iterable[int] | None = None, *, among_many: bool = False
    ) -> dict[int, Answer | StoreError]:
        """Wait for every server. `among_many` such calls at once, folders are quicker asked in turn."""
        asked = range(self.n) if indexes is None else indexes
        if among_many and all(isinstance(self.store(index), FolderStore) for index in range(self.n)):
            return {index: self._answer(question, index) for index in asked}
        futures = {index: self._start(question, index) for index in asked}
        wait(futures.values())
        return {index: future.result() for index, future in futures.items()}

    def ask_enough(
        self, question: Question[Answer], useful: Callable[[Answer], bool], preferred: int | None = None
    ) -> dict[int, Answer | StoreError]:
        """Once n-2 answers are useful, wait only briefly for the rest, and avoid the latecomers for a while.

        A useful answer from the `preferred` server is enough alone; then no other server is asked.
        """
        start = time.monotonic()
        prompt = [i for i in range(self.n) if _avoided_until.get(self.addresses[i], 0) < start]
        futures: dict[int, Future[Answer | StoreError]] = {}

        def answers() -> dict[int, Answer | StoreError]:
            return {index: future.result() for index, future in futures.items() if future.done()}

        def count_useful() -> int:
            return sum(not isinstance(answer, StoreError) and useful(answer) for answer in answers().values())

        if preferred is not None and preferred in prompt:
            futures[preferred] = self._start(question, preferred)
            if wait(futures.values(), _GRACE_SECONDS).done and count_useful():
                return answers()
        for group in (prompt, range(self.n)):
            if count_useful() < self.quorum:
                futures |= {index: self._start(question, index) for index in group if index not in futures}
            while (pending := [f for f in futures.values() if not f.done()]) and count_useful() < self.quorum:
                wait(pending, return_when=FIRST_COMPLETED)
        wait([futures[index] for index in prompt], _GRACE_SECONDS + time.monotonic() - start)
        answered = answers()
        for index in set(prompt) - set(answered):
            _avoided_until[self.addresses[index]] = time.monotonic() + _AVOID_SECONDS
        return {i: answered.get(i, StoreError(f"server {i} did not answer in time")) for i in range(self.n)}
