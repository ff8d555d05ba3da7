"""Reading one file, so that no set of groups short of all learns which.

The file's unit vector is split into uniform additive shares, one for each group (Chor, Goldreich, Kushilevitz and
Sudan, 1995). All that a group is ever sent in a fetch, retries included, is computed from its own share alone.
"""

import logging
import secrets
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import chain, islice, product
from typing import BinaryIO

import numpy as np
from blake3 import blake3

from fountain.codes.jit import Symbols
from xcipher import stores
from xcipher.errors import IntegrityError, StoreError, UnrecoverableError
from xcipher.protocols.pir.catalog import Catalog
from xcipher.protocols.pir.code import Bits, Solution
from xcipher.server import retrieval
from xcipher.threads import in_background

_REPLY_SIZE = 4 << 20  # Unless one slice is larger.
_MAX_CHOICES = 64  # Of servers, to get round wrong replies.
# A server has a minute, and more for what it must read and send, in bytes a second.
_SECONDS, _SLOWEST_DISK, _SLOWEST_LINK = 60, 10e6, 100e3

log = logging.getLogger("xcipher")


def split_into_shares(position: int, length: int, count: int) -> Bits:
    """`count` rows of bits that add up to a unit vector. Any fewer are uniform and independent."""
    random = np.frombuffer(secrets.token_bytes((count - 1) * length), np.uint8).reshape(-1, length) & 1
    last = np.bitwise_xor.reduce(random)
    last[position] ^= 1
    return np.vstack([random, last])


class Group:
    """One reconstruction group in one fetch. It knows its share, and not the file."""

    def __init__(self, catalog: Catalog, number: int, class_number: int, share: Bits) -> None:
        self._catalog, self._number, self._class_number, self._share = catalog, number, class_number, share
        self.failures: dict[int, StoreError] = {}

    def solution(self, turn: int) -> Solution:
        """Over the servers that have not failed. Each turn prefers others, and leaves a different one for last."""
        members, size_class = (
            list(self._catalog.members(self._number)),
            self._catalog.classes[self._class_number],
        )
        usable = [server for server in members[turn:] + members[:turn] if server not in self.failures]
        solution = Solution(((n, size_class.holdings[n].masks) for n in usable), size_class.generation)
        if not solution.complete:
            causes = "".join(f"\nServer {server}: {error}" for server, error in sorted(self.failures.items()))
            raise UnrecoverableError(
                f"too few servers of group {self._number} answered. Try again when they are back, or have the "
                f"publisher run `xcipher pir repair`.{causes}"
            )
        return solution

    def answer(self, slices: range, turn: int) -> Symbols:
        """These slices of the XOR of the source blocks that the share selects."""
        while True:
            selections = self.solution(turn).selections(self._share)
            calls = {n: in_background(partial(self._ask, n, slices, bits)) for n, bits in selections.items()}
            replies = []
            for server, call in calls.items():
                try:
                    replies.append(call.result())
                except StoreError as error:
                    self.failures[server] = error
            if len(replies) == len(calls):
                return _add(replies)

    def _ask(self, server: int, slices: range, selection: Bits) -> Symbols:
        address, tiling = self._catalog.servers[server], self._catalog.tiling(self._class_number, server)
        size, request = tiling.width(slices), retrieval.Request(tiling, slices, selection).pack()
        within = _SECONDS + size * tiling.rows / _SLOWEST_DISK + size / _SLOWEST_LINK
        service = stores.serving(stores.open_store(address))
        assert service is not None, "a catalog names only chunk servers"
        reply = service.call(retrieval.NAME, request, size, within=within)
        if len(reply) != size:
            raise StoreError(f"{stores.describe(address)}: it sent {len(reply):,} bytes instead of {size:,}")
        return np.frombuffer(reply, np.uint64)


def _add(blocks: Sequence[Symbols]) -> Symbols:
    total = blocks[0].copy()
    for block in blocks[1:]:
        total ^= block
    return total


def _choices(groups: Sequence[Group], group_size: int) -> Iterator[tuple[int, ...]]:
    """A turn for each group, never with the same servers twice. The first few leave out every server once."""
    together = ((turn,) * len(groups) for turn in range(group_size))
    tried = set()
    for turns in islice(chain(together, product(range(group_size), repeat=len(groups))), _MAX_CHOICES):
        solutions = (group.solution(turn) for group, turn in zip(groups, turns, strict=True))
        if (servers := frozenset(n for solution in solutions for n in solution.servers)) not in tried:
            tried.add(servers)
            yield turns


def fetch(catalog: Catalog, class_number: int, position: int, output: BinaryIO) -> None:
    """Write the file to `output`, whose content must be thrown away if this raises.

    The padding is fetched, checked and written like the rest. Otherwise a server could learn the file's length from
    the pace of the requests, or by spoiling a byte and watching for a retry.
    """
    size_class, tiling = catalog.classes[class_number], catalog.tiling(class_number, 0)
    shares = split_into_shares(position, size_class.generations * size_class.generation, catalog.groups)
    groups = [Group(catalog, number, class_number, share) for number, share in enumerate(shares)]
    file, step = size_class.files[position], max(_REPLY_SIZE // tiling.slice_size, 1)
    for attempt, turns in enumerate(_choices(groups, len(catalog.members(0)))):
        digest = blake3()
        output.seek(0)
        for start in range(0, tiling.slices, step):
            slices = range(start, min(start + step, tiling.slices))
            calls = [in_background(partial(g.answer, slices, t)) for g, t in zip(groups, turns, strict=True)]
            encrypted = _add([call.result() for call in calls]).tobytes()
            digest.update(encrypted)
            output.write(catalog.apply_cipher(class_number, position, start * tiling.slice_size, encrypted))
        if digest.hexdigest() == file.digest:
            output.truncate(file.size)
            _report_trouble(groups, wrong_reply=attempt > 0)
            return
    raise IntegrityError(
        "the servers' replies do not give the file that the publisher signed, so at least one is wrong. "
        "Have the publisher run `xcipher pir repair`."
    )


def _report_trouble(groups: Sequence[Group], wrong_reply: bool) -> None:
    for group in groups:
        for server, error in group.failures.items():
            log.warning("Did without server %d (%s).", server, error)
    if wrong_reply:
        log.warning("A server sent a wrong reply, but others gave the file. Ask the publisher to repair.")
