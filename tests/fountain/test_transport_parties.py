"""Links among several parties, each property beside its adversary, on sockets of this test's own."""

import os
import random
import socket
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, suppress

import pytest
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey

from fountain import generate_key
from fountain.transport import Client, NoAnswerError, ReaderKey, SharedServer, TooLargeError, line, noise
from fountain.transport.credentials import Credential, static_key
from fountain.transport.door import Door
from fountain.transport.greeting import Greeting
from fountain.transport.handshake import PROLOGUE, Knock
from fountain.transport.link import Channel, Link
from fountain.transport.relay import Relay
from fountain.transport.udp import Port
from fountain.transport.wire import HEADER_SIZE, KIND_AT, SESSION_ID, Kind, Session, Terms, header_of

KEY = generate_key()
READER = ReaderKey.of(KEY)
ANYWHERE = ("127.0.0.1", 0)
LIMIT = 1 << 22
BIG = random.Random(0).randbytes(300_000)


def serving(handler=lambda message, caller: message or BIG, address=ANYWHERE, **options):
    return SharedServer(address, KEY, handler, limit=LIMIT, reader_limit=1000, **options)


def ask(place, message, key=KEY, timeout=30):
    return Client(place.address, key, timeout=timeout).request(message, limit=LIMIT)


def ask_in_version_1(place, message):
    """A client that knows nothing later."""

    class Plain(Channel):
        def send(self, datagrams):
            port.send(datagrams)

        def receive(self, timeout):
            if isinstance(port.failure, ConnectionError):
                raise NoAnswerError("the port is closed.")
            return port.receive(timeout)[0]

    with closing(Port(place.address, listening=False)) as port:
        hello = Greeting.hello(LIMIT)
        port.send([hello.seal(KEY)])
        welcome = Greeting.open(KEY, port.receive(30)[0][0], answering=hello)
        session = welcome.session(KEY, is_client=True)
        with Link(Plain(), session, Terms(welcome.limit, 0.001), limit=LIMIT, timeout=10) as link:
            link.send_message(message)
            return b"".join(link.receive())


class DoorOfVersion1(Door):
    """It takes a HELLO whatever its number, and knows nothing later."""

    def greet(self, datagram, peer):
        if hello := Greeting.open(KEY, datagram):
            return super().greet(
                Greeting(hello.kind, hello.session_id, hello.salts, hello.limit).seal(KEY), peer
            )
        return None


def received_by(sock):
    datagrams = []
    sock.setblocking(False)
    with suppress(BlockingIOError):
        while True:
            datagrams.append(sock.recv(2000))
    return datagrams


def test_the_handler_knows_a_reader_in_every_session_and_readers_have_their_own_limit():
    with serving(lambda message, caller: bytes([caller.read_only])) as server:
        for key, read_only in ((KEY, b"\0"), (READER, b"\1")):
            client = Client(server.address, key)
            assert [client.request(b"", limit=1, repeatable=True) for _ in range(3)] == [read_only] * 3
        assert ask(server, bytes(1001)) == b"\0"
        with pytest.raises(TooLargeError):
            ask(server, bytes(1001), READER)
        # What a reader holds is no key, in either version.
        for guess in (READER.secret, READER.server):
            with pytest.raises(NoAnswerError):
                Client(server.address, guess).request(b"", limit=1, within=0.3)


def test_readers_cannot_take_every_place():
    entered, release = threading.Semaphore(0), threading.Event()

    def handler(message, caller):
        entered.release()
        return b"done" if not caller.read_only or release.wait(30) else b""

    with serving(handler, max_peers=4) as server, ThreadPoolExecutor(3) as pool:
        waiting = [pool.submit(ask, server, b"", READER) for _ in range(3)]
        try:
            assert all(entered.acquire(timeout=30) for _ in waiting)
            with pytest.raises(NoAnswerError, match="busy"):
                ask(server, b"", READER)
            assert ask(server, b"") == b"done"
        finally:
            release.set()
        assert [each.result() for each in waiting] == [b"done"] * 3


def test_a_recorded_session_opens_only_with_an_ephemeral_key(monkeypatch):
    """The eavesdropper is given more than a reader has: the server's own key too."""
    recording, ephemerals = [], []
    monkeypatch.setattr(
        noise, "_new_ephemeral", lambda: ephemerals.append(X25519PrivateKey.generate()) or ephemerals[-1]
    )
    with serving() as server, Relay(server.address, tap=lambda each, _: recording.append(each)) as relay:
        assert ask(relay, b"a secret", READER) == b"a secret"
    hello, welcome, data = (next(d for d in recording if d[KIND_AT] == kind) for kind in (1, 2, 3))

    def opened_with(guess):
        state = noise._SymmetricState(PROLOGUE, READER.server, READER.secret)
        assert state.read(static_key(KEY), hello[HEADER_SIZE:-16]) is not None
        state.read(guess, welcome[HEADER_SIZE:])
        return Session.keyed_by(hello[SESSION_ID], *state.split(), is_client=False).open(data)

    assert opened_with(ephemerals[0]).endswith(b"a secret")
    for guess in (static_key(KEY), X25519PrivateKey.from_private_bytes(READER.secret)):
        assert opened_with(guess) is None
    assert not any(b"a secret" in datagram for datagram in recording)


