"""Lists of entries: a row, a column and a value on each line.

Plain lines are split as a table's are. Whether such a file is a list of entries or a table of
three columns is decided by what it says: by its column names, or by a size that its lines bear out.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from optpc.errors import held_warnings, warn
from optpc.io.contents import Array, Contents, completed, complex_from, from_entries, triangles_held
from optpc.io.options import ReadOptions
from optpc.io.table_columns import Table, load_table
from optpc.io.table_doubts import index_columns
from optpc.io.table_layout import last_line
from optpc.io.text import Text, require_whole_last_number
from optpc.io.triplet_lines import Preamble, bracketed_entries, read_preamble
from optpc.io.triplet_signs import (
    are_indices,
    could_be_entries,
    holds_a_diagonal,
    in_order,
    roles_of,
)
from optpc.printable import quoted
from optpc.spelling import option


@dataclass(frozen=True)
class _Entries:
    """As the file gives them. `named` says that its column names tell which is which."""

    rows: Array
    columns: Array
    values: Array | None
    line_of: Callable[[int], int]
    named: bool = False
    assigned: bool = False

    def without_first(self) -> _Entries:
        values = None if self.values is None else self.values[1:]
        return _Entries(self.rows[1:], self.columns[1:], values, lambda k: self.line_of(k + 1))

    def fit(self, m: float, n: float) -> bool:
        return not len(self.rows) or bool(self.rows.max() <= m and self.columns.max() <= n)


def read(text: Text, options: ReadOptions) -> Contents:
    preamble = read_preamble(text, options, last_line(text, options)) or Preamble()
    if preamble.brackets:
        entries = _in_brackets(text, preamble, options)
    else:
        entries = _in_table(_table_below(text, preamble, options), options)
    _require_indices(entries)
    entries = _without_uncounted_end_mark(entries, preamble, options)
    if not (preamble.sizes or preamble.shape or entries.named or options.header is False):
        entries = _take_size_line(entries, preamble, is_sure=True)
    if preamble.sizes and not _explain_sizes(preamble, entries) and preamble.size_line:
        raise ValueError(
            f"line {preamble.size_line}: {quoted(' '.join(map(str, preamble.sizes)))} is not the "
            f"size of the {len(entries.rows):,} entries below it, which reach row "
            f"{entries.rows.max():.0f} and column {entries.columns.max():.0f}. The file is "
            f"truncated, or else needs {option('skip_rows', preamble.size_line)}"
        )
    return _assembled(entries, preamble, options)


def read_if_declared(text: Text, options: ReadOptions) -> Contents | Table | None:
    """The matrix, if the file says that it lists entries. Otherwise its table, if that was read."""
    preamble = read_preamble(text, options, last_line(text, options))
    if preamble is None:
        return None
    if preamble.brackets:
        return read(text, options) if preamble.pairs else _if_diagonal(text, preamble, options)
    try:
        # They are about a table, and are given if this turns out to be one.
        with held_warnings() as doubts:
            table = _table_below(text, preamble, options)
    except ValueError:
        if preamble.end:
            return None
        raise
    if (entries := _declared(table, preamble, options)) is not None:
        return _assembled(entries, preamble, options)
    if preamble.end:
        return None
    for doubt in doubts:
        warn(doubt)
    return table


def _if_diagonal(text: Text, preamble: Preamble, options: ReadOptions) -> Contents | None:
    """Lines such as (0, 1, 2.5) could be a table's too, but no table is read in that form."""
    try:
        entries = _in_brackets(text, preamble, options)
    except ValueError:
        return None
    if not (preamble.shape or holds_a_diagonal(entries.rows, entries.columns)):
        if not could_be_entries(entries.rows, entries.columns):
            return None
        raise ValueError(
            "the lines may be a table's rows, or the row, column and value of a sparse matrix's "
            f"entries. For entries pass {option('format', 'triplets')}"
        )
    return read(text, options)


