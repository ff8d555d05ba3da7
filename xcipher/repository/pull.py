"""Repair by the chunk servers themselves: each checks its shards, and pulls what it lacks from its peers.

A server is given the signed hashes and read-only addresses. It needs no secret, and can write only to itself.
"""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

from xcipher.errors import IntegrityError, StoreError, XCipherError
from xcipher.framing import Format
from xcipher.repository.requests import Setting, pack_message, unpack_message
from xcipher.repository.segment import Stripe
from xcipher.repository.servers import failures, name_servers, successes
from xcipher.repository.shards import Fault, Place, ShardIO, shard_size
from xcipher.stores import read_only_address, serving
from xcipher.stores.contract import Store

SERVICE = "rebuild"
REQUEST, REPLY = Format(b"XCRB", "rebuild request"), Format(b"XCRD", "rebuild reply")
STRIPES_PER_REQUEST = 512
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


class Pull:
    """Has the servers mend stripes, for as long as all of them are able to."""

    def __init__(self, io: ShardIO) -> None:
        self._io, servers = io, io.servers
        self._up = [index for index in range(servers.n) if index not in servers.down]
        self._named: set[int] = set()
        try:
            self._peers = tuple(
                (read_only_address(address) or "")
                if index in self._up and serving(servers.store(index))
                else ""
                for index, address in enumerate(servers.addresses)
            )
        except XCipherError:
            self._peers = ("",) * servers.n
        self.is_possible = io.layout.exact_repair and all(self._peers[index] for index in self._up)

    def _ask(self, stripes: Sequence[tuple[Place, Stripe]]) -> dict[int, tuple[Mended, ...] | StoreError]:
        servers, layout = self._io.servers, self._io.layout
        listed = tuple((place.array, place.index, stripe) for place, stripe in stripes)
        size = layout.n * sum(shard_size(stripe.codec(layout), 0) for _, stripe in stripes)

        def ask(column: int, store: Store) -> tuple[Mended, ...]:
            request = RebuildRequest(
                Setting.of(servers.vault, layout, column), self._peers, stripes[0][0].dataset, listed
            )
            server = serving(store)
            assert server is not None
            within = _PATIENCE_SECONDS + size / _SLOWEST_RATE
            try:
                data = server.call(SERVICE, pack_message(REQUEST, request), 1 << 20, within=within)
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
            self.is_possible = not failures(answers)
            for number, stripe in enumerate(batch):
                said = {column: mended[number] for column, mended in successes(answers).items()}
                rebuilt += sum(each.state == "rebuilt" for each in said.values())
                accused = {
                    j for each in said.values() for j, fault in each.faults.items() if fault != "unreachable"
                }
                polluters = {j for j in accused & set(said) if said[j].state == "ok"}
                self._name(polluters)
                if (
                    self.is_possible
                    and not polluters
                    and all(each.state != "failed" for each in said.values())
                ):
                    whole.add(stripe)
        return whole, rebuilt

    def _name(self, polluters: set[int]) -> None:
        if polluters - self._named:
            log.warning(
                f"{name_servers(polluters - self._named)} claimed a whole shard, but a peer got a wrong one from it, "
                "which was not used"
            )
        self._named |= polluters