@pytest.mark.parametrize("has_private_key", [False, True])
def test_a_reader_cannot_pose_as_the_server(has_private_key):
    """The impostor does all that the server does. The same code succeeds if it is given the private key."""
    private = static_key(KEY) if has_private_key else X25519PrivateKey.generate()
    with closing(Port(ANYWHERE, listening=True)) as impostor, ThreadPoolExecutor(1) as pool:
        asking, kinds = pool.submit(ask, impostor, b"a secret", READER, 1), set()
        while not asking.done():
            datagrams, peer = impostor.receive(0.05)
            kinds |= {datagram[KIND_AT] for datagram in datagrams}
            for hello in (datagram for datagram in datagrams if datagram[KIND_AT] == Kind.HELLO):
                theirs, state = hello[22:54], noise._SymmetricState(PROLOGUE, READER.server, READER.secret)
                state.mix_ephemeral(theirs)
                state._mix_key(private.exchange(X25519PublicKey.from_public_bytes(theirs)))
                state._mix_hash(hello[54:-16])
                reply = state.write(X25519PrivateKey.generate(), theirs, LIMIT.to_bytes(8))
                impostor.send([header_of(2, Kind.WELCOME, hello[SESSION_ID], 0) + reply], peer)
    assert isinstance(asking.exception(), NoAnswerError)
    assert (Kind.DATA in kinds) is has_private_key


def test_either_side_may_know_only_version_1():
    versions = set()
    with (
        serving() as server,
        Relay(server.address, tap=lambda d, up: versions.add((d[4], d[KIND_AT]))) as relay,
    ):
        assert [ask_in_version_1(relay, message) for message in (b"hi", b"")] == [b"hi", BIG]
        assert {version for version, _ in versions} == {1}
        server._door = DoorOfVersion1(KEY, limit=LIMIT, reader_limit=None, timeout=10)
        client = Client(relay.address, KEY)
        assert [client.request(each, limit=LIMIT, repeatable=True) for each in (b"hi", b"")] == [b"hi", BIG]
        assert {kind for version, kind in versions if version == 2} == {Kind.HELLO}


def test_nobody_on_the_path_can_force_version_1():
    answers = []

    def downgrade(datagram, to_server):
        if not to_server:
            answers.append(datagram)
        elif datagram[4] == 1:  # Also without its mention of version 2.
            meddler.sendto(datagram[:14] + bytes(8) + datagram[22:], server.address)
        return datagram[4] == 1

    meddler = socket.socket(type=socket.SOCK_DGRAM)
    with meddler, serving() as server, Relay(server.address, tap=downgrade) as relay:
        with pytest.raises(NoAnswerError):
            ask(relay, b"hi", timeout=1)
        assert relay.counts.seen > relay.counts.dropped > 0
        assert answers + received_by(meddler) == []


@pytest.mark.parametrize("asking", [ask, ask_in_version_1])
@pytest.mark.parametrize("copies_hello", [False, True])
def test_copies_sent_first_from_another_socket_do_not_move_the_session(asking, copies_hello):
    copied = []

    def race(datagram, to_server):
        if to_server and (copies_hello or datagram[KIND_AT] != Kind.HELLO):
            copied.append(datagram)
            racer.sendto(datagram, server.address)

    racer = socket.socket(type=socket.SOCK_DGRAM)
    with racer, serving() as server, Relay(server.address, tap=race) as relay:
        assert asking(relay, b"") == BIG
        drawn = received_by(racer)
    assert {datagram[KIND_AT] for datagram in drawn} <= {Kind.WELCOME, Kind.CHALLENGE, Kind.PING}
    assert sum(map(len, drawn)) < sum(map(len, copied))


