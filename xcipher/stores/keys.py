"""What a key may look like. Every kind of store checks this, so that no key can leave its folder."""

import re

from xcipher.errors import StoreError

MAX_KEY_LENGTH = 200
# What an interrupted put leaves behind is longer than its key, and must still be listed and deleted.
_SUFFIX_LENGTH = len(".01234567.part")
_SEGMENT = r"[a-z0-9_-][a-z0-9._-]*"
_KEY = re.compile(f"{_SEGMENT}(?:/{_SEGMENT})*")


def is_key(text: str) -> bool:
    longest = MAX_KEY_LENGTH + (_SUFFIX_LENGTH if text.endswith(".part") else 0)
    return len(text) <= longest and _KEY.fullmatch(text) is not None


def check_key(key: str) -> str:
    if not is_key(key):
        raise StoreError(
            f"{key[:60]!r} is not a key: a key has up to {MAX_KEY_LENGTH} characters, in segments of "
            "a-z, 0-9, '.', '_' and '-' joined by '/', none starting with a dot"
        )
    return key


def check_range(limit: int, start: int) -> None:
    if limit < 0 or not 0 <= start < 1 << 62:
        raise StoreError(f"no value has {limit:,} bytes from byte {start:,} on")


def check_prefix(prefix: str) -> str:
    if prefix and not (prefix.endswith("/") and is_key(prefix[:-1])):
        raise StoreError(f"{prefix[:60]!r} is not a prefix: a prefix is empty, or a key followed by '/'")
    return prefix
