"""A Dask scheduler and workers as real child processes, every port on loopback."""

import json
import subprocess
import sys
import time
from pathlib import Path
from typing import Self

import distributed

_LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
_START_SECONDS = 120


class DaskCluster:
    def __init__(self, home: Path, workers: int) -> None:
        self._home, self._size = home, workers
        self._processes: list[subprocess.Popen[bytes]] = []
        self.workers: list[subprocess.Popen[bytes]] = []

    def _spawn(self, program: str, *arguments: str) -> subprocess.Popen[bytes]:
        command = [sys.executable, "-m", f"distributed.cli.dask_{program}", *arguments, *_LOOPBACK]
        with open(self._home / "dask.log", "ab") as log:
            self._processes.append(subprocess.Popen(command, cwd=self._home, stdout=log, stderr=log))
        return self._processes[-1]

    def _await_scheduler(self) -> str:
        file = self._home / "scheduler.json"
        self.scheduler = self._spawn("scheduler", "--port", "0", "--scheduler-file", str(file))
        deadline = time.monotonic() + _START_SECONDS
        while time.monotonic() < deadline:
            try:
                return str(json.loads(file.read_text())["address"])
            except (OSError, ValueError):
                time.sleep(0.1)
        raise TimeoutError((self._home / "dask.log").read_text())

    def __enter__(self) -> Self:
        self._home.mkdir(parents=True, exist_ok=True)
        try:
            self.address = self._await_scheduler()
            for _ in range(self._size):
                self.add_worker()
            self.client = distributed.Client(self.address, set_as_default=False)
            self.client.wait_for_workers(self._size, timeout=_START_SECONDS)
        except BaseException:
            self._stop()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self.client.close()
        self._stop()

    def _stop(self) -> None:
        for process in self._processes:
            process.kill()
            process.wait()

    def add_worker(self) -> None:
        options = [
            "--no-nanny",
            "--nthreads",
            "1",
            "--memory-limit",
            "0",
            "--local-directory",
            str(self._home),
        ]
        self.workers.append(self._spawn("worker", self.address, *options))

    def kill_worker(self, index: int) -> None:
        worker = self.workers.pop(index)
        worker.kill()
        worker.wait()