def _declared(table: Table, preamble: Preamble, options: ReadOptions) -> _Entries | None:
    if table.width > 8:
        return None
    try:
        entries = _in_table(table, options, or_else_a_table=True)
    except ValueError:
        return None
    if entries.values is None or not (are_indices(entries.rows) and are_indices(entries.columns)):
        return None
    entries = _without_uncounted_end_mark(entries, preamble, options)
    if not (preamble.sizes or entries.named or options.header is False):
        entries = _take_size_line(entries, preamble, is_sure=False)
    sizes, count = preamble.sizes, len(entries.rows)
    if entries.named:
        return entries if not sizes or _explain_sizes(preamble, entries) else None
    # A dense matrix can have its size above it too.
    if sizes in ([count, table.width], [count, table.width, count * table.width]):
        return None
    if sizes and not _explain_sizes(preamble, entries):
        return None
    if preamble.shape and preamble.count == count:
        is_sound = entries.fit(*preamble.shape)
        return entries if is_sound and _is_no_accident(entries, preamble.shape) else None
    is_sized = preamble.shape or preamble.size_line
    fits = preamble.shape is None or entries.fit(*preamble.shape)
    if not is_sized or not fits or preamble.shape == (count, table.width) or count < 4:
        return None
    # A count alone could be that of a table's rows.
    seem = could_be_entries if preamble.shape and table.width == 3 else holds_a_diagonal
    return entries if seem(entries.rows, entries.columns) else None


def _is_no_accident(entries: _Entries, shape: tuple[int, int]) -> bool:
    """The first row of a small matrix of whole numbers can pass for a size by chance."""
    count, values = len(entries.rows), entries.values
    assert values is not None
    if count < 2 or count > 4 * shape[0] * shape[1]:
        return False
    has_fractions = bool((values != np.round(values)).any())
    return has_fractions or count >= 8 or could_be_entries(entries.rows, entries.columns)


def _table_below(text: Text, preamble: Preamble, options: ReadOptions) -> Table:
    return load_table(text, replace(options, skip_rows=preamble.end) if preamble.end else options)


def _in_brackets(text: Text, preamble: Preamble, options: ReadOptions) -> _Entries:
    lines = text.lines(preamble.end + 1, last_line(text, options))
    places, values, assigned = bracketed_entries(lines, options)
    if not options.skip_footer:
        require_whole_last_number(text)
    return _Entries(places[:, 1], places[:, 2], values, lambda k: int(places[k, 0]), True, assigned)


def _in_table(table: Table, options: ReadOptions, *, or_else_a_table: bool = False) -> _Entries:
    wanted, roles = table.select(options.columns), roles_of(table.names)
    named = not wanted and {"row", "column", "value"} <= roles.keys()
    if not wanted:
        with held_warnings():
            index = index_columns(table, set())
        wanted = [k for k in range(table.width) if k not in index]
    if named:
        others = [k for k in wanted if k not in roles.values() and not table.is_text(k)]
        if others and or_else_a_table:
            raise ValueError("there are further columns of numbers")
        wanted = [roles[role] for role in ("row", "column", "value", "imaginary") if role in roles]
    elif options.columns is None and {"row", "column"} <= roles.keys():
        where = [roles["row"], roles["column"]]
        wanted = where + [k for k in wanted if k not in where]
    choose = f"Name those of row, column and value, as in {option('columns', '2,3,4')}"
    if not 2 <= len(wanted) <= 4:
        raise ValueError(
            f"an entry is a row, a column and a value, not {len(wanted)} columns. {choose}"
        )
    found, faults = table.numbers(wanted)
    for k, column in found.items():
        if np.isnan(column).any():
            faults[k] = int(np.isnan(column).argmax())
    for k, row in faults.items():
        raise ValueError(
            f"line {table.line_of(row)}, {table.describe(k)}: {quoted(table.cells(k)[row])} is "
            "not a number"
        )
    rows, columns, *parts = (found[k] for k in wanted)
    if any(part.dtype.kind == "c" for part in parts) and len(parts) == 2:
        raise ValueError(f"a real or an imaginary part is itself complex. {choose}")
    is_open = len(parts) == 2 and options.columns is None and not named
    if is_open and len(rows) > 2 and (np.diff(rows) == 1).all() and (rows != columns).any():
        raise ValueError(f"{table.describe(wanted[0])} seems only to count the lines. {choose}")
    values = complex_from(*parts) if len(parts) == 2 else parts[0] if parts else None
    return _Entries(rows, columns, values, table.line_of, named)


