"""Labels and keys of several columns, under real encryption, against Python's dictionaries."""

import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from xcipher.errors import InputError, IntegrityError, RefusedError
from xcipher.protocols.psi import PsiReceiver, PsiSender, field, intersect, labels, messages, panics, plan
from xcipher.protocols.psi import sender as sender_module
from xcipher.protocols.psi.conversation import Conversation
from xcipher.protocols.psi.interpolation import interpolate
from xcipher.protocols.psi.messages import Kind
from xcipher.protocols.psi.plan import SUITES
from xcipher.protocols.psi.tables import SenderTable


def labelled(rows, **options):
    return PsiSender(rows, labels=rows.values(), jobs=1, **options)


def look_up(rows, wanted):
    return PsiReceiver(wanted).query(labelled(rows).answer)


def altering(sender, kind, change):
    def alter(message):
        found, fields, body = messages.unpack(message)
        if found is kind:
            fields, body = change(list(fields), body)
        return messages.pack(found, *fields, body=body)

    return lambda request: alter(sender.answer(alter(request)))


def test_each_match_comes_with_its_own_label(backend):
    rows = {f"user-{n}": (str(n * n), "é" * (n % 5)) for n in range(5000)}
    wanted = [f"user-{n}" for n in range(4500, 5524)]
    result = PsiReceiver(wanted).query(labelled(rows, label_names=["square", "accents"]).answer)
    assert result.items == wanted[:500] and result.label_names == ("square", "accents")
    assert result.labels == {item: rows[item] for item in wanted[:500]}


@settings(max_examples=8)
@given(st.dictionaries(st.binary(max_size=2), st.text(max_size=9) | st.binary(max_size=9), max_size=12))
def test_any_labels_come_back_exactly(rows):
    assert look_up(rows, [*rows, b"absent"]).labels == rows


def test_labels_that_look_like_padding_and_the_longest_allowed():
    rows = dict(zip("abcdefg", ["", b"", b"\x80", b"\0\0", b"\xff\x80\0", "\ud800", "é" * 512], strict=True))
    assert look_up(rows, list(rows)).labels == rows


def test_a_wide_query_and_a_reply_of_several_pages(monkeypatch):
    monkeypatch.setattr(plan, "MAX_MESSAGE", 400_000)
    monkeypatch.setattr(sender_module, "choose_plan", plan.choose_plan.__wrapped__)
    rows, asked = {str(n): f"{n:060}" for n in range(60)}, []
    sender = labelled(rows)
    result = PsiReceiver(map(str, range(30, 1100))).query(lambda r: asked.append(r) or sender.answer(r))
    assert result.labels == {str(n): rows[str(n)] for n in range(30, 60)}
    places = [fields[3:] for kind, fields, _ in map(messages.unpack, asked) if kind is Kind.LABELLED_QUERY]
    assert {(0, 0), (0, 1), (1, 0), (1, 1)} <= set(places)


def test_labels_with_completed_powers(backend, windowed, monkeypatch):
    with_labels = plan.Plan(windowed.parameters, windowed.shape, windowed.window, label_pieces=2)
    monkeypatch.setattr(sender_module, "choose_plan", lambda *_: with_labels)
    assert look_up({str(n): str(-n) for n in range(900)}, ["7", "x"]).labels == {"7": "-7"}


def test_a_receiver_that_learns_the_whole_table_opens_only_what_it_looked_up():
    """Replies are not circuit-private, so give the receiver every tag and sealed label outright."""
    sender = labelled({"mine": "open", "other": "SECRET"})
    database, receiver = sender.database, PsiReceiver(["mine"])
    _, keys = Conversation(sender.answer, receiver.item_set).look_up(list(receiver.item_set.by_digest))
    opened = []
    for key in (*keys, *database.tags):
        for row in database.labels.rows:
            try:
                opened.append(database.labels.format.open(key.tobytes(), row.tobytes()))
            except IntegrityError:
                opened.append(None)
    assert len(opened) == 6 and list(filter(None, opened)) == ["open"]
    assert b"SECRET" not in database.labels.rows.tobytes()


def test_message_sizes_show_neither_the_matches_nor_any_label_but_the_longest():
    def sizes(rows, wanted):
        sender, seen = labelled(rows), []
        PsiReceiver(wanted).query(lambda r: seen.extend([r, sender.answer(r)]) or seen[-1])
        return list(map(len, seen))

    assert sizes({"a": "x" * 20, "b": ""}, ["a", "b"]) == sizes({"a": "y" * 20, "b": "z" * 19}, ["c", "d"])


