"""The signs that a table's columns are not all data, or that the file is no table at all."""

from __future__ import annotations

import re
from math import isqrt

import numpy as np

from optpc.errors import warn
from optpc.io.contents import Array
from optpc.io.options import ReadOptions
from optpc.io.table_cells import are_complex_parts
from optpc.io.table_columns import Table, numbers_of
from optpc.io.triplet_signs import (
    are_indices,
    are_nodal_entries,
    could_be_entries,
    holds_a_diagonal,
    roles_of,
)
from optpc.spelling import option

_UNNAMED = re.compile(r"|Unnamed: [0-9.]+")
_COUNTER_NAME = re.compile(
    rf"(?i){_UNNAMED.pattern}|index|idx|id|level_[0-9]+|row[ _]?(id|no|num|number)|no\.?|#"
)
# So many rows count up by chance in no column. In the first, or under such a name, fewer do.
_SURE_COUNT = 10


def index_columns(table: Table, spoken_for: set[int]) -> list[int]:
    """The leading columns with no name, in which pandas and R keep the labels of the rows."""
    count = next((k for k, name in enumerate(table.names) if not _UNNAMED.fullmatch(name)), 0)
    found = []
    for k in sorted(set(range(count)) - spoken_for):
        labels = None if table.is_text(k) else table.numbers([k])[0].get(k)
        if labels is not None and not are_indices(abs(labels)):
            _warn_of_column(table, k, "has no name, as the index of a data frame has none")
            continue
        found.append(k)
        if labels is not None and count == 1 and _may_be_data(table, labels):
            warn(
                f"column 1 has no name, and was left out as the labels of the rows. Pass "
                f"{option('exclude', 1)} if that is right, or {_all_columns(table)} to keep it"
            )
    return found


def _may_be_data(table: Table, labels: Array) -> bool:
    """Labels seldom repeat. Between blanks, a title can pass for a header that lacks one name."""
    layout = table.layout
    is_quoted = next(layout.text.lines(layout.first))[1].startswith('"')
    is_unmarked = layout.delimiter == " " and not is_quoted and table.names[1] != "0"
    return is_unmarked or len(np.unique(labels)) < len(labels)


def warn_of_other_meanings(table: Table, columns: dict[int, Array], options: ReadOptions) -> None:
    """At most one warning about `columns`, which are those that were taken as the matrix."""
    is_open = options.format is None and options.target is None and not options.wants_rhs
    is_bare = not table.names and table.plain is not None and len(columns) == table.width
    if is_open and (form := _sparse_form(table, columns, is_bare) or _complex_form(table, columns)):
        warn(
            f"the file was read as a table, but {form}. If it is a table, pass "
            f"{option('format', 'table')}"
        )
    elif (
        not (_warn_of_counters(table, columns) or _warn_of_named_index(table, columns)) and is_bare
    ):
        assert table.plain is not None
        if options.header is None and options.skip_rows is None:
            _warn_of_first_line(table, table.plain)
        if is_open:
            _warn_of_symmetric_part(table, table.plain)


def _sparse_form(table: Table, columns: dict[int, Array], is_bare: bool) -> str | None:
    if _look_like_entries(table, columns):
        return (
            "its lines look like the row, column and value of a sparse matrix's entries. If they "
            f"are, pass {option('format', 'triplets')}"
        )
    if len(columns) == 5 and are_nodal_entries(list(columns.values())[:4]):
        return (
            "its lines look like the node, degree of freedom, node, degree of freedom and value of "
            "a sparse matrix's entries, as Abaqus lists them. If they are, write them as row, "
            "column and value (in Abaqus, with FORMAT=COORDINATE)"
        )
    if not is_bare or (numbers := table.plain) is None:
        return None
    remedy = "If they are, write one entry on each line, as row, column and value"
    if len(numbers) == 3 < table.width and holds_a_diagonal(numbers[0], numbers[1]):
        return f"its lines look like the rows, columns and values of a sparse matrix. {remedy}"
    if 1 in numbers.shape and any(_is_compressed(numbers.ravel()[k:]) for k in range(4)):
        return f"its numbers look like the three arrays of a compressed sparse matrix. {remedy}"
    return None


