"""What a server refuses, and that it does so before it reads a shard: these servers hold none."""

import zlib
from dataclasses import replace

import pytest

from xcipher import StoreError
from xcipher.execute import evaluation
from xcipher.execute.evaluation import EvaluationRequest, Work
from xcipher.layout import choose_layout
from xcipher.repository.health import prover, pull
from xcipher.repository.health.prover import AuditRequest, ChallengedShard
from xcipher.repository.health.pull import RebuildRequest
from xcipher.repository.records.segment import ShardRef, Stripe
from xcipher.repository.requests import Setting, pack_message
from xcipher.stores import open_store

LAYOUT, ID = choose_layout("cell", 5, 1, 128), "a" * 32
SETTING, FULL = Setting.of(ID, LAYOUT, 0), LAYOUT.capacity
PRIMES = LAYOUT.parameters.primes
SUM = ((1, (0,)),)


def evaluating(setting=SETTING, name="shard", **changes):
    work = replace(Work(0, (FULL,), 1, ((SUM, 100),), True), **changes)
    shards = ((ID, (name,) * len(work.lengths)),) * min(work.inputs, 300)
    return "evaluate", pack_message(evaluation.REQUEST, EvaluationRequest(setting, work, shards))


def with_parameters(**changes):
    return evaluating(replace(SETTING, parameters=replace(SETTING.parameters, **changes)))


def auditing(challenge="0" * 64, files=(), count=1, **changes):
    shards = (ChallengedShard(ID, "shard", "seeded", FULL, None)._replace(**changes),) * count
    return "audit", pack_message(prover.REQUEST, AuditRequest(SETTING, challenge, False, shards, files))


def rebuilding(peer="", count=1, dataset=ID, **changes):
    stripe = replace(
        Stripe("seeded", FULL, LAYOUT.model.fresh, (ShardRef("1-0", "0" * 64),) * 5, ID), **changes
    )
    request = RebuildRequest(SETTING, (peer,) * 5, dataset, ((0, 0, stripe),) * count)
    return "rebuild", pack_message(pull.REQUEST, request)


def refusal(server, service, request):
    with pytest.raises(StoreError) as caught:
        open_store(server.url).call(service, request, 1 << 20, within=30)
    return str(caught.value)


def test_a_sound_request_gets_as_far_as_the_shards(servers):
    for request in (evaluating(), auditing()):
        assert "a shard is missing" in refusal(servers[0], *request)
    assert open_store(servers[0].url).call(*rebuilding(), 1000, within=30).startswith(pull.REPLY.prefix)


def test_oversized_and_malformed_requests_are_refused(servers):
    prefix, eighth_power = evaluation.REQUEST.prefix, (1, (0,) * 8)
    cases = [
        (("evaluate", b""), "not an X-Cipher evaluation request"),
        (("audit", evaluating()[1]), "not an X-Cipher audit request"),
        (("evaluate", prefix[:4] + b"\x09\0"), "later X-Cipher"),
        (("evaluate", prefix + b"junk"), "does not decompress"),
        (("evaluate", prefix + zlib.compress(b"[" * 100_000)), "fields are not those"),
        (("evaluate", prefix + zlib.compress(b" " * (9 << 20))), "fields are not those"),
        (("evaluate", bytes((1 << 20) + 1)), "takes at most"),
        (evaluating(inputs=257), "257 inputs"),
        (evaluating(lengths=(FULL,) * 1025), "1,025 stripes"),
        (evaluating(totals=((SUM, 1),) * 513), "513 totals"),
        (evaluating(totals=((SUM * 4097, 1),)), "4,097 terms"),
        (evaluating(totals=((((1, (0,) * 9),), 1),)), "9 factors"),
        (evaluating(lengths=(FULL,) * 200, totals=((SUM, 1),)), "bytes of reply"),
        (evaluating(inputs=256, totals=((SUM, 9),) * 200), "bytes of memory"),
        (evaluating(lengths=(FULL,) * 1024, totals=(((eighth_power,) * 4096, 9999),)), "multiplications"),
        (evaluating(inputs=0), "malformed"),
        (evaluating(lengths=(FULL + 1,)), "malformed"),
        (evaluating(totals=((SUM, 0),)), "malformed"),
        (evaluating(totals=((((1, ()),), 1),)), "malformed"),
        (evaluating(totals=((((1, (-1,)),), 1),)), "malformed"),
        (evaluating(totals=((((1 << 62, (0,)),), 1),)), "malformed"),
        (evaluating(column=1), "does not name one shard"),
        (evaluating(column=-(10**30)), "malformed"),
        (evaluating(name="../../../../server.key"), "key"),
        (evaluating(replace(SETTING, n=6)), "prime number of servers"),
        (evaluating(replace(SETTING, vault="..")), "impossible vault"),
        (with_parameters(slots=1 << 30), "not those of a vault"),
        (with_parameters(t=0), "not those of a vault"),
        (with_parameters(primes=PRIMES[:1] * 4), "not those of a vault"),
        (with_parameters(primes=(16385, *PRIMES)), "not those of a vault"),
        (auditing(challenge="zz" * 32), "challenge has 32 bytes"),
        (auditing(count=8193), "up to 8192"),
        (auditing(files=(("file", 1 << 30),)), "up to 64 MiB"),
        (auditing(rows=(5,)), "no tags"),
        (auditing(rows=(0, 0)), "a cell twice"),
        (auditing(encoding="words"), "no tags"),
        (auditing(encoding="sealed", length=0), "impossible stripe"),
        (rebuilding(count=513), "up to 512"),
        (rebuilding(dataset=".."), "one dataset"),
        (rebuilding(shards=()), "impossible stripe"),
        (rebuilding(seed="xyz"), "impossible stripe"),
        (rebuilding(peer=str(servers[1].folder)), "read-only addresses"),
        (rebuilding(peer=servers[1].url), "read-only addresses"),
    ]
    wrong = [
        (expected, said)
        for request, expected in cases
        if expected not in (said := refusal(servers[0], *request))
    ]
    assert not wrong
