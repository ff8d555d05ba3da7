"""Repair by the chunk servers themselves: each checks its shards, and pulls what it lacks from its peers.

A server is given the signed hashes and read-only addresses. It needs no secret, and can write only to itself.
"""

import logging
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Literal

from xcipher.errors import IntegrityError, StoreError, XCipherError
from xcipher.framing import Format
from xcipher.repository.records.segment import Stripe
from xcipher.repository.requests import Setting, pack_message, unpack_message
from xcipher.repository.servers import Servers, failures, name_servers, successes
from xcipher.repository.shards import Fault, Place, ShardIO, shard_size
from xcipher.stores import read_only_address, serving
from xcipher.stores.contract import Store

SERVICE = "rebuild"
REQUEST, REPLY = Format(b"XCRB", "rebuild request"), Format(b"XCRD", "rebuild reply")
STRIPES_PER_REQUEST = 512
_MAX_REPLY_BYTES = 1 << 20
_PATIENCE_SECONDS, _SLOWEST_RATE = 120, 100_000
log = logging.getLogger("xcipher")


@dataclass(frozen=True)
class RebuildRequest:
    """Stripes of one dataset, each with its array and index. `peers` has "" for a server that is not to be asked."""

    setting: Setting
    peers: tuple[str, ...]
    dataset: str
    stripes: tuple[tuple[int, int, Stripe], ...]


@dataclass(frozen=True)
class Mended:
    """What a server did about its shard of one stripe, and the `faults` that it met on its peers."""

    state: Literal["ok", "rebuilt", "failed"]
    faults: dict[int, Fault]


@dataclass(frozen=True)
class RebuildReply:
    """One entry for each stripe of the request."""

    stripes: tuple[Mended, ...]


def _peer_address(servers: Servers, index: int) -> str:
    """How other servers may read this one, or "" if it is no chunk server."""
    with suppress(XCipherError):
        if serving(servers.store(index)):
            return read_only_address(servers.addresses[index]) or ""
    return ""


def _polluters(said: Mapping[int, Mended]) -> set[int]:
    """The servers that call their shard whole, though a peer did not get it whole from them."""
    accused = {j for each in said.values() for j, fault in each.faults.items() if fault != "unreachable"}
    return {j for j, each in said.items() if j in accused and each.state == "ok"}


def _is_cut_off(mended: Mended, up: Collection[int]) -> bool:
    """Whether a server failed for want of peers that the client does reach."""
    return mended.state == "failed" and any(mended.faults.get(j) == "unreachable" for j in up)


class Pull:
    """Has the servers mend stripes, for as long as all of them are able to."""

    def __init__(self, io: ShardIO) -> None:
        self._io, servers = io, io.servers
        self._up = [index for index in range(servers.n) if index not in servers.down]
        self._named: set[int] = set()
        self._peers = tuple(_peer_address(servers, j) if j in self._up else "" for j in range(servers.n))
        self.is_possible = io.layout.exact_repair and all(self._peers[index] for index in self._up)

    def _ask(self, stripes: Sequence[tuple[Place, Stripe]]) -> dict[int, tuple[Mended, ...] | StoreError]:
        servers, layout = self._io.servers, self._io.layout
        listed = tuple((place.array, place.index, stripe) for place, stripe in stripes)
        size = layout.n * sum(shard_size(stripe.codec(layout), 0) for _, stripe in stripes)

        def ask(column: int, store: Store) -> tuple[Mended, ...]:
            setting = Setting.of(servers.vault, layout, column)
            request = RebuildRequest(setting, self._peers, stripes[0][0].dataset, listed)
            server = serving(store)
            assert server is not None
            within = _PATIENCE_SECONDS + size / _SLOWEST_RATE
            try:
                data = server.call(SERVICE, pack_message(REQUEST, request), _MAX_REPLY_BYTES, within=within)
                if len(mended := unpack_message(REPLY, RebuildReply, data).stripes) == len(stripes):
                    return mended
            except IntegrityError:
                pass
            raise StoreError("its reply does not answer the request")

        return servers.ask(ask, self._up)

    def mend(self, stripes: Sequence[tuple[Place, Stripe]]) -> tuple[set[tuple[Place, Stripe]], int]:
        """The stripes that are whole on every server that answers, by their word; and the shards that they rebuilt."""
        whole, rebuilt = set(), 0
        for start in range(0, len(stripes), STRIPES_PER_REQUEST):
            if not self.is_possible:
                break
            answers = self._ask(batch := stripes[start : start + STRIPES_PER_REQUEST])
            self.is_possible = all_answered = not failures(answers)
            for number, stripe in enumerate(batch):
                said = {column: mended[number] for column, mended in successes(answers).items()}
                states, polluters = [each.state for each in said.values()], _polluters(said)
                rebuilt += states.count("rebuilt")
                self._name(polluters)
                if all_answered and not polluters and "failed" not in states:
                    whole.add(stripe)
                if any(_is_cut_off(each, self._up) for each in said.values()):
                    self.is_possible = False
        return whole, rebuilt

    def _name(self, polluters: set[int]) -> None:
        if polluters - self._named:
            log.warning(
                f"{name_servers(polluters - self._named)} claimed a whole shard, but a peer got a wrong one from it, "
                "which was not used"
            )
        self._named |= polluters