def _complex_form(table: Table, columns: dict[int, Array]) -> str | None:
    if table.plain is not None or table.options.delimiter is not None:
        return None
    if [column.dtype.kind for column in columns.values()] != ["f", "c"] * (len(columns) // 2):
        return None
    rows = zip(*map(table.cells, columns), strict=True)
    if not columns or not all(are_complex_parts(list(cells)) for cells in rows):
        return None
    return (
        "its columns look like the real and imaginary parts of half as many. If they are, write "
        "each number in one cell, as in 4.5+1.0i"
    )


def _is_compressed(numbers: Array) -> bool:
    """Whether pointers come first, followed by as many indices and values as they call for."""
    if len(numbers) < 10 or numbers[0] not in (0, 1) or not are_indices(numbers[:4]):
        return False
    count = int(np.argmax(np.diff(numbers) < 0)) + 1
    entries = numbers[count - 1] - numbers[0]
    return count > 3 and are_indices(numbers[:count]) and len(numbers) == count + 2 * entries


def _look_like_entries(table: Table, columns: dict[int, Array]) -> bool:
    roles = roles_of([table.names[k] if table.names else "" for k in columns])
    values = list(columns.values())
    if "row" in roles and "column" in roles:
        return are_indices(values[roles["row"]]) and are_indices(values[roles["column"]])
    if not 2 <= len(values) <= 4:
        return False
    # The first line may be a size that the rest does not bear out, as after a cut.
    is_bare = len(values) == 3 and not table.names
    if is_bare and any(could_be_entries(values[0][k:], values[1][k:]) for k in (0, 1)):
        return True
    return any(holds_a_diagonal(*values[k : k + 2]) for k in {0, min(len(values) - 2, 1)})


def _warn_of_counters(table: Table, columns: dict[int, Array]) -> bool:
    if table.width == 1:
        return False
    for k, column in columns.items():
        is_named = bool(table.names and _COUNTER_NAME.fullmatch(table.names[k]))
        is_square = len(column) == len(columns)
        least = 2 if is_named else 3 if k == 0 else _SURE_COUNT
        if len(column) < least or (is_square and not table.names and k):
            continue
        counts = column[0] in (0, 1) and column[-1] - column[0] == len(column) - 1
        if counts and (np.diff(column) == 1).all():
            _warn_of_column(table, k, "only counts the rows")
            return True
        if is_named and len(column) > 2 and _are_labels(column):
            _warn_of_column(table, k, "seems only to label the rows")
            return True
    return False


def _warn_of_named_index(table: Table, columns: dict[int, Array]) -> bool:
    """pandas writes the name of an index, and then 0, 1, 2 for columns that have no names."""
    count = table.names.index("0") if "0" in table.names else 0
    labels, named = table.names[count:], [k for k in columns if k < count]
    if not named or len(labels) < 2 or labels != [str(k) for k in range(len(labels))]:
        return False
    _warn_of_column(table, named[0], "has a name before 0, 1, ..., as a data frame's index has")
    return True


def _are_labels(column: Array) -> bool:
    return are_indices(column) and len(np.unique(column)) == len(column)


def _warn_of_column(table: Table, k: int, finding: str) -> None:
    excluded = numbers_of([*table.select(table.options.exclude), k])
    warn(
        f"{table.describe(k)} {finding}, and was read as data. Pass {option('exclude', excluded)} "
        f"to leave it out, or {_all_columns(table)} to keep it"
    )


def _all_columns(table: Table) -> str:
    return option("columns", f"1-{table.width}")


def _warn_of_first_line(table: Table, numbers: Array) -> None:
    """Above a few columns, a line that gives the size is as long as any other."""
    number, cells = table.layout.sample[0]
    rows, first = len(numbers) - 1, numbers[0, :4].tolist()
    sizes = ([rows], [rows**0.5], [rows, 2], [rows, 2, 2 * rows], [rows, 3, 3 * rows])
    if rows > 2 and first in sizes and all(cell.isdigit() for cell in cells if cell):
        warn(
            f"line {number} may give the size of what follows, and was read as data. Pass "
            f"{option('skip_rows', number)} if it does, or {option('header', False)} if not"
        )


def _warn_of_symmetric_part(table: Table, numbers: Array) -> None:
    """A symmetric matrix does not turn up by chance, be it beside labels or wrapped into lines."""
    (m, width), n = numbers.shape, isqrt(numbers.size)
    # A first line that counts from 0 has had its warning.
    may_be_header = table.options.header is None and (numbers[0] != np.arange(width)).any()
    if m == width + 1 and may_be_header and _is_like_a_stiffness(numbers[1:]):
        where, remedy = "below its first line", f"pass {option('header', True)}"
    elif width == m + 1 and _is_like_a_stiffness(numbers[:, 1:]):
        where, remedy = "beside its first column", f"pass {option('exclude', 1)}"
    elif n * n == numbers.size and n != width and _is_like_a_stiffness(numbers.reshape(n, n)):
        # Fortran's free format breaks a long row into lines, and C often prints one number a line.
        where, remedy = f"in rows of {n} numbers", "write each row on one line"
    else:
        return
    warn(
        f"the file was read as a table of {m} x {width}, but {where} it holds a symmetric matrix. "
        f"For that, {remedy}. If the table is right, pass {option('format', 'table')}"
    )


def _is_like_a_stiffness(square: Array) -> bool:
    """Symmetric, and with each entry below its diagonal ones, unlike a function on a grid."""
    if len(square) < 3 or (square[0] != square[:, 0]).any() or (square != square.T).any():
        return False
    sizes = np.sqrt(np.abs(square.diagonal()))
    return all(
        np.count_nonzero(np.abs(row) >= 0.999 * size * sizes) == 1
        for row, size in zip(square, sizes, strict=True)
    )
