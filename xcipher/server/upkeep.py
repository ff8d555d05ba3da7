"""The services that keep a server's shards whole: proving that it has them, and rebuilding them from its peers."""

from contextlib import suppress
from functools import partial

from xcipher.errors import InputError, XCipherError
from xcipher.he import jit
from xcipher.layout import Layout
from xcipher.repository.health import prover, pull
from xcipher.repository.health.pull import Mended, RebuildReply, RebuildRequest
from xcipher.repository.records.names import DATASET_ID
from xcipher.repository.records.segment import Stripe
from xcipher.repository.requests import checked_codec, pack_message, unpack_message
from xcipher.repository.servers import Servers
from xcipher.repository.shards import Held, Place, ShardIO
from xcipher.server.services import Service
from xcipher.stores import FolderStore
from xcipher.stores.contract import Progress
from xcipher.xcode import TOLERATED_LOSSES


def _prove(store: FolderStore, data: bytes, progress: Progress) -> bytes:
    request = unpack_message(prover.REQUEST, prover.AuditRequest, data)
    return prover.prove(store, request, progress).to_bytes(request.setting.parameters)


def _is_read_only_server(address: str) -> bool:
    location, _, options = address.partition("?")
    return location.startswith("falcon://") and options.startswith("reader=") and "&" not in options


def _check(request: RebuildRequest, layout: Layout) -> None:
    if len(request.stripes) > pull.STRIPES_PER_REQUEST or not DATASET_ID.fullmatch(request.dataset):
        raise InputError(f"a request names one dataset, and up to {pull.STRIPES_PER_REQUEST} of its stripes")
    # Any other address would let a client read this machine's files, or spend its credentials.
    if len(request.peers) != layout.n or not all(map(_is_read_only_server, filter(None, request.peers))):
        raise InputError("peers must be chunk servers, with read-only addresses")
    for array, index, stripe in request.stripes:
        checked_codec(layout, stripe.encoding, stripe.length, stripe.seed)
        has_a_place = array in range(1 << 32) and index in range(1 << 32)
        if not has_a_place or len(stripe.shards) != layout.n or stripe.originals:
            raise InputError("the request names an impossible stripe")


def _mend(io: ShardIO, column: int, place: Place, stripe: Stripe) -> Mended:
    if isinstance(io.servers.ask(partial(io.fetch, place, stripe), [column], quick=True)[column], Held):
        return Mended("ok", {})
    held, faults = io.survey(place, stripe)
    of_peers = {j: fault for j, fault in faults.items() if j != column}
    io.servers.give_up(j for j, fault in of_peers.items() if fault == "unreachable")
    with suppress(XCipherError):
        if len(faults) <= TOLERATED_LOSSES and not io.restore(place, stripe, held, [column])[column].error:
            return Mended("rebuilt", of_peers)
    return Mended("failed", of_peers)


def _rebuild(store: FolderStore, data: bytes, progress: Progress) -> bytes:
    request = unpack_message(pull.REQUEST, RebuildRequest, data)
    setting, layout = request.setting, request.setting.layout()
    _check(request, layout)
    addresses = [str(store.path) if j == setting.column else peer for j, peer in enumerate(request.peers)]
    servers = Servers(setting.vault, addresses)
    servers.give_up(j for j, address in enumerate(addresses) if not address)
    io, mended = ShardIO(servers, layout), list[Mended]()
    for array, index, stripe in request.stripes:
        progress(len(mended), len(request.stripes))
        place = Place(request.dataset, request.dataset, array, index)
        mended.append(_mend(io, setting.column, place, stripe))
    return pack_message(pull.REPLY, RebuildReply(tuple(mended)))


def warm_up() -> None:
    for loop in ("combine", "pack", "packed_sum"):
        jit.load(loop)


AUDIT, REBUILD = Service(_prove), Service(_rebuild, writes=True)
