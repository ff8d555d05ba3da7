"""Bytes in a user's encoding to blocks of whole UTF-8 lines."""

import codecs
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import chain

from xcipher.errors import InputError
from xcipher.table.files import Repeatable
from xcipher.table.limits import MAX_ROW_BYTES
from xcipher.table.quoting import quoted

# UTF-32's little-endian mark starts with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
    codecs.BOM_UTF8: "utf-8",
}
_LATIN_PAGES = ("cp1252", "cp1250", "cp1254")
# Characters that all three Latin pages store as the same byte.
_SHARED_LETTERS = frozenset("áâäçéëíîóôöúüßšÁÂÄÇÉËÍÎÓÔÖÚÜŠ".encode("cp1252"))
_SHARED_SYMBOLS = frozenset("€…‘’“”•–—™\xa0§©«®°±µ·»×".encode("cp1252"))
LINE = re.compile(rb"[^\r\n]*+(?:\r\n?|\n)|[^\r\n]+")
_NOT_ASCII = re.compile(rb"[\x80-\xff]+")


def count_lines(data: bytes) -> int:
    return data.count(b"\n") + data.count(b"\r") - data.count(b"\r\n")


def marked_encoding(head: bytes) -> str | None:
    """The encoding that a byte-order mark, or UTF-16's pattern of zero bytes, gives away."""
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding
    head = head[:4096]
    even, odd, lines = head[0::2], head[1::2], head.splitlines()
    for high, low, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        # UTF-8 cells can hold NULs too, but then neither the header nor every line end does.
        in_header = bool(lines) and lines[0].count(0) > 1
        text = head.decode(encoding, errors="ignore")
        in_line_ends = text.count("\n") + text.count("\r") == head.count(b"\n") + head.count(b"\r") > 0
        if high.count(0) > max(1, 8 * low.count(0)) and (in_header or in_line_ends):
            return encoding
    return None


