"""A real chunk server that tells the lie named in the file `lie` beside its folder, and is honest without one.

It notes the name of every service that is called in the file `calls`.
"""

import shutil
import sys
import time
from dataclasses import replace
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np

from fountain.transport import Caller
from xcipher.demo import cluster
from xcipher.errors import StoreError
from xcipher.execute import evaluation
from xcipher.execute.evaluation import EvaluationRequest, Reply
from xcipher.he import cells
from xcipher.he.ring import ring_of
from xcipher.he.tags import TagKey
from xcipher.he.totals import add_totals
from xcipher.layout.codecs import AUDITORS_TAG, OWNERS_TAGS, Codec, NumberCodec, SeededCodec
from xcipher.repository import shards
from xcipher.repository.health import prover
from xcipher.repository.requests import ANY_SEED, checked_codec, unpack_message
from xcipher.repository.shards import Held
from xcipher.server import chunk_server, services
from xcipher.server.services import Service
from xcipher.stores import FolderStore
from xcipher.stores.chunk_format import Operation, Request
from xcipher.stores.contract import Progress, Store
from xcipher.vault.keys.auditor import AuditorKeys
from xcipher.vault.keys.config import AUDITOR, Config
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
_last_replies: dict[str, bytes] = {}


class Liar(cluster.ServerProcess):
    """The parent's handle on such a server."""

    program = __name__

    @property
    def home(self) -> Path:
        return self.folder.parent

    def lie(self, how: str) -> None:
        """An empty `how` makes it honest."""
        (self.home / "lie").write_text(how)

    def wipe(self) -> None:
        for each in self.folder.glob("[!.]*"):
            shutil.rmtree(each, ignore_errors=True)  # The server may be writing meanwhile.


def _home() -> Path:
    return Path(sys.argv[1]).parent


def _lie() -> str:
    return (_home() / "lie").read_text() if (_home() / "lie").exists() else ""


def _auditors_key() -> TagKey:
    config = Config.load(_home() / AUDITOR)
    return AuditorKeys.load(_home() / AUDITOR, config).tags(config)


def _with_one_added(codec: NumberCodec, cell: Cell, held: Held) -> Held:
    """The cells with the constant 1 added to the first. Its tags gain 1 too, or are made anew."""
    parameters, contents, tags = codec.layout.parameters, held.cells.copy(), held.tags.copy()
    polynomials = codec.polynomials(cell, contents[0])
    polynomials[0] = ring_of(parameters).add(polynomials[0], np.ones_like(polynomials[0]))
    contents[0] = cells.pack(parameters, polynomials[:1])
    tag = tags[codec.grid.position(cell)]
    if _lie() == "tag under the auditor's key":
        tag[OWNERS_TAGS] = _auditors_key().tag(codec.cell_id(cell), polynomials)
        tag[AUDITORS_TAG] = tag[0]
    else:
        tag[[0, AUDITORS_TAG]] += np.uint64(1)
    return Held(contents, tags)


def _false_total(store: FolderStore, data: bytes) -> bytes:
    """Every total is a true one, with a true proof, of cells that were not asked for."""
    request = unpack_message(evaluation.REQUEST, EvaluationRequest, data)
    setting, work, layout = request.setting, request.work, request.setting.layout()

    def read(number: int, index: int, rows: range) -> tuple[NumberCodec, Held]:
        dataset, names = request.shards[number]
        key, source, pattern = setting.shard_key(dataset, names[index]), store, None
        _, array, *rest, _ = names[index].split(".")
        if _lie() == "another column":
            pattern = f"*.{int(array) ^ 1}.{'.'.join(rest)}.*"
        if _lie() == "older version":
            source, pattern = FolderStore(_home() / "older"), f"*.{array}.{'.'.join(rest)}.*"
        if pattern:
            key = setting.shard_key(dataset, next((source.path / key).parent.glob(pattern)).name)
        like = checked_codec(layout, "seeded", work.lengths[index], ANY_SEED)
        codec, held, _ = shards.read_own(source, key, like, work.column, rows)
        assert isinstance(codec, NumberCodec)
        if "tag" in _lie() and number == index == 0 and len(held.cells):
            held = _with_one_added(codec, Cell(0, work.column), held)
        return codec, held

    reply = evaluation.evaluate(work, layout, read)
    first_stripe = evaluation.evaluate(replace(work, lengths=work.lengths[:1]), layout, read)
    if _lie() == "skipped stripe":
        reply = Reply(first_stripe.sums, reply.tags)
    if _lie() == "doubled stripe":
        pairs = zip(reply.sums, first_stripe.sums, strict=True)
        reply = Reply([add_totals(layout.parameters, *pair) for pair in pairs], reply.tags)
    return reply.to_bytes(layout)


def _read_for_audit(
    store: Store, key: str, like: Codec, column: int, rows: range
) -> tuple[Codec, Held, bytes]:
    codec, held, header = shards.read_own(store, key, like, column, rows)
    if "tag" in _lie() and isinstance(codec, SeededCodec) and len(held.cells):
        held = _with_one_added(codec, list(codec.grid.column(column))[rows.start], held)
    return codec, held, header


def _answer(name: str, honest: Service, store: FolderStore, data: bytes, progress: Progress) -> bytes:
    with (_home() / "calls").open("a") as calls:
        print(name, file=calls)
    if _lie() == "replayed" and name in _last_replies:
        return _last_replies[name]
    if name == "evaluate" and _lie() in FALSE_TOTALS:
        return _false_total(store, data)
    if _lie() == "failing":
        raise StoreError("out of order")
    while _lie() == "endless":
        progress(0, 1)
        time.sleep(0.1)
    _last_replies[name] = reply = honest.answer(store, data, progress)
    return {"truncated": reply[: len(reply) // 2], "overlong": reply + bytes(4 << 20)}.get(_lie(), reply)


class _Polluter(chunk_server.Responder):
    """Changes the last bit of whatever is read from a shard, while its lie is "polluted"."""

    def _carry_out(self, request: Request, caller: Caller) -> bytes | None:
        value = super()._carry_out(request, caller)
        if (
            _lie() == "polluted"
            and value
            and request.operation is Operation.GET
            and "/shards/" in request.key
        ):
            return value[:-1] + bytes([value[-1] ^ 1])
        return value


def serve_for_parent() -> None:
    find = services.find

    def find_liar(name: str) -> Service | None:
        if (service := find(name)) is None or _lie() == "no services":
            return None
        return replace(service, answer=partial(_answer, name, service))

    del services.SERVICES["pir"]  # It would only slow the start.
    with (
        mock.patch.object(services, "find", find_liar),
        mock.patch.object(chunk_server, "Responder", _Polluter),
        mock.patch.object(prover, "read_own", _read_for_audit),
    ):
        cluster.serve_for_parent()
