"""One thread that keeps all of a process's sessions alive, so that a short session need not start its own."""

import os
import threading
import time
from collections.abc import Callable

HEARTBEAT = 0.2


class Heart:
    """Calls each function that it was given every HEARTBEAT seconds. Its thread ends when it has none."""

    def __init__(self) -> None:
        self.start_afresh()

    def start_afresh(self) -> None:
        """For a forked child, which has no such thread and must not speak in its parent's sessions."""
        self._lock = threading.Lock()
        self._beats: set[Callable[[], None]] = set()
        self._running = False

    def add(self, beat: Callable[[], None]) -> None:
        """`beat` must neither block nor raise."""
        with self._lock:
            if not self._running:
                threading.Thread(target=self._run, daemon=True).start()
                self._running = True
            self._beats.add(beat)

    def remove(self, beat: Callable[[], None]) -> None:
        """Once this returns, `beat` is not running and will not run."""
        with self._lock:
            self._beats.discard(beat)

    def _run(self) -> None:
        while True:
            time.sleep(HEARTBEAT)
            with self._lock:
                if not self._beats:
                    self._running = False
                    return
                for beat in self._beats:
                    beat()


HEART = Heart()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=HEART.start_afresh)
