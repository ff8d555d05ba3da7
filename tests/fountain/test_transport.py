"""Requests and responses over real sockets."""

import multiprocessing
import random
import socket
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from fountain import InputError, generate_key
from fountain.transport import (
    Client,
    NoAnswerError,
    RemoteError,
    Server,
    TooLargeError,
    format_address,
    parse_address,
    udp,
)
from fountain.transport.blocks import BLOCK_SIZE, SYMBOL_SIZE, WINDOW
from fountain.transport.relay import Relay
from fountain.transport.wire import KIND_AT, Kind

KEY = generate_key()
LIMIT = 1 << 26
BAD = {"loss": 0.2, "corruption": 0.05, "seed": 1}


def serving(handler=lambda message: message[::-1], host="127.0.0.1", limit=LIMIT, **options):
    return Server((host, 0), KEY, handler, limit=limit, **options)


def ask(place, message, timeout=30, limit=LIMIT, **options):
    return Client(place.address, KEY, timeout=timeout).request(message, limit=limit, **options)


@pytest.mark.parametrize(
    "size",
    [0, 1, SYMBOL_SIZE - 1, SYMBOL_SIZE + 1, BLOCK_SIZE, BLOCK_SIZE + 1, (WINDOW + 1) * BLOCK_SIZE - 1],
)
def test_messages_cross_a_bad_link_once_in_small_datagrams(size):
    message, calls, sizes = random.Random(size).randbytes(size), [], set()
    with (
        serving(lambda request: calls.append(request) or request[::-1]) as server,
        Relay(server.address, **BAD, tap=lambda datagram, _: sizes.add(len(datagram))) as relay,
    ):
        assert ask(relay, message) == message[::-1]
    assert calls == [message]
    assert max(sizes) + 40 + 8 <= 1280
    if size > BLOCK_SIZE:
        counts = relay.counts
        assert 0.15 < counts.dropped / counts.seen < 0.25
        assert 0.02 < counts.corrupted / counts.seen < 0.06


def test_cut_padded_repeated_and_late_datagrams_do_no_harm():
    message, chance, held = random.Random(0).randbytes(300_000), random.Random(1), []

    def meddle(datagram, to_server):
        if not to_server or datagram[KIND_AT] != Kind.DATA:
            return True
        for extra in (datagram[: chance.randrange(len(datagram))], datagram + b"\0", b"", *held[-9:-7]):
            stranger.sendto(extra, server.address)
        held.append(datagram)
        return chance.random() < 0.7

    stranger = socket.socket(type=socket.SOCK_DGRAM)
    with stranger, serving() as server, Relay(server.address, tap=meddle) as relay:
        assert ask(relay, message) == message[::-1]


def test_systems_that_cannot_batch_datagrams(monkeypatch):
    monkeypatch.setattr(udp, "_UDP_GRO", 0x7FFF)  # No such option.
    message = random.Random(2).randbytes(200_000)
    with serving() as server, Relay(server.address, **BAD) as relay:
        assert ask(relay, message) == message[::-1]


def test_ipv6():
    try:
        with socket.socket(socket.AF_INET6, socket.SOCK_DGRAM) as probe:
            probe.bind(("::1", 0))
    except OSError:
        pytest.skip("this machine has no IPv6 loopback")
    with serving(host="::1") as server:
        assert parse_address(format_address(server.address)) == server.address
        assert ask(server, b"ab" * 50_000) == b"ba" * 50_000


def test_threads_and_processes_share_a_client():
    messages = [b"%d." % number * 9000 for number in range(12)]
    with serving() as server:
        client = Client(server.address, KEY, timeout=30)
        with multiprocessing.get_context("spawn").Pool(1) as processes, ThreadPoolExecutor(6) as threads:
            elsewhere = processes.apply_async(client.request, (b"far",), {"limit": 3})
            responses = list(threads.map(lambda message: client.request(message, limit=LIMIT), messages))
            assert elsewhere.get(120) == b"raf"
    assert responses == [message[::-1] for message in messages]


def test_a_handler_may_take_longer_than_the_time_out():
    with serving(lambda message: time.sleep(3.5) or message, timeout=3) as server:
        assert ask(server, b"slow", timeout=3) == b"slow"


def test_a_deadline_ends_the_wait_for_a_live_server():
    release = threading.Event()
    with serving(lambda message: release.wait() and message) as server:
        with pytest.raises(NoAnswerError, match=r"time allowed|no answer"):
            ask(server, b"", within=0.5)
        release.set()


def test_limits_hold_both_ways_and_a_long_request_is_never_sent():
    kinds = set()
    with (
        serving(lambda message: message * 2, limit=1000) as server,
        Relay(server.address, tap=lambda datagram, _: kinds.add(datagram[KIND_AT])) as relay,
    ):
        with pytest.raises(TooLargeError, match=r"1,001 bytes.* at most 1,000"):
            ask(relay, bytes(1001))
        assert Kind.DATA not in kinds
        with pytest.raises(TooLargeError, match=r"2,000 bytes.* at most 1,999"):
            ask(relay, bytes(1000), limit=1999)
        assert ask(relay, bytes(1000), limit=2000) == bytes(2000)


def test_a_refusal_is_passed_on_and_a_bug_is_not(caplog):
    def handler(message):
        raise RemoteError("no\x1b[2J thanks") if message else ValueError("private detail")

    with serving(handler) as server, Relay(server.address, **BAD) as relay:
        with pytest.raises(RemoteError, match=r"^no\?\[2J thanks$"):
            ask(relay, b"x")
        with pytest.raises(RemoteError, match=r"^the other side failed, or was stopped\.$"):
            ask(relay, b"")
    assert "private detail" in caplog.text


def test_a_closed_port_and_a_link_that_dies_are_errors():
    def cut_at_data(datagram, _):
        if datagram[KIND_AT] == Kind.DATA:
            relay.loss = 1

    with (
        serving() as server,
        Relay(server.address, tap=cut_at_data) as relay,
        pytest.raises(NoAnswerError, match=r"silent for 1 s|no answer"),
    ):
        ask(relay, bytes(100_000), timeout=1)
    with pytest.raises(NoAnswerError, match="nothing is listening"):
        ask(server, b"")


def test_a_path_that_drops_only_full_datagrams_is_not_waited_for_forever():
    with (
        serving() as server,
        Relay(server.address, tap=lambda datagram, _: len(datagram) < 1000) as relay,
        pytest.raises(NoAnswerError, match="MTU"),
    ):
        ask(relay, bytes(100_000), timeout=3)


def test_addresses_and_settings_are_checked():
    assert parse_address("7", listening=True) == parse_address(":7", listening=True) == ("127.0.0.1", 7)
    for text in ("", "host", "host:", "7", "host:0", "host:65536", "::1:7", "a b:7", "host:７"):
        with pytest.raises(InputError, match="HOST:PORT"):
            parse_address(text)
    for options in ({"limit": -1}, {"timeout": 0}, {"timeout": float("nan")}):
        with pytest.raises(InputError):
            serving(**options)
