"""A recorded session of version 1, read by the code and, apart from it, as docs/formats/transport.md describes it."""

import json
from pathlib import Path

from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

from fountain import Decoder
from fountain.transport.blocks import Inbound
from fountain.transport.greeting import Greeting
from fountain.transport.wire import Kind

SAMPLE = json.loads((Path(__file__).parent.parent / "samples/transport/session.json").read_text())
KEY, HELLO, WELCOME = (bytes.fromhex(SAMPLE[name]) for name in ("key", "hello", "welcome"))
SIDES = [
    (True, [bytes.fromhex(text) for text in SAMPLE["from_client"]], SAMPLE["request"].encode()),
    (False, [bytes.fromhex(text) for text in SAMPLE["from_server"]], SAMPLE["response"].encode()),
]


def test_the_code_reads_and_rewrites_the_frozen_session():
    hello = Greeting.open(KEY, HELLO)
    welcome = Greeting.open(KEY, WELCOME, answering=hello)
    assert (hello.limit, welcome.limit, hello.seal(KEY), welcome.seal(KEY)) == (100, 200, HELLO, WELCOME)
    for is_client, datagrams, message in SIDES:
        writer, reader = (welcome.session(KEY, is_client=side) for side in (is_client, not is_client))
        inbound = Inbound(reader.decoding_key, 100)
        for datagram in datagrams:
            kind, body = Kind(datagram[5]), reader.open(datagram)
            assert writer.seal(kind, [body]) == [datagram]
            if kind is Kind.DATA:
                inbound.extend([body])
        assert (inbound.done, list(inbound.ready)) == (True, [message])


def test_the_documented_layout_reads_the_frozen_session():
    def unseal(key, datagram, start):
        assert datagram[:5] == b"FALT\x01"
        return AESGCM(key).decrypt(datagram[10:22], datagram[start:], datagram[:22])

    salts = HELLO[22:38] + WELCOME[22:38]
    for greeting, salt, limit in ((HELLO, salts[:16], 100), (WELCOME, salts, 200)):
        assert unseal(HKDF(SHA256(), 32, salt, greeting[:22]).derive(KEY), greeting, 38) == limit.to_bytes(8)
    keys = HKDF(SHA256(), 128, salts, b"FALT\x01session" + HELLO[6:14]).derive(KEY)
    for (_, datagrams, message), own in zip(SIDES, (keys[:64], keys[64:]), strict=True):
        bodies = [(datagram[5], unseal(own[:32], datagram, 22)) for datagram in datagrams]
        decoder = Decoder(own[32:], context=b"\0\0\0\0\1")
        decoder.extend(body[5:] for kind, body in bodies if kind == 3)
        assert decoder.result() == message
        last_ack = [body for kind, body in bodies if kind == 4][-1]
        assert last_ack[16:] == (1).to_bytes(4) + b"\xff\xff" * 8
        assert bodies[-1] == (6, b"\0")
