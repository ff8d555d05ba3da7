"""What version 1 wrote stays readable. The samples are one real query for "ZOË" and "other", and one with labels."""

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
DATABASE, LABELLED = SAMPLES / "zoe.psidb", SAMPLES / "labelled.psidb"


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


@pytest.mark.parametrize("database", [DATABASE, LABELLED])
def test_any_changed_missing_or_added_byte_of_a_database_is_noticed(tmp_path, database):
    good, path = database.read_bytes(), tmp_path / "db"
    flipped = [good[:at] + bytes([good[at] ^ 0x82]) + good[at + 1 :] for at in range(len(good))]
    for bad in (*flipped, *(good[:size] for size in range(len(good))), good + b"\0"):
        path.write_bytes(bad)
        with pytest.raises(IntegrityError if bad.startswith(good[:4]) else InputError):
            PsiSender.load(path)


def test_a_frozen_labelled_database_answers_as_it_did_and_is_saved_as_it_was(backend, tmp_path):
    sender = PsiSender.load(LABELLED)
    result = PsiReceiver([("zoë", "OSLO"), ("ann", "oslo")], fold_case=True).query(sender.answer)
    assert (result.labels, result.label_names) == ({("zoë", "OSLO"): ("7", "é")}, ("n", "note"))
    assert sender.answer(sample("describe")) == sample("description")
    assert sender.answer(sample("labelled_arrange")) == sample("labelled_plan")
    sender.save(tmp_path / "copy")
    assert (tmp_path / "copy").read_bytes() == LABELLED.read_bytes()


def test_a_frozen_labelled_query_gets_a_stored_label_in_the_documented_slots(backend):
    sender, library, size = PsiSender.load(LABELLED), Backend(SUITES[0]), 4096 * 12
    decrypt = library.decryptor(sample("labelled-throwaway-secret-key"), b"")
    for reply in (sample("labelled_reply"), sender.answer(sample("labelled_query"))):
        body = messages.unpack(reply)[2]
        values = (
            packing.unpack_ciphertext(SUITES[0], body[at : at + size], 1) for at in range(0, len(body), size)
        )
        matching, *pieces = (decrypt(library.load(value)) for value in values)
        sealed = b"".join(piece[matching == 0].astype("<i4").tobytes() for piece in pieces)
        assert sealed in [row.tobytes() for row in sender.database.labels.rows]
