"""Decoding text files, and parsing numbers as C and Fortran write them."""

from __future__ import annotations

import codecs
import re
from collections.abc import Iterator

from optpc.printable import quoted

UNSIGNED = r"(?:(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[ed][+-]?[0-9]+)?|inf(?:inity)?|nan)"
_REAL = re.compile(rf"[+-]?{UNSIGNED}", re.IGNORECASE | re.ASCII)
# Fortran leaves out the letter of an exponent that has three digits.
_BARE_EXPONENT = re.compile(r"([+-]?[0-9]*\.[0-9]+)([+-][0-9]{3})")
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
    **{chr(ord(plain) + 0xFEE0): plain for plain in "0123456789.+-"},  # Their full-width forms.
}


def decode(data: bytes, encoding: str | None) -> str:
    """The text, with plain line ends, spaces and minus signs."""
    encoding = encoding or _detected_encoding(data)
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeError as error:
        if encoding:
            raise ValueError(
                f"the file is truncated, or is not {encoding} text ({error}). "
                'Name its encoding, as in encoding="cp1252"'
            ) from None
        # Numbers are the same in every code page; only names and comments can differ.
        text = data.decode("latin-1")
    if "\0" in text:
        raise ValueError(
            "the file is neither text nor in a binary format that can be read "
            "(MAT, PETSc, .npy, .npz), or it is damaged"
        )
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if not text.isascii():
        for lookalike, plain in _LOOKALIKES.items():
            text = text.replace(lookalike, plain)
    return text.rstrip("\x1a")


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


def numbered_lines(text: str) -> Iterator[tuple[int, str, int]]:
    """Each line that is not blank, with its number and the offset of its end."""
    start, number = 0, 1
    while start < len(text):
        end = text.find("\n", start)
        end = len(text) if end < 0 else end
        if (line := text[start:end]).strip():
            yield number, line, end
        start, number = end + 1, number + 1


def to_float(word: str) -> float | None:
    """A number as C or Fortran writes it. Python's `float` also takes words such as 1_0."""
    if _REAL.fullmatch(word):
        return float(word.lower().replace("d", "e"))
    bare = _BARE_EXPONENT.fullmatch(word)
    return float(f"{bare[1]}e{bare[2]}") if bare else None


def require_whole_last_number(text: str) -> None:
    """Detect a truncated last number, if the numbers above it have a fixed format."""
    if not text or text[-1].isspace():
        return
    lines = [line for line in text[-100_000:].split("\n")[-21:] if line.strip()]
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
        number = text.count("\n") + 1
        raise ValueError(
            f"line {number}: the file seems truncated, since it stops in {quoted(last)}, which is "
            "shorter than the numbers above. If it is whole, end it with a line break"
        )
