"""Running tasks on all cores, or on any `concurrent.futures.Executor`."""

import importlib
import os
import signal
import sys
import threading
import time
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import BrokenExecutor, CancelledError, Executor, Future, ThreadPoolExecutor, wait
from contextlib import ExitStack, closing, suppress
from typing import TypeVar

from xcipher.errors import InputError, XCipherError

Result = TypeVar("Result")
Task = Callable[[], Result]
"""A `functools.partial` of a module's function, so that it can be sent to another process."""

Progress = Callable[[str, int, int | None], None]
"""Called with what is being done, the steps done, and their total if it is known."""

MAX_JOBS = 1024
_SECONDS_TO_START_WORKERS = 0.3
_IDLE_SECONDS = 60
_awake_until: dict[int, float] = {}
"""By their number, the local workers that have been started, and when they will have gone to sleep."""

_WORKER_ENVIRONMENT = {
    "OPENBLAS_NUM_THREADS": "1",
    # Keys and caches are no leak, and a worker that loky restarted for them would only load them again.
    "LOKY_MAX_MEMORY_LEAK_SIZE": "1e15",
    # Have glibc reuse a stripe's buffers. Fresh pages for each would cost more than the arithmetic on them.
    "MALLOC_MMAP_THRESHOLD_": str(32 << 20),
    "MALLOC_TRIM_THRESHOLD_": str(128 << 20),
}


def _await_end_of(parent: int) -> None:
    if sys.platform == "win32":  # There an orphan keeps its parent's id.
        import _winapi

        with suppress(OSError):  # It has ended already.
            handle = _winapi.OpenProcess(_winapi.SYNCHRONIZE, False, parent)
            _winapi.WaitForSingleObject(handle, _winapi.INFINITE)
    else:
        while os.getppid() == parent:
            time.sleep(0.1)


def exit_with(parent: int) -> None:
    """A worker that outlived a killed command would go on writing behind the next one's back."""

    def watch() -> None:
        _await_end_of(parent)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the command, which then winds down.
    threading.Thread(target=watch, daemon=True).start()


def count_jobs(jobs: int | None) -> int:
    if jobs is None:
        return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    if not 1 <= jobs <= MAX_JOBS:
        raise InputError(f"--jobs must be from 1 to {MAX_JOBS}; got {jobs}.")
    return jobs


def local_pool(jobs: int | None = None) -> Executor:
    """Worker processes that are shared and kept between calls. Do not shut them down."""
    import loky  # Unlike multiprocessing, it does not run the user's script again in each worker.

    pool: Executor = loky.get_reusable_executor(
        count_jobs(jobs),
        timeout=_IDLE_SECONDS,
        initializer=exit_with,
        initargs=(os.getpid(),),
        env=_WORKER_ENVIRONMENT,
    )
    return pool


def _load(module: str) -> None:
    importlib.import_module(module)


def start_workers(jobs: int, module: str = __name__) -> None:
    """Have the local workers start and import `module`. From then on, tasks go to them."""
    for _ in range(jobs if jobs > 1 else 0):
        local_pool(jobs).submit(_load, module)
        _awake_until[jobs] = time.monotonic() + _IDLE_SECONDS


class Runner:
    """Maps tasks to results in order, with a bounded number in flight, so that memory stays level.

    Without an `executor`, tasks run in this process until that has taken as long as starting workers would.
    """

    def __init__(
        self, jobs: int | None = None, executor: Executor | None = None, progress: Progress | None = None
    ) -> None:
        self.jobs = count_jobs(jobs)
        self._executor, self._progress = executor, progress
        self._seconds_alone = 0.0

    def __call__(
        self, label: str, tasks: Iterable[Task[Result]], total: int | None = None, *, light: bool = False
    ) -> Generator[Result, None, None]:
        """`map`, with progress shown under a label."""
        with closing(self.map(tasks, releases_gil=light)) as results:
            for done, result in enumerate(results, 1):
                if self._progress:
                    self._progress(label, done, total)
                yield result

    def map(
        self, tasks: Iterable[Task[Result]], *, releases_gil: bool = False, ahead: int | None = None
    ) -> Generator[Result, None, None]:
        """Close the iterator when done with it: no task is still running after that."""
        tasks = iter(tasks)
        with ExitStack() as stack:
            executor = self._executor
            if executor is None and releases_gil and self.jobs > 1:
                executor = stack.enter_context(ThreadPoolExecutor(2 * self.jobs))
            while executor is None:
                if self._seconds_alone > _SECONDS_TO_START_WORKERS:
                    start_workers(self.jobs)
                if time.monotonic() < _awake_until.get(self.jobs, 0):
                    executor = local_pool(self.jobs)
                elif (task := next(tasks, None)) is None:
                    return
                else:
                    start = time.perf_counter()
                    result = task()
                    self._seconds_alone += time.perf_counter() - start
                    yield result
            yield from self._map_on(executor, tasks, ahead or 3 * self.jobs)

    def _map_on(self, executor: Executor, tasks: Iterator[Task[Result]], ahead: int) -> Iterator[Result]:
        running: deque[Future[Result]] = deque()
        try:
            for task in tasks:
                running.append(executor.submit(task))
                if len(running) > ahead:
                    yield running.popleft().result()
            while running:
                yield running.popleft().result()
        except (BrokenExecutor, CancelledError) as error:
            raise XCipherError(
                "a worker was lost, perhaps for want of memory. Run the command again, with fewer --jobs."
            ) from error
        finally:
            wait(running)
