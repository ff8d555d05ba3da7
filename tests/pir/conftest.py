"""Real chunk servers on loopback: in this process, where a test can watch and falsify their replies."""

import random
from contextlib import ExitStack

import pytest

import fountain
from xcipher import Library
from xcipher.server import retrieval, services
from xcipher.server.chunk_server import chunk_server
from xcipher.stores.falcon import falcon_url


class Servers:
    """`requests[n]` lists what server n was asked, and `lies[n]` rewrites its replies."""

    def __init__(self, home, stack):
        self.home, self._stack = home, stack
        self.urls, self.requests, self.lies, self._running = [], [], {}, []

    def start(self, count, key_file=None):
        for _ in range(count):
            number = len(self.urls)
            self.folder(number).mkdir()
            own_key = self.home / f"{number}.key"
            fountain.save_key(fountain.generate_key(), own_key)
            self._running.append(running := self._stack.enter_context(ExitStack()))
            server = running.enter_context(
                chunk_server(self.folder(number), "127.0.0.1:0", key_file or own_key)
            )
            self.urls.append(falcon_url(server.address, key_file or own_key))
            self.requests.append([])
        return self.urls[-count:]

    def stop(self, number):
        self._running[number].close()

    def folder(self, number):
        return self.home / f"server-{number}"

    def tiles(self, number):
        return sorted(self.folder(number).glob("pir/*/*/*"))

    def contents(self, number):
        return {path.relative_to(self.folder(number)): path.read_bytes() for path in self.tiles(number)}

    def answer(self, store, message, progress):
        number = int(store.path.name.removeprefix("server-"))
        if not message:
            return retrieval.answer(store, message, progress)
        self.requests[number].append(message)
        return self.lies.get(number, bytes)(retrieval.answer(store, message, progress))


@pytest.fixture
def servers(tmp_path, monkeypatch):
    with ExitStack() as stack:
        servers = Servers(tmp_path, stack)
        monkeypatch.setattr(retrieval, "SERVICE", services.Service(servers.answer))
        yield servers


@pytest.fixture
def make_folder(tmp_path):
    def make(sizes):
        """Files of these sizes, by name. Returns the folder, and each file's content."""
        folder = tmp_path / "files"
        contents = {name: random.Random(name).randbytes(size) for name, size in sizes.items()}
        for name, content in contents.items():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            (folder / name).write_bytes(content)
        return folder, contents

    return make


@pytest.fixture
def publish(tmp_path, servers, make_folder):
    def publish(sizes, count=2, **options):
        folder, contents = make_folder(sizes)
        return Library.publish(folder, tmp_path / "catalog", servers.start(count), **options), contents

    return publish
