"""What version 1 wrote stays readable. The samples are one real query for "ZOË" and "other"."""

import stat
from pathlib import Path

import numpy as np
import pytest

from xcipher.errors import InputError, IntegrityError
from xcipher.he import packing
from xcipher.he.seal_backend import Backend
from xcipher.protocols.psi import PsiReceiver, PsiSender, messages
from xcipher.protocols.psi.messages import Kind
from xcipher.protocols.psi.plan import SUITES

SAMPLES = Path(__file__).parent.parent / "samples" / "psi"
DATABASE = SAMPLES / "zoe.psidb"


def sample(name):
    return (SAMPLES / f"{name.lower()}.bin").read_bytes()


@pytest.mark.parametrize("kind", Kind)
def test_every_kind_of_message_is_written_as_it_was(kind):
    found, fields, body = messages.unpack(sample(kind.name))
    assert found is kind and messages.pack(kind, *fields, body=body) == sample(kind.name)


def test_a_frozen_database_answers_a_new_query(backend):
    receiver = PsiReceiver(["zoe", "zoe\u0308"], fold_case=True)
    assert receiver.query(PsiSender.load(DATABASE).answer).items == ["zoe\u0308"]


def test_frozen_requests_get_the_same_answers(backend):
    answer = PsiSender.load(DATABASE).answer
    assert answer(sample("hello")) == sample("offer")
    assert answer(sample("arrange")) == sample("plan")
    assert answer(sample("blinded"))[-64:] == sample("evaluated")[-64:]  # The proof before them is random.
    library = Backend(SUITES[0])
    decrypt = library.decryptor(sample("throwaway-secret-key"), b"")
    for reply in (sample("reply"), answer(sample("query"))):
        slots = decrypt(library.load(packing.unpack_ciphertext(SUITES[0], messages.unpack(reply)[2], 1)))
        assert np.flatnonzero(slots == 0).tolist() == [669, 2047 + 669]


def test_a_database_is_saved_as_it_was_and_for_its_owner_only(tmp_path):
    PsiSender.load(DATABASE).save(tmp_path / "copy")
    assert (tmp_path / "copy").read_bytes() == DATABASE.read_bytes()
    assert stat.S_IMODE((tmp_path / "copy").stat().st_mode) == 0o600


def test_any_changed_missing_or_added_byte_of_a_database_is_noticed(tmp_path):
    good, path = DATABASE.read_bytes(), tmp_path / "db"
    flipped = [good[:at] + bytes([good[at] ^ 0x82]) + good[at + 1 :] for at in range(len(good))]
    for bad in (*flipped, *(good[:size] for size in range(len(good))), good + b"\0"):
        path.write_bytes(bad)
        with pytest.raises(IntegrityError if bad.startswith(b"XPDB") else InputError):
            PsiSender.load(path)
