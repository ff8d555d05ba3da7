"""The services that keep a server's shards whole: proving that it has them, and rebuilding them from its peers."""

from collections.abc import Callable
from functools import partial

from xcipher.errors import InputError, XCipherError
from xcipher.repository import audit, pull
from xcipher.repository.names import DATASET_ID
from xcipher.repository.pull import Mended, RebuildReply, RebuildRequest
from xcipher.repository.requests import checked_codec, pack_message, unpack_message
from xcipher.repository.segment import Stripe
from xcipher.repository.servers import Servers
from xcipher.repository.shards import Held, Place, ShardIO
from xcipher.server.services import Service
from xcipher.stores import FolderStore
from xcipher.xcode import TOLERATED_LOSSES

Progress = Callable[[int, int], None]


def _prove(store: FolderStore, data: bytes, progress: Progress) -> bytes:
    return audit.prove(store, unpack_message(audit.REQUEST, audit.AuditRequest, data), progress)


def _is_read_only_server(address: str) -> bool:
    location, _, options = address.partition("?")
    return location.startswith("falcon://") and options.startswith("reader=") and "&" not in options


def _mend(io: ShardIO, column: int, place: Place, stripe: Stripe) -> Mended:
    if isinstance(io.servers.ask(partial(io.fetch, place, stripe), [column], quick=True)[column], Held):
        return Mended("ok", {})
    held, faults = io.survey(place, stripe)
    io.servers.give_up(j for j, fault in faults.items() if fault == "unreachable" and j != column)
    try:
        is_rebuilt = (
            len(faults) <= TOLERATED_LOSSES and not io.restore(place, stripe, held, [column])[column].error
        )
    except XCipherError:
        is_rebuilt = False
    return Mended(
        "rebuilt" if is_rebuilt else "failed", {j: fault for j, fault in faults.items() if j != column}
    )


def _rebuild(store: FolderStore, data: bytes, progress: Progress) -> bytes:
    request = unpack_message(pull.REQUEST, RebuildRequest, data)
    setting, layout = request.setting, request.setting.layout()
    if len(request.stripes) > pull.STRIPES_PER_REQUEST or not DATASET_ID.fullmatch(request.dataset):
        raise InputError(f"a request names one dataset, and up to {pull.STRIPES_PER_REQUEST} of its stripes")
    # Any other address would let a client read this machine's files, or spend its credentials.
    if len(request.peers) != layout.n or not all(
        _is_read_only_server(peer) for peer in request.peers if peer
    ):
        raise InputError("peers must be chunk servers, with read-only addresses")
    for array, index, stripe in request.stripes:
        checked_codec(layout, stripe.encoding, stripe.length, stripe.seed)
        if (
            len(stripe.shards) != layout.n
            or stripe.originals
            or not 0 <= min(array, index) <= max(array, index) < 1 << 32
        ):
            raise InputError("the request names an impossible stripe")
    addresses = [str(store.path) if j == setting.column else peer for j, peer in enumerate(request.peers)]
    servers = Servers(setting.vault, addresses)
    servers.give_up(j for j, address in enumerate(addresses) if not address)
    io, mended = ShardIO(servers, layout), list[Mended]()
    for array, index, stripe in request.stripes:
        progress(len(mended), len(request.stripes))
        mended.append(
            _mend(io, setting.column, Place(request.dataset, request.dataset, array, index), stripe)
        )
    return pack_message(pull.REPLY, RebuildReply(tuple(mended)))


AUDIT, REBUILD = Service(_prove), Service(_rebuild, writes=True)
