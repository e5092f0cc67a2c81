"""Whether every line of a block is plain indices and numbers, at a fraction of a parser's cost.

Each class of characters becomes a string of bits, one for each byte. A marker starts on every
line, and all markers move through the grammar at once: adding a marker to a run of ones carries
it to the end of the run. The lines are plain if every marker arrives at its line's end.

References
----------
Cameron et al., Parallel scanning with bitstream addition, Euro-Par 2011.
"""

from __future__ import annotations

from functools import reduce

import numpy as np

from optpc.io.contents import Array
from optpc.linalg import kernels

_ONE, _LAST = np.uint64(1), np.uint64(63)


def count_plain_lines(data: bytes, indices: int, numbers: int) -> int | None:
    """The number of lines that are not blank, or None unless each is just so many plain words.

    An index is digits, and a number is ``-1.5e+3`` or a part of it. `data` ends in a line feed.
    There are at most two of each. A run of 64 digits or blanks may be refused.
    """
    if kernels.native is not None:
        lines = int(kernels.native.count_plain_lines(data, indices, numbers))
        return lines if lines >= 0 else None
    characters = np.frombuffer(data, np.uint8)
    # One buffer of whole words serves every class: a fresh one costs more than filling it.
    padded = np.zeros(64 * (len(data) // 64 + 1), bool)

    def bits(compare: np.ufunc, character: str) -> Array:
        compare(characters, np.uint8(ord(character)), out=padded[: len(data)])
        return np.packbits(padded, bitorder="little").view("<u8")

    def any_of(wanted: str) -> Array:
        found = [bits(np.equal, each) for each in wanted if ord(each) in data]
        return reduce(np.bitwise_or, found) if found else np.zeros(len(padded) // 64, "<u8")

    ends = bits(np.equal, "\n")
    lines = int(np.count_nonzero(padded))
    blank, point, minus, letter = map(any_of, (" \t\r", ".", "-", "eE"))
    digit = bits(np.greater_equal, "0") & bits(np.less_equal, "9")

    at = _next(ends)
    at[0] |= _ONE
    at = _past(at, blank)
    empty = at & ends
    for k in range(indices + numbers):
        if k:
            at = _past(at & blank, blank)
        if k < indices:
            at = _past(at & digit, digit)
            continue
        at = _past(_past_one(_past(_past_one(at, minus), digit), point), digit)
        at &= _next(digit | (point & _next(digit)))
        if (exponent := at & letter).any():
            sign = minus | any_of("+")
            at = (at ^ exponent) | _past(_past_one(_next(exponent), sign) & digit, digit)
    at = _past(at, blank)
    if not np.array_equal(at | empty, ends):
        return None
    return lines - int(np.unpackbits(empty[empty != 0].view(np.uint8)).sum())


def _next(markers: Array) -> Array:
    moved: Array = markers << _ONE
    moved[1:] |= markers[:-1] >> _LAST
    return moved


def _past_one(markers: Array, allowed: Array) -> Array:
    """Past one such character, where there is one."""
    on = markers & allowed
    moved: Array = (markers ^ on) | _next(on)
    return moved


def _past(markers: Array, run: Array) -> Array:
    """Past any number of such characters. A carry through a whole word loses its marker."""
    total: Array = markers + run
    total[1:] += total[:-1] < run[:-1]
    total &= ~run
    return total
