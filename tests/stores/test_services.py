"""Calls to a chunk server's services, and servers of version 1, over real sockets."""

import itertools
import json
import struct
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from fountain import generate_key, load_key, save_key
from fountain.transport import Client, ReaderKey, RemoteError, Server
from fountain.transport.blocks import BLOCK_SIZE
from fountain.transport.listener import Listener
from fountain.transport.relay import Relay
from xcipher.errors import RefusedError, StoreError
from xcipher.server import services
from xcipher.server.chunk_server import chunk_server
from xcipher.server.services import Service
from xcipher.stores import (
    UnsupportedError,
    describe,
    falcon,
    new_store,
    parse_address,
    read_only_address,
    serving,
)
from xcipher.stores.chunk_format import Operation, Request
from xcipher.stores.falcon import falcon_url


@pytest.fixture
def key_file(tmp_path):
    save_key(generate_key(), tmp_path / "server.key")
    return tmp_path / "server.key"


@pytest.fixture
def server(tmp_path, key_file):
    with chunk_server(tmp_path / "shards", ":0", key_file) as server:
        yield server


@pytest.fixture
def store(server, key_file):
    return new_store(falcon_url(server.address, key_file))


@pytest.fixture
def offer(monkeypatch):
    """Registers a function as the service "work"."""

    def register(answer, **options):
        monkeypatch.setattr(services, "under_test", Service(answer, **options), raising=False)
        monkeypatch.setitem(services.SERVICES, "work", f"{services.__name__}:under_test")

    return register


def endless(stopped):
    def answer(folder, request, progress):
        try:
            for done in range(3000):
                progress(done, 3000)
                time.sleep(0.01)
        except Exception:
            stopped.set()
            raise

    return answer


def test_only_chunk_servers_take_calls(store, tmp_path):
    assert serving(store) is store
    for address in (str(tmp_path), "memory://a", "s3://bucket?endpoint=http://127.0.0.1:1"):
        assert serving(new_store(address)) is None


def test_a_service_reads_its_folder_and_failures_leave_the_store_usable(store, offer):
    def answer(folder, request, progress):
        if request == b"no":
            raise RefusedError("that is too deep")
        return folder.get(request.decode(), 99).upper()

    offer(answer, max_request=5)
    store.put("a", b"value")
    assert store.call("work", b"a", 5, within=30) == b"VALUE"
    for service, request, limit, kind, cause in [
        ("other", b"", 9, UnsupportedError, "does not offer"),
        ("work", b"no", 9, StoreError, "that is too deep"),
        ("work", b"bug", 9, StoreError, "failed"),
        ("work", b"123456", 9, StoreError, "at most 5"),
        ("work", b"a", 4, StoreError, "at most"),
    ]:
        with pytest.raises(StoreError, match=cause) as caught:
            store.call(service, request, limit, within=30)
        assert caught.type is kind
        assert store.get("a", 9) == b"value"


def test_a_call_outlasts_the_time_out_and_shows_progress(store, offer, monkeypatch):
    def answer(folder, request, progress):
        for done in (1, 2):
            progress(done, 3)
            time.sleep(1.2)
        return b"done"

    monkeypatch.setattr(falcon, "_SILENCE", 1.0)
    offer(answer)
    seen = []
    assert store.call("work", b"", 9, within=30, progress=lambda *note: seen.append(note)) == b"done"
    assert seen == [(1, 3), (2, 3)]


def test_work_stops_when_its_time_is_up_or_the_client_gives_up(store, offer):
    offer(endless(stopped := threading.Event()))
    with pytest.raises(StoreError, match="allowed"):
        store.call("work", b"", 9, within=1)
    assert stopped.wait(10)
    stopped.clear()
    with pytest.raises(ZeroDivisionError):
        store.call("work", b"", 9, within=30, progress=lambda *_: 1 / 0)
    assert stopped.wait(10)
    assert store.list("") == {}


def test_work_stops_when_the_client_falls_silent(server, key_file, offer, monkeypatch):
    offer(endless(stopped := threading.Event()))
    monkeypatch.setattr(server, "_timeout", 1.0)
    with Relay(server.address) as relay, pytest.raises(StoreError):
        store = new_store(falcon_url(relay.address, key_file))
        store.call("work", b"", 9, within=2, progress=lambda *_: setattr(relay, "loss", 1))
    assert stopped.wait(10)


def test_an_endless_reply_is_cut_off(key_file):
    def attend(link):
        list(link.receive())
        link.send(itertools.repeat(bytes(BLOCK_SIZE)))

    liar = Listener(("127.0.0.1", 0), load_key(key_file), attend, limit=999, timeout=10, max_peers=4)
    with liar, pytest.raises(StoreError, match="longer than the limit"):
        new_store(falcon_url(liar.address, key_file)).call("work", b"", 2 * BLOCK_SIZE, within=30)


