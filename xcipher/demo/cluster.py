"""Chunk servers as real child processes on loopback, to be killed and restarted."""

import os
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple, Self

from fountain import FountainError, generate_key, save_key
from fountain.transport import Address, format_address, parse_address, warm_up
from fountain.transport.relay import Relay
from xcipher.errors import StoreError, XCipherError
from xcipher.server import services
from xcipher.server.chunk_server import chunk_server
from xcipher.stores.falcon import falcon_url
from xcipher.threads import in_background


class Traffic(NamedTuple):
    """Bytes of UDP payload that were sent each way, with every header, tag and repair packet in them."""

    to_server: int
    from_server: int


class ServerProcess:
    """One chunk server with its own key, both kept under `home`. It runs while in its `with` block.

    Given `loss` or `corruption`, even 0, its `url` leads through `relay`, whose rates may be changed later,
    and which counts its `traffic`.
    """

    program = __name__
    """The module whose `serve_for_parent` the child runs."""

    def __init__(
        self,
        home: Path,
        *,
        loss: float | None = None,
        corruption: float | None = None,
        seed: int | None = None,
    ) -> None:
        self.folder = home.absolute() / "shards"
        self.key_file = home.absolute() / "server.key"
        self.address: Address = ("127.0.0.1", 0)
        self.relay: Relay | None = None
        if loss is not None or corruption is not None:
            self.relay = Relay(self.address, loss=loss or 0.0, corruption=corruption or 0.0, seed=seed)
        self._process: subprocess.Popen[str] | None = None

    def __enter__(self) -> Self:
        warm_up()  # Or on a new installation every server compiles the same loops at once.
        self.folder.mkdir(parents=True, exist_ok=True)
        if not self.key_file.exists():
            save_key(generate_key(), self.key_file)
        self.restart()
        return self

    def __exit__(self, *_: object) -> None:
        self.kill()

    @property
    def url(self) -> str:
        return falcon_url(self.relay.address if self.relay else self.address, self.key_file)

    @property
    def traffic(self) -> Traffic:
        """All that has crossed the wire between this server and the users of its `url`, restarts included."""
        if self.relay is None:
            raise ValueError("only a relay counts traffic; make the ServerProcess with loss=0")
        counts = self.relay.counts
        return Traffic(counts.bytes_to_server, counts.bytes_seen - counts.bytes_to_server)

    @property
    def pid(self) -> int | None:
        """None while it is not running."""
        return self._process.pid if self._process and self._process.poll() is None else None

    def kill(self) -> None:
        """SIGKILL. The relay closes too, so that clients find a closed port, as they would without it."""
        if process := self._process:
            self._process = None
            process.kill()
            process.communicate()
        if self.relay:
            self.relay.stop()

    def restart(self) -> None:
        """Kill it if it runs, and start it on the same port, folder and key. Returns once it is ready."""
        self.kill()
        try:
            _insist(self._start)
            if self.relay:
                self.relay.target = self.address
                _insist(self.relay.start)
        except BaseException:
            self.kill()
            raise

    def _start(self) -> None:
        program = f"from {self.program} import serve_for_parent; serve_for_parent()"
        arguments = [str(self.folder), format_address(self.address), str(self.key_file)]
        self._process = process = subprocess.Popen(
            [sys.executable, "-P", "-c", program, *arguments],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
            env=os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path))},
            start_new_session=True,  # Ctrl-C is for the parent, which then cleans up.
        )
        assert process.stdout is not None
        outcome, _, detail = process.stdout.readline().strip().partition(" ")
        if outcome != "ready":
            self.kill()
            raise StoreError(f"a chunk server did not start: {detail or 'its process ended'}")
        self.address = parse_address(detail)


def _insist(start: Callable[[], None]) -> None:
    """While a port was free, the system may have lent it to some client for a moment."""
    for _ in range(3):
        try:
            return start()
        except (StoreError, FountainError):
            time.sleep(0.5)
    try:
        return start()
    except FountainError as error:
        raise StoreError(str(error)) from None


def serve_for_parent() -> None:
    """The child's program. It ends with its standard input, which the parent's death closes too."""
    folder, listen, key_file = sys.argv[1:]
    try:
        with chunk_server(Path(folder), listen, Path(key_file)) as server:
            print("ready", format_address(server.address), flush=True)
            in_background(services.warm_up)
            sys.stdin.read()
    except XCipherError as error:
        print("failed", error, flush=True)
