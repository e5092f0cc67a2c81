"""A text file as a stream of blocks of whole lines, whatever its encoding and its line ends.

No reader holds more of the text than a block, and one that needs it twice reads it twice.
"""

from __future__ import annotations

import codecs
import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, islice
from math import inf

import numpy as np

from optpc.io.containers import CHUNK, Unpacked
from optpc.printable import quoted
from optpc.spelling import option

Line = tuple[int, str]
"""A line's number, counted from 1, and its text."""

# A small packed file can hold any amount of text that is not data. As shares of `max_bytes`, these
# limit the length of a line, and the number of lines of comments, blanks or bare delimiters.
_LONGEST_LINE, _MOST_PADDING = 1 / 64, 1 / 1024
# The first blocks are looked at several times, and so are kept.
_KEPT_BLOCKS = 3
_HEAD_LINES = 1000
_PADDING = re.compile(rb"\n[ \t,;|]*(?=[%#\r\n])")
_CODE_FENCE = re.compile(rb"^[ \t]*```.*", re.MULTILINE)
_COLOUR_CODE = re.compile(rb"\x1b\[[0-9;]*m")
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_LOOKALIKES = {
    **dict.fromkeys("\u00a0\u2009\u202f\u3000", " "),
    **dict.fromkeys("\ufeff\u200b\u200e\u200f", ""),
    **dict.fromkeys("\u2028\u2029", "\n"),
    "\u2212": "-",
    **{chr(ord(plain) + 0xFEE0): plain for plain in "0123456789.+-()[]"},  # Full-width forms.
}


@dataclass(frozen=True)
class Block:
    """Whole lines in UTF-8, from line `first` on. All but a file's last end in LF or CR LF."""

    first: int
    data: bytes

    @property
    def text(self) -> str:
        text = self.data.decode()
        return text.replace("\r", "") if "\r" in text else text

    @cached_property
    def last(self) -> int:
        feeds = np.count_nonzero(np.frombuffer(self.data, np.uint8) == ord("\n"))
        return self.first + int(feeds) - self.data.endswith(b"\n")

    def lines(self) -> Iterator[Line]:
        return numbered_lines(self.text, self.first)

    def between(self, first: int, last: float) -> Block:
        if first <= self.first and last >= self.last:
            return self
        data = self.data.split(b"\n", max(first - self.first, 0))[-1]
        first = max(first, self.first)
        if last < self.last:
            data = data[: len(data) - len(data.split(b"\n", int(last) - first + 1)[-1])]
        return Block(first, data)


def numbered_lines(text: str, first: int) -> Iterator[Line]:
    """The lines that are not blank."""
    rest = text.lstrip("\n")
    lines = enumerate(rest.rstrip("\n").split("\n"), first + len(text) - len(rest))
    return ((number, line) for number, line in lines if line.strip())


