"""The shared secret and its file."""

import codecs
import re
import secrets
import zlib

from fountain.errors import InputError
from fountain.output import StrPath, new_file, quoted

KEY_SIZE = 32
_LINE = re.compile(r"FALCON-KEY-([0-9]{1,9})-(.*)", re.IGNORECASE | re.DOTALL)
_LONGEST_FILE = 1024


def generate_key() -> bytes:
    """A new 256-bit key from the operating system's generator."""
    return secrets.token_bytes(KEY_SIZE)


def check_key(key: bytes) -> None:
    if not isinstance(key, bytes) or len(key) != KEY_SIZE:
        raise InputError(f"a key is {KEY_SIZE} bytes. Get one from generate_key() or load_key().")


def _spell(key: bytes) -> str:
    # The checksum tells a mistyped key from another key before anything is encoded under it.
    return f"{key.hex()}-{zlib.crc32(key):08x}"


def save_key(key: bytes, path: StrPath) -> None:
    """Write a key file that only its owner can read. An existing file is never replaced."""
    check_key(key)
    with new_file(path, mode=0o600) as file:
        file.write(f"FALCON-KEY-1-{_spell(key)}\n".encode())


def load_key(path: StrPath) -> bytes:
    """Read a key file, also after an editor has added a byte-order mark or white space."""
    try:
        with open(path, "rb") as file:
            raw = file.read(_LONGEST_FILE)
    except OSError as error:
        raise InputError(f"cannot read the key file {quoted(path)}: {error.strerror}.") from None
    encoding = "utf-16" if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) else "utf-8-sig"
    line = _LINE.fullmatch(raw.decode(encoding, "replace").strip())
    if line is None:
        raise InputError(f"{quoted(path)} is not a key file. Make one with `fountain keygen -o KEY`.")
    if line[1] != "1":
        raise InputError(f"{quoted(path)} is a key of version {line[1]}. Upgrade fountain to use it.")
    digits = re.match(f"[0-9a-f]{{{2 * KEY_SIZE}}}", spelled := line[2].lower())
    if digits is None or _spell(key := bytes.fromhex(digits[0])) != spelled:
        raise InputError(f"the key in {quoted(path)} is damaged: its checksum is wrong. Copy it again.")
    return key
