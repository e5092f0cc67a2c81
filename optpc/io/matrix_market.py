"""Matrix Market.

SciPy's `mmread` is fast, but stops at the first character that it does not expect and keeps what
it has, so it reads 1.5-100 as 1.5. It also fills a truncated symmetric array with zeros, and
doubles a symmetric matrix that stores both triangles. So it is given only lines that were checked,
under a header that says "general". Any other file is read by NumPy, or else word by word.
"""

from __future__ import annotations

import inspect
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice
from types import SimpleNamespace
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse as sp

from optpc.io.contents import Array, Contents, completed, complex_from, from_entries, mirrored
from optpc.io.line_syntax import count_plain_lines
from optpc.io.numerals import to_float, with_e_exponents
from optpc.io.options import CHOICES, ReadOptions
from optpc.io.plain_numbers import GrowingArray, by_numpy
from optpc.io.text import Block, Line, Text, require_whole_last_number
from optpc.printable import quoted
from optpc.spelling import option

BANNER = re.compile(r"^[ \t]*%+[ \t]*Matrix ?Market[ \t]+(?=matrix|vector)(.{0,200})", re.I | re.M)
_NUMBERS_IN = {"real": 1, "double": 1, "integer": 1, "unsigned-integer": 1, "complex": 2}


@dataclass(frozen=True)
class _Header:
    """Each of the `count` lines below line `number` has so many `indices` and `numbers`."""

    number: int
    shape: tuple[int, int]
    count: int
    indices: int
    numbers: int
    symmetry: str


def read(text: Text, options: ReadOptions) -> Contents:
    header = _header(text, options)
    stored = _by_scipy(text, header) if options.decimal != "," else None
    if stored is None:
        stored = _by_own_parser(text, header, options)
    if header.numbers:
        require_whole_last_number(text)
    if header.indices:
        return Contents(completed(stored, header.symmetry))
    if header.symmetry == "general":
        return Contents(stored)
    n, below, start = header.shape[0], int(header.symmetry == "skew-symmetric"), 0
    matrix = np.zeros((n, n), stored.dtype)
    for k in range(n):
        column = stored[start : start + n - k - below, 0]
        matrix[k, k + below :] = mirrored(column, header.symmetry)
        matrix[k + below :, k] = column
        start += len(column)
    return Contents(matrix)


def _header(text: Text, options: ReadOptions) -> _Header:
    banner, is_vector, is_sparse, field, symmetry = _banner(text)
    number, words = next(_records(text.lines(banner + 1)), (0, []))
    wanted = 2 + is_sparse - is_vector
    if not words:
        raise ValueError("the file is truncated: it ends before the line that gives the size")
    if len(words) != wanted or not all(re.fullmatch(r"\+?[0-9]{1,30}", word) for word in words):
        raise ValueError(
            f"line {number}: expected the size as {wanted} whole numbers, "
            f"not {quoted(' '.join(words))}"
        )
    sizes = [int(word) for word in words]
    m, n = sizes[0], 1 if is_vector else sizes[1]
    options.require_shape(m, n, sizes[-1] if is_sparse else None)
    if symmetry != "general" and m != n:
        raise ValueError(f"line {number}: a {symmetry} matrix is square, not {m} x {n}")
    triangle = n * (n + 1) // 2 - (symmetry == "skew-symmetric") * n
    count = sizes[-1] if is_sparse else m * n if symmetry == "general" else triangle
    indices = (2 - is_vector) * is_sparse
    return _Header(number, (m, n), count, indices, _NUMBERS_IN.get(field, 0), symmetry)


def _banner(text: Text) -> tuple[int, bool, bool, str, str]:
    found = text.search_head(BANNER)
    if found is None:
        raise ValueError(
            'the first line should be like "%%MatrixMarket matrix coordinate real general". '
            f"For lines of row, column and value pass {option('format', 'triplets')}, and for "
            f"plain rows of numbers {option('format', 'table')}"
        )
    number, words = found[0], found[1][1].partition("%")[0].lower().split()
    kind, layout, field, symmetry = [*words, "", "", ""][:4]
    symmetry = symmetry or "general" * (kind == "vector")
    fields = [*_NUMBERS_IN, "pattern"] if layout == "coordinate" else [*_NUMBERS_IN]
    for word, known in (
        (kind, ("matrix", "vector")),
        (layout, ("coordinate", "array")),
        (field, fields),
        (symmetry, [str(each) for each in CHOICES["symmetry"]]),
    ):
        if word not in known:
            raise ValueError(
                f"line {number}: expected one of {', '.join(known)}, not {quoted(word)}"
            )
    return number, kind == "vector", layout == "coordinate", field, symmetry


