"""CSV and other delimited tables."""

from __future__ import annotations

import re
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass
from numbers import Integral

import numpy as np

from optpc.errors import warn
from optpc.io.contents import Array, Contents, listing
from optpc.io.options import Columns, ReadOptions
from optpc.io.table_cells import GAPS, decimal_mark, is_number, value_of
from optpc.io.table_header import filled_width
from optpc.io.table_layout import Layout, find_layout, split_rows
from optpc.io.text import require_whole_last_number
from optpc.printable import quoted

_NOT_PLAIN = re.compile(r"[^0-9eE+.-]")


@dataclass(frozen=True)
class _Table:
    """The columns, as numbers where the whole table is plain and as cells otherwise."""

    columns: list[Array] | list[list[str]]
    line_numbers: list[int]
    names: list[str]

    def describe(self, k: int) -> str:
        named = self.names and self.names[k]
        return f"column {k + 1}" + (f" ({quoted(self.names[k])})" if named else "")

    def name(self, k: int) -> str:
        return (self.names[k] if self.names else "") or f"column {k + 1}"


def read(text: str, options: ReadOptions) -> Contents:
    layout = find_layout(text, options)
    table = _plain_table(layout, options) or _general_table(layout, options)
    if not options.skip_footer:
        require_whole_last_number(text)
    targets, categorical = _select(table, options.target), _select(table, options.categorical)
    left_out = {*_select(table, options.exclude), *targets}
    everything = list(range(len(table.columns)))
    chosen = everything if options.columns is None else _select(table, options.columns)
    chosen = [k for k in chosen if k not in left_out]
    if not chosen:
        raise ValueError("no column is left for the matrix")
    numeric = [k for k in chosen + targets if k not in categorical]
    values = _numbers(table, numeric, layout.delimiter, options, categorical)
    if options.columns is None and 0 in chosen and 0 in values:
        _require_no_row_numbers(table, values[0])
    if options.columns is None and not table.names and len(everything) == len(chosen) == 3:
        _warn_of_triplets(values.get(0), values.get(1))
    gaps = {k: np.isnan(column) for k, column in values.items()}
    for k in set(categorical) & {*chosen, *targets}:
        gaps[k] = np.array([str(cell).lower() in GAPS for cell in table.columns[k]])
    kept = _rows_to_keep(table, gaps, options.missing)
    blocks, names = {}, {}
    for k in chosen + targets:
        if k in values:
            blocks[k], names[k] = _filled(values[k][kept], options), [table.name(k)]
        else:
            width = len(chosen) + sum(block.shape[1] - 1 for block in blocks.values())
            blocks[k], levels = _indicators(table, k, gaps[k], kept, width, options)
            names[k] = [f"{table.name(k)}: {level}" for level in levels]
    return Contents(
        np.hstack([blocks[k] for k in chosen]),
        np.hstack([blocks[k] for k in targets]) if targets else None,
        tuple(name for k in chosen for name in names[k]),
    )


def _plain_table(layout: Layout, options: ReadOptions) -> _Table | None:
    """The table by NumPy's far faster parser, or None unless all cells are plain numbers."""
    if options.decimal == "," or options.categorical is not None:
        return None
    numbers = [number for number, line in enumerate(layout.lines, 1) if line.strip()]
    lines = [layout.lines[number - 1] for number in numbers]
    delimiter = None if layout.delimiter == " " else layout.delimiter
    if delimiter == ";" and options.decimal is None:
        return None
    try:
        values = np.loadtxt(lines, delimiter=delimiter, comments=None, ndmin=2)
    except ValueError:
        return None
    if layout.names is not None and len(layout.names) != values.shape[1]:
        return None
    options.require_shape(values.shape[0], values.shape[1])
    return _Table(list(values.T), numbers, layout.names or [])


