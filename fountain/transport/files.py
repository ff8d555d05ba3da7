"""One file of any size from one machine to another, in bounded memory."""

import os
import queue
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, suppress

from fountain.errors import InputError
from fountain.output import StrPath, new_file, quoted
from fountain.transport.blocks import BLOCK_SIZE
from fountain.transport.client import connect
from fountain.transport.errors import NoAnswerError, RemoteError, TransportError
from fountain.transport.link import DEFAULT_TIMEOUT, Link
from fountain.transport.listener import Listener
from fountain.transport.udp import Address
from fountain.transport.wire import NO_LIMIT


def send(path: StrPath, address: Address, key: bytes, *, timeout: float = DEFAULT_TIMEOUT) -> int:
    """Send a file to `receive`, and return its length once it is safely on the receiver's disk."""
    length = 0

    def blocks() -> Iterator[bytes]:
        nonlocal length
        while block := file.read(BLOCK_SIZE):
            length += len(block)
            yield block

    try:
        with (
            open(path, "rb") as file,
            connect(address, key, limit=0, timeout=timeout, wait_for_server=True) as link,
        ):
            link.check_fits(os.fstat(file.fileno()).st_size)
            link.send(blocks())
            list(link.receive())  # The empty response is the receipt.
    except OSError as error:
        raise InputError(f"cannot read {quoted(path)}: {error.strerror}.") from None
    return length


def receive(
    path: StrPath,
    address: Address,
    key: bytes,
    *,
    overwrite: bool = False,
    limit: int = NO_LIMIT,
    timeout: float = DEFAULT_TIMEOUT,
    ready: Callable[[Address], None] = lambda address: None,
) -> int:
    """Wait for one `send`, write its file to `path`, and return its length.

    `ready` is called with the address that is listened on. If the transfer fails there is no file.
    """
    outcome: queue.SimpleQueue[int | Exception] = queue.SimpleQueue()
    first = threading.Lock()

    def store(link: Link) -> int:
        try:
            with draft:
                return sum(map(file.write, link.receive()))
        except OSError as error:
            raise TransportError(f"cannot write {quoted(path)}: {error.strerror}.") from None

    def attend(link: Link) -> None:
        if not first.acquire(blocking=False):
            raise RemoteError("the receiver takes one file, and another sender came first.")
        try:
            length = store(link)
        except Exception as error:
            outcome.put(error)
            raise
        with suppress(TransportError):  # The file is whole, whether or not the receipt arrives.
            link.send_message(b"")
        outcome.put(length)

    # The draft is opened first, so that a path that cannot be written fails before anything is sent.
    with ExitStack() as draft:
        file = draft.enter_context(new_file(path, overwrite=overwrite))
        with Listener(address, key, attend, limit=limit, timeout=timeout, max_peers=4) as listener:
            ready(listener.address)
            result = outcome.get()
    if isinstance(result, NoAnswerError):
        raise NoAnswerError(f"the transfer broke off, so no file was written: {result}")
    if isinstance(result, Exception):
        raise result
    return result
