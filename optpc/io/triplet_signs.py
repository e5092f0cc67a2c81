"""What tells the row, column and value of a sparse matrix from any other three columns."""

from __future__ import annotations

import re

import numpy as np

from optpc.io.contents import Array

_NAMES = {
    "row": "row r i ii ia ir irow irn",
    "column": "column col c j jj ja jc icol jcol jcn",
    "value": "value val v vv x data entry a aa aij kij mij s coef coeff coefficient nzval re real",
    "imaginary": "im imag imaginary",
}
_ROLES = {name: role for role, names in _NAMES.items() for name in names.split()}
_ENDING = re.compile(r"(?<=.)(indices|index|idx|ind|id|number|num|no|part|s)$")
# Repeated positions are looked for among so many entries.
_SAMPLE, _FEW_REPEATS = 100_000, 1.1
_NODAL_SAMPLE = 5_000


def roles_of(names: list[str]) -> dict[str, int]:
    """The place of the "row", "column", "value" and "imaginary" part, where one name says so."""
    words = [re.sub(r"[\W_]+", "", name.lower()) for name in names[:10]]
    found = [_ROLES.get(word) or _ROLES.get(_ENDING.sub("", word)) for word in words]
    roles = {role: k for k, role in enumerate(found) if role and found.count(role) == 1}
    # The letters r and c also name other things, and count only as a pair.
    letters = {words[roles[role]] in ("r", "c") for role in ("row", "column") if role in roles}
    return {} if len(letters) > 1 else roles


def are_indices(values: Array) -> bool:
    """Whether all are whole numbers, and none is negative."""
    if values.dtype.kind == "c" or not len(values):
        return False
    # Most columns of data fail at the top.
    return all(
        0 <= part.min() <= part.max() < 2**62 and not (part != np.floor(part)).any()
        for part in (values[:100], values)
    )


def holds_a_diagonal(rows: Array, columns: Array) -> bool:
    """Whether these are positions in a square matrix, with most of its diagonal among them."""
    if not (are_indices(rows) and are_indices(columns)):
        return False
    first, last = min(rows.min(), columns.min()), max(rows.max(), columns.max())
    order = last - first + 1
    if first > 1 or not 2 <= order <= len(rows) or len(rows) < 3:
        return False
    on_diagonal = len(np.unique(rows[rows == columns]))
    if _repeats(rows, columns) <= _FEW_REPEATS:
        return bool(2 * on_diagonal > order)
    # Finite elements list a position once for each element, and its mirror image as often.
    is_mirrored = np.array_equal(np.sort(rows * order + columns), np.sort(columns * order + rows))
    is_triangle = (rows >= columns).all() or (rows <= columns).all()
    return bool(on_diagonal == order > 2 and (is_mirrored or is_triangle))


def could_be_entries(rows: Array, columns: Array) -> bool:
    """A wider net than `holds_a_diagonal`, for a matrix of any shape."""
    if holds_a_diagonal(rows, columns):
        return True
    if len(rows) < 4 or not (are_indices(rows) and are_indices(columns)):
        return False
    if _repeats(rows, columns) > _FEW_REPEATS:
        return False
    used = [len(np.unique(index)) for index in (rows, columns)]
    spans = [index.max() + (index.min() == 0) for index in (rows, columns)]
    is_covered = all(2 * count > span for count, span in zip(used, spans, strict=True))
    is_sorted = len(rows) >= 8 and max(used) < len(rows) and in_order(rows, columns)
    return min(used) > 1 and (is_covered or is_sorted)


def are_nodal_entries(places: list[Array]) -> bool:
    """Whether four columns are node, degree of freedom, node and degree of freedom."""
    places = [column[:_NODAL_SAMPLE] for column in places]
    # Abaqus gives its internal nodes negative numbers.
    if not all(map(are_indices, [abs(places[0]), places[1], abs(places[2]), places[3]])):
        return False
    rows, columns = places[0] + 1j * places[1], places[2] + 1j * places[3]
    (m, rows_at), (n, columns_at) = (
        (len(used), at) for used, at in (np.unique(x, return_inverse=True) for x in (rows, columns))
    )
    # An experiment with four factors has every combination, or repeats some.
    if min(m, n) < 3 or len(rows) > m * n - max(m, n) or _repeats(rows_at, columns_at) > 1:
        return False
    # The sample may end before the diagonal of its last row.
    return bool(np.count_nonzero(rows == columns) >= max(3, 0.9 * min(m, n)))


def in_order(rows: Array, columns: Array) -> bool:
    """Whether the positions ascend, by rows or by columns."""
    down, across = np.diff(rows), np.diff(columns)
    return any(((a > 0) | ((a == 0) & (b >= 0))).all() for a, b in ((down, across), (across, down)))


def _repeats(rows: Array, columns: Array) -> float:
    """How often a position occurs, on average."""
    positions = rows[:_SAMPLE] + 1j * columns[:_SAMPLE]
    return len(positions) / len(np.unique(positions))
