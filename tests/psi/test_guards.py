"""Each side checks what the other sends: the outcome is the right answer or an error."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from xcipher.errors import IntegrityError, RefusedError
from xcipher.he import packing
from xcipher.protocols.psi import PsiReceiver, PsiSender, messages
from xcipher.protocols.psi.messages import Kind
from xcipher.protocols.psi.plan import SUITES

SENDER = PsiSender(["a", "b", "c"], max_query=2000)
KEY = messages.unpack(SENDER.answer(messages.pack(Kind.HELLO)))[1][0]


def tampered(kind, change, sender=SENDER):
    """Run a query in which `change(fields, body)` rewrites the messages of one kind."""

    def alter(message):
        found, fields, body = messages.unpack(message)
        if found is kind:
            fields, body = change(list(fields), body)
        return messages.pack(found, *fields, body=body)

    return PsiReceiver(["a", "z"]).query(lambda request: alter(sender.answer(alter(request))))


def body(change):
    return lambda fields, old: (fields, change(old))


def field(index, value):
    return lambda fields, old: ([*fields[:index], value, *fields[index + 1 :]], old)


def test_the_harness_alone_changes_nothing():
    assert tampered(Kind.QUERY, body(bytes)).items == ["a"]


@pytest.mark.parametrize(
    ("kind", "change", "cause"),
    [
        (Kind.BLINDED, body(lambda old: old[:-1]), "blinded items of 32 bytes"),
        (Kind.BLINDED, body(lambda old: b""), "blinded items of 32 bytes"),
        (Kind.BLINDED, body(lambda old: bytes(64)), "not an element"),
        (Kind.BLINDED, body(lambda old: b"\xff" * 64), "not an element"),
        (Kind.BLINDED, body(lambda old: old * 1001), "at most 2,000"),
        (Kind.BLINDED, field(0, bytes(32)), "database has changed"),
        (Kind.ARRANGE, field(1, 4096), "no table for 4,096"),
        (Kind.ARRANGE, field(1, 1500), "no table for 1,500"),
        (Kind.ARRANGE, field(1, 0), "no table for 0"),
        (Kind.ARRANGE, field(2, 255), "no hash functions"),
        (Kind.QUERY, field(1, 2**31), "no table"),
        (Kind.QUERY, field(2, 255), "not offered"),
        (Kind.QUERY, field(3, 1), "not offered"),
        (Kind.QUERY, body(lambda old: old[:-1]), "bytes instead of"),
        (Kind.QUERY, body(lambda old: old + old), "bytes instead of"),
        (Kind.QUERY, body(lambda old: old[:-6] + b"\xff" * 6), "not below its prime"),
        (Kind.QUERY, body(lambda old: bytes(len(old))), "not encrypted"),
    ],
)
def test_the_sender_refuses_a_bad_request(kind, change, cause):
    with pytest.raises(RefusedError, match=f"the sender refused: .*{cause}"):
        tampered(kind, change)


@given(kind=st.integers(0, 16), with_key=st.booleans(), rest=st.binary(max_size=48), cut=st.integers(0, 90))
def test_the_sender_answers_any_bytes_with_a_message(kind, with_key, rest, cut):
    request = (b"XPSI\1\0" + bytes([kind]) + KEY * with_key + rest)[:cut]
    assert messages.unpack(SENDER.answer(request))[0] in (Kind.REFUSAL, kind + 1)


def test_a_damaged_relinearisation_key_gives_an_error(backend, windowed):
    with pytest.raises(RefusedError, match="not below its prime"):
        tampered(Kind.QUERY, body(lambda old: b"\xff" * 7 + old[7:]), PsiSender(["a"]))
    with pytest.raises(IntegrityError, match="does not answer this query"):
        tampered(Kind.QUERY, body(lambda old: bytes(7) + old[7:]), PsiSender(["a"]))


def test_a_sparse_query_whose_product_vanishes_is_refused(backend, windowed):
    """Each power is a valid ciphertext, but SEAL raises on the product of the first two."""
    size = windowed.power_size

    def power(position):
        words = np.zeros((size // 7, 7), np.uint8)
        words[len(words) // 2 + position, 0] = 1
        return words.tobytes()

    query = body(lambda old: old[: windowed.key_size] + power(0) + power(1) + power(2))
    with pytest.raises(RefusedError, match="cannot be evaluated"):
        tampered(Kind.QUERY, query, PsiSender(["a"]))


@pytest.mark.parametrize(
    ("kind", "change", "cause"),
    [
        (Kind.DESCRIPTION, field(1, 2**31), "more items than"),
        (Kind.EVALUATED, body(lambda old: old[:-32]), "another number of items"),
        (Kind.EVALUATED, body(lambda old: old[:64] + old[96:] + old[64:96]), "proof does not match"),
        (Kind.EVALUATED, body(lambda old: b"\xff" * len(old)), "proof does not match"),
        (Kind.PLAN, field(1, 9), "could give a wrong answer"),
        (Kind.PLAN, field(2, 0), "could give a wrong answer"),
        (Kind.PLAN, field(2, 1), "could give a wrong answer"),
        (Kind.PLAN, field(3, 2**31), "could give a wrong answer"),
        (Kind.PLAN, field(4, 65535), "could give a wrong answer"),
        (Kind.PLAN, field(5, 0), "could give a wrong answer"),
        (Kind.PLAN, lambda old, _: ([0, 0, 2, 1, 8, 1, 3], b""), "could give a wrong answer"),  # Too deep.
        (
            Kind.PLAN,
            lambda old, _: ([0, 0, 2, 1, 60, 60, 60], b""),
            "could give a wrong answer",
        ),  # Past 2^-40.
        (Kind.REPLY, body(lambda old: old[:-1]), "bytes instead of"),
        (Kind.REPLY, body(lambda old: bytes(6) + old[6:]), "does not answer this query"),
    ],
)
def test_the_receiver_refuses_a_bad_answer(kind, change, cause):
    with pytest.raises(IntegrityError, match=cause):
        tampered(kind, change)


def test_a_reply_to_another_query_is_an_error_and_not_an_empty_intersection(backend):
    replies = []

    def first_reply(new):
        replies.append(new)
        return replies[0]

    assert tampered(Kind.REPLY, body(first_reply)).items == ["a"]
    with pytest.raises(IntegrityError, match="does not answer this query"):
        tampered(Kind.REPLY, body(first_reply))


def test_answers_out_of_turn_and_from_other_versions_are_errors():
    for answer, cause in (
        (messages.pack(Kind.REPLY), "with REPLY"),
        (b"XPSI\2\0\2", "upgrad"),
        (b"", "not an"),
    ):
        with pytest.raises(IntegrityError, match=cause):
            PsiReceiver(["a"]).query(lambda _, answer=answer: answer)


def test_a_refusal_cannot_write_to_the_terminal():
    with pytest.raises(RefusedError) as caught:
        PsiReceiver(["a"]).query(lambda _: messages.pack(Kind.REFUSAL, body=b"\x1b[2Jno\n" * 9999))
    assert str(caught.value).isprintable() and len(str(caught.value)) < 400


def test_a_query_past_the_limit_is_refused_after_the_greeting():
    asked = []
    with pytest.raises(RefusedError, match=r"at most 2,000 items .* 2,001.*--max-query"):
        PsiReceiver(map(str, range(2001))).query(
            lambda request: asked.append(request) or SENDER.answer(request)
        )
    assert len(asked) == 1


def test_lookups_are_limited_across_queries():
    sender = PsiSender(["a"], max_lookups=3)
    assert PsiReceiver(["a", "b"]).query(sender.answer).items == ["a"]
    with pytest.raises(RefusedError, match="--max-lookups"):
        PsiReceiver(["c", "d"]).query(sender.answer)
    assert PsiReceiver(["a"]).query(sender.answer).items == ["a"]


@pytest.mark.parametrize("unpack", [packing.unpack_key, lambda *given: packing.unpack_ciphertext(*given, 1)])
def test_packing_checks_lengths_itself(unpack):
    with pytest.raises(IntegrityError, match="wrong length"):
        unpack(SUITES[1], b"short")
