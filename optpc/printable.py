"""Text that any stream can print, also one in ASCII or in a Windows code page."""

from __future__ import annotations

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