def test_a_repeated_key_may_repeat_its_label_but_not_change_it():
    sender = PsiSender(["a", "b", "a"], labels=["1", "2", "1"])
    assert len(sender) == 2 and PsiReceiver(["a"]).query(sender.answer).labels == {"a": "1"}
    with pytest.raises(InputError, match="key 'A' is repeated with two labels, '1' and '3'"):
        PsiSender(["a", "A"], labels=["1", "3"], fold_case=True)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"labels": ["x" * 1025, ""]}, "label of 'a' has 1,025 bytes, and the limit is 1,024"),
        ({"labels": ["x"]}, "one label for each item"),
        ({"labels": ["x", "y", "z"]}, "one label for each item"),
        ({"labels": "xy"}, "single string"),
        ({"labels": {"a": "x", "b": "y"}}, "mapping.values"),
        ({"labels": [1, 2]}, "must be str, bytes or a tuple"),
        ({"labels": [("x", "y"), "z"]}, "one cell for each"),
        ({"labels": ["x", "y"], "label_names": ["p", "q"]}, "one cell for each"),
        ({"labels": [("x", "y")] * 2, "label_names": ["p", "p"]}, "name of its own"),
        ({"label_names": ["p"]}, "needs labels="),
    ],
)
def test_bad_labels_are_refused(options, cause):
    with pytest.raises(InputError, match=cause):
        PsiSender(["a", "b"], **options)


def test_too_many_bytes_of_labels_are_refused_without_reading_the_rest(monkeypatch):
    monkeypatch.setattr(labels, "MAX_SEALED_TOTAL", 1 << 20)
    with pytest.raises(InputError, match="pass 1 MiB"):
        PsiSender(map(str, range(10**18)), labels=("x" * 999 for _ in range(10**18)))


def test_a_query_whose_table_would_not_fit_in_memory_is_refused():
    with pytest.raises(RefusedError, match="Split the query"):
        labelled({"a": "x" * 1024}, max_query=1 << 20).expect(1 << 20)


def test_a_dictionary_of_items_gives_away_no_values_unasked():
    result = PsiReceiver(["a"]).query(PsiSender({"a": "secret"}).answer)
    assert (result.items, result.labels, result.label_names) == (["a"], {}, ())


@pytest.mark.parametrize("rows", [{"a": "1", "b": "2"}, None], ids=["labelled", "plain"])
def test_the_first_releases_messages_alone_still_give_the_intersection(rows):
    sender = labelled(rows) if rows else PsiSender(["a", "b"])

    def ask(request):
        known = messages.unpack(request)[0] <= Kind.REPLY
        return sender.answer(request) if known else messages.pack(Kind.REFUSAL, body=b"of no known kind.")

    result = PsiReceiver(["a", "z"]).query(ask)
    assert (result.items, result.labels) == (["a"], {})


def test_a_repeated_root_is_retried_under_other_hash_functions(monkeypatch):
    place = SenderTable.place

    def colliding(tags, shape, salt, key):
        table = place(tags, shape, salt, key)
        if salt == 0:
            table.roots[0, 0, 1] = table.roots[0, 0, 0]
        return table

    monkeypatch.setattr(SenderTable, "place", colliding)
    rows = {str(n): str(-n) for n in range(2000)}
    assert look_up(rows, ["5", "1999"]).labels == {"5": "-5", "1999": "-1999"}


def swap_last_two(fields, reply):
    size = 4096 * 12
    return fields, reply[: -2 * size] + reply[-size:] + reply[-2 * size : -size]


@pytest.mark.parametrize(
    ("kind", "change", "error", "cause"),
    [
        (Kind.LABELLED_REPLY, swap_last_two, IntegrityError, "label .* is damaged"),
        (Kind.LABELLED_REPLY, lambda f, b: (f, b[:-6] + bytes(6)), IntegrityError, "does not answer"),
        (Kind.LABELLED_REPLY, lambda f, b: (f, b[: 4096 * 12]), IntegrityError, "bytes instead of"),
        (Kind.LABELLED_QUERY, lambda f, b: ([*f[:4], 1], b), RefusedError, "not offered"),
        (Kind.DESCRIPTION, lambda f, b: ([*f[:5], 65528], b), IntegrityError, "description"),
        (Kind.DESCRIPTION, lambda f, b: ([*f[:5], 17], b), IntegrityError, "description"),
        (Kind.DESCRIPTION, lambda f, b: (f, b"[" * 60000), IntegrityError, "description"),
        (Kind.DESCRIPTION, lambda f, b: (f, b"[1]"), IntegrityError, "description"),
        (Kind.DESCRIPTION, lambda f, b: (f, b'["a","b"]'), IntegrityError, "label .* is damaged"),
    ],
)
def test_a_damaged_message_is_an_error_and_never_a_wrong_label(kind, change, error, cause):
    with pytest.raises(error, match=cause):
        PsiReceiver(["a"]).query(altering(labelled({"a": "label"}), kind, change))


