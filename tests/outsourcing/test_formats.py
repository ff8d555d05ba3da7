"""Frozen requests to a frozen server, and its replies. Never regenerate them. Their keys protect nothing."""

import shutil
import zlib

import pytest

from tests.vaults import ROOT
from xcipher.execute import evaluation
from xcipher.he import jit
from xcipher.he.tags import TagKey
from xcipher.repository.health import prover
from xcipher.repository.health.pull import REPLY, REQUEST, RebuildRequest
from xcipher.repository.requests import pack_message, unpack_message
from xcipher.server import services
from xcipher.stores import FolderStore

SAMPLES = ROOT / "tests" / "samples" / "services"
OWNERS_SECRET, AUDITORS_SECRET = bytes([1]) * 32, bytes([2]) * 32
NUMBERS_SEED, BYTES_SEED = bytes([3]) * 16, bytes([4]) * 16
REQUESTS = {
    "evaluate": (evaluation.REQUEST, evaluation.EvaluationRequest),
    "audit": (prover.REQUEST, prover.AuditRequest),
    "rebuild": (REQUEST, RebuildRequest),
}


def frozen(service):
    request, reply = ((SAMPLES / f"{service}.{part}").read_bytes() for part in ("request", "reply"))
    return request, unpack_message(*REQUESTS[service], request), reply


def inflated(message):
    return message[:6] + zlib.decompress(message[6:])


@pytest.mark.parametrize("service", REQUESTS)
def test_todays_server_gives_the_frozen_reply_with_the_loops_that_it_warms(service, tmp_path, monkeypatch):
    store = FolderStore(shutil.copytree(SAMPLES / "server", tmp_path / "server"))
    request, parsed, expected = frozen(service)
    assert inflated(pack_message(REQUESTS[service][0], parsed)) == inflated(request)
    warmed, load = [], jit.load
    monkeypatch.setattr(jit, "load", lambda name: warmed.append(name) or load(name))
    monkeypatch.setattr(jit, "_loaded", {})
    monkeypatch.delitem(services.SERVICES, "pir")
    services.warm_up()
    count = len(warmed)
    reply = services.find(service).answer(store, request, lambda *_: None)
    assert inflated(reply) == inflated(expected) if reply.startswith(REPLY.prefix) else reply == expected
    assert set(warmed[count:]) <= set(warmed[:count])


def test_the_frozen_totals_are_proved():
    _, request, data = frozen("evaluate")
    layout = request.setting.layout()
    reply, key = (
        evaluation.Reply.from_bytes(data, request.work, layout),
        TagKey(layout.parameters, OWNERS_SECRET),
    )
    rows = [[(NUMBERS_SEED + bytes([row, 0]), reply.tags[row, 0])] for row in range(2)]
    for (terms, _), total in zip(request.work.totals, reply.sums, strict=True):
        assert key.accepts_total(terms, total, rows)
        assert not key.accepts_total(terms, total, rows[:1])


def test_the_frozen_audit_is_proved():
    _, request, data = frozen("audit")
    parameters, challenge = request.setting.parameters, bytes.fromhex(request.challenge)
    proof, key = prover.Proof.from_bytes(data, parameters), TagKey(parameters, AUDITORS_SECRET)
    stored = request.codecs(request.setting.layout())[0].grid.column(0)
    cell_ids = [*(NUMBERS_SEED + bytes(cell) for cell in stored), BYTES_SEED + bytes(2)]
    assert key.accepts_combination(challenge, cell_ids, proof.polynomial, proof.tags)