def test_a_few_calls_run_at_once_and_the_rest_wait(store, offer):
    running, release = [], threading.Event()
    offer(lambda folder, request, progress: running.append(request) or (release.wait(30) and request))
    requests = [bytes([number]) for number in range(services.MAX_RUNNING + 3)]
    with ThreadPoolExecutor(len(requests)) as pool:
        replies = [pool.submit(store.call, "work", request, 1, within=30) for request in requests]
        while len(running) < services.MAX_RUNNING:
            assert store.list("") == {}
        time.sleep(0.3)
        assert len(running) == services.MAX_RUNNING
        release.set()
        assert [reply.result() for reply in replies] == requests


def test_calls_past_those_that_may_wait_are_refused_and_free_their_place(monkeypatch):
    monkeypatch.setattr(services, "MAX_RUNNING", 1)
    monkeypatch.setattr(services, "MAX_WAITING", 1)
    turns = services.Turns()

    def third():
        turns.run(bytes, lambda: None)

    with pytest.raises(StoreError, match="too many calls"):
        turns.run(lambda: turns.run(bytes, check_wanted=third), lambda: None)
    assert turns.run(lambda: b"free", lambda: None) == b"free"


def test_warming_up_reaches_every_module_that_can(tmp_path, monkeypatch):
    (tmp_path / "warmed_service.py").write_text("runs = []\ndef warm_up(): runs.append(1)")
    monkeypatch.syspath_prepend(tmp_path)
    places = {"a": "no_such_module:a", "b": "warmed_service:b", "c": "warmed_service:c"}
    monkeypatch.setattr(services, "SERVICES", places)
    services.warm_up()
    assert __import__("warmed_service").runs == [1]


def test_a_read_only_address_stands_alone_and_changes_nothing(server, store, key_file, offer, tmp_path):
    store.put("a", b"value")
    address, key = read_only_address(falcon_url(server.address, key_file)), load_key(key_file)
    key_file.unlink()
    assert parse_address(address) == read_only_address(address) == address
    assert key.hex() not in address and describe(address) == f"falcon://127.0.0.1:{server.address[1]}"
    reader = new_store(address)
    offer(lambda folder, request, progress: folder.get("a", 9))
    assert (reader.list(""), reader.get("a", 9, 1)) == ({"a": 5}, b"alue")
    assert reader.call("work", b"", 9, within=30) == b"value"
    offer(lambda folder, request, progress: folder.delete("a") or b"gone", writes=True)
    in_version_1 = Client(server.address, ReaderKey.of(key)).request
    for attempt in (
        lambda: reader.put("a", b"other"),
        lambda: reader.put("b", b"new"),
        lambda: reader.delete("a"),
        lambda: reader.call("work", b"", 9, within=30),
        lambda: in_version_1(Request(Operation.DELETE, "a", version=1).pack(), limit=9),
    ):
        with pytest.raises((StoreError, RemoteError), match="read-only"):
            attempt()
    assert {path.name: path.read_bytes() for path in (tmp_path / "shards").iterdir()} == {"a": b"value"}
    assert store.call("work", b"", 9, within=30) == b"gone"


def test_frozen_exchanges_of_version_2(server, key_file, offer):
    offer(lambda folder, request, progress: request.upper())
    client = Client(server.address, load_key(key_file))
    exchanges = json.loads((Path(__file__).parent.parent / "samples/transport/chunks-2.json").read_text())
    assert {exchange["operation"] for exchange in exchanges} == set(Operation.__members__)
    for each in exchanges:
        request = Request(
            Operation[each["operation"]], each["key"], each["limit"], each["value"].encode(), each["start"]
        )
        assert request.pack().hex() == each["request"]
        assert client.request(request.pack(), limit=99).hex() == each["response"]


def test_a_server_of_version_1_stores_and_gives_ranges_but_takes_no_calls(key_file):
    values, refused = {}, []

    def version_1(message):
        if not message.startswith(b"XCRQ\1"):
            refused.append(message)
            raise RemoteError("this is a chunk server, and that was not a request of a version that it knows")
        operation, limit, length = struct.unpack_from(">BQB", message, 5)
        key = message[15 : 15 + length]
        if operation == 1:
            values[key] = message[15 + length :]
        return b"XCRS\1\1" + values[key][: limit + 1] if operation == 2 and key in values else b"XCRS\1\0"

    with Server(("127.0.0.1", 0), load_key(key_file), version_1, limit=999) as server:
        store = new_store(falcon_url(server.address, key_file))
        store.put("a", b"0123456789")
        ranges = [store.get("a", *span) for span in [(99,), (2, 3), (99, 8), (5, 10), (1 << 60, 1 << 40)]]
        assert ranges == [b"0123456789", b"345", b"89", b"", b""]
        assert (store.get("b", 2, 3), len(refused)) == (None, 1)
        with pytest.raises(UnsupportedError, match="upgrade"):
            store.call("work", b"", 9, within=30)