def test_a_sender_without_labels_refuses_to_be_asked_for_them():
    ask = altering(PsiSender(["a"]), Kind.DESCRIPTION, lambda f, _: ([*f[:5], 16], b'["x"]'))
    with pytest.raises(RefusedError, match="no labels"):
        PsiReceiver(["a"]).query(ask)


@pytest.mark.parametrize("t", [suite.t for suite in SUITES])
@pytest.mark.parametrize("degree", [1, 2, 128])
def test_interpolation_against_pythons_integers(t, degree):
    random = np.random.default_rng(degree)
    xs, ys = (field.centre(random.integers(0, t, shape), t) for shape in ((degree, 130), (2, degree, 130)))
    xs[0, :3], ys[0, 0, :3] = (0, t // 2, -(t // 2)), (t // 2, -(t // 2), 0)
    columns = [0, 1, 2, 129]
    polynomials, points = interpolate(xs, ys, t)[..., columns].astype(object), xs[:, columns].astype(object)
    values = 0
    for power in reversed(range(degree)):
        values = (values * points + polynomials[:, power, None]) % t
    assert (values == ys[..., columns] % t).all()


def test_keys_of_several_columns_match_only_cell_for_cell():
    theirs = [("ab", "c"), ("x", ""), ("a,b", "c"), ("Zoë", b"\xff"), ("p", "q")]
    ours = [("a", "bc"), ("", "x"), ("a", "b,c"), ("Zoe\u0308", b"\xff"), ("q", "p"), ("ab", "c")]
    assert intersect(theirs, ours) == {("Zoe\u0308", b"\xff"), ("ab", "c")}
    assert intersect([("a",)], ["a"]) == {"a"}
    assert intersect([("A", "b")], [("a", "B")], fold_case=True) == {("a", "B")}


def test_keys_of_another_width_are_an_error_and_not_an_empty_intersection(tmp_path):
    PsiSender([("a", "b")]).save(tmp_path / "db")
    sender = PsiSender.load(tmp_path / "db")
    with pytest.raises(InputError, match="have 2 columns and these have 1"):
        PsiReceiver(["a"]).query(sender.answer)
    with pytest.raises(RefusedError, match="Upgrade"):
        messages.unpack_answer(Kind.HELLO, sender.answer(messages.pack(Kind.HELLO)))
    for wrong, cause in (([("a", "b"), "c"], "same number of columns"), ([()], "1 to 255 columns")):
        with pytest.raises(InputError, match=cause):
            PsiReceiver(wrong)


def test_two_frames_are_refused_with_advice_that_works():
    theirs, ours = pd.DataFrame({"p": ["a", "b"], "q": ["x", "y"]}), pd.DataFrame({"p": ["b"], "q": ["y"]})
    with pytest.raises(InputError, match=r"frame.itertuples\(index=False\)"):
        intersect(theirs, ours)
    assert intersect(theirs.itertuples(index=False), ours.itertuples(index=False)) == {("b", "y")}
    assert intersect(theirs["p"], ours["p"]) == {"b"}


FALSE_PROOF = """
from xcipher import IntegrityError, PsiReceiver, PsiSender
sender = PsiSender(["a"])
def ask(request):
    answer = sender.answer(request)
    return answer[:-64] + answer[-32:] + answer[-64:-32] if answer[6] == 4 else answer
try:
    PsiReceiver(["a", "b"]).query(ask)
except IntegrityError as error:
    raise SystemExit(error)
"""


def test_a_false_proof_prints_our_error_alone():
    environment = os.environ | {"RUST_BACKTRACE": "1"}
    done = subprocess.run(
        [sys.executable, "-c", FALSE_PROOF], capture_output=True, text=True, env=environment
    )
    assert done.stderr == "the sender's proof does not match the key that it announced.\n"


def test_other_writes_to_standard_error_are_passed_on(capfd):
    with panics.panic_as_value_error():
        os.write(2, b"from another thread\n")
    assert capfd.readouterr().err == "from another thread\n"
