import errno
import io
import math
import os
import random
import stat
import tracemalloc

import pytest

from fountain import DecodeError, FountainError, InputError, WrongKeyError, decode_file, encode_file
from fountain.codes import block_encoder
from fountain.files.layout import file_shape
from tests.fountain.helpers import KEY, OTHER_KEY, noise, repeatable_salts  # noqa: F401
from tests.fountain.reference import Reference

pytestmark = pytest.mark.usefixtures("repeatable_salts")
DATA = noise(200_000)


@pytest.fixture(autouse=True)
def small_blocks(tmp_path, monkeypatch):
    """Small files then have many blocks, and cross many windows of the search."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("fountain.files.layout._BLOCK_SYMBOLS", 256)
    monkeypatch.setattr("fountain.files.survey._WINDOW", 50_001)


def write(name, data):
    with open(name, "wb") as file:
        file.write(data)


def take(name):
    with open(name, "rb") as file:
        data = file.read()
    os.remove(name)
    return data


def encoded(data, redundancy=0.5):
    write("plain", data)
    encode_file(KEY, "plain", "coded", redundancy=redundancy)
    assert take("plain") == data
    return take("coded")


def decoded(coded, key=KEY):
    write("coded", coded)
    try:
        decode_file(key, "coded", "plain")
        return take("plain")
    finally:
        assert os.listdir() == ["coded"], "a failure must leave nothing behind"
        os.remove("coded")


def overwritten(coded, start, patch):
    return coded[:start] + patch + coded[start + len(patch) :]


@pytest.mark.parametrize("length", [0, 1, 71, 72, 73, 72 * 1024, 72 * 1024 + 1, 300_000])
def test_any_contiguous_fifth_may_be_overwritten(length):
    coded = encoded(noise(length))
    fifth = math.ceil(len(coded) / 5)
    for step in range(12):
        patch = noise(fifth, step) if step % 2 else bytes(fifth)
        assert decoded(overwritten(coded, (len(coded) - fifth) * step // 11, patch)) == noise(length)


@pytest.mark.parametrize(
    ("redundancy", "growth", "survived"), [(0.25, 1.28, 0.19), (0.5, 1.53, 0.32), (1, 2.04, 0.49)]
)
def test_the_manuals_margins_hold_at_the_real_block_size(monkeypatch, redundancy, growth, survived):
    monkeypatch.undo()
    for length in (5 * 10**6, 4040 * 8192 + 1, 2 * 10**9, 8 * 10**12):
        shape = file_shape(length, redundancy)
        # Damage that ends within a round may cost a block one stripe more than its share at each end.
        cut = 2 if shape.blocks == 1 else 32
        assert shape.block_packets * (1 - survived) - cut >= shape.block_symbols + 30
    assert shape.packets * 4096 / length == pytest.approx(growth, abs=0.005)


def scattered(coded):
    damaged, chance = bytearray(coded), random.Random(0)
    for _ in range(len(coded) // 256 // 6):
        damaged[chance.randrange(len(coded))] ^= 1
    return bytes(damaged)


DAMAGE = {
    "start cut off": lambda coded: coded[60_001:],
    "end cut off": lambda coded: coded[:-60_001],
    "bytes deleted": lambda coded: b"".join(coded[at : at + 9_000] for at in range(0, len(coded), 9_777)),
    "bytes inserted": lambda coded: b"FALC\1" * 99 + coded[:150_000] + b"\r" + coded[150_000:] + b"FALC",
    "halves swapped": lambda coded: coded[200_003:] + coded[:200_003],
    "bits flipped": scattered,
    "two bad copies": lambda coded: coded[:220_000] + bytes(99) + coded[:50_000] + coded[210_000:],
    "another whole file at the start": lambda coded: overwritten(coded, 0, encoded(b"decoy")),
    "a part of its twin at the start": lambda coded: overwritten(coded, 0, encoded(DATA[::-1])[:80_000]),
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_other_damage(damage):
    assert decoded(DAMAGE[damage](encoded(DATA))) == DATA


def test_damage_cannot_be_aimed_at_a_block():
    """Learning where block 0 lies in one file ruins that file, and is of no use against the next."""
    known, fresh = encoded(DATA, redundancy=2), encoded(DATA, redundancy=2)
    reference = Reference(KEY, known[:256], b"fountain file")
    spared = [counter for counter in range(len(known) // 256) if reference.block(counter)]

    def attack(coded):
        return b"".join(coded[256 * counter : 256 * counter + 256] for counter in spared)

    with pytest.raises(DecodeError, match="block 0 needs"):
        decoded(attack(known))
    assert decoded(attack(fresh)) == DATA


def test_unreadable_sectors_are_damage_like_any_other(monkeypatch):
    class BadDisk(io.BytesIO):
        def read(self, size):
            if self.tell() < 40_960 and self.tell() + size > 8192:
                raise OSError(errno.EIO, "Input/output error")
            return super().read(size)

    coded = encoded(DATA)
    monkeypatch.setattr("fountain.files.decode.open_source", lambda *_: BadDisk(coded))
    assert decode_file(KEY, "disk", "plain") == pytest.approx(32_768 / len(coded))
    assert take("plain") == DATA


@pytest.mark.parametrize(
    ("spoil", "error", "cause"),
    [
        (lambda coded: overwritten(coded, 0, bytes(len(coded) // 2)), DecodeError, "too damaged"),
        (lambda coded: coded[:100_000] * 5, DecodeError, "too damaged"),
        (lambda coded: overwritten(coded, 0, encoded(DATA[:150_000])), DecodeError, "too damaged"),
        (lambda coded: coded + encoded(DATA[1:]), DecodeError, "mixes 2 encoded files"),
        (lambda coded: coded.replace(b"FALC\1", b"FALC\2"), InputError, "newer format"),
        (lambda coded: b"FALCON " * 99, InputError, "not an encoded file"),
        (lambda coded: b"", InputError, "not an encoded file"),
    ],
)
def test_what_cannot_be_decoded_is_refused_with_its_cause(spoil, error, cause):
    with pytest.raises(error, match=cause):
        decoded(spoil(encoded(DATA)))


def test_the_wrong_key_is_told_from_damage():
    with pytest.raises(WrongKeyError, match="key is wrong"):
        decoded(encoded(DATA), OTHER_KEY)


def test_a_file_in_too_many_pieces_is_refused(monkeypatch):
    monkeypatch.setattr("fountain.files.survey.MAX_PIECES", 10)
    with pytest.raises(DecodeError, match="more than 10 pieces"):
        decoded(DAMAGE["bytes deleted"](encoded(DATA)))


def test_a_file_past_the_limit_is_refused(monkeypatch):
    monkeypatch.undo()
    with pytest.raises(InputError, match="split the data"):
        file_shape(2**44, 0)


@pytest.mark.parametrize("replacement", [DATA[:-1], DATA + b"more", DATA[::-1]], ids=len)
def test_an_input_that_changes_is_refused(monkeypatch, replacement):
    def meddling(*arguments):
        write("plain", replacement)
        return block_encoder(*arguments)

    write("plain", DATA)
    os.utime("plain", (0, 0))
    monkeypatch.setattr("fountain.files.encode.block_encoder", meddling)
    with pytest.raises(FountainError, match="changed while it was read"):
        encode_file(KEY, "plain", "coded")
    assert os.listdir() == ["plain"]


def test_overwriting_waits_for_success_and_keeps_a_file_private():
    coded = encoded(DATA)
    write("good", coded)
    write("bad", coded[:100_000] * 5)
    write("plain", b"precious")
    os.chmod("plain", 0o600)
    with pytest.raises(DecodeError):
        decode_file(KEY, "bad", "plain", overwrite=True)
    assert os.path.getsize("plain") == len(b"precious")
    assert decode_file(KEY, "good", "plain", overwrite=True) == 0
    assert stat.S_IMODE(os.stat("plain").st_mode) == 0o600 and take("plain") == DATA


def test_memory_follows_the_block_and_not_the_file():
    decoded(encoded(DATA))  # loads the compiled code
    write("plain", data := noise(24_000_000))
    tracemalloc.start()
    encode_file(KEY, "plain", "coded")
    decode_file(KEY, "coded", "back")
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert take("back") == data and peak < len(data) / 4
