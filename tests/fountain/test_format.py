"""Frozen samples and an independent decoder pin the formats."""

import random
from pathlib import Path

import pytest

from fountain import Code, Decoder, Encoder, FalconR, FalconS, decode_file, encode_file, load_key
from tests.fountain.helpers import KEY, noise, repeatable_salts  # noqa: F401
from tests.fountain.reference import Reference

pytestmark = pytest.mark.usefixtures("repeatable_salts")
SAMPLES = Path(__file__).parents[1] / "samples" / "fountain"
FROZEN = {
    "dense": (100, 12, {}),
    "raptor": (1100, 80, {"context": b"sample"}),
    "lt": (600, 60, {"code": Code.LT}),
    "falcon-r": (2200, 24, {"scheme": FalconR(2), "batch": 8}),
    "falcon-s": (200, 40, {"scheme": FalconS(2, corruption=0.01, failure=0.5)}),
}


@pytest.mark.parametrize("name", FROZEN)
def test_frozen_packets_are_read_and_written_as_before(name):
    length, count, options = FROZEN[name]
    context, frozen = options.get("context", b""), (SAMPLES / f"{name}.packets").read_bytes()
    size = len(frozen) // count
    packets = [frozen[at : at + size] for at in range(0, len(frozen), size)]
    decoder, reference = Decoder(KEY, context=context), Reference(KEY, packets[0], context)
    assert decoder.extend(packets) and any(map(reference.add, packets))
    assert decoder.result() == reference.result() == noise(length)
    assert Encoder(KEY, noise(length), symbol_size=16, **options).packets(count) == packets


def test_frozen_file_and_key_are_read_and_written_as_before(tmp_path, monkeypatch):
    decode_file(load_key(SAMPLES / "sample.key"), SAMPLES / "two-blocks.falcon", tmp_path / "plain")
    assert (tmp_path / "plain").read_bytes() == noise(1000)

    frozen = (SAMPLES / "two-blocks.falcon").read_bytes()
    reference = Reference(KEY, frozen[:128], b"fountain file")
    assert any(reference.add(frozen[at : at + 128]) for at in range(0, len(frozen), 128))
    assert (reference.b, reference.result()) == (2, noise(1000))

    monkeypatch.setattr("fountain.files.layout._BLOCK_SYMBOLS", 8)
    encode_file(KEY, tmp_path / "plain", tmp_path / "again", redundancy=0)
    assert (tmp_path / "again").read_bytes() == frozen


@pytest.mark.parametrize("code", Code)
@pytest.mark.parametrize(("scheme", "batch"), [(None, 1), (None, 5), (FalconR(3), 1), (FalconS(2), 2)])
@pytest.mark.parametrize(("k", "size"), [(3, 16), (64, 24), (65, 256), (260, 264)])
def test_decoder_finishes_on_the_very_packet_that_determines_the_message(code, scheme, batch, k, size):
    data, chance = noise(k * size - 3), random.Random(k)
    for _ in range(3):
        encoder = Encoder(KEY, data, symbol_size=size, scheme=scheme, code=code, batch=batch)
        packets = encoder.packets(2 * encoder.needed + 60)
        chance.shuffle(packets)
        decoder, reference, promised = Decoder(KEY), Reference(KEY, packets[0]), 0
        for count, packet in enumerate(packets, 1):
            assert decoder.add(packet) == reference.add(packet) == (decoder.missing == 0)
            promised = max(promised, count + decoder.missing)
            if decoder.done:
                break
        assert promised == decoder.accepted, "`missing` must never ask for more than was needed"
        assert decoder.result() == reference.result() == data
