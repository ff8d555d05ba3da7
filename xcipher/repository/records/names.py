"""What things are called: datasets by their users, and attempts and objects on the servers."""

import re
import secrets
import unicodedata
from typing import NamedTuple

from blake3 import blake3

from xcipher.errors import InputError, RefusedError

MAX_NAME_LENGTH = 200
DATASET_ID = re.compile(r"[0-9a-f]{32}")
ATTEMPT = re.compile(r"[1-9][0-9]{0,29}-[0-9a-f]{8}")
"""`NUMBER-NONCE`: one try at changing a dataset. It starts the name of everything that the try writes."""

_RELEASED_ATTEMPT = re.compile(r"([0-9]{1,30})-([0-9]{1,30})-[0-9a-f]+")


class Rank(NamedTuple):
    """The order of a dataset's versions. Format 2 counts in `number`; format 1 had the other two."""

    number: int = 0
    version: int = 0
    revision: int = 0

    def __str__(self) -> str:
        return str(self.number) if self.number else f"{self.version}.{self.revision} of format 1"


def rank_of(attempt: str) -> Rank | None:
    """None for a name that no X-Cipher gives."""
    if ATTEMPT.fullmatch(attempt):
        return Rank(int(attempt.partition("-")[0]))
    released = _RELEASED_ATTEMPT.fullmatch(attempt)
    return released and Rank(0, int(released[1]), int(released[2]))


def number_of(attempt: str) -> int:
    return (rank_of(attempt) or Rank()).number


def order_of(attempt: str) -> tuple[int, str]:
    """Attempts that drew the same number are ordered by their nonces."""
    return number_of(attempt), attempt


def attempt_of(file: str) -> str:
    """The attempt that wrote a file of a dataset, given by its name or its key."""
    return file.rpartition("/")[2].partition(".")[0]


def new_attempt(number: int) -> str:
    if not ATTEMPT.fullmatch(attempt := f"{number}-{secrets.token_hex(4)}"):
        raise RefusedError("an evaluator has used up the version numbers of this name. Choose another name.")
    return attempt


def check_name(name: str) -> str:
    """Servers see only a keyed hash of a name, so no name reaches a path. These rules spare the user surprises."""
    if not isinstance(name, str) or not 0 < len(name) <= MAX_NAME_LENGTH:
        raise InputError(f"a dataset's name is text of 1 to {MAX_NAME_LENGTH} characters. Pass --name.")
    if name in (".", "..") or any(c in "/\\" or unicodedata.category(c) in ("Cc", "Cs") for c in name):
        raise InputError(
            f"{name!r} cannot name a dataset: a name is no path and holds no control characters."
        )
    return unicodedata.normalize("NFC", name)


def dataset_id(catalog_key: bytes, name: str) -> str:
    key = blake3(catalog_key, derive_key_context="xcipher 1 dataset names").digest()
    return blake3(check_name(name).encode(), key=key).hexdigest(16)


def version_folder(vault: str, dataset: str) -> str:
    """Holds `ATTEMPT.manifest`, `ATTEMPT.N.segment`, `ATTEMPT.lock` and `ATTEMPT.receipt`."""
    return f"{vault}/versions/{dataset}/"


def shard_folder(vault: str, dataset: str) -> str:
    return f"{vault}/shards/{dataset}/"


def released_manifest_key(vault: str, dataset: str) -> str:
    return f"{vault}/manifests/{dataset}"
