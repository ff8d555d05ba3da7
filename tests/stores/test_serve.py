import json
import os
import signal
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest

from fountain import generate_key, load_key, save_key
from fountain.transport import Client, RemoteError, Server
from xcipher.cli.serve import serve
from xcipher.demo.cluster import ServerProcess
from xcipher.errors import InputError, StoreError
from xcipher.server.chunk_server import Responder, chunk_server
from xcipher.stores import FolderStore, new_store, open_store, parse_address
from xcipher.stores.chunk_format import (
    MAX_VALUE_SIZE,
    Operation,
    Request,
    pack_response,
    unpack_response,
)
from xcipher.stores.falcon import falcon_url

SAMPLE = Path(__file__).parent.parent / "samples/transport/chunks.json"


@pytest.fixture
def key_file(tmp_path):
    save_key(generate_key(), tmp_path / "server.key")
    return tmp_path / "server.key"


def test_the_command_serves_on_loopback_until_it_is_stopped(tmp_path, key_file):
    program = "import typer; from xcipher.cli.serve import serve; typer.run(serve)"
    command = [sys.executable, "-c", program, tmp_path / "shards", "--key", key_file, "--listen", ":0"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:
        try:
            address = process.stdout.readline().strip()
            assert address.startswith("127.0.0.1:")
            open_store(parse_address(f"falcon://{address}?key={key_file}")).put("a/b", b"shard")
        finally:
            process.terminate()
        assert "Traceback" not in process.stderr.read()
    assert process.returncode == 0
    assert (tmp_path / "shards/a/b").read_bytes() == b"shard"
    assert serve.__defaults__[0].startswith("127.0.0.1:")


def test_bad_options_name_their_cause(tmp_path, key_file):
    shards = tmp_path / "shards"
    for folder, listen, key, cause in [
        (shards, "nowhere", key_file, "HOST:PORT"),
        (shards, ":0", tmp_path / "absent", "cannot read the key file"),
        (shards, ":0", Path(__file__), "not a key file"),
        (key_file, ":0", key_file, "not a folder"),
        (shards / "a/b", ":0", key_file, "parent folder is missing"),
        (tmp_path, ":0", key_file, "key file is inside"),
    ]:
        with pytest.raises(InputError, match=cause):
            chunk_server(folder, listen, key)
    with chunk_server(shards, ":0", key_file) as first, pytest.raises(StoreError, match="already in use"):
        chunk_server(shards, f":{first.address[1]}", key_file)


def test_the_server_checks_requests_itself(tmp_path, key_file):
    with chunk_server(tmp_path / "shards", ":0", key_file) as server:
        client = Client(server.address, load_key(key_file))
        good = Request(Operation.GET, "abc").pack()
        for message, cause in [
            (Request(Operation.GET, "../server.key", 999).pack(), "not a key"),
            (Request(Operation.PUT, "../out", value=b"x").pack(), "not a key"),
            (Request(Operation.LIST, "../").pack(), "not a prefix"),
            *((bad, "not a request") for bad in (b"", good[:-1], good[:4] + b"\3" + good[5:])),
            (good[:5] + b"\x09" + good[6:], "not a request"),
        ]:
            with pytest.raises(RemoteError, match=cause):
                client.request(message, limit=9999)
        assert unpack_response(client.request(good, limit=9999)) is None
    assert list(tmp_path.iterdir()) == [key_file]


def test_the_client_is_told_what_is_wrong_with_the_disk(tmp_path, key_file):
    (tmp_path / "disk").mkdir()
    with chunk_server(tmp_path / "disk/shards", ":0", key_file) as server:
        (tmp_path / "disk").rmdir()
        store = open_store(falcon_url(server.address, key_file))
        with pytest.raises(StoreError, match="is its disk mounted"):
            store.list("")
        with pytest.raises(StoreError, match="longer than"):
            store.put("a", bytes(MAX_VALUE_SIZE + 1))


@pytest.mark.parametrize(
    ("response", "cause"),
    [
        (b"hello", "not a chunk server"),
        (pack_response(None), "malformed listing"),
        (pack_response(b"a/../../b 1\n"), "malformed listing"),
        (pack_response(b"elsewhere/b 1\n"), "malformed listing"),
        (pack_response(b"a/b -1\n"), "malformed listing"),
    ],
)
def test_the_client_checks_responses(key_file, response, cause):
    server = Server(("127.0.0.1", 0), load_key(key_file), lambda _: response, limit=999)
    with server, pytest.raises(StoreError, match=cause):
        open_store(falcon_url(server.address, key_file)).list("a/")


def test_frozen_requests_get_their_frozen_responses(tmp_path):
    store, exchanges = FolderStore(tmp_path), json.loads(SAMPLE.read_text())
    assert {exchange["operation"] for exchange in exchanges} == {"PUT", "GET", "LIST", "DELETE"}
    for exchange in exchanges:
        operation, value = Operation[exchange["operation"]], exchange["value"].encode()
        request = Request(operation, exchange["key"], exchange["limit"], value, version=1).pack()
        assert request.hex() == exchange["request"]
        assert (
            Responder(store).answer(request, SimpleNamespace(read_only=False)).hex() == exchange["response"]
        )


def test_an_acknowledged_put_survives_sigkill_and_the_url_survives_a_restart(tmp_path):
    value = os.urandom(1_500_000)
    with ServerProcess(tmp_path, loss=0.2, corruption=0.05, seed=3) as server:
        url, pid = server.url, server.pid
        open_store(url).put("a/b", value)
        server.kill()
        with pytest.raises(ProcessLookupError):
            os.kill(pid, 0)
        with pytest.raises(StoreError, match="nothing is listening"):
            open_store(url).get("a/b", len(value))
        server.restart()
        assert new_store(url).get("a/b", len(value)) == value
        assert server.relay.counts.dropped > 0 < server.relay.counts.corrupted
        before = server.traffic
        new_store(url).get("a/b", len(value))
        assert server.traffic.from_server - before.from_server > len(value) < before.to_server
        assert 0 < server.traffic.to_server - before.to_server < len(value) / 10
    assert server.pid is None


def test_a_server_process_ends_when_its_parent_is_killed(tmp_path):
    program = """
import pathlib, sys
from xcipher.demo.cluster import ServerProcess

with ServerProcess(pathlib.Path(sys.argv[1])) as server:
    print(server.pid, flush=True)
    sys.stdin.read()
"""
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen([sys.executable, "-c", program, tmp_path], **pipes) as parent:
        os.kill(int(parent.stdout.readline()), 0)
        parent.send_signal(signal.SIGKILL)
        # The server shares its parent's stderr, so that pipe ends only when both are gone.
        assert parent.communicate(timeout=60) == (b"", b"")