def _by_scipy(text: Text, header: _Header) -> Any:
    """What the file stores, or None unless all its lines are plain and as many as declared."""
    if header.indices == 1 or not header.count:
        return None
    is_triangle = not header.indices and header.symmetry != "general"
    m, n = (header.count, 1) if is_triangle else header.shape
    layout, count = ("coordinate", header.count) if header.indices else ("array", "")
    field = ("pattern", "real", "complex")[header.numbers]
    is_sound, interruption = False, None

    def checked_lines() -> Iterator[bytes]:
        nonlocal is_sound, interruption
        yield f"%%MatrixMarket matrix {layout} {field} general\n{m} {n} {count}\n".encode()
        left = header.count
        try:
            for block in text.blocks(header.number + 1):
                # SciPy reads past the end of a last line that has no line feed.
                data = with_e_exponents(block.data) + b"\n" * (block.data[-1:] != b"\n")
                found = count_plain_lines(data, header.indices, header.numbers)
                if found is None or found > left:
                    return
                left -= found
                yield data
            is_sound = not left
        except BaseException as error:
            # It is raised once SciPy's threads have ended.
            interruption = error

    blocks = checked_lines()
    stored, takes = None, inspect.signature(scipy.io.mmread).parameters
    with suppress(ValueError, OverflowError):
        # SciPy asks for a kilobyte at a time, and takes whatever it is given.
        source = SimpleNamespace(read=lambda _size: next(blocks, b""))
        stored = scipy.io.mmread(source, **({"spmatrix": False} if "spmatrix" in takes else {}))
    if interruption is not None:
        raise interruption
    if stored is None or not is_sound:
        return None
    if header.indices:
        stored = sp.csr_array(stored)
        if not header.numbers:
            stored.data[:] = 1
    return stored


def _by_own_parser(text: Text, header: _Header, options: ReadOptions) -> Any:
    (m, n), width = header.shape, header.indices + header.numbers
    rows = GrowingArray(width)
    for block in text.blocks(header.number + 1):
        rows.append(_numbers(text, block, width, options.decimal or "."))
        if len(rows) > header.count:
            raise ValueError(
                f"line {_line_of(text, header, header.count)}: more entries than the "
                f"{header.count} that line {header.number} declares"
            )
    if len(table := rows.array()) < header.count:
        raise ValueError(
            f"the file is truncated: line {header.number} declares {header.count} entries, "
            f"and there are {len(table)}"
        )
    values = complex_from(table[:, -2], table[:, -1]) if header.numbers == 2 else table[:, -1]
    if not header.indices:
        return values.reshape(n, m).T if header.symmetry == "general" else values[:, None]
    i = _indices(text, header, table[:, 0], m, "row")
    j = _indices(text, header, table[:, 1], n, "column") if header.indices == 2 else 0 * i
    return from_entries((m, n), i, j, values if header.numbers else None, "general")


def _records(lines: Iterator[Line]) -> Iterator[tuple[int, list[str]]]:
    """The words of each line that is not a comment."""
    return ((k, words) for k, line in lines if (words := line.partition("%")[0].split()))


def _line_of(text: Text, header: _Header, entry: int) -> int:
    return next(islice(_records(text.lines(header.number + 1)), entry, None))[0]


def _numbers(text: Text, block: Block, width: int, mark: str) -> Array:
    """The entries, one a row."""
    plain = with_e_exponents(block.data).decode().replace(mark, ".")
    lines = re.sub("%.*", "", plain).split("\n")
    if (table := by_numpy(lines, " ", "f" * width)) is not None:
        return table
    # NumPy failed, so parse word by word, to accept rarer spellings or to name the bad line.
    values = []
    for number, words in _records(block.lines()):
        if len(words) != width:
            cut = len(words) < width and not any(text.lines(number + 1))
            raise ValueError(
                f"line {number}: {'the file is truncated: ' * cut}the header calls for {width} "
                f"numbers a line, not {quoted(' '.join(words))}"
            )
        for word in words:
            if (value := to_float(word.replace(mark, "."))) is None:
                remedy = f". For decimal commas, pass {option('decimal', ',')}"
                raise ValueError(
                    f"line {number}: {quoted(word)} is not a number"
                    + remedy * ("," in word and mark == ".")
                )
            values.append(value)
    return np.array(values).reshape(-1, width)


def _indices(text: Text, header: _Header, values: Array, size: int, what: str) -> Array:
    wrong = np.flatnonzero(~((values >= 1) & (values <= size) & (values == np.floor(values))))
    if len(wrong):
        raise ValueError(
            f"line {_line_of(text, header, int(wrong[0]))}: the {what} is "
            f"{values[wrong[0]]:.15g}, but must be a whole number from 1 to {size}"
        )
    return (values - 1).astype(np.int32 if size < 2**31 else np.int64)
