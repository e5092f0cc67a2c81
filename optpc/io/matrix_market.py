"""Matrix Market.

SciPy's `mmread` stops at the first character that it does not expect and keeps what it has, so it
reads 1.5D+02 as 1.5. It also fills a truncated symmetric array with zeros, and doubles a symmetric
matrix that stores both triangles. So the numbers are read by NumPy, which is strict.
"""

from __future__ import annotations

import io
import re
from array import array
from collections.abc import Iterator
from itertools import islice

import numpy as np

from optpc.io.contents import Array, Contents, complex_from, from_entries, mirrored
from optpc.io.options import ReadOptions
from optpc.io.text import numbered_lines, require_whole_last_number, to_float
from optpc.printable import quoted

BANNER = re.compile(r"^[ \t]*%+[ \t]*Matrix ?Market[ \t]+(?=matrix|vector)", re.I | re.M)
_NUMBERS_IN = {"real": 1, "double": 1, "integer": 1, "unsigned-integer": 1, "complex": 2}
_SYMMETRIES = ("general", "symmetric", "hermitian", "skew-symmetric")
_DATA = re.compile(r"^[^\S\n]*[^%\s]", re.MULTILINE)


def read(text: str, options: ReadOptions) -> Contents:
    is_vector, is_sparse, field, symmetry = _banner(text)
    number, words, end = next(_records(text), (0, [], 0))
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
    below = int(symmetry == "skew-symmetric")
    triangle = n * (n + 1) // 2 - below * n
    count = sizes[-1] if is_sparse else m * n if symmetry == "general" else triangle
    indices = (2 - is_vector) * is_sparse
    table = _numbers(text, end, indices + _NUMBERS_IN.get(field, 0), options)
    if len(table) < count:
        raise ValueError(
            f"the file is truncated: line {number} declares {count} entries, "
            f"and there are {len(table)}"
        )
    if len(table) > count:
        raise ValueError(
            f"line {_line_of(text, count)}: more entries than the {count} "
            f"that line {number} declares"
        )
    values = complex_from(table[:, -2], table[:, -1]) if field == "complex" else table[:, -1]
    if field != "pattern":
        require_whole_last_number(text)
    if is_sparse:
        rows = _indices(text, table[:, 0], m, "row")
        columns = np.zeros_like(rows) if is_vector else _indices(text, table[:, 1], n, "column")
        stored = None if field == "pattern" else values
        return Contents(from_entries((m, n), rows, columns, stored, symmetry))
    if symmetry == "general":
        return Contents(values.reshape(n, m).T)
    matrix = np.zeros((n, n), values.dtype)
    columns, rows = np.triu_indices(n, below)
    matrix[columns, rows] = mirrored(values, symmetry)
    matrix[rows, columns] = values
    return Contents(matrix)


def _banner(text: str) -> tuple[bool, bool, str, str]:
    found = BANNER.search(text)
    if found is None:
        raise ValueError(
            'the first line should be like "%%MatrixMarket matrix coordinate real general". '
            'For plain rows of numbers, pass format="table"'
        )
    line = text[found.end() : found.end() + 200].partition("\n")[0]
    words = line.partition("%")[0].lower().split()
    kind, layout, field, symmetry = [*words, "", "", ""][:4]
    symmetry = symmetry or "general" * (kind == "vector")
    fields = [*_NUMBERS_IN, "pattern"] if layout == "coordinate" else [*_NUMBERS_IN]
    for word, known in (
        (kind, ("matrix", "vector")),
        (layout, ("coordinate", "array")),
        (field, fields),
        (symmetry, _SYMMETRIES),
    ):
        if word not in known:
            number = text.count("\n", 0, found.end()) + 1
            raise ValueError(
                f"line {number}: expected one of {', '.join(known)}, not {quoted(word)}"
            )
    return kind == "vector", layout == "coordinate", field, symmetry


def _records(text: str) -> Iterator[tuple[int, list[str], int]]:
    """The words of the size line, and then of each entry."""
    for number, line, end in numbered_lines(text):
        if words := line.partition("%")[0].split():
            yield number, words, end


def _line_of(text: str, entry: int) -> int:
    return next(islice(_records(text), entry + 1, None))[0]


def _numbers(text: str, start: int, width: int, options: ReadOptions) -> Array:
    """The entries, one a row."""
    if not _DATA.search(text, start):
        return np.empty((0, width))
    body = text[start:].encode("ascii", "replace").replace(b"D", b"e").replace(b"d", b"e")
    mark = options.decimal or "."
    try:
        stream = io.BytesIO(body.replace(mark.encode(), b"."))
        table = np.loadtxt(stream, comments="%", ndmin=2, encoding="ascii")
        if table.shape[1] == width:
            return table
    except ValueError:
        pass
    # NumPy failed, so parse word by word, to accept rarer spellings or to name the bad line.
    values = array("d")
    for number, words, end in islice(_records(text), 1, None):
        if len(words) != width:
            cut = len(words) < width and not text[end:].strip()
            raise ValueError(
                f"line {number}: {'the file is truncated: ' * cut}the header calls for {width} "
                f"numbers a line, not {quoted(' '.join(words))}"
            )
        for word in words:
            if (value := to_float(word.replace(mark, "."))) is None:
                remedy = '. For decimal commas, pass decimal=","' * ("," in word and mark == ".")
                raise ValueError(f"line {number}: {quoted(word)} is not a number{remedy}")
            values.append(value)
    return np.array(values).reshape(-1, width)


def _indices(text: str, values: Array, size: int, what: str) -> Array:
    wrong = np.flatnonzero(~((values >= 1) & (values <= size) & (values == np.floor(values))))
    if len(wrong):
        raise ValueError(
            f"line {_line_of(text, int(wrong[0]))}: the {what} is {values[wrong[0]]:.15g}, "
            f"but must be a whole number from 1 to {size}"
        )
    return values.astype(np.int64) - 1
