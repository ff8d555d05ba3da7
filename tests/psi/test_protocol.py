"""The whole protocol under real encryption, against Python's sets."""

import unicodedata
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from xcipher.errors import InputError
from xcipher.protocols.psi import PsiReceiver, PsiSender, hashing, intersect, items, messages, oprf, receiver
from xcipher.protocols.psi.database import Database
from xcipher.protocols.psi.messages import Kind


def names(start, stop):
    return [f"user-{number}@example.org" for number in range(start, stop)]


def recorded(sender, receiver_items):
    transcript = []

    def ask(request):
        transcript.extend([request, sender.answer(request)])
        return transcript[-1]

    return PsiReceiver(receiver_items).query(ask), transcript


@pytest.mark.parametrize(
    ("theirs", "ours"),
    [
        (["a", "a", "b"], ["a"]),
        (["a"], ["a", "a", "b"]),
        ([], ["a"]),
        (["a"], []),
        ([], []),
        (["", "x" * 100_000, "\0", "\ud800"], ["", "x" * 100_000, "x" * 99_999, "\0\0", "\ud800"]),
        ([b"\xff\0", b""], [b"\xff", b"\xff\0", b""]),
        (["7", "007", "7.0"], ["07", "007"]),
    ],
)
def test_edge_cases(backend, theirs, ours):
    assert intersect(theirs, ours) == set(theirs) & set(ours)


def test_a_thousand_items_against_ten_others_each_way_round():
    assert intersect(names(0, 1000), names(1000, 1010)) == set()
    assert intersect(names(1000, 1010), names(0, 1000)) == set()


@settings(max_examples=15)
@given(*[st.lists(st.binary(max_size=2), max_size=30)] * 3)
def test_any_sets_of_bytes(shared, theirs, ours):
    theirs, ours = theirs + shared, shared + ours
    assert intersect(iter(theirs), iter(ours)) == set(theirs) & set(ours)


def test_a_full_table_against_partitioned_bins(backend):
    result, transcript = recorded(PsiSender(names(0, 6000), jobs=1), names(5500, 6524))
    assert result.items == names(5500, 6000)
    assert 0 < result.false_match_bound <= 2**-40 and result.sender_size == 6000
    assert (result.bytes_sent, result.bytes_received) == tuple(
        sum(map(len, transcript[i::2])) for i in (0, 1)
    )
    *_, degree, partitions, _ = messages.unpack(transcript[5])[1]
    assert degree > 1 and partitions > 1


def test_a_receiver_far_larger_than_the_sender_spans_lanes_and_requests():
    result, transcript = recorded(PsiSender(names(3900, 4300)), names(0, 4200))
    assert result.items == names(3900, 4200)
    kinds = [messages.unpack(message)[0] for message in transcript]
    assert kinds.count(Kind.BLINDED) > 1 and kinds.count(Kind.QUERY) > 1


def test_the_sender_completes_the_powers_that_were_not_sent(backend, windowed):
    assert windowed.exponents == [1, 2, 5]
    assert intersect(names(0, 3000), names(2900, 3100)) == set(names(2900, 3000))


def test_the_two_sides_may_use_different_back_ends(backend, windowed, monkeypatch):
    monkeypatch.setattr(receiver, "_BACKEND", backend)
    sender = PsiSender(names(0, 50))

    def ask(request):
        with monkeypatch.context() as patch:
            patch.setenv("XCIPHER_BACKEND", "seal")
            return sender.answer(request)

    assert PsiReceiver(names(40, 60)).query(ask).items == names(40, 50)


def test_worker_processes_make_the_same_tags(monkeypatch):
    from xcipher.execute.pool import Runner, local_pool

    monkeypatch.setattr(oprf, "BATCH", 7)
    seed, digests = bytes(32), b"".join(items.distinct(names(0, 100), False))
    alone = oprf.tag_own(seed, digests, Runner(1))
    assert len(alone) == 100 and np.array_equal(alone, oprf.tag_own(seed, digests, Runner(2, local_pool(2))))