def _require_indices(entries: _Entries) -> None:
    for what, index in (("row", entries.rows), ("column", entries.columns)):
        if not are_indices(index):
            good = (index.real >= 0) & (index.real < 2**62) & (index == np.floor(index.real))
            k = int(np.argmin(good))
            raise ValueError(
                f"line {entries.line_of(k)}: the {what} is {index[k]:.15g}, but must be a whole "
                "number, 0 or more"
            )


def _without_end_mark(entries: _Entries, preamble: Preamble, options: ReadOptions) -> _Entries:
    """A list that counts from 1 may end in the line "0 0 0", which is no entry."""
    rows, columns, values = entries.rows, entries.columns, entries.values
    base = preamble.base if options.index_base is None else options.index_base
    if base == 0 or values is None or len(rows) < 2 or rows[-1] or columns[-1] or values[-1]:
        return entries
    if not (rows[:-1].all() and columns[:-1].all()):
        return entries
    return replace(entries, rows=rows[:-1], columns=columns[:-1], values=values[:-1])


def _without_uncounted_end_mark(
    entries: _Entries, preamble: Preamble, options: ReadOptions
) -> _Entries:
    """A mark that the declared count includes has to stay until that count is checked."""
    count, values = len(entries.rows), entries.values
    in_first_line = not preamble.sizes and values is not None and values[0] == count - 1
    is_counted = in_first_line or count in (preamble.count, *preamble.sizes[-1:])
    return entries if is_counted else _without_end_mark(entries, preamble, options)


def _take_size_line(entries: _Entries, preamble: Preamble, *, is_sure: bool) -> _Entries:
    """Move a first line "rows columns count", which looks like any entry, into the preamble."""
    if entries.values is None or len(entries.rows) < 2 or not are_indices(entries.values[:1]):
        return entries
    m, n, count = (int(part[0]) for part in (entries.rows, entries.columns, entries.values))
    rest = entries.without_first()
    if not rest.fit(m, n):
        return entries
    if count == len(rest.rows):
        preamble.sizes = [m, n, count]
        return rest
    recurs = ((rest.rows == m) & (rest.columns == n)).any()
    if is_sure and count and (recurs or (len(rest.rows) > 3 and in_order(rest.rows, rest.columns))):
        raise ValueError(
            f"line {entries.line_of(0)} seems to declare {count:,} entries, and there are "
            f"{len(rest.rows):,}. The file is truncated; or if that line is an entry, pass "
            f"{option('header', False)}"
        )
    return entries


