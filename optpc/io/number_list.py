"""Real and complex numbers, gathered line by line from what PETSc and Octave print."""

from __future__ import annotations

import re
from array import array

import numpy as np

from optpc.io.contents import Array, complex_from
from optpc.io.numerals import UNSIGNED
from optpc.printable import quoted

_SIGNED = rf"[+-]?(?:{UNSIGNED}|na)"
_NUMBER = re.compile(
    rf"\s*(?:\(({_SIGNED}),({_SIGNED})\)|({_SIGNED})(?:\s*([+-])\s*({_SIGNED}) ?i)?)(?!\S)",
    re.IGNORECASE | re.ASCII,
)


class NumberList:
    def __init__(self) -> None:
        self._real, self._imaginary = array("d"), array("d")

    def __len__(self) -> int:
        return len(self._real)

    def add(self, number: int, line: str) -> int:
        """Take the numbers of this line, such as 1.5, (1,2) or 1 - 2 i, and count them."""
        before = len(self)
        try:
            # Python's float also takes 1_0, and the digits of other scripts.
            if "_" in line or not line.isascii():
                raise ValueError
            self._real.extend([*map(float, line.split())])
        except ValueError:
            self._add_one_by_one(number, line.rstrip())
        return len(self) - before

    def _add_one_by_one(self, number: int, line: str) -> None:
        at = 0
        while at < len(line):
            if (found := _NUMBER.match(line, at)) is None:
                raise ValueError(f"line {number}: {quoted(line[at:].split()[0])} is not a number")
            if imaginary := found[2] or found[5]:
                self._imaginary.frombytes(bytes(8 * (len(self) - len(self._imaginary))))
                self._imaginary.append(_float(imaginary) * (-1 if found[4] == "-" else 1))
            self._real.append(_float(found[1] or found[3]))
            at = found.end()

    def array(self) -> Array:
        real = np.frombuffer(self._real, float) if self._real else np.zeros(0)
        if not self._imaginary:
            return real
        return complex_from(real, np.pad(self._imaginary, (0, len(real) - len(self._imaginary))))


def _float(word: str) -> float:
    word = word.lower()
    return np.nan if word.endswith("na") else float(word.replace("d", "e"))
