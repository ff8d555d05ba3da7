"""What a server says about itself: its vault and index, the lists of servers that it knows, and whether it retired."""

import secrets
import time
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager

from xcipher.errors import StoreError, WrongKeyError
from xcipher.framing import Format
from xcipher.repository.servers import Servers, failures, successes
from xcipher.stores.contract import Store

LABEL, RETIRED = Format(b"XCLB", "server label"), Format(b"XCRT", "retirement notice")
FOLDER = "labels/"
_PROBE_LIFE_SECONDS = 24 * 3600

Labels = Mapping[int, Collection[str]]
"""The keys in `FOLDER` on each server that answered."""


def label_key(vault: str, index: int) -> str:
    return f"{FOLDER}{vault}.{index}"


def retired_key(vault: str) -> str:
    return f"{FOLDER}retired.{vault}"


def _content(vault: str, index: int) -> bytes:
    return LABEL.prefix + bytes.fromhex(vault) + bytes([index])


def roll_call(servers: Servers, *, patient: bool) -> tuple[Servers, Labels]:
    """The servers in the order of their labels. One without a clear label keeps its place, or takes a free one."""
    vault, positions = servers.vault, range(servers.n)

    answers = servers.ask_briefly(lambda _, store: set(store.list(FOLDER)), lambda _: True, patient=patient)
    listings = successes(answers)
    claims = {p: [i for i in positions if label_key(vault, i) in keys] for p, keys in listings.items()}
    strangers = [keys for keys in listings.values() if keys and not any(vault in key for key in keys)]
    is_foreign = len(strangers) >= servers.quorum and not any(claims.values())
    if is_foreign and not any(servers.ask(lambda _, store: store.list(f"{vault}/"), listings).values()):
        raise WrongKeyError("wrong key: these servers hold another vault's data, and none of this one's.")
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
    # A reader does not give up on a server that was merely slow.
    failed = failures(answers) if patient else servers.down
    ordered = Servers(
        vault,
        [servers.addresses[order[index]] for index in positions],
        {index: failed[position] for index, position in order.items() if position in failed},
    )
    labels = {index: listings[position] for index, position in order.items() if position in listings}
    ordered.unlabelled = {index for index, keys in labels.items() if label_key(vault, index) not in keys}
    return ordered, labels


def label_state(vault: str, index: int, store: Store) -> str:
    expected = _content(vault, index)
    found = store.get(label_key(vault, index), len(expected))
    return "lost" if found is None else "ok" if found == expected else "damaged"


def write_label(vault: str, index: int, store: Store) -> None:
    if label_state(vault, index, store) != "ok":
        store.put(label_key(vault, index), _content(vault, index))
    for key in store.list(FOLDER):
        if key.startswith((FOLDER + vault, retired_key(vault))) and key != label_key(vault, index):
            store.delete(key)


def retire(vault: str, index: int, store: Store) -> None:
    store.put(retired_key(vault), RETIRED.prefix + bytes.fromhex(vault) + bytes([index]))
    store.delete(label_key(vault, index))


@contextmanager
def probes(servers: Servers, indexes: Collection[int]) -> Iterator[dict[int, str]]:
    """Leave a mark of its own on each of these servers for a while. Yields the keys of those that took one."""
    start = f"{servers.vault}/probes/{int(time.time())}.{secrets.token_hex(8)}."
    try:
        taken = servers.ask(lambda index, store: store.put(f"{start}{index}", LABEL.prefix), indexes)
        yield {index: f"{start}{index}" for index in successes(taken)}
    finally:
        servers.ask(lambda index, store: store.delete(f"{start}{index}"), indexes)


def clear_old_probes(servers: Servers) -> dict[int, StoreError]:
    """Those that a killed command left."""

    def clear(_: int, store: Store) -> None:
        for key in store.list(folder := f"{servers.vault}/probes/"):
            made = key.removeprefix(folder).partition(".")[0]
            if not made.isdecimal() or int(made) < time.time() - _PROBE_LIFE_SECONDS:
                store.delete(key)

    return failures(servers.ask(clear, quick=True))


def find_aliases(servers: Servers) -> list[int]:
    """The servers whose address leads to the same place as another's."""
    with probes(servers, range(servers.n)) as keys:
        seen = successes(servers.ask(lambda _, store: set(store.list(f"{servers.vault}/probes/"))))
    return [index for index, listed in seen.items() if len(listed.intersection(keys.values())) > 1]