def test_one_sender_serves_receivers_of_several_sizes_at_once():
    sender, queries = PsiSender(names(0, 300)), [names(250, 250 + size) for size in (5, 100, 1100, 60)]
    with ThreadPoolExecutor(4) as threads:
        results = threads.map(lambda ours: PsiReceiver(ours).query(sender.answer).items, queries)
    assert list(results) == [ours[:50] for ours in queries]


def test_text_matches_in_any_unicode_form_and_comes_back_as_the_receiver_spelled_it():
    decomposed = unicodedata.normalize("NFD", "Zoë")
    assert intersect(["Zoë", "Åse".encode(), "bob"], [decomposed, "\u212bse", "Bob"]) == {
        decomposed,
        "\u212bse",
    }


def test_case_folding_is_an_option_that_both_sides_must_choose():
    assert intersect(["STRASSE", "ΟΔΟΣ"], ["Straße", "straße", "οδος", "x"], fold_case=True) == {
        "Straße",
        "οδος",
    }
    for folds, advice in ((True, "Add --fold-case"), (False, "Leave out --fold-case")):
        with pytest.raises(InputError, match=advice):
            PsiReceiver(["a"], fold_case=not folds).query(PsiSender(["a"], fold_case=folds).answer)


@pytest.mark.parametrize(
    ("wrong", "cause"), [([1], "not int"), ([None], "not NoneType"), ("ab", "single string")]
)
def test_what_is_not_a_set_of_strings_is_refused(wrong, cause):
    with pytest.raises(InputError, match=cause):
        intersect(["a"], wrong)


def test_a_set_past_the_limit_is_refused_without_reading_the_rest(monkeypatch):
    monkeypatch.setattr(items, "MAX_ITEMS", 10)
    with pytest.raises(InputError, match="at most 10 items"):
        PsiSender(map(str, range(10**18)))


@pytest.mark.parametrize("unlucky", [300, 40], ids=["sender", "receiver"])
def test_a_hashing_failure_is_retried_and_loses_nothing(monkeypatch, unlucky):
    honest = hashing.choices

    def colliding(tags, shape, salt):
        """Under the first two salts, all of one side's items choose the same three bins."""
        bins = honest(tags, shape, salt)
        return np.tile(bins[0], (len(tags), 1)) if salt < 2 and len(tags) == unlucky else bins

    monkeypatch.setattr(hashing, "choices", colliding)
    result, transcript = recorded(PsiSender(names(0, 300)), names(280, 320))
    assert result.items == names(280, 300)
    assert messages.unpack(transcript[-2])[1][2] >= 2


def test_the_messages_show_the_set_sizes_and_nothing_else():
    pairs = [(names(0, 500), names(0, 30)), ([name * 9 for name in names(0, 500)], names(900, 930))]
    lengths = []
    for theirs, ours in pairs:
        _, transcript = recorded(PsiSender(theirs), ours)
        lengths.append([len(message) for message in transcript])
        everything = b"".join(transcript)
        assert not any(digest in everything for digest in items.distinct(theirs[:30] + ours, False))
        assert b"example.org" not in everything
    assert lengths[0] == lengths[1]


def test_the_same_query_never_looks_the_same():
    sender = PsiSender(["a"])
    first, second = (recorded(sender, ["a"])[1] for _ in range(2))
    for index in (2, 6):  # The blinded item, and the encrypted powers.
        assert first[index][-32:] != second[index][-32:]


def test_tags_depend_on_the_senders_secret_and_not_on_the_order_of_its_items(monkeypatch):
    assert not set(Database.build(["a"], False, 1).tags.flat) & set(Database.build(["a"], False, 1).tags.flat)
    monkeypatch.setattr("secrets.token_bytes", bytes)
    forwards, backwards = (Database.build(names(0, 50)[::step], False, 1).tags for step in (1, -1))
    assert np.array_equal(forwards, backwards)
