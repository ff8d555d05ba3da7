"""Running the evaluator's tasks on Dask distributed, on workers that have shown that they see the same stores."""

import time
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping
from concurrent.futures import CancelledError, wait
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, Generic

from xcipher.errors import InputError, XCipherError
from xcipher.execute.pool import MAX_JOBS, Progress, Result, Runner, Task
from xcipher.repository.labels import label_key, probes
from xcipher.repository.servers import Servers, name_servers
from xcipher.repository.tasks import Site, delivered_keys
from xcipher.threads import in_background

try:
    import distributed
except ImportError:
    raise InputError("--scheduler needs Dask. Install X-Cipher with its `dask` extra.") from None

PATIENCE_SECONDS = 15
"""How long a cluster may be without a scheduler or without workers."""

_POLL_SECONDS = 1.0
_LOST = (distributed.KilledWorker, ConnectionError, distributed.comm.CommClosedError, CancelledError)
_shown: set[tuple[int, str, bool]] = set()


class _KeyDelivery(distributed.WorkerPlugin):  # type: ignore[misc]
    """Hands the evaluation keys to every worker once, also to those that join or restart later."""

    def __init__(self, keys: dict[str, bytes]) -> None:
        self.keys = keys

    def setup(self, worker: object) -> None:
        delivered_keys.update(self.keys)


@dataclass(frozen=True)
class _Marks:
    """For each server that the client reaches, a key, and whether the client finds it there."""

    servers: Servers
    expected: Mapping[int, tuple[str, bool]]

    def differing(self, indexes: Iterable[int]) -> set[int]:
        found = self.servers.ask(
            lambda index, store: store.get(self.expected[index][0], 0) is not None, indexes
        )
        return {index for index, answer in found.items() if answer is not self.expected[index][1]}


@dataclass(frozen=True)
class _Stranger:
    """A worker's answer in place of a result: it sees something else at these servers' addresses."""

    worker: str
    servers: set[int]


def _if_same_stores(marks: _Marks, task: Task[Result]) -> Result | _Stranger:
    # A probe is never used again, so a worker that has seen it need not look twice. A label could change.
    unseen = [index for index, mark in marks.expected.items() if (index, *mark) not in _shown]
    marks.servers.forget_failures(unseen)
    if differing := marks.differing(unseen):
        return _Stranger(distributed.get_worker().address, differing)
    if len(_shown) > 1024:
        _shown.clear()
    _shown.update(
        (index, *marks.expected[index]) for index in unseen if "/probes/" in marks.expected[index][0]
    )
    return task()


@dataclass
class _Submitted(Generic[Result]):
    """A task with its future, kept so that it can be submitted again."""

    task: Task[Result]
    future: Any


def _plugin_names(dask_scheduler: Any) -> list[str]:
    return list(dask_scheduler.worker_plugins)


def _promptly(call: Callable[[], Result]) -> Result:
    """Dask's own calls can wait for ever for a scheduler that is gone."""
    answer = in_background(call)
    if not wait([answer], PATIENCE_SECONDS).done or answer.exception():
        raise XCipherError(
            "the Dask scheduler does not answer. Nothing stored was lost; start it, then try again."
        )
    return answer.result()


