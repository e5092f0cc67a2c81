"""Numbers as C and Fortran write them."""

from __future__ import annotations

import re

UNSIGNED = r"(?:(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[ed][+-]?[0-9]+)?|inf(?:inity)?|nan)"
_REAL = re.compile(rf"[+-]?{UNSIGNED}", re.IGNORECASE | re.ASCII)
# Fortran leaves out the letter of an exponent that has three digits.
_BARE_EXPONENT = re.compile(r"([+-]?[0-9]*\.[0-9]+)([+-][0-9]{3})")


def to_float(word: str) -> float | None:
    """A number as C or Fortran writes it. Python's `float` also takes words such as 1_0."""
    if _REAL.fullmatch(word):
        return float(word.lower().replace("d", "e"))
    bare = _BARE_EXPONENT.fullmatch(word)
    return float(f"{bare[1]}e{bare[2]}") if bare else None


def with_e_exponents(data: bytes) -> bytes:
    """Text that should be only numbers, with Fortran's 1D+02 as 1e+02."""
    return data.replace(b"D", b"e").replace(b"d", b"e") if b"D" in data or b"d" in data else data
