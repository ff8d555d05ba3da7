"""A vault that is filled through its folders, which is quick, and then used through five chunk servers."""

import json
import shutil
from collections.abc import Callable, Iterable
from contextlib import ExitStack
from pathlib import Path
from unittest import mock

from benchmarks.commands import TODAY, Measured, command
from xcipher import Evaluator
from xcipher.demo.cluster import ServerProcess
from xcipher.stores import read_only_address
from xcipher.stores.falcon import falcon_url


class Served(ExitStack):
    """The vault at `path`, written by the X-Cipher in `code`. Its servers run until this is closed."""

    def __init__(self, home: Path, csv: Path, code: Path = TODAY) -> None:
        super().__init__()
        self.path, self._code = home / "vault", code
        home.mkdir()
        self.callback(shutil.rmtree, home)
        self.run("init")
        self.run("put", csv)
        self.servers = [ServerProcess(home / str(index), loss=0) for index in range(5)]

    def __enter__(self) -> "Served":
        try:
            for index, server in enumerate(self.servers):
                server.folder.parent.mkdir()
                (self.path / "servers" / str(index)).rename(server.folder)
                self.enter_context(server)
        except BaseException:
            self.close()
            raise
        self._direct = [falcon_url(server.address, server.key_file) for server in self.servers]
        self._point_at(self._direct)
        return self

    def run(self, *arguments: object) -> Measured:
        return command(self.path, *arguments, code=self._code)

    def _point_at(self, addresses: Iterable[str]) -> None:
        listed = list(addresses)
        for config in self.path.glob("*/vault.json"):
            config.write_text(json.dumps(json.loads(config.read_text()) | {"servers": listed}))

    def traffic(self, work: Callable[[], object]) -> int:
        """The bytes that `work` sends and receives. For so long, the client's links go through relays that count."""
        before = sum(sum(server.traffic) for server in self.servers)
        self._point_at(server.url for server in self.servers)
        work()
        self._point_at(self._direct)
        return sum(sum(server.traffic) for server in self.servers) - before

    def repair(self) -> None:
        """In this process, so that the servers can be told to reach each other past the client's relays."""
        direct = {server.url: address for server, address in zip(self.servers, self._direct, strict=True)}
        with mock.patch(
            "xcipher.repository.health.pull.read_only_address", lambda url: read_only_address(direct[url])
        ):
            Evaluator(self.path).repair()

    def shards(self, index: int) -> list[Path]:
        return sorted(self.servers[index].folder.glob("*/shards/*/*"))

    def wipe(self, index: int) -> None:
        for each in self.servers[index].folder.glob("[!.]*"):
            shutil.rmtree(each)
