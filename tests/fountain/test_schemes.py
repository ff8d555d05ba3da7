import math
import random
from collections import Counter
from functools import partial

import numpy as np
import pytest

from benchmarks.falcon_erasers import play, public_graph, starve_a_block, starve_a_symbol
from fountain import Code, Decoder, Encoder, FalconR, FalconS, InputError
from fountain.codes.degrees import robust_soliton
from tests.fountain.helpers import KEY, noise, repeatable_salts  # noqa: F401
from tests.fountain.reference import Reference

pytestmark = pytest.mark.usefixtures("repeatable_salts")
DATA = noise(16 * 400)
encode = partial(Encoder, KEY, DATA, symbol_size=16)


def test_tolerance_is_that_of_appendix_a():
    scheme = FalconS(100, corruption=0.2, overhead=0.05, failure=2**-128)
    assert scheme.tolerance(15_750) == pytest.approx(0.21354, abs=1e-5)
    assert scheme.block_packets(15_000, batch=1) == math.ceil(15_750 / (0.8 - 0.2 * 0.21354))


@pytest.mark.parametrize(
    "options", [{"corruption": 0}, {"corruption": 1}, {"failure": 0}, {"overhead": math.nan}]
)
def test_falcon_s_refuses_what_has_no_tolerance(options):
    with pytest.raises(InputError, match="FalconS needs"):
        FalconS(2, **options)


def test_explicit_and_implicit_permutation_give_the_same_packets(monkeypatch):
    monkeypatch.setattr("fountain.packet.secrets.token_bytes", bytes)
    implicit, explicit = (encode(scheme=FalconS(4, explicit=flag)) for flag in (False, True))
    packets = implicit.packets(7) + implicit.packets(10**9)
    assert packets == explicit.packets(100) + explicit.packets(10**9)
    assert len(packets) == implicit.total and implicit.packets(1) == explicit.packets(1) == []
    blocks = Counter(map(Reference(KEY, packets[0]).block, range(len(packets))))
    assert blocks == dict.fromkeys(range(4), len(packets) // 4)


@pytest.mark.parametrize("batch", [1, 4])
def test_falcon_s_survives_the_corruption_that_it_was_sized_for(batch):
    packets = encode(scheme=FalconS(4, corruption=0.4, failure=1e-9), batch=batch).packets(10**9)
    kept = math.ceil(0.6 * len(packets))
    for survivors in (packets[:kept], packets[-kept:], random.Random(1).sample(packets, kept)):
        decoder = Decoder(KEY)
        assert decoder.extend(survivors) and decoder.result() == DATA


@pytest.mark.parametrize("k", [100, 10_000])
def test_the_integer_table_is_lubys_distribution(k):
    ripple = 0.05 * math.log(k / 0.01) * math.sqrt(k)
    spike = int(k / ripple)
    weights = np.array([1 / k] + [1 / (d * (d - 1)) for d in range(2, k + 1)])
    weights[: spike - 1] += ripple / k / np.arange(1, spike)
    weights[spike - 1] += ripple * math.log(ripple / 0.01) / k
    assert robust_soliton(k) / 2**32 == pytest.approx(np.cumsum(weights)[:-1] / weights.sum(), abs=1e-8)


@pytest.mark.parametrize(
    ("options", "sent", "eraser", "most_erased"),
    [
        ({"code": Code.LT}, 560, starve_a_symbol, 0.02),
        ({"scheme": FalconS(4, corruption=0.2, failure=1e-6)}, 900, starve_a_block, 0.2),
        ({"scheme": FalconR(4)}, 700, starve_a_block, 0.2),
    ],
)
def test_an_eraser_defeats_a_public_graph_and_not_a_keyed_one(options, sent, eraser, most_erased):
    game = partial(play, KEY, partial(encode, **options), sent, eraser, games=15)
    with public_graph():
        public = game()
    keyed = game()
    assert 0 < public.erased == keyed.erased < most_erased
    assert (public.aimed, public.blind) == (1, 0)
    assert (keyed.aimed, keyed.blind) == (0, 0)


@pytest.mark.parametrize(
    ("options", "sent", "eraser"),
    [
        ({"code": Code.LT}, 408, starve_a_symbol),
        ({"scheme": FalconS(4)}, 460, starve_a_block),
        ({"scheme": FalconR(4)}, 470, starve_a_block),
    ],
)
def test_with_no_margin_an_eraser_still_does_no_better_than_chance(options, sent, eraser):
    outcome = play(KEY, partial(encode, **options), sent, eraser, games=120)
    assert 0.15 < outcome.blind < 0.75, "only where chance sometimes wins could an advantage show"
    assert abs(outcome.aimed - outcome.blind) < 0.15
