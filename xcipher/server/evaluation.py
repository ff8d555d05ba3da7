"""The service that evaluates polynomials over a server's own cells, and proves their totals."""

from collections.abc import Callable

from xcipher.errors import InputError
from xcipher.execute.evaluation import REQUEST, EvaluationRequest, evaluate
from xcipher.layout.codecs import NumberCodec, SeededCodec
from xcipher.repository.requests import ANY_SEED, checked_codec, unpack_message
from xcipher.repository.shards import Held, read_unverified
from xcipher.server.services import Service
from xcipher.stores import FolderStore


def answer(store: FolderStore, data: bytes, progress: Callable[[int, int], None]) -> bytes:
    request = unpack_message(REQUEST, EvaluationRequest, data)
    setting, work, layout = request.setting, request.work, request.setting.layout()
    work.check(layout)
    if (
        work.column != setting.column
        or [len(names) for _, names in request.shards] != [len(work.lengths)] * work.inputs
    ):
        raise InputError("the request does not name one shard of this server for each input and stripe")

    def read(number: int, index: int, rows: range) -> tuple[NumberCodec, Held]:
        dataset, names = request.shards[number]
        like = checked_codec(layout, "seeded", work.lengths[index], ANY_SEED)
        codec, held, _ = read_unverified(
            store, setting.shard_key(dataset, names[index]), like, work.column, rows
        )
        assert isinstance(codec, SeededCodec)
        return codec, held

    return evaluate(work, layout, read, progress).to_bytes(layout)


SERVICE = Service(answer)
