"""Version 2's handshake beside an independent Noise library, and a recorded session with its sequel."""

import hmac
import json
import random
import zlib
from pathlib import Path

import pytest
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF
from noise.connection import Keypair, NoiseConnection

from fountain import Decoder, InputError
from fountain.transport import ReaderKey, noise
from fountain.transport.blocks import Inbound
from fountain.transport.door import Door
from fountain.transport.handshake import Knock
from fountain.transport.wire import NO_LIMIT, Kind

pytestmark = pytest.mark.filterwarnings("ignore:One of ephemeral keypairs is already set")

SAMPLE = json.loads((Path(__file__).parent.parent / "samples/transport/session-2.json").read_text())
KEY, HELLO, WELCOME = (bytes.fromhex(SAMPLE[name]) for name in ("key", "hello", "welcome"))
EPHEMERALS = [bytes.fromhex(text) for text in SAMPLE["ephemerals"]]
private = X25519PrivateKey.from_private_bytes


def fix_ephemerals(monkeypatch, ephemerals):
    monkeypatch.setattr(noise, "_new_ephemeral", map(private, ephemerals).__next__)


def by_the_library(prologue, static, psk, ephemerals, payloads):
    """Both messages, the two keys, and the handshake hash."""
    first, second = sides = [NoiseConnection.from_name(b"Noise_NKpsk0_25519_AESGCM_SHA256") for _ in "ab"]
    first.set_as_initiator()
    first.set_keypair_from_public_bytes(
        Keypair.REMOTE_STATIC, private(static).public_key().public_bytes_raw()
    )
    second.set_as_responder()
    second.set_keypair_from_private_bytes(Keypair.STATIC, static)
    for side, ephemeral in zip(sides, ephemerals, strict=True):
        side.set_prologue(prologue)
        side.set_psks(psk)
        side.set_keypair_from_private_bytes(Keypair.EPHEMERAL, ephemeral)
        side.start_handshake()
    second.read_message(message := bytes(first.write_message(payloads[0])))
    first.read_message(reply := bytes(second.write_message(payloads[1])))
    keys = first.noise_protocol.cipher_state_encrypt.k + first.noise_protocol.cipher_state_decrypt.k
    return message, reply, (keys, first.get_handshake_hash())


@pytest.mark.parametrize("seed", range(10))
def test_both_sides_agree_with_the_library_byte_for_byte(seed, monkeypatch):
    draw = random.Random(seed).randbytes
    prologue, static, psk, ephemerals = draw(seed), draw(32), draw(32), [draw(32), draw(32)]
    asked, answered = draw(7 * seed), draw(9 - seed)
    message, reply, agreement = by_the_library(prologue, static, psk, ephemerals, [asked, answered])
    fix_ephemerals(monkeypatch, ephemerals)
    initiator = noise.Initiator(prologue, noise.public_key(private(static)), psk, asked)
    assert initiator.message == message
    assert noise.respond(prologue, private(static), psk, message, answered) == (asked, reply, agreement)
    for spoilt in (reply[:-1], reply[:9], bytes(32) + reply[32:], reply[:-1] + bytes([reply[-1] ^ 1])):
        assert initiator.finish(spoilt) is None
    assert initiator.finish(reply) == (answered, agreement)
    for other_static, other_psk in ((draw(32), psk), (static, draw(32))):
        assert noise.respond(prologue, private(other_static), other_psk, message, b"") is None


def test_the_code_reads_and_rewrites_the_frozen_sessions(monkeypatch):
    fix_ephemerals(monkeypatch, EPHEMERALS)
    assert ReaderKey.of(KEY) == ReaderKey.parse(SAMPLE["reader"])
    knock = Knock(ReaderKey.of(KEY), None, NO_LIMIT)
    door, peer = Door(KEY, limit=9000, reader_limit=2000, timeout=60), ("127.0.0.1", 1)
    assert (knock.attempt()[0], door.greet(HELLO, peer)) == (HELLO, WELCOME)
    client, _ = knock.answered_by([WELCOME])
    for recorded in SAMPLE["sessions"]:
        sent, answered = (
            [bytes.fromhex(text) for text in recorded[n]] for n in ("from_client", "from_server")
        )
        server, terms, *_ = door.admit(client.id, sent, peer)
        assert terms.read_only
        request = recorded["request"].encode()
        for writer, reader, datagrams, message in (
            (client, server, sent, request),
            (server, client, answered, request.upper()),
        ):
            inbound = Inbound(reader.decoding_key, 2000)
            for datagram in datagrams:
                kind, body = Kind(datagram[5]), reader.open(datagram)
                assert writer.seal(kind, [body]) == [datagram]
                inbound.extend([body] * (kind is Kind.DATA))
            assert list(inbound.ready) == [message]
        client = client.sequel()


def test_the_documented_layout_reads_the_frozen_sessions():
    def derive(secret, size, salt, purpose):
        return HKDF(SHA256(), size, salt, b"FALT\2" + purpose).derive(secret)

    static, psk = derive(KEY, 32, b"", b"server"), derive(KEY, 32, b"", b"reader")
    public = private(static).public_key().public_bytes_raw()
    assert SAMPLE["reader"] == f"FALCON-READER-1-{(public + psk).hex()}-{zlib.crc32(public + psk):08x}"
    payloads = [b"\xff" * 8 + bytes(8), (2000).to_bytes(8)]
    message, reply, (secret, salt) = by_the_library(b"FALT\2", static, psk, EPHEMERALS, payloads)
    session_id = message[:8]
    unstamped = b"FALT\2\1" + session_id + bytes(8) + message
    assert unstamped + hmac.digest(derive(psk, 32, public, b"stamp"), unstamped, "sha256")[:16] == HELLO
    assert b"FALT\2\2" + session_id + bytes(8) + reply == WELCOME
    for is_coded, recorded in enumerate(SAMPLE["sessions"]):
        keys, request = derive(secret, 168, salt, b"session" + session_id), recorded["request"].encode()
        for side, own, text in (("from_client", keys, request), ("from_server", keys[64:], request.upper())):
            datagrams = [bytes.fromhex(each) for each in recorded[side]]
            assert {datagram[6:14] for datagram in datagrams} == {session_id}
            bodies = [(d[5], AESGCM(own[:32]).decrypt(d[10:22], d[22:], d[:22])) for d in datagrams]
            if is_coded:
                decoder = Decoder(own[32:64], context=b"\0\0\0\0\1")
                decoder.extend(body[5:] for kind, body in bodies if kind == 3)
                assert decoder.result() == text
            else:
                assert (3, b"\0\0\0\0\2" + text) in bodies
        assert (7, (1).to_bytes(8) + (2).to_bytes(8)) in bodies
        secret, salt, session_id = keys[128:160], b"", keys[160:]


def test_a_readers_key_that_is_damaged_is_refused_and_a_whole_one_is_not_printed():
    reader = ReaderKey.of(KEY)
    assert repr(reader.secret) not in repr(reader)
    text = reader.spell()
    for bad in (text[:-1], text.replace(text[20:30], "0" * 10), ReaderKey(bytes(32), reader.secret).spell()):
        with pytest.raises(InputError, match="damaged"):
            ReaderKey.parse(bad)