@contextmanager
def connect(address: str) -> Iterator[Any]:
    """TLS settings come from Dask's own configuration."""
    try:
        client = distributed.Client(address, timeout=PATIENCE_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise XCipherError(f"cannot connect to the Dask scheduler at {address}: {error}") from None
    try:
        yield client
    finally:
        wait([in_background(partial(client.close, timeout=2))], 5)


class ClusterRunner(Runner):
    """Runs tasks on a Dask client's workers. What it leaves on the servers meanwhile goes when `stack` closes."""

    def __init__(self, client: Any, site: Site, progress: Progress | None, stack: ExitStack) -> None:
        if not isinstance(client, distributed.Client):
            raise InputError("executor must be a concurrent.futures.Executor or a Dask Client.")
        super().__init__(1, None, progress)
        self._client, self._site, self._stack = client, site, stack
        self._marks: _Marks | None = None
        self._had_workers_at = time.monotonic()

    def _count_threads(self) -> int:
        if threads := sum(_promptly(self._client.nthreads).values()):
            self._had_workers_at = time.monotonic()
        elif time.monotonic() - self._had_workers_at > PATIENCE_SECONDS:
            raise XCipherError(
                "the Dask scheduler has no workers. Nothing stored was lost; start one, then try again."
            )
        return int(threads)

    def _prepare(self) -> _Marks:
        client, site, servers = self._client, self._site, self._site.servers
        self._had_workers_at = time.monotonic()
        while not (threads := self._count_threads()):
            time.sleep(_POLL_SECONDS)
        self.jobs = min(threads, MAX_JOBS)
        name = "xcipher-keys-" + "".join(digest[:8] for digest in site.key_digests.values())
        if name not in _promptly(partial(client.run_on_scheduler, _plugin_names)):
            keys = {digest: site.key(key) or b"" for key, digest in site.key_digests.items()}
            registered = in_background(partial(client.register_plugin, _KeyDelivery(keys), name=name))
            while not wait([registered], _POLL_SECONDS).done:
                self._count_threads()
            _promptly(registered.result)
        reached = [index for index in servers.prompt(range(servers.n)) if index not in servers.down]
        marked = self._stack.enter_context(probes(servers, set(reached) - servers.unlabelled))
        # A store that takes no probe is compared by its label.
        labels = {
            index: (label_key(servers.vault, index), index not in servers.unlabelled) for index in reached
        }
        return _Marks(servers, labels | {index: (key, True) for index, key in marked.items()})

    def _submit(self, task: Task[Result]) -> _Submitted[Result]:
        assert self._marks is not None
        # Not pure: a task's result depends on what the servers hold at the time.
        return _Submitted(
            task,
            _promptly(partial(self._client.submit, partial(_if_same_stores, self._marks, task), pure=False)),
        )

    def _result(self, submitted: _Submitted[Result]) -> Result:
        while True:
            outcome = in_background(submitted.future.result)
            while not wait([outcome], _POLL_SECONDS).done:
                self._count_threads()
            if isinstance(outcome.exception(), _LOST) or (
                outcome.exception() and self._client.status != "running"
            ):
                raise XCipherError(
                    "the Dask cluster lost its scheduler, or workers. Nothing stored was lost; try again."
                )
            result: Result | _Stranger = outcome.result()
            if not isinstance(result, _Stranger):
                return result
            self._excuse(result)
            submitted = self._submit(submitted.task)

    def _excuse(self, stranger: _Stranger) -> None:
        """Raise, unless those servers have changed for this machine too."""
        assert self._marks is not None
        expected = self._marks.expected
        doubted = stranger.servers & set(expected)
        if elsewhere := doubted - self._marks.differing(doubted):
            raise XCipherError(
                f"the Dask worker {stranger.worker} does not see the same store as this machine for "
                f"{name_servers(elsewhere)}.\nGive every worker the same folders, key files and credentials."
            )
        self._marks = _Marks(
            self._marks.servers, {i: mark for i, mark in expected.items() if i not in doubted}
        )

    def map(
        self, tasks: Iterable[Task[Result]], *, releases_gil: bool = False, ahead: int | None = None
    ) -> Generator[Result, None, None]:
        running: deque[_Submitted[Result]] = deque()
        try:
            for task in tasks:
                self._marks = self._marks or self._prepare()
                running.append(self._submit(task))
                if len(running) > (ahead or 3 * self.jobs):
                    yield self._result(running.popleft())
            while running:
                yield self._result(running.popleft())
        finally:
            with suppress(XCipherError):  # A dead cluster writes no more.
                while not all(each.future.done() for each in running) and self._count_threads():
                    time.sleep(_POLL_SECONDS / 20)