class Text:
    """A file's text. The whole file is known to decode once this is constructed."""

    def __init__(self, content: Repeatable, encoding: str | None) -> None:
        self.name = content.name
        self.notices: list[str] = []
        self._content = content
        head = next(iter(content), b"")
        # A byte-order mark is the file's own word, and outranks an option meant for other files.
        if head.startswith(tuple(_MARKS)):
            encoding = marked_encoding(head)
        elif encoding is None and (encoding := marked_encoding(head)):
            self.notices.append(
                f"Read as {encoding}, from its zero bytes. If that is wrong, pass --encoding."
            )
        self._encoding = codecs.lookup(encoding or "utf-8").name
        try:
            for _ in self._as_utf8():
                pass
        except UnicodeError as error:
            if encoding is not None:
                raise self._undecodable() from error
            self._encoding = self._legacy_encoding()

    def blocks(self) -> Iterator[bytes]:
        blocks = self._whole_lines(self._as_utf8())
        if first := next(blocks, b"").removeprefix(codecs.BOM_UTF8):
            yield first
        yield from blocks

    def _as_utf8(self) -> Iterator[bytes]:
        decoder = codecs.getincrementaldecoder(self._encoding)()
        for block in self._content:
            unchanged = self._encoding == "utf-8" and block.isascii() and not decoder.getstate()[0]
            yield block if unchanged else decoder.decode(block).encode()
        yield decoder.decode(b"", final=True).encode()

    def _whole_lines(self, blocks: Iterable[bytes]) -> Iterator[bytes]:
        rest = b""
        for block in blocks:
            block = rest + block
            # A last CR waits for the next block, which may start with its LF.
            end = block.rfind(b"\n") + 1
            end = max(end, block.rfind(b"\r", end, -1) + 1)
            rest = block[end:]
            if len(rest) > MAX_ROW_BYTES:
                raise InputError(
                    f"{self.name} has a line longer than the limit of {MAX_ROW_BYTES >> 20} MiB. "
                    "Pass --raw to store it as bytes."
                )
            if end:
                yield block[:end]
        if rest:
            yield rest

    def _undecodable(self) -> InputError:
        decoder = codecs.getincrementaldecoder(self._encoding)()
        line, last = 1, b""
        with suppress(UnicodeError):
            for block in chain(self._content, [b""]):
                state = decoder.getstate()
                try:
                    text = decoder.decode(block, final=not block).encode()
                except UnicodeDecodeError as error:
                    decoder.setstate((b"", state[1]))
                    line += count_lines(decoder.decode(error.object[: error.start]).encode())
                    break
                line += count_lines(last + text) - count_lines(last)
                last = text[-1:]
        return InputError(
            f"line {line} of {self.name} is not valid {self._encoding}. "
            "Mend the line, name the right encoding with --encoding, or pass --raw to store the bytes."
        )

    def _legacy_encoding(self) -> str:
        """cp1252, if the text is in Latin letters on which the Windows code pages agree."""
        line, example = 1, ""
        for block in self._whole_lines(self._content):
            for run in _NOT_ASCII.finditer(block):
                if not _is_shared_latin(block, run):
                    raise self._unknown_encoding()
                if not example:
                    word = _around(block, run.start()).decode("cp1252", errors="replace")
                    example = f"line {line + count_lines(block[: run.start()])} has {quoted(word)}"
            line += count_lines(block)
        self.notices.append(f"Read as Windows code page 1252: {example}. If that is wrong, pass --encoding.")
        return "cp1252"

    def _unknown_encoding(self) -> InputError:
        line, sample, word = 1, b"", b""
        for block in self._whole_lines(self._content):
            try:
                block.decode()
            except UnicodeDecodeError as error:
                line += count_lines(block[: error.start])
                word = _around(block, error.start)
                rows = block[error.start :][:65536].splitlines()[1:-1]
                sample = b"\n".join([word, *(row for row in rows if not row.isascii())])
                if _is_mostly_utf8(block):
                    return InputError(
                        f"line {line} of {self.name} has a byte that is not UTF-8, in {quoted(word)}, "
                        "though other text is. Mend the line, or pass --encoding or --raw."
                    )
                break
            line += count_lines(block)
        choices = ", ".join(
            f"{quoted(text)} with --encoding {page}" for text, page in _readings(word, sample)
        )
        return InputError(
            f"line {line} of {self.name} is not UTF-8, and the file does not say what it is. "
            + (f"It reads {choices}. " if choices else "")
            + "Pass the right --encoding, save the file as UTF-8, or pass --raw to store the bytes."
        )


def _is_shared_latin(block: bytes, run: re.Match[bytes]) -> bool:
    """Other scripts come as runs of high bytes; Latin accents come alone or in pairs, inside words."""
    with suppress(UnicodeDecodeError):
        run[0].decode()
        return False  # UTF-8 and a code page, mixed in one file.
    neighbours = block[max(run.start() - 1, 0) : run.start()], block[run.end() : run.end() + 1]
    in_word = any(neighbour.isalpha() for neighbour in neighbours)
    return len(run[0]) <= 2 and all(
        byte in _SHARED_SYMBOLS or (in_word and byte in _SHARED_LETTERS) for byte in run[0]
    )


def _is_mostly_utf8(block: bytes) -> bool:
    valid = block.decode(errors="ignore").encode()
    return sum(map(len, _NOT_ASCII.findall(valid))) >= 2 * (len(block) - len(valid))


def _around(block: bytes, position: int) -> bytes:
    before = re.split(rb'[,;\t"\r\n]', block[max(position - 30, 0) : position])[-1]
    return before + re.split(rb'[,;\t"\r\n]', block[position : position + 30])[0]


def _readings(word: bytes, sample: bytes) -> list[tuple[str, str]]:
    """The word in the likely code pages, for the user to recognise."""
    from charset_normalizer import from_bytes

    pages = ["cp1251", "cp1253", "cp1255", "cp1256", "cp932", "gbk", "cp949", "cp950"]
    likely = [match.encoding for match in from_bytes(sample, cp_isolation=pages)]
    latin = all(len(run) <= 2 for run in _NOT_ASCII.findall(word))
    readings: dict[str, str] = {}
    for page in _LATIN_PAGES if latin else [*likely, *pages]:
        with suppress(UnicodeDecodeError):
            readings.setdefault(word.decode(page), page)
    return list(readings.items())