def _general_table(layout: Layout, options: ReadOptions) -> _Table:
    rows = list(split_rows(layout.lines, layout.delimiter))
    names = layout.names or []
    usual = Counter(len(cells) for _, cells in rows).most_common(1)[0][0]
    # A delimiter at the end of the lines makes no column.
    width = max(min(usual, max(filled_width(cells) for _, cells in rows)), filled_width(names))
    for number, cells in rows:
        if len(cells) < width or filled_width(cells) > width:
            if number == rows[0][0]:
                remedy = f"If it is a title, pass skip_rows={number}"
            elif number == rows[-1][0]:
                footer = len(layout.lines) - number + 1 + (options.skip_footer or 0)
                remedy = f"The file is truncated, or has a footer: pass skip_footer={footer}"
            else:
                remedy = 'Mend the line, or name the delimiter, as in delimiter=";"'
            if layout.delimiter == "\t":
                remedy += '. If tabs only align the columns, pass delimiter="space"'
            raise ValueError(
                f"line {number} has {len(cells)} cells, and the table has {width} columns: "
                f"{quoted(layout.lines[number - 1].strip())}. {remedy}"
            )
    options.require_shape(len(rows), width)
    names = (names + [""] * width)[:width] if names else []
    # Empty columns at the start of the lines are a margin, and are dropped.
    margin = 0
    while not any(cells[margin] for _, cells in rows) and not (names and names[margin]):
        margin += 1
    columns = [[cells[k] for _, cells in rows] for k in range(margin, width)]
    return _Table(columns, [number for number, _ in rows], names[margin:])


def _select(table: _Table, wanted: Columns | None) -> list[int]:
    """Positions from names, numbers counted from 1, and ranges, or a string that lists them."""
    if wanted is None:
        return []
    count = len(table.columns)
    if isinstance(wanted, str):
        if wanted not in table.names and "," in wanted:
            return _select(table, [part.strip() for part in wanted.split(",")])
        found = [k for k, name in enumerate(table.names) if name == wanted]
        found = found or [k for k, name in enumerate(table.names) if name.lower() == wanted.lower()]
        # Messages give columns by number, so a number is never taken as a name.
        if re.fullmatch(r"-?[0-9]+", wanted) and (abs(int(wanted)) <= count or not found):
            return _select(table, int(wanted))
        if len(found) == 1:
            return found
        if span := re.fullmatch(r"([0-9]+)-([0-9]*)", wanted):
            (first,), (last,) = (_select(table, int(end or count)) for end in span.groups())
            if first <= last:
                return list(range(first, last + 1))
        known = f"the names are {listing(table.names)}" if table.names else "there is no header"
        raise ValueError(f"no one column is named {quoted(wanted)}; {known}")
    if isinstance(wanted, Integral | int):
        if not 1 <= abs(int(wanted)) <= count:
            raise ValueError(f"there is no column {wanted}; they are counted from 1 to {count}")
        return [int(wanted) - 1 if int(wanted) > 0 else count + int(wanted)]
    return list(dict.fromkeys(k for item in wanted for k in _select(table, item)))


def _numbers(
    table: _Table, wanted: list[int], delimiter: str, options: ReadOptions, categorical: list[int]
) -> dict[int, Array]:
    """The columns' values, with NaN in the gaps."""
    if isinstance(table.columns[0], np.ndarray):
        return {k: np.asarray(table.columns[k]) for k in wanted}
    cells = (
        pair for k in wanted for pair in zip(table.line_numbers, table.columns[k], strict=True)
    )
    mark = options.decimal or decimal_mark(cells, delimiter)
    values, faults = {}, {}
    for k in wanted:
        column, joined = table.columns[k], "".join(table.columns[k])
        if (mark == "." or "." not in joined) and not _NOT_PLAIN.search(joined.replace(mark, ".")):
            with suppress(ValueError):
                values[k] = np.array([float(cell.replace(mark, ".")) for cell in column])
                continue
        parsed = [value_of(cell, mark) for cell in column]
        if None in parsed:
            faults[k] = parsed.index(None)
        else:
            values[k] = np.array(parsed)
    if faults:
        raise ValueError(_text_message(table, faults, _select(table, options.exclude), categorical))
    return values


