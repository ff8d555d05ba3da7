"""What the server does about those who lack the key, and those who have it and overreach."""

import random
import socket
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from fountain import Encoder, generate_key
from fountain.transport import Client, NoAnswerError, Server, TooLargeError, TransportError, door
from fountain.transport.blocks import BLOCK_SIZE, WINDOW, Inbound, blocks_of
from fountain.transport.client import connect
from fountain.transport.credentials import Credential, ReaderKey
from fountain.transport.greeting import Greeting
from fountain.transport.handshake import Knock
from fountain.transport.relay import Relay
from fountain.transport.wire import KIND_AT, PREAMBLES, Kind

KEY = generate_key()
ANYWHERE = ("127.0.0.1", 0)


def ask(place, message):
    return Client(place.address, KEY, timeout=30).request(message, limit=1 << 20)


def answers_to(datagrams, server):
    """All that the server sends back. A fresh HELLO, which it takes in turn, marks the end."""
    answers = []
    with socket.socket(type=socket.SOCK_DGRAM) as stranger:
        stranger.settimeout(30)
        for start in range(0, len(datagrams), 50):  # No more than a socket's buffer holds.
            marker = Greeting.hello(0)
            for datagram in (*datagrams[start : start + 50], marker.seal(KEY)):
                stranger.sendto(datagram, server.address)
            while not Greeting.open(KEY, answer := stranger.recv(2000), answering=marker):
                answers.append(answer)
    return answers


def wait_until(condition):
    deadline = time.monotonic() + 30
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def hello_of(version, key):
    return Greeting.hello(9).seal(key) if version == 1 else Knock(Credential.full(key), None, 9).attempt()[0]


@pytest.mark.parametrize("version", [1, 2])
def test_the_server_is_silent_to_anyone_without_the_key(version):
    chance, hello = random.Random(1), hello_of(version, KEY)
    noise = [chance.randbytes(size) for size in (0, 1, 22, 62, 1232, 9000)]
    noise += [PREAMBLES[version] + bytes([kind]) + chance.randbytes(len(hello) - 6) for kind in range(11)]
    noise += [hello[:at] + bytes([hello[at] ^ 1]) + hello[at + 1 :] for at in range(len(hello))]
    noise += [hello[:-1], hello + b"\0", hello_of(version, generate_key())]
    noise += Knock(ReaderKey.of(KEY), None, 9).attempt()  # This server admits no readers.
    with Server(ANYWHERE, KEY, bytes, limit=9) as server:
        assert answers_to(noise, server) == []
        (welcome,) = answers_to([hello], server)
        assert len(welcome) <= len(hello)
        with pytest.raises(NoAnswerError, match="same key"):
            Client(server.address, generate_key(), timeout=1).request(b"", limit=9)


def test_a_replayed_request_has_no_effect_even_after_a_restart():
    calls, recording = [], []

    def start(address):
        return Server(address, KEY, lambda message: calls.append(message) or b"done", limit=1 << 20)

    def record(datagram, to_server):
        if to_server:
            recording.append(datagram)

    with start(ANYWHERE) as server:
        with Relay(server.address, tap=record) as relay:
            assert ask(relay, b"delete it" * 999) == b"done"
        wait_until(lambda: not server._peers)
        assert answers_to(recording * 2, server) == []
    assert not any(b"delete it" in datagram for datagram in recording)
    with start(server.address) as restarted:
        # A new server cannot know that a HELLO is old. But nothing recorded fits the keys that it then makes.
        assert {answer[KIND_AT] for answer in answers_to(recording * 2, restarted)} == {Kind.WELCOME}
        assert not restarted._peers
        assert ask(restarted, b"fresh") == b"done"
    assert calls == [b"delete it" * 999, b"fresh"]


def test_acknowledgements_cannot_be_forged_repeated_reflected_or_carried_over():
    hello = Greeting.hello(0)
    welcome = hello.welcome(0)
    client, server = welcome.session(KEY, is_client=True), welcome.session(KEY, is_client=False)
    first, second = server.seal(Kind.ACK, [b"first", b"second"])
    for at in range(len(first)):
        assert client.open(first[:at] + bytes([first[at] ^ 4]) + first[at + 1 :]) is None
    assert server.open(first) is None
    assert hello.welcome(0).session(KEY, is_client=True).open(first) is None
    assert [client.open(datagram) for datagram in (second, first, first)] == [b"second", b"first", None]
    assert all(client.open(datagram) for datagram in server.seal(Kind.ACK, [b"later"] * 5000))
    assert client.open(second) is None


def test_unfinished_handshakes_take_bounded_room_and_no_thread(monkeypatch):
    monkeypatch.setattr(door, "IDS_REMEMBERED", 1100)
    with Server(ANYWHERE, KEY, bytes.upper, limit=9) as server:
        assert len(answers_to([hello_of(1 + number % 2, KEY) for number in range(1200)], server)) == 1200
        held = len(server._door._invitations), len(server._door._open_until), len(server._peers)
        assert held == (door.MAX_INVITATIONS, 1100, 0)
        assert ask(server, b"a") == b"A"


def test_a_full_server_says_so_and_frees_the_place_of_a_client_that_vanished():
    release, entered = threading.Event(), threading.Event()

    def handler(message):
        entered.set()
        release.wait()
        return message

    with (
        Server(ANYWHERE, KEY, handler, limit=9, max_peers=1, timeout=3) as server,
        ThreadPoolExecutor(1) as pool,
        Relay(server.address) as relay,
    ):
        vanishing = pool.submit(ask, relay, b"first")
        try:
            assert entered.wait(30)
            with pytest.raises(NoAnswerError, match="busy"):
                ask(server, b"second")
        finally:
            relay.stop()
            release.set()
        assert isinstance(vanishing.exception(), NoAnswerError)
        wait_until(lambda: not server._peers)
        assert ask(server, b"third") == b"third"


def test_the_limit_holds_against_a_client_that_ignores_it():
    calls = []
    with (
        Server(ANYWHERE, KEY, calls.append, limit=BLOCK_SIZE) as server,
        pytest.raises(TooLargeError),
        connect(server.address, KEY, limit=0, timeout=30) as link,
    ):
        link.send(blocks_of(bytes(BLOCK_SIZE + 1)))
        list(link.receive())
    assert calls == []


def test_a_receiver_holds_only_its_window_of_blocks():
    def body(number, is_last, length):
        label = number.to_bytes(4) + bytes([is_last])
        return label + Encoder(KEY, bytes(length), context=label).packets(1)[0]

    inbound = Inbound(KEY, 1 << 40)
    for number in range(40):
        inbound.extend([body(number, False, 5000)])
    assert len(inbound._open) == WINDOW
    for bad in (b"", body(0, True, BLOCK_SIZE + 1)):
        with pytest.raises(TransportError, match="malformed"):
            Inbound(KEY, 1 << 40).extend([bad])
