"""Calls that run in the background and may never return."""

import os
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from typing import TypeVar

Result = TypeVar("Result")
_SECONDS_TO_EXIT = 0.1
_gone_by = 0.0


def in_background(call: Callable[[], Result]) -> Future[Result]:
    """Run `call` in a daemon thread. Python joins a pool's threads at exit, and a hung server would hold that up."""
    future: Future[Result] = Future()

    def noted() -> Result:
        global _gone_by
        try:
            return call()
        finally:
            _gone_by = time.monotonic() + _SECONDS_TO_EXIT

    def run() -> None:
        try:
            future.set_result(noted())
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    return future


def _let_finished_threads_exit() -> None:
    """An exiting thread takes a lock of OpenSSL's, later than `join` can see. A fork just then keeps it for ever."""
    time.sleep(max(0.0, _gone_by - time.monotonic()))


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_let_finished_threads_exit)