class Text:
    """The text of a file, with plain spaces and minus signs. Long blank stretches are left out."""

    def __init__(self, file: Unpacked) -> None:
        self._file = file
        self._encoding = file.options.encoding or _detected_encoding(file.start)
        self._tail: list[Block] | None = None
        self._opening = list(islice(self._read(), _KEPT_BLOCKS))
        self._is_long = len(self._opening) == _KEPT_BLOCKS

    @cached_property
    def head(self) -> list[Line]:
        """The first lines that are not blank, cut short, by which to tell the format."""
        head: list[Line] = []
        size = 0
        for block in self.blocks():
            head += ((k, line[:4096]) for k, line in islice(block.lines(), _HEAD_LINES))
            size += len(block.data)
            if len(head) >= _HEAD_LINES or size >= CHUNK:
                break
        return head

    def search_head(self, pattern: re.Pattern[str]) -> tuple[int, re.Match[str]] | None:
        """The first match in `head`, with the number of the line on which it starts."""
        head = "".join(f"{line}\n" for _, line in self.head)
        found = pattern.search(head)
        return found and (self.head[head.count("\n", 0, found.start())][0], found)

    def blocks(self, first: int = 1, last: float = inf) -> Iterator[Block]:
        """The lines with these numbers and those between."""
        rest = islice(self._read(), len(self._opening), None) if self._is_long else ()
        for block in chain(self._opening, rest):
            if block.last >= first and block.first <= last:
                yield block.between(first, last)

    def lines(self, first: int = 1, last: float = inf) -> Iterator[Line]:
        """The same lines one by one, without the blank ones."""
        return chain.from_iterable(block.lines() for block in self.blocks(first, last))

    def ending(self) -> Block:
        """The last few lines, or more."""
        if self._tail is None:
            for _ in self.blocks():
                pass
        tail = self._tail or [Block(1, b"")]
        if len(tail) == 2 and tail[0].last + 1 == tail[1].first:
            return Block(tail[0].first, tail[0].data + tail[1].data)
        return tail[-1]

    def unfinished_line(self) -> int | None:
        """The number of the last line, if no line break ends it."""
        ending = self.ending()
        return ending.last if ending.data[-1:] not in b"\n" else None

    def _read(self) -> Iterator[Block]:
        options, first, padding = self._file.options, 1, 0
        tail: list[Block] = []
        for data in self._whole_lines(self._in_utf_8()):
            block = Block(first, _normalized(data))
            first = block.last + 1
            if not block.data or (len(data) > CHUNK // 2 and block.data.isspace()):
                continue
            if self._file.was_packed:
                # A blank line or a comment for each line of data is somebody's habit.
                padding += 3 * len(_PADDING.findall(block.data)) - 2 * (first - block.first)
                if padding > max(_MOST_PADDING * options.max_bytes, CHUNK):
                    raise options.past_limit(
                        f"most of the first {block.last:,} lines are blank or comments"
                    )
            tail = [*tail[-1:], block]
            yield block
        self._tail = tail

    def _in_utf_8(self) -> Iterator[bytes]:
        if self._encoding is None:
            yield from self._file.chunks()
            return
        decoder = codecs.getincrementaldecoder(self._encoding)()
        try:
            for chunk in chain(self._file.chunks(), [b""]):
                yield decoder.decode(chunk, final=not chunk).encode()
        except UnicodeError as error:
            raise ValueError(
                f"the file is truncated, or is not {self._encoding} text ({error}). "
                f"Name its encoding, as in {option('encoding', 'cp1252')}"
            ) from None

    def _whole_lines(self, chunks: Iterator[bytes]) -> Iterator[bytes]:
        options = self._file.options
        longest = max(_LONGEST_LINE * options.max_bytes, CHUNK) if self._file.was_packed else inf
        pending: list[bytes | memoryview] = []
        for chunk in chunks:
            if b"\0" in chunk:
                raise ValueError(
                    "the file is neither text nor in a binary format that can be read "
                    "(MAT, PETSc, .npy, .npz), or it is damaged"
                )
            # A CR at the very end may be the first half of a line end.
            cut = chunk.rfind(b"\n") + 1 or chunk.rstrip(b"\r").rfind(b"\r") + 1
            if cut:
                yield b"".join([*pending, memoryview(chunk)[:cut]])
                pending = []
            pending.append(chunk[cut:])
            if sum(map(len, pending)) > longest:
                raise options.past_limit(f"a line unpacks to more than {int(longest):,} bytes")
        yield b"".join(pending).rstrip(b"\x1a")


def _normalized(data: bytes) -> bytes:
    if b"\r" in data:
        characters = np.frombuffer(data, np.uint8)
        is_lone = (characters[:-1] == ord("\r")) & (characters[1:] != ord("\n"))
        if data.endswith(b"\r") or is_lone.any():
            data = data.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    if not data.isascii():
        try:
            text = data.decode()
        except UnicodeError:
            # Numbers are the same in every code page; only names and comments can differ.
            text = data.decode("latin-1")
        for lookalike, plain in _LOOKALIKES.items():
            text = text.replace(lookalike, plain)
        data = text.encode()
    data = _COLOUR_CODE.sub(b"", data) if b"\x1b" in data else data
    return _CODE_FENCE.sub(b"", data) if b"`" in data else data


def _detected_encoding(data: bytes) -> str | None:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return encoding
    # Without a byte order mark, UTF-16 is recognised by a zero in every other byte.
    even, odd = data[0:4096:2], data[1:4096:2]
    for high, low, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if high.count(0) > len(high) / 2 and low.count(0) < len(low) / 20:
            return encoding
    return None


def require_whole_last_number(text: Text) -> None:
    """Detect a truncated last number, if the numbers above it have a fixed format."""
    ending = text.ending()
    if not ending.data[-1:].strip():
        return
    lines = ending.data[-100_000:].decode(errors="replace").split("\n")[-21:]
    lines = [line for line in lines if line.strip()] or [""]
    *above, last = [re.split(r"[\s,;:|]", line.strip())[-1] for line in lines]
    fixed = [re.fullmatch(r"[+-]?[0-9]*\.([0-9]{6,}(?:[eEdD][+-][0-9]+)?)", w) for w in above]
    lengths = []
    for match in reversed(fixed):
        if match is None:
            break
        lengths.append(len(match[1]))
    # The format is fixed if all lines above share it, except for up to three header lines.
    regular = len(lengths) >= max(3, len(above) - 3) and len(set(lengths)) == 1
    if regular and len(last.partition(".")[2]) < lengths[0]:
        raise ValueError(
            f"line {ending.last}: the file seems truncated, since it stops in {quoted(last)}, "
            "which is shorter than the numbers above. If it is whole, end it with a line break"
        )
