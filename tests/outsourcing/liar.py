"""A real chunk server that tells the lie named in the file `lie` beside its folder, and is honest without one.

It notes the name of every service that is called in the file `calls`.
"""

import sys
import time
from dataclasses import replace
from pathlib import Path

import numpy as np

import xcipher
from xcipher.demo import cluster
from xcipher.errors import StoreError
from xcipher.execute import evaluation
from xcipher.execute.evaluation import EvaluationRequest, Reply
from xcipher.he.ring import ring_of
from xcipher.he.tags import TagKey
from xcipher.he.totals import add_totals
from xcipher.layout.codecs import AUDITORS_TAG, OWNERS_TAGS
from xcipher.repository import shards
from xcipher.repository.health import prover
from xcipher.repository.requests import ANY_SEED, checked_codec, unpack_message
from xcipher.server import services
from xcipher.server.chunk_server import Responder
from xcipher.stores import FolderStore
from xcipher.stores.chunk_format import Operation
from xcipher.xcode import Cell

FALSE_TOTALS = (
    "skipped stripe",
    "doubled stripe",
    "another column",
    "older version",
    "constant in cell and tag",
    "tag under the auditor's key",
)
FALSE_REPLIES = ("replayed", "truncated", "overlong", "endless")


def home():
    return Path(sys.argv[1]).parent


def lie():
    return (home() / "lie").read_text() if (home() / "lie").exists() else ""


def auditors_key():
    auditor = xcipher.Auditor(home())
    return TagKey(auditor._config.parameters, bytes.fromhex(auditor._keys.tag_key))


def with_one_added(codec, cell, held, row):
    """The shard with the constant 1 added to one cell. Its tags gain 1 too, or are made anew."""
    parameters, contents, tags = codec.layout.parameters, held.cells.copy(), held.tags.copy()
    ring, polynomials = ring_of(parameters), codec.polynomials(cell, contents[row])
    polynomials[0] = ring.add(polynomials[0], np.uint64(1))
    contents[row] = evaluation.cells.pack(parameters, polynomials[:1])
    tag = tags[codec.grid.position(cell)]
    if lie() == "tag under the auditor's key":
        tag[OWNERS_TAGS] = auditors_key().tag(codec.cell_id(cell), polynomials)
        tag[AUDITORS_TAG] = tag[0]
    else:
        tag[[0, AUDITORS_TAG]] += np.uint64(1)
    return shards.Held(contents, tags)


def false_total(store, data):
    """Every total is a true one, with a true proof, of cells that were not asked for."""
    request = unpack_message(evaluation.REQUEST, EvaluationRequest, data)
    setting, work, layout = request.setting, request.work, request.setting.layout()

    def read(number, index, rows):
        dataset, names = request.shards[number]
        key, source, pattern = setting.shard_key(dataset, names[index]), store, None
        _, array, *rest, _ = names[index].split(".")
        if lie() == "another column":
            pattern = f"*.{int(array) ^ 1}.{'.'.join(rest)}.*"
        if lie() == "older version":
            source, pattern = FolderStore(home() / "older"), f"*.{array}.{'.'.join(rest)}.*"
        if pattern:
            key = setting.shard_key(dataset, next((source.path / key).parent.glob(pattern)).name)
        like = checked_codec(layout, "seeded", work.lengths[index], ANY_SEED)
        codec, held, _ = shards.read_own(source, key, like, work.column, rows)
        if "tag" in lie() and number == index == 0:
            held = with_one_added(codec, Cell(0, work.column), held, 0)
        return codec, held

    reply = evaluation.evaluate(work, layout, read)
    first_stripe = evaluation.evaluate(replace(work, lengths=work.lengths[:1]), layout, read)
    if lie() == "skipped stripe":
        reply = Reply(first_stripe.sums, reply.tags)
    if lie() == "doubled stripe":
        pairs = zip(reply.sums, first_stripe.sums, strict=True)
        reply = Reply([add_totals(layout.parameters, *pair) for pair in pairs], reply.tags)
    return reply.to_bytes(layout)


def read_own_with_one_added(store, key, like, column, rows):
    codec, held, header = shards.read_own(store, key, like, column, rows)
    if "tag" in lie() and codec.encoding == "seeded":
        held = with_one_added(codec, list(codec.grid.column(column))[rows.start], held, 0)
    return codec, held, header


last_replies = {}


def answer(name, honest, store, data, progress):
    with (home() / "calls").open("a") as calls:
        print(name, file=calls)
    if lie() == "replayed":
        return last_replies[name]
    if name == "evaluate" and lie() in FALSE_TOTALS:
        return false_total(store, data)
    if lie() == "failing":
        raise StoreError("out of order")
    while lie() == "endless":
        progress(0, 1)
        time.sleep(0.1)
    last_replies[name] = reply = honest(store, data, progress)
    return {"truncated": reply[: len(reply) // 2], "overlong": reply + bytes(4 << 20)}.get(lie(), reply)


def serve_for_parent():
    find, carry_out = services.find, Responder._carry_out

    def find_liar(name):
        if (service := find(name)) is None or lie() == "no services":
            return None
        return replace(service, answer=lambda *arguments: answer(name, service.answer, *arguments))

    def pollute(responder, request, caller):
        value = carry_out(responder, request, caller)
        if lie() == "polluted" and value and request.operation is Operation.GET and "/shards/" in request.key:
            return value[:-1] + bytes([value[-1] ^ 1])
        return value

    services.find, Responder._carry_out, prover.read_own = find_liar, pollute, read_own_with_one_added
    del services.SERVICES["pir"]
    cluster.serve_for_parent()
