"""Text that any stream can print, also one in ASCII or in a Windows code page."""

from __future__ import annotations

import json

SYMBOLS_IN_ASCII = str.maketrans(
    {"≥": ">=", "≤": "<=", "ᴴ": "^H", "²": "^2", "‖": "|", "ε": "eps", "√": "sqrt "}
)
"""A table for `str.translate`."""


def printable(text: str, encoding: str = "ascii") -> str:
    """The text with control codes, and all that the encoding lacks, spelt out or escaped."""
    return "".join(
        character
        if character.isprintable() and character.encode(encoding, "ignore")
        else SYMBOLS_IN_ASCII.get(ord(character), ascii(character)[1:-1])
        for character in text
    )


def quoted(text: object, longest: int = 60) -> str:
    """Text from a file, fit for a message: short, on one line, and with no control codes."""
    text = str(text)
    short = json.dumps(text[:longest] + "..." * (len(text) > longest), ensure_ascii=False)
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in short)
