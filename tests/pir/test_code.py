"""The code and the shares, against plain Python."""

from functools import reduce
from itertools import combinations
from operator import xor

import numpy as np
import pytest

from xcipher.protocols.pir import code
from xcipher.protocols.pir.fetching import split_into_shares


def rank(masks):
    basis = []
    for mask in map(int, masks):
        if mask := reduce(lambda left, known: min(left, left ^ known), basis, mask):
            basis.append(mask)
    return len(basis)


def xor_of(rows, bits):
    return reduce(xor, (row for row, bit in zip(rows, bits, strict=True) if bit), np.zeros_like(rows[0]))


@pytest.mark.parametrize("generation", [1, 2, 7, 63, 64])
@pytest.mark.parametrize(("servers", "spare"), [(1, 0), (3, 0), (3, 1), (5, 2), (4, 3)])
def test_whatever_is_left_of_a_group_answers_any_share_and_decodes(generation, servers, spare):
    random, codes = np.random.default_rng(generation), code.draw(generation, servers, spare)
    source = random.integers(0, 2**64, (3 * generation, 40), np.uint64)
    held = {n: code.encode(masks, generation, source) for n, masks in enumerate(codes)}
    assert len(codes[0]) <= generation / (servers - spare) + 5
    for left in combinations(enumerate(codes), servers - spare):
        assert rank(np.concatenate([masks for _, masks in left])) == generation
        solution, share = code.Solution(left, generation), random.integers(0, 2, len(source), np.uint8)
        replies = [xor_of(held[n], bits) for n, bits in solution.selections(share).items()]
        assert np.array_equal(reduce(xor, replies), xor_of(source, share))
        assert np.array_equal(solution.decode(held), source)


def test_the_rank_check_finds_the_one_loss_that_a_code_does_not_survive():
    def codes(*masks):
        return [np.array([mask], np.uint64) for mask in masks]

    assert code.survives(codes(1, 2, 3), 2, losses=1)
    assert code.survives(codes(1, 2, 2), 2, losses=0) and not code.survives(codes(1, 2, 2), 2, losses=1)


@pytest.mark.parametrize("groups", [2, 3])
def test_every_set_of_groups_short_of_all_has_an_exactly_uniform_view(monkeypatch, groups):
    """Run through every value of the random bits: each view must occur equally often, whatever the index."""
    length, random_bits = 3, 3 * (groups - 1)
    for position in range(length):
        draws = (bytes(value >> bit & 1 for bit in range(random_bits)) for value in range(1 << random_bits))
        monkeypatch.setattr("secrets.token_bytes", lambda _, draws=draws: next(draws))
        runs = np.array([split_into_shares(position, length, groups) for _ in range(1 << random_bits)])
        assert (np.bitwise_xor.reduce(runs, axis=1) == np.eye(length)[position]).all()
        for colluding in combinations(range(groups), groups - 1):
            assert len({run[list(colluding)].tobytes() for run in runs}) == 1 << random_bits
