"""The protocol's messages over the Falcon transport."""

from functools import partial
from pathlib import Path

from fountain import load_key
from fountain.transport import Client, Server, parse_address
from xcipher.protocols.psi.conversation import Ask
from xcipher.protocols.psi.messages import MESSAGE_LIMIT
from xcipher.protocols.psi.sender import PsiSender

_MAX_PEERS = 8  # Each may hold a whole query, its powers and a reply in memory.


def serve(sender: PsiSender, listen: str, key_file: Path) -> Server:
    """Answers while in its `with` block."""
    address = parse_address(listen, listening=True)
    return Server(address, load_key(key_file), sender.answer, limit=MESSAGE_LIMIT, max_peers=_MAX_PEERS)


def connect(address: str, key_file: Path, timeout: float) -> Ask:
    client = Client(parse_address(address), load_key(key_file), timeout=timeout)
    return partial(client.request, limit=MESSAGE_LIMIT)
