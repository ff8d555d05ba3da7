"""Requests, responses and files over UDP, Falcon-coded both ways. See docs/transport.md.

with Server(("127.0.0.1", 0), key, bytes.upper, limit=1 << 20) as server:
    Client(server.address, key).request(b"hello", limit=1 << 20)  # b"HELLO"

Start at `link`, which is one session at work. A client opens one through `line` and `handshake`, and a
server through `listener` and `door`.
"""

from fountain.transport.blocks import warm_up
from fountain.transport.client import Client
from fountain.transport.credentials import ReaderKey
from fountain.transport.errors import NoAnswerError, RemoteError, TooLargeError, TransportError
from fountain.transport.files import receive, send
from fountain.transport.server import Caller, Server, SharedServer
from fountain.transport.udp import Address, format_address, parse_address

__all__ = [
    "Address",
    "Caller",
    "Client",
    "NoAnswerError",
    "ReaderKey",
    "RemoteError",
    "Server",
    "SharedServer",
    "TooLargeError",
    "TransportError",
    "format_address",
    "parse_address",
    "receive",
    "send",
    "warm_up",
]