def _text_message(
    table: _Table, faults: dict[int, int], excluded: list[int], categorical: list[int]
) -> str:
    k, row = next(iter(faults.items()))
    line, cell = table.line_numbers[row], table.columns[k][row]
    exclude = f"exclude={_spelled([*excluded, *faults])}"
    if not any(map(is_number, table.columns[k])):
        others = f", and so are {len(faults) - 1} more" * (len(faults) > 1)
        return (
            f"{table.describe(k)} is text ({quoted(cell)} on line {line}){others}. Pass {exclude} "
            f"to leave text out, or categorical={_spelled([*categorical, *faults])} for a column "
            "of zeros and ones for each value"
        )
    is_last = row == len(table.line_numbers) - 1
    footer = ", or skip_footer=1 to leave out the last line" * is_last
    return (
        f"line {line}, {table.describe(k)}: {quoted(cell)} is not a number. Mend the cell, "
        f"or pass {exclude} to leave out its column{footer}"
    )


def _spelled(columns: list[int]) -> str:
    numbers = ",".join(str(k + 1) for k in sorted(set(columns)))
    return f'"{numbers}"' if "," in numbers else numbers


def _require_no_row_numbers(table: _Table, first: Array) -> None:
    unnamed = table.names and table.names[0] in ("", "Unnamed: 0")
    if unnamed and np.isfinite(first).all() and (first == np.round(first)).all():
        raise ValueError(
            "column 1 has no name and seems to number the rows. Pass exclude=1 to leave it out, "
            f'or columns="1-{len(table.columns)}" to keep it'
        )


def _warn_of_triplets(rows: Array | None, columns: Array | None) -> None:
    """MATLAB's spconvert and many codes keep a sparse matrix as lines of row, column and value."""
    if rows is None or columns is None:
        return
    positions = np.column_stack([rows, columns])
    if positions.dtype.kind == "c" or positions.min() not in (0, 1) or (positions % 1).any():
        return
    order = positions.max() - positions.min() + 1
    # Each place occurs once, and most of the diagonal is among them.
    is_matrix = 2 < order < min(len(rows), 2 * len(np.unique(rows[rows == columns])))
    if is_matrix and len(np.unique(positions[1:], axis=0)) == len(rows) - 1:
        warn(
            "the file was read as a table of 3 columns, but its lines look like the row, column "
            "and value of a sparse matrix's entries. If they are, put a Matrix Market header "
            'above them. If not, pass columns="1-3"'
        )


def _rows_to_keep(table: _Table, gaps: dict[int, Array], missing: str | None) -> Array:
    incomplete = np.any(list(gaps.values()), axis=0)
    for k in gaps:
        if missing != "zero" and gaps[k].all():
            raise ValueError(f"{table.describe(k)} is empty. Pass exclude={k + 1} to leave it out")
    if missing is None and incomplete.any():
        row = int(np.argmax(incomplete))
        k = min(k for k in gaps if gaps[k][row])
        raise ValueError(
            f"line {table.line_numbers[row]}, {table.describe(k)}: a value is missing "
            f'({incomplete.sum()} of {len(incomplete)} rows have gaps). Pass missing="drop" to '
            'leave out those rows, or missing="mean" or missing="zero" to fill the gaps'
        )
    if missing == "drop" and incomplete.all():
        k = max(gaps, key=lambda k: gaps[k].sum())
        raise ValueError(
            f"every row has a gap, most of them in {table.describe(k)}. Pass exclude={k + 1}"
        )
    return ~incomplete if missing == "drop" else np.ones(len(incomplete), bool)


def _filled(values: Array, options: ReadOptions) -> Array:
    gaps = np.isnan(values)
    if gaps.any():
        values[gaps] = values[~gaps].mean() if options.missing == "mean" else 0
    return values[:, None]


def _indicators(
    table: _Table, k: int, gaps: Array, kept: Array, width: int, options: ReadOptions
) -> tuple[Array, list[str]]:
    cells, gaps = np.array(table.columns[k], dtype=object)[kept], gaps[kept]
    levels, codes = np.unique(cells[~gaps], return_inverse=True)
    options.require_shape(len(cells), width + len(levels))
    block = np.zeros((len(cells), len(levels)))
    block[np.flatnonzero(~gaps), codes] = 1
    if options.missing == "mean":
        block[gaps] = block[~gaps].mean(axis=0)
    return block, list(levels)
