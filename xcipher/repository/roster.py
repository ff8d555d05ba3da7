"""The roster: the signed and numbered list of a vault's servers, which every one of them keeps."""

import struct
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import lru_cache, partial

from xcipher.errors import IntegrityError, WrongKeyError, XCipherError
from xcipher.framing import Format, from_json, to_json
from xcipher.repository.labels import FOLDER, Labels, label_state, write_label
from xcipher.repository.reading import MAX_STRIKES
from xcipher.repository.records.envelope import Seal, decrypt, encrypt
from xcipher.repository.records.names import ATTEMPT, attempt_of, number_of, order_of
from xcipher.repository.servers import Servers
from xcipher.stores import read_only_address
from xcipher.stores.contract import Store

ROSTER = Format(b"XCSV", "list of servers")
MAX_ROSTER_BYTES = 1 << 20
_SIZE = struct.Struct("<I")


@dataclass(frozen=True)
class _Public:
    """The part of a stored roster that an auditor can read."""

    attempt: str
    moved: tuple[int, ...]
    read_only: tuple[str, ...]


@dataclass(frozen=True)
class _Private:
    """The part of a stored roster that holds the stores' credentials."""

    addresses: tuple[str, ...]


@dataclass(frozen=True)
class Roster:
    """The servers' `addresses` as this role may know them: for an auditor read-only ones, or "" where there is none.

    `moved` are the servers that have ever changed their store.
    """

    attempt: str
    addresses: tuple[str, ...]
    moved: tuple[int, ...]
    by_owner: bool
    sealed: bytes = field(repr=False)

    def is_after(self, other: "Roster | None") -> bool:
        return other is None or order_of(self.attempt) > order_of(other.attempt)

    def moves_since(self, known: "Roster | None") -> dict[int, str]:
        """Only these addresses are taken over. A machine keeps its own spelling of the others."""
        return {
            index: address
            for index, address in enumerate(self.addresses)
            if (address != known.addresses[index] if known else index in self.moved)
        }


def _read_only(address: str) -> str:
    with suppress(XCipherError):  # Its key file may be on another machine.
        return (read_only_address(address) if "://" in address else address) or ""
    return ""


def sign_roster(seal: Seal, attempt: str, addresses: Sequence[str], moved: Sequence[int]) -> Roster:
    public = to_json(_Public(attempt, tuple(sorted(moved)), tuple(map(_read_only, addresses))))
    private = encrypt(seal.catalog_key, b"", to_json(_Private(tuple(addresses))))
    sealed = seal.wrap(ROSTER, _SIZE.pack(len(public)) + public + private, seal.inventory_key)
    return open_roster(seal, sealed, len(addresses))


@lru_cache(maxsize=8)
def open_roster(seal: Seal, data: bytes, n: int, what: str = "the list of servers") -> Roster:
    payload, by_owner = seal.unwrap(ROSTER, data, seal.inventory_key, what)
    end = _SIZE.size + int.from_bytes(payload[: _SIZE.size], "little")
    public = from_json(_Public, payload[_SIZE.size : end], what)
    addresses = public.read_only
    if seal.catalog_key:
        addresses = from_json(_Private, decrypt(seal.catalog_key, 0, payload[end:], what), what).addresses
    if len(addresses) != n or not ATTEMPT.fullmatch(public.attempt):
        raise IntegrityError(f"{what} is not one for {n} servers.")
    return Roster(public.attempt, addresses, public.moved, by_owner, data)


def _prefix(vault: str) -> str:
    return f"{FOLDER}servers.{vault}."


def newest_roster(servers: Servers, labels: Labels, seal: Seal, known: Roster | None) -> Roster | None:
    """The newest that the servers hold, or `known` if none is newer."""

    def fetch(attempt: str, _: int, store: Store) -> Roster | None:
        with suppress(IntegrityError, WrongKeyError):
            data = store.get(_prefix(servers.vault) + attempt, MAX_ROSTER_BYTES)
            return open_roster(seal, data or b"", servers.n)
        return None

    for index, keys in labels.items():
        attempts = filter(ATTEMPT.fullmatch, (key.removeprefix(_prefix(servers.vault)) for key in keys))
        for attempt in sorted(attempts, key=order_of, reverse=True)[:MAX_STRIKES]:
            if known is None or order_of(attempt) > order_of(known.attempt):
                found = servers.ask_any(partial(fetch, attempt), [index])
                known = found if found and found.is_after(known) else known
    return known


def put_roster(vault: str, roster: Roster, store: Store) -> None:
    key = _prefix(vault) + roster.attempt
    if store.get(key, len(roster.sealed)) != roster.sealed:
        store.put(key, roster.sealed)


def enrol(vault: str, roster: Roster | None, index: int, store: Store) -> None:
    """Give a store all that makes it server `index`, and take older rosters from it."""
    if roster:
        put_roster(vault, roster, store)
        for key in store.list(FOLDER):
            name = key.removeprefix(_prefix(vault))
            is_another_roster = name not in (key, roster.attempt)
            if is_another_roster and number_of(attempt_of(name)) <= number_of(roster.attempt):
                store.delete(key)
    write_label(vault, index, store)


def server_states(servers: Servers, roster: Roster | None) -> Mapping[int, str]:
    """Whether each server has its label and the roster: "ok", "lost", "damaged" or "unreachable"."""

    def state(index: int, store: Store) -> str:
        label = label_state(servers.vault, index, store)
        if label == "ok" and roster:
            copy = store.get(_prefix(servers.vault) + roster.attempt, len(roster.sealed))
            return "ok" if copy == roster.sealed else "damaged"
        return label

    answers = servers.ask(state, quick=True)
    servers.down |= {index: answer for index, answer in answers.items() if not isinstance(answer, str)}
    return {index: answer if isinstance(answer, str) else "unreachable" for index, answer in answers.items()}
