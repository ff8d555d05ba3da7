import random
import re
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fountain import PACKET_OVERHEAD, Code, DecodeError, Decoder, Encoder, FalconR, FalconS, InputError
from tests.fountain.helpers import KEY, OTHER_KEY, noise, repeatable_salts  # noqa: F401

seeded = pytest.mark.usefixtures("repeatable_salts")


def decoded(packets, **options):
    decoder = Decoder(KEY, **options)
    decoder.extend(packets)
    return decoder.result()


@seeded
@pytest.mark.parametrize("code", Code)
@pytest.mark.parametrize("length", [0, 1, 15, 16, 17, 64 * 16 - 1, 64 * 16, 64 * 16 + 1])
def test_edge_lengths_at_the_smallest_symbol(length, code):
    encoder = Encoder(KEY, noise(length), symbol_size=16, code=code)
    assert decoded(encoder.packets(encoder.needed + 60)) == noise(length)


@seeded
@pytest.mark.parametrize(("length", "size", "blocks"), [(3_000_000, 1200, 1), (16 * 65_536 + 1, 16, 2)])
def test_large_messages_choose_their_scheme(length, size, blocks):
    encoder = Encoder(KEY, noise(length), symbol_size=size)
    packets = encoder.packets(encoder.needed * 6 // 5)
    assert int.from_bytes(packets[0][14:17]) == blocks
    assert decoded(packet for place, packet in enumerate(packets) if place % 10) == noise(length)


@seeded
@settings(max_examples=120)
@given(
    length=st.integers(0, 30_000),
    words=st.integers(2, 70),
    batch=st.integers(1, 4),
    blocks=st.integers(1, 9),
    code=st.sampled_from(Code),
    seed=st.integers(),
)
def test_any_order_with_loss_duplicates_and_damage(length, words, batch, blocks, code, seed):
    chance, data = random.Random(seed), noise(length, seed)
    scheme = FalconR(min(blocks, max(1, length // (8 * words))))
    encoder = Encoder(KEY, data, symbol_size=8 * words, batch=batch, code=code, scheme=scheme)
    decoder = Decoder(KEY)
    for _ in range(200):
        packets = encoder.packets(encoder.needed // 2 + 3)
        assert {len(packet) for packet in packets} == {8 * words * batch + PACKET_OVERHEAD}
        arrivals = [*chance.choices(packets, k=len(packets)), packets[0][:-1], packets[1] + b"\0", b""]
        chance.shuffle(arrivals)
        if decoder.extend(arrivals):
            break
    assert decoder.result() == data


@seeded
def test_every_changed_bit_and_every_other_length_is_rejected():
    first, *rest = Encoder(KEY, noise(40), symbol_size=16).packets(30)
    number = int.from_bytes(first)
    bad = [(number ^ 1 << bit).to_bytes(len(first)) for bit in range(8 * len(first))]
    bad += [first[:cut] for cut in range(len(first))] + [first + bytes(extra) for extra in range(1, 20)]
    decoder = Decoder(KEY)
    for accepted, packet in enumerate(rest[:2]):  # before the message is fixed, and after
        assert not decoder.extend(bad)
        assert (decoder.accepted, decoder.rejected) == (accepted, (accepted + 1) * len(bad))
        decoder.add(packet)
    assert decoder.extend(rest) and decoder.result() == noise(40)


@pytest.mark.parametrize("begun", [False, True])
def test_forged_packets_cost_no_memory(begun):
    first, second = Encoder(KEY, noise(100_000)).packets(2)
    # A well-formed claim to 4 GB in 1,000 blocks of 16,000 packets.
    huge = b"FALC\1\1\0\1" + (4 * 10**9).to_bytes(6) + (1000).to_bytes(3) + (16_000).to_bytes(3)
    decoder = Decoder(KEY)
    decoder.add(first if begun else b"")
    tracemalloc.start()
    for serial in range(1000):
        decoder.add(huge + noise(len(second) - len(huge), serial))
        decoder.add(second[:36] + noise(len(second) - 36, serial))
    kept, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert decoder.rejected >= 2000
    assert kept < 8_000 and peak < 30_000  # less than 4 bytes for each


def test_other_keys_contexts_and_messages_are_not_mixed_in():
    ours, theirs = (Encoder(KEY, noise(5000, seed), context=b"today").packets(60) for seed in "ab")
    for stranger in (Decoder(OTHER_KEY, context=b"today"), Decoder(KEY, context=b"yesterday")):
        assert not stranger.extend(ours)
        with pytest.raises(DecodeError, match="no authentic packet"):
            stranger.result()
    assert decoded([ours[0], *theirs, *ours], context=b"today") == noise(5000, "a")


def test_too_few_packets_raise_and_the_decoder_goes_on():
    packets, decoder = Encoder(KEY, noise(120_000)).packets(160), Decoder(KEY)
    assert not decoder.extend(packets[:99] * 2)
    assert (decoder.accepted, decoder.missing, decoder.length) == (99, 1, 120_000)
    with pytest.raises(DecodeError, match="at least 1 more"):
        decoder.result()
    assert decoder.extend(map(bytearray, packets)) and decoder.add(b"late")
    assert decoder.result() == decoder.result() == noise(120_000)


def test_the_same_message_twice_shares_no_salt_and_no_ciphertext():
    one, two = (Encoder(KEY, bytes(4800)).packets(50) for _ in range(2))
    assert one[0][20:36] != two[0][20:36]
    assert len({packet[40:56] for packet in one + two}) == 100


def test_any_buffer_is_taken_as_its_bytes_and_copied():
    array = np.arange(60_000, dtype=np.uint32)
    expected = [array.tobytes(), array[::2].tobytes()]
    encoders = [Encoder(KEY, array.data), Encoder(KEY, array[::2].data)]
    array[:] = 0
    assert [decoded(encoder.packets(260)) for encoder in encoders] == expected


def test_a_message_past_max_length_is_refused_on_its_first_packet():
    packets = Encoder(KEY, noise(101)).packets(1)
    assert decoded(packets, max_length=101) == noise(101)
    with pytest.raises(InputError, match="the limit is 100"):
        Decoder(KEY, max_length=100).add(packets[0])


@seeded
@pytest.mark.parametrize(("k", "trials"), [(1, 50), (10, 200), (330, 100), (1000, 50)])
def test_reception_overhead_is_that_of_a_random_code(k, trials):
    extras = []
    for _ in range(trials):
        decoder = Decoder(KEY)
        assert decoder.extend(Encoder(KEY, bytes(16 * k), symbol_size=16).packets(k + k // 50 + 20))
        extras.append(decoder.accepted - k)
    assert sum(extras) / trials < 2.3  # A random binary matrix needs 1.61 rows more than it has columns.


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"symbol_size": 0}, "multiple of 8"),
        ({"symbol_size": 8}, "at least 16"),
        ({"symbol_size": 1201}, "multiple of 8"),
        ({"symbol_size": 65_544}, "at most 65,536"),
        ({"batch": 0}, "1 to 255"),
        ({"scheme": FalconR(0)}, "blocks"),
        ({"scheme": FalconS(10**9)}, "blocks"),
        ({"scheme": FalconR(1), "symbol_size": 16}, "more blocks"),
        ({"scheme": FalconS(2, corruption=0.999999)}, "less redundancy"),
    ],
)
def test_parameters_past_a_limit_are_refused(options, cause):
    with pytest.raises(InputError, match=cause):
        Encoder(KEY, bytes(1_100_000), **options)


@pytest.mark.parametrize("key", [b"", bytes(31), "x" * 32])
def test_a_key_of_the_wrong_kind_is_refused(key):
    for use in (Decoder, lambda key: Encoder(key, b"")):
        with pytest.raises(InputError, match="32 bytes"):
            use(key)


def test_the_example_in_the_manual_runs():
    page = (Path(__file__).parents[2] / "docs" / "fountain.md").read_text(encoding="utf-8")
    (example,) = re.findall(r"```python\n(.*?)```", page, re.DOTALL)
    exec(example, names := {})
    assert names["decoder"].result() == names["message"]
