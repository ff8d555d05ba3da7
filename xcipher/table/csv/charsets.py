"""Bytes in a user's encoding to blocks of whole UTF-8 lines."""

import codecs
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import chain

from xcipher.table.csv.code_pages import LATIN_PAGES, is_western, most_doubtful
from xcipher.table.files import Repeatable, UnreadableError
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
_WORD = re.compile(rb"(?<![\w\x80-\xff])\w*+[\x80-\xff][\w\x80-\xff]*")
_NOT_LATIN = re.compile(rb"[\x80-\xff]{4}|[\x81\x8d\x8f\x90\x9d]|\xc3[\x80-\xbf]")
"""A long run of high bytes, a byte that cp1252 lacks, or a Latin letter in UTF-8."""
_WORDS_JUDGED = 5000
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
        self.marked = head.startswith(tuple(_MARKS))
        if self.marked:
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
                raise UnreadableError(
                    f"{self.name} has a line longer than the limit of {MAX_ROW_BYTES >> 20} MiB."
                )
            if end:
                yield block[:end]
        if rest:
            yield rest

    def _undecodable(self) -> UnreadableError:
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
        return UnreadableError(
            f"line {line} of {self.name} is not valid {self._encoding}. "
            "Mend the line, or name the right encoding with --encoding."
        )

    def _legacy_encoding(self) -> str:
        """cp1252, unless another code page is as likely."""
        words: dict[bytes, tuple[int, bytes]] = {}  # Each with its first line, and the cell there.
        line = 1
        for block in self._whole_lines(self._content):
            counted_to = 0
            for match in () if block.isascii() else _WORD.finditer(block):
                word = match[0]
                if word not in words and (len(words) < _WORDS_JUDGED or _NOT_LATIN.search(word)):
                    line, counted_to = line + count_lines(block[counted_to : match.start()]), match.start()
                    words[word] = line, _around(block, match.start())
                    if _NOT_LATIN.search(word):
                        raise self._unknown_encoding(*words[word])
            line += count_lines(block[counted_to:])
        line, cell = words[most_doubtful(list(words))]
        if any(map(_is_utf8, words)) or not is_western(list(words)):
            raise self._unknown_encoding(line, cell)
        self.notices.append(
            f"Read as Windows code page 1252: line {line} has {quoted(cell.decode('cp1252', 'replace'))}. "
            "If that is wrong, pass --encoding."
        )
        return "cp1252"

    def _unknown_encoding(self, word_line: int, word: bytes) -> UnreadableError:
        line, sample = 1, b""
        for block in self._whole_lines(self._content):
            try:
                block.decode()
            except UnicodeDecodeError as error:
                if _is_mostly_utf8(block):
                    return UnreadableError(
                        f"line {line + count_lines(block[: error.start])} of {self.name} has a byte that is "
                        f"not UTF-8, in {quoted(_around(block, error.start))}, though other text is. "
                        "Mend the line, or pass --encoding."
                    )
                rows = block[error.start :][:65536].splitlines()[1:-1]
                sample = b"\n".join([word, *(row for row in rows if not row.isascii())])
                break
            line += count_lines(block)
        choices = ", ".join(
            f"{quoted(text)} with --encoding {page}" for text, page in _readings(word, sample)
        )
        return UnreadableError(
            f"line {word_line} of {self.name} is not UTF-8, and the file does not say what it is. "
            + (f"It reads {choices}. " if choices else "")
            + "Pass the right --encoding, or save the file as UTF-8."
        )


def _is_utf8(word: bytes) -> bool:
    return word.decode(errors="ignore").encode() == word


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
    short_runs = all(len(run) <= 2 for run in _NOT_ASCII.findall(word))
    latin = LATIN_PAGES if short_runs else ()
    others = [] if short_runs and re.search(rb"[A-Za-z]{2}", word) else [*likely, *pages]
    readings: dict[str, str] = {}
    for page in (*latin, *others):
        with suppress(UnicodeDecodeError):
            readings.setdefault(word.decode(page), page)
    return list(readings.items())