@pytest.mark.parametrize("asking", [ask, ask_in_version_1])
@pytest.mark.parametrize("answers", [False, True])
def test_a_new_address_gets_only_challenges_until_it_answers_one(asking, answers):
    """At the response's first packet, the client's datagrams start to come from another socket."""
    at_new_address, stop = [], threading.Event()

    def nat():
        outside, client = old, None
        while not stop.is_set():
            datagrams, peer = inside.receive(0.002)
            client = peer or client
            outside.send(datagrams)
            while datagrams := outside.receive(0)[0]:
                if outside is new:
                    at_new_address.extend(datagram[KIND_AT] for datagram in datagrams)
                if outside is old or answers:
                    inside.send(datagrams, client)
                if datagrams[0][KIND_AT] == Kind.DATA:
                    outside = new

    with serving(timeout=10 if answers else 1) as server, ExitStack() as stack, ThreadPoolExecutor(2) as pool:
        inside = stack.enter_context(closing(Port(ANYWHERE, listening=True)))
        old, new = (stack.enter_context(closing(Port(server.address, listening=False))) for _ in "ab")
        pool.submit(nat)
        response = pool.submit(asking, inside, b"")
        try:
            if answers:
                assert response.result() == BIG
            else:
                while len(at_new_address) < 3 and not response.done():
                    time.sleep(0.05)
        finally:
            stop.set()
            time.sleep(0.05)
            inside.close()  # The client then finds a closed port.
    challenge = Kind.CHALLENGE if asking is ask else Kind.PING
    assert at_new_address[0] == challenge
    assert (set(at_new_address) == {challenge}) is not answers


def counting(calls):
    return lambda message, caller: calls.append(message) or message


def test_repeatable_requests_share_a_handshake_and_run_once_on_a_bad_link():
    calls, begun, hellos = [], set(), set()

    def watch(datagram, to_server):
        if datagram[KIND_AT] in (Kind.WELCOME, Kind.DATA):
            (hellos if datagram[KIND_AT] == Kind.WELCOME else begun).add(datagram[SESSION_ID])

    messages = [bytes([number]) * size for number in range(10) for size in (1, 1189, 1190, 5000)]
    with serving(counting(calls)) as server, Relay(server.address, tap=watch, seed=1) as relay:
        client = Client(relay.address, KEY, timeout=30)
        assert [client.request(message, limit=LIMIT, repeatable=True) for message in messages] == messages
        assert (len(hellos), len(begun)) == (1, len(messages))
        relay.loss = 0.4
        assert [client.request(message, limit=LIMIT, repeatable=True) for message in messages] == messages
        with pytest.raises(TooLargeError):
            client.request(b"long", limit=3, repeatable=True)
    assert calls == [*messages, *messages, b"long"]


@pytest.mark.parametrize("held_direction", [True, False])
def test_a_sequel_that_is_doubted_still_runs_once(held_direction):
    """The sequel's datagrams are held back one way until the client has knocked again, and then replayed."""
    calls, held, knocks = [], [], []

    def hold(datagram, to_server):
        if datagram[KIND_AT] == Kind.HELLO:
            knocks.append(datagram)
        elif (
            datagram[SESSION_ID] == sequel and to_server is held_direction and (to_server or len(knocks) < 6)
        ):
            held.append(datagram)
            return False
        return True

    with serving(counting(calls)) as server, Relay(server.address) as relay:
        client = Client(relay.address, KEY, timeout=30)
        client.request(b"first", limit=9, repeatable=True)
        (sequel,), relay.tap = server._door._sequels, hold
        assert client.request(b"second", limit=9, repeatable=True) == b"second"
        relay.tap = None
        client._idle._lines[0].send(held)
        assert client.request(b"third", limit=9, repeatable=True) == b"third"
    assert held and knocks
    assert calls == [b"first", b"second", b"third"]


def test_a_client_with_a_sequel_gets_over_a_restart():
    with serving() as server:
        client = Client(server.address, KEY, timeout=30)
        assert client.request(b"before", limit=9, repeatable=True) == b"before"
    with serving(address=server.address):
        assert client.request(b"after", limit=9, repeatable=True) == b"after"


def test_a_sequel_is_not_used_by_a_forked_child_or_when_it_is_old(monkeypatch):
    welcomed = set()

    def watch(datagram, _):
        if datagram[KIND_AT] == Kind.WELCOME:
            welcomed.add(datagram[SESSION_ID])

    with serving() as server, Relay(server.address, tap=watch) as relay:
        client = Client(relay.address, KEY, timeout=30)
        client.request(b"a", limit=9, repeatable=True)
        for count, change in enumerate([(os, "getpid", lambda: 1), (line, "_HANDSHAKE_LASTS", 0)], 2):
            monkeypatch.setattr(*change)
            client.request(b"a", limit=9, repeatable=True)
            assert len(welcomed) == count


def test_a_request_that_was_held_back_does_not_run_and_its_keys_are_forgotten(monkeypatch):
    door, peer = Door(KEY, limit=9, reader_limit=None, timeout=10), ("127.0.0.1", 1)

    def shaken():
        knock = Knock(Credential.full(KEY), None, 9)
        return knock.answered_by([door.greet(knock.attempt()[0], peer)])[0]

    def admitted(session):
        return door.admit(session.id, session.seal(Kind.PING, [b""]), peer) is not None

    prompt, late = shaken(), shaken()
    assert admitted(prompt) and not admitted(prompt)
    later = time.monotonic() + 11
    monkeypatch.setattr(time, "monotonic", lambda: later)
    assert not admitted(late) and not admitted(prompt.sequel())
    door.sweep()
    assert not door._invitations and not door._sequels