def _explain_sizes(preamble: Preamble, entries: _Entries) -> bool:
    """Find the shape and the count among the bare numbers, if they agree with the entries."""
    sizes, count = preamble.sizes, len(entries.rows)
    largest = max(entries.rows.max(), entries.columns.max())
    shape = None
    if len(sizes) == 4:
        # hypre gives the first and the last index of the rows, and of the columns.
        if sizes[0] != sizes[2] or sizes[0] > 1 or not entries.fit(sizes[1], sizes[3]):
            return False
        preamble.base, shape = sizes[0], (sizes[1] + 1 - sizes[0], sizes[3] + 1 - sizes[0])
    elif len(sizes) == 3 and sizes[2] == count:
        shape, preamble.count = (sizes[0], sizes[1]), count
    elif len(sizes) == 2 and sizes[1] == count > entries.columns.max() + 1 and largest <= sizes[0]:
        shape, preamble.count = (sizes[0], sizes[0]), count
    elif len(sizes) == 2 and sizes[0] == count > entries.rows.max() + 1 and largest <= sizes[1]:
        shape, preamble.count = (sizes[1], sizes[1]), count
    elif len(sizes) == 2:
        # A second number far past every column is more likely the count of a file that was cut.
        is_count = sizes[1] > max(sizes[0], entries.columns.max() + 1)
        shape = None if is_count else (sizes[0], sizes[1])
    elif sizes == [count]:
        return True
    elif len(sizes) == 1 and sizes[0] <= largest + 1:
        shape = sizes[0], sizes[0]
    if shape is None or not entries.fit(*shape):
        return False
    preamble.shape = shape
    return True


def _assembled(entries: _Entries, preamble: Preamble, options: ReadOptions) -> Contents:
    if preamble.count not in (None, len(entries.rows)):
        raise ValueError(
            f"the file is truncated or damaged: it declares {preamble.count:,} entries, and there "
            f"are {len(entries.rows):,}"
        )
    entries = _without_end_mark(entries, preamble, options)
    rows, columns, count = entries.rows, entries.columns, len(entries.rows)
    base = _first_index(entries, preamble, options)
    m, n = preamble.shape or (int(rows.max()) + 1 - base, int(columns.max()) + 1 - base)
    symmetry = options.symmetry or preamble.symmetry
    if preamble.shape is None and symmetry not in (None, "general"):
        m = n = max(m, n)
    options.require_shape(max(m, 0), max(n, 0), count)
    if min(rows.min(), columns.min()) < base or not entries.fit(m - 1 + base, n - 1 + base):
        outside = (np.minimum(rows, columns) < base) | (rows >= m + base) | (columns >= n + base)
        k = int(outside.argmax())
        raise ValueError(
            f"line {entries.line_of(k)}: the position ({rows[k]:.0f}, {columns[k]:.0f}) lies "
            f"outside a matrix of {m} x {n} that is counted from {base}"
        )
    index = np.int32 if max(m, n) < 2**31 - 1 else np.int64
    rows, columns = rows.astype(index), columns.astype(index)
    rows -= base
    columns -= base
    stored = from_entries((m, n), rows, columns, entries.values, "general")
    if entries.assigned and stored.nnz < count:
        warn(f"{count - stored.nnz:,} lines repeat a position, and their values were added up")
    return Contents(with_symmetry(stored, symmetry))


def _first_index(entries: _Entries, preamble: Preamble, options: ReadOptions) -> int:
    if (base := preamble.base if options.index_base is None else options.index_base) is not None:
        return base
    least = min(entries.rows.min(), entries.columns.min())
    if preamble.shape:
        is_open = least > 0 and entries.fit(preamble.shape[0] - 1, preamble.shape[1] - 1)
    else:
        is_open = least > 1
    if is_open:
        warn(
            "the indices could count from 0 or from 1, and were taken to count from 1. Pass "
            f"{option('index_base', 0)} or {option('index_base', 1)} to settle it"
        )
    return int(least > 0)


def with_symmetry(stored: Any, symmetry: str | None) -> Any:
    """The whole matrix. Codes often list one triangle of a symmetric one, and do not say so."""
    is_square = stored.shape[0] == stored.shape[1]
    if symmetry is None and is_square and sum(triangles_held(stored)) == 1:
        kind = "hermitian" if stored.dtype.kind == "c" else "symmetric"
        warn(
            "the entries lie in one triangle, and were read as a triangular matrix. Pass "
            f"{option('symmetry', kind)} to mirror them, or {option('symmetry', 'general')} to "
            "leave them"
        )
    return completed(stored, symmetry or "general")
