"""Publishing: encrypt a folder's files, and store their coded blocks on every group, a tile at a time."""

import logging
import os
import secrets
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np
from blake3 import blake3

from xcipher import stores
from xcipher.errors import InputError, StoreError
from xcipher.files import write_file
from xcipher.protocols.pir import code, servers
from xcipher.protocols.pir.catalog import (
    MAX_GROUP_SIZE,
    MAX_GROUPS,
    Catalog,
    File,
    Holding,
    Publisher,
    SizeClass,
    digest_of,
    key_file_beside,
)
from xcipher.protocols.pir.folder import SourceFile, classify, scan
from xcipher.server.retrieval import ALIGNMENT, library_folder
from xcipher.stores.urls import split_options
from xcipher.table.quoting import counted, listed, quoted

_BATCH_SIZE = 16 << 20  # The source bytes behind one tile, which bound the memory that is used.

log = logging.getLogger("xcipher")


def publish(
    folder: Path, urls: Sequence[str], output: Path, groups: int, spare: int, one_class: bool
) -> None:
    """Writes the catalog last, so one that exists is complete. A failure takes back what was stored."""
    _check_groups(len(urls), groups, spare)
    _check_unused(output)
    addresses = [stores.parse_address(url) for url in urls]
    readers = [servers.reader_address(address) for address in addresses]
    files = scan(folder)
    _check_holds_no_key(files, addresses)
    classes, group_size = classify(files, one_class), len(urls) // groups
    shapes = [_design(members, groups, group_size, spare) for members in classes]
    catalog = Catalog(secrets.token_hex(16), secrets.token_hex(32), groups, spare, readers, shapes)
    publisher, library, claimed = (
        Publisher(secrets.token_hex(32), addresses),
        bytes.fromhex(catalog.library),
        [],
    )
    try:
        for index, address in enumerate(addresses):
            claimed.append(servers.claim(library, index, address))
        with servers.uploading() as put:
            for number, members in enumerate(classes):
                _store_class(catalog, number, members, claimed, put)
        _write(output, publisher, catalog)
    except BaseException:
        _take_back(library, claimed)
        raise
    servers.warn_of_shared_keys(readers, group_size)
    if len(files) > 1 and (alone := [members[0].name for members in classes if len(members) == 1]):
        log.warning(
            "%s alone in a size class, so the servers can tell when it is read: %s. Pass --one-class to hide that.",
            "One file is" if len(alone) == 1 else f"Each of {len(alone)} files is",
            listed(alone),
        )


def _check_groups(count: int, groups: int, spare: int) -> None:
    if not 2 <= groups <= MAX_GROUPS:
        raise InputError(f"--groups must be from 2 to {MAX_GROUPS}, since one alone would see what is read.")
    if count % groups or not 1 <= count // groups <= MAX_GROUP_SIZE:
        raise InputError(
            f"{counted(count, 'server')} cannot form {groups} equal groups of 1 to {MAX_GROUP_SIZE}. "
            "Pass --store once for each server, group after group."
        )
    if not 0 <= spare < count // groups:
        raise InputError(
            f"--spare must be from 0 to {count // groups - 1} for groups of {counted(count // groups, 'server')}."
        )


def _check_unused(output: Path) -> None:
    for path in (output, key_file_beside(output)):
        if os.path.lexists(path):
            raise InputError(
                f"{quoted(str(path), 300)} exists, and may be the only way to another library. Choose another --output."
            )
    if not (output.parent.is_dir() and os.access(output.parent, os.W_OK)):
        raise InputError(f"cannot write {quoted(str(output), 300)}: its folder is missing or read-only.")


def _check_holds_no_key(files: Sequence[SourceFile], addresses: Sequence[str]) -> None:
    key_files = list(filter(None, (split_options(address)[1].get("key") for address in addresses)))
    inodes = {os.stat(key_file).st_ino for key_file in key_files}
    for file in files:
        if file.inode in inodes and any(os.path.samefile(file.path, key_file) for key_file in key_files):
            raise InputError(
                f"{quoted(file.path, 300)} is a server's key, and would let every reader write there. "
                "Move it out of the folder."
            )


def _design(files: Sequence[SourceFile], groups: int, group_size: int, spare: int) -> SizeClass:
    """A class's sizes and codes. `_store_class` fills in its digests."""
    block_size = max(-(-max(file.size for file in files) // ALIGNMENT), 1) * ALIGNMENT
    generations = -(-len(files) // code.MAX_GENERATION)
    generation = -(-len(files) // generations)
    slice_size = min(block_size, _BATCH_SIZE // generation // ALIGNMENT * ALIGNMENT)
    # Tiny blocks count as 4 KiB, for the digest that each has under way.
    band_generations = min(generations, max(_BATCH_SIZE // (generation * max(slice_size, 4096)), 1))
    codes = [masks for _ in range(groups) for masks in code.draw(generation, group_size, spare)]
    entries = [File(file.name, file.size, "") for file in files]
    holdings = [Holding(masks.astype("<u8").tobytes().hex(), []) for masks in codes]
    return SizeClass(block_size, slice_size, generation, band_generations, entries, holdings)


def _store_class(
    catalog: Catalog,
    number: int,
    files: Sequence[SourceFile],
    targets: Sequence[stores.Store],
    put: servers.Put,
) -> None:
    size_class, tiling = catalog.classes[number], catalog.tiling(number, 0)
    generation = size_class.generation
    band_files = generation * size_class.band_generations
    for band, first in enumerate(range(0, len(files), band_files)):
        hashes = {position: blake3() for position in range(first, min(first + band_files, len(files)))}
        for slice_ in range(tiling.slices):
            offset, width = slice_ * tiling.slice_size, tiling.width(range(slice_, slice_ + 1))
            source = np.zeros((-(-len(hashes) // generation) * generation, width // 8), np.uint64)
            for position, running in hashes.items():
                encrypted = catalog.apply_cipher(
                    number, position, offset, files[position].read(offset, width)
                )
                running.update(encrypted)
                source[position - first] = np.frombuffer(encrypted, np.uint64)
            for store, holding in zip(targets, size_class.holdings, strict=True):
                tile = servers.make_tile(holding.masks, generation, source)
                holding.digests.append(digest_of(tile))
                put(store, tiling.key(band, slice_), tile)
        for position, running in hashes.items():
            size_class.files[position] = File(files[position].name, files[position].size, running.hexdigest())


def _write(output: Path, publisher: Publisher, catalog: Catalog) -> None:
    signed, key_file = publisher.sign(catalog), key_file_beside(output)
    _check_unused(output)
    key_file.touch(0o600, exist_ok=False)  # Of two commands with one output, only one gets past this.
    try:
        publisher.save(key_file)
        write_file(output, signed, 0o600)
    except BaseException:
        for path in (output, key_file):
            path.unlink(missing_ok=True)
        raise


def _take_back(library: bytes, claimed: Sequence[stores.Store]) -> None:
    for store in claimed:
        with suppress(StoreError):
            for key in store.list(library_folder(library)):
                store.delete(key)
