"""Users' text inside messages: short, and with control characters escaped."""

import difflib
import shlex
import unicodedata
from collections.abc import Sequence

from xcipher.errors import InputError


def quoted(text: str | bytes, limit: int = 60) -> str:
    if isinstance(text, bytes):
        text = text[: 4 * limit + 4].decode(errors="replace")
    return repr(text if len(text) <= limit else text[:limit] + "...")


def listed(names: Sequence[str], limit: int = 8) -> str:
    more = f" and {len(names) - limit} more" if len(names) > limit else ""
    return ", ".join(map(quoted, names[:limit])) + more


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def shell_word(value: str) -> str:
    return shlex.quote(value) if value.isprintable() else quoted(value)


def flag(name: str, value: str) -> str:
    """An option as it would be typed in a shell."""
    return f"{name} {shell_word(value)}"


def find_column(name: str, names: Sequence[str]) -> int:
    if name in names:
        return names.index(name)
    # An accent is typed as one character, but macOS may have saved it as two.
    composed = [unicodedata.normalize("NFC", other) for other in names]
    if composed.count(wanted := unicodedata.normalize("NFC", name)) == 1:
        return composed.index(wanted)
    folded = {other.casefold(): other for other in names}
    close = [folded[match] for match in difflib.get_close_matches(name.casefold(), folded)]
    hint = f"Did you mean {listed(close)}?" if close else f"The columns are: {listed(names, 20) or 'none'}."
    raise InputError(f"there is no column {quoted(name)}. {hint}")
