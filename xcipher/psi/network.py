"""The protocol's messages over the Falcon transport."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import fountain
from fountain.transport import Client, Server, parse_address
from xcipher.errors import InputError, XCipherError
from xcipher.psi.messages import MESSAGE_LIMIT
from xcipher.psi.sender import PsiSender
from xcipher.psi.session import Ask

_MAX_PEERS = 8  # Each may hold a whole query, its powers and a reply in memory.


@contextmanager
def _as_our_errors() -> Iterator[None]:
    try:
        yield
    except fountain.FountainError as error:
        raise (InputError if isinstance(error, fountain.InputError) else XCipherError)(str(error)) from error


@contextmanager
def serve(sender: PsiSender, listen: str, key_file: Path) -> Iterator[Server]:
    with _as_our_errors():
        address, key = parse_address(listen, listening=True), fountain.load_key(key_file)
        with Server(address, key, sender.answer, limit=MESSAGE_LIMIT, max_peers=_MAX_PEERS) as server:
            yield server


def connect(address: str, key_file: Path, timeout: float) -> Ask:
    with _as_our_errors():
        client = Client(parse_address(address), fountain.load_key(key_file), timeout=timeout)

    def ask(request: bytes) -> bytes:
        with _as_our_errors():
            return client.request(request, limit=MESSAGE_LIMIT)

    return ask
