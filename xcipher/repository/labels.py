"""Each server carries a label with its vault and its index, so that a changed order is noticed and followed."""

import secrets

from xcipher.errors import StoreError, WrongKeyError
from xcipher.framing import Format
from xcipher.repository.servers import Servers
from xcipher.stores.contract import Store

LABEL = Format(b"XCLB", "server label")
_FOLDER = "labels/"


def _key(servers: Servers, index: int) -> str:
    return f"{_FOLDER}{servers.vault}.{index}"


def _content(servers: Servers, index: int) -> bytes:
    return LABEL.prefix + bytes.fromhex(servers.vault) + bytes([index])


def _own(servers: Servers, store: Store) -> set[str]:
    return {key for key in store.list(_FOLDER) if key.startswith(_FOLDER + servers.vault)}


def in_labelled_order(servers: Servers) -> Servers:
    """Servers without one clear label keep their place if it is free, and otherwise take one that is."""
    answers = servers.ask_enough(lambda _, store: set(store.list(_FOLDER)), useful=lambda _: True)
    listings = {position: keys for position, keys in answers.items() if not isinstance(keys, StoreError)}
    claims = {p: [i for i in range(servers.n) if _key(servers, i) in keys] for p, keys in listings.items()}
    if not any(claims.values()) and sum(map(bool, listings.values())) >= servers.quorum:
        held = servers.ask(lambda _, store: store.list(f"{servers.vault}/"), listings)
        if not any(isinstance(keys, StoreError) or keys for keys in held.values()):
            raise WrongKeyError("wrong key: these servers hold another vault's data, and none of this one's.")
    positions = range(servers.n)
    wishes = [
        *((p, p) for p, claimed in claims.items() if p in claimed),
        *((p, claimed[0]) for p, claimed in claims.items() if len(claimed) == 1),
        *((p, p) for p in positions),
        *((p, index) for p in positions for index in positions),
    ]
    order: dict[int, int] = {}
    for position, index in wishes:
        if index not in order and position not in order.values():
            order[index] = position
    return Servers(servers.vault, [servers.addresses[order[index]] for index in positions])


def label_state(servers: Servers, index: int, store: Store) -> str:
    expected = _content(servers, index)
    found = store.get(_key(servers, index), len(expected))
    return "lost" if found is None else "ok" if found == expected else "damaged"


def write_label(servers: Servers, index: int, store: Store) -> None:
    if label_state(servers, index, store) != "ok":
        store.put(_key(servers, index), _content(servers, index))
    for stale in _own(servers, store) - {_key(servers, index)}:
        store.delete(stale)


def find_aliases(servers: Servers) -> list[int]:
    """The servers whose address leads to the same place as another's, seen by a mark that each leaves there."""
    folder = f"{servers.vault}/probes/{secrets.token_hex(4)}."
    servers.ask(lambda index, store: store.put(f"{folder}{index}", LABEL.prefix))
    marks = servers.ask(lambda _, store: list(store.list(f"{servers.vault}/probes/")))
    seen = {index: keys for index, keys in marks.items() if not isinstance(keys, StoreError)}

    def clear(index: int, store: Store) -> None:
        for key in seen[index]:
            store.delete(key)

    servers.ask(clear, seen)
    return [index for index, keys in seen.items() if sum(key.startswith(folder) for key in keys) > 1]
