"""Repair: check every tile against the catalog, and rebuild the bad ones from the servers of any group."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from fountain.codes.jit import Symbols
from xcipher import stores
from xcipher.errors import InputError, IntegrityError, RefusedError, StoreError
from xcipher.files import write_file
from xcipher.protocols.pir import servers
from xcipher.protocols.pir.catalog import Catalog, Publisher, digest_of
from xcipher.protocols.pir.code import Solution
from xcipher.server.retrieval import TILE_HEADER


@dataclass
class RepairReport:
    """What a repair did, and what is still wrong. `failed_servers` gives the cause for each, by its index."""

    rebuilt_tiles: int = 0
    unrecoverable_tiles: int = 0
    failed_servers: dict[int, str] = field(default_factory=dict)

    @property
    def healthy(self) -> bool:
        return not (self.unrecoverable_tiles or self.failed_servers)


def repair(path: Path, key_file: Path, replacements: Mapping[int, str]) -> RepairReport:
    """A replacement enters the catalog only once it has every tile. Until then the old server still counts."""
    catalog, fingerprint = Catalog.load(path)
    publisher = Publisher.load(key_file, fingerprint)
    if len(publisher.servers) != len(catalog.servers):
        raise IntegrityError("the publisher's key file and the catalog disagree on the number of servers.")
    moves = _check_replacements(catalog, replacements)
    mending = _Mending(catalog, publisher, moves)
    for number in range(len(catalog.classes)):
        tiling = catalog.tiling(number, 0)
        for band, slice_ in np.ndindex(tiling.bands, tiling.slices):
            mending.mend(number, band, slice_)
    report = mending.report
    done = {n: moved for n, moved in moves.items() if n not in report.failed_servers}
    if done and not report.unrecoverable_tiles:
        if Publisher.load(key_file, fingerprint) != publisher:
            raise RefusedError("another repair moved a server meanwhile. Run this one again.")
        publisher = replace(publisher, servers=[done.get(n, old) for n, old in enumerate(publisher.servers)])
        publisher.save(key_file)
    # From the key file in every case, which completes a repair that was cut short between the two writes.
    readers = [
        old if n in report.failed_servers else servers.reader_address(publisher.servers[n])
        for n, old in enumerate(catalog.servers)
    ]
    if readers != catalog.servers and not report.unrecoverable_tiles:
        write_file(path, publisher.sign(replace(catalog, servers=readers)), 0o600)
        servers.warn_of_shared_keys(readers, len(catalog.members(0)))
    return report


def _check_replacements(catalog: Catalog, urls: Mapping[int, str]) -> dict[int, str]:
    moves, readers = {}, list(catalog.servers)
    for index, url in urls.items():
        if index not in range(len(readers)):
            raise InputError(f"there is no server {index}. This library's are 0 to {len(readers) - 1}.")
        moves[index] = stores.parse_address(url)
        readers[index] = servers.reader_address(moves[index])
    if len(set(readers)) < len(readers):
        raise InputError("a replacement is another server of this library already. Use a new one.")
    return moves


class _Mending:
    """One pass over a library's tiles. A server that fails is reported, and not asked again."""

    def __init__(self, catalog: Catalog, publisher: Publisher, moves: Mapping[int, str]) -> None:
        self.report, self._catalog = RepairReport(), catalog
        self._targets: dict[int, stores.Store] = {}
        self._retired = {n: stores.open_store(catalog.servers[n]) for n in moves}
        library = bytes.fromhex(catalog.library)
        for index, address in enumerate(publisher.servers):
            try:
                if index not in moves:
                    self._targets[index] = servers.claim(library, index, stores.parse_address(address))
            except (StoreError, InputError) as error:
                self.report.failed_servers[index] = str(error)
        for index, address in moves.items():  # Last, so that a wiped server has its marker back by now.
            self._targets[index] = servers.claim(library, index, address)

    def _fail(self, server: int, error: StoreError) -> None:
        self.report.failed_servers[server] = str(error)
        del self._targets[server]

    def mend(self, number: int, band: int, slice_: int) -> None:
        """All servers' tiles at one place. Only as many are kept in memory as decoding needs."""
        size_class, tiling = self._catalog.classes[number], self._catalog.tiling(number, 0)
        key, place = tiling.key(band, slice_), band * tiling.slices + slice_
        words = tiling.width(range(slice_, slice_ + 1)) // 8
        good: dict[int, Symbols] = {}

        def solve() -> Solution:
            return Solution(((n, size_class.holdings[n].masks) for n in good), size_class.generation)

        def is_whole(server: int, store: stores.Store) -> bool:
            tile = store.get(key, self._catalog.tiling(number, server).tile_size(band, slice_))
            if tile is None or digest_of(tile) != size_class.holdings[server].digests[place]:
                return False
            if not solve().complete:
                good[server] = np.frombuffer(tile, np.uint64, offset=len(TILE_HEADER)).reshape(-1, words)
            return True

        lacking = []
        for server, store in list(self._targets.items()):
            try:
                if not is_whole(server, store):
                    lacking.append(server)
            except StoreError as error:
                self._fail(server, error)
        for server, store in list(self._retired.items()):
            try:
                if not solve().complete:
                    is_whole(server, store)
            except StoreError:
                del self._retired[server]
        if not (solution := solve()).complete:
            self.report.unrecoverable_tiles += len(size_class.holdings) - len(good)
        elif lacking:
            source = solution.decode(good)
            for server in lacking:
                holding = size_class.holdings[server]
                tile = servers.make_tile(holding.masks, size_class.generation, source)
                self._put(server, key, tile, holding.digests[place])

    def _put(self, server: int, key: str, tile: bytes, digest: str) -> None:
        if digest_of(tile) != digest:
            raise IntegrityError(
                f"the rebuilt tile {key} is not the one that was published, so it was not stored."
            )
        try:
            self._targets[server].put(key, tile)
            self.report.rebuilt_tiles += 1
        except StoreError as error:
            self._fail(server, error)
