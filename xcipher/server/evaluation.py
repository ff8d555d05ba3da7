"""The service that evaluates polynomials over a server's own cells, and proves their totals."""

from collections.abc import Callable

from xcipher.errors import InputError, IntegrityError
from xcipher.execute.evaluation import REQUEST, EvaluationRequest, evaluate
from xcipher.he import jit
from xcipher.layout.codecs import NumberCodec, SeededCodec
from xcipher.repository.requests import ANY_SEED, checked_codec, unpack_message
from xcipher.repository.shards import Held, has_decayed, read_own
from xcipher.server.services import Service
from xcipher.stores import FolderStore


def answer(store: FolderStore, data: bytes, progress: Callable[[int, int], None]) -> bytes:
    request = unpack_message(REQUEST, EvaluationRequest, data)
    setting, work, layout = request.setting, request.work, request.setting.layout()
    work.check(layout)
    names_per_input = [len(names) for _, names in request.shards]
    if work.column != setting.column or names_per_input != [len(work.lengths)] * work.inputs:
        raise InputError("the request does not name one shard of this server for each input and stripe")

    def read(number: int, index: int, rows: range) -> tuple[NumberCodec, Held]:
        dataset, names = request.shards[number]
        key = setting.shard_key(dataset, names[index])
        like = checked_codec(layout, "seeded", work.lengths[index], ANY_SEED)
        codec, held, header = read_own(store, key, like, work.column, rows)
        if has_decayed(
            key, header, rows, held.cells
        ):  # Without a proof, the client could only refuse the total.
            raise IntegrityError("one of its shards is damaged")
        assert isinstance(codec, SeededCodec)
        return codec, held

    return evaluate(work, layout, read, progress).to_bytes(layout)


def warm_up() -> None:
    for loop in ("unpack", "add_scaled", "pack", "add_product", "ratios", "backward", "forward"):
        jit.load(loop)


SERVICE = Service(answer)
