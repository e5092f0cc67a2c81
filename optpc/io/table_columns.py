"""A table's columns: parsed by a library where all rows are plain, and kept as cells otherwise."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import islice
from numbers import Integral

import numpy as np

from optpc.io.contents import Array, listing
from optpc.io.numerals import with_e_exponents
from optpc.io.options import Columns, ReadOptions
from optpc.io.plain_numbers import GrowingArray, arrow_pays, by_arrow, by_numpy
from optpc.io.table_cells import (
    GAPS,
    TRUTH_VALUES,
    are_complex_parts,
    decimal_mark,
    is_text,
    value_of,
)
from optpc.io.table_header import SAMPLE_CELLS, Row, filled_width
from optpc.io.table_layout import Layout, find_layout, lines_in_all
from optpc.io.text import Block, Text, require_whole_last_number
from optpc.printable import quoted
from optpc.spelling import option

_NOT_PLAIN = re.compile(r"[^0-9eE+.-]")


@dataclass
class Table:
    """Columns counted from 0. `plain` holds those of `parsed`, side by side."""

    layout: Layout
    options: ReadOptions
    names: list[str]
    width: int
    plain: Array | None = None
    parsed: list[int] = field(default_factory=list)
    _split: tuple[list[list[str]], list[int]] | None = None

    def describe(self, k: int) -> str:
        named = self.names and self.names[k]
        return f"column {k + 1}" + (f" ({quoted(self.names[k])})" if named else "")

    def name(self, k: int) -> str:
        return (self.names[k] if self.names else "") or f"column {k + 1}"

    def line_of(self, row: int) -> int:
        return next(islice(self.layout.rows(), row, None))[0]

    def cells(self, k: int) -> list[str]:
        return self._cells_and_lines()[0][k]

    def _cells_and_lines(self) -> tuple[list[list[str]], list[int]]:
        self._split = self._split or _split_table(self.layout, self.options)._split
        assert self._split is not None
        return self._split

    def is_text(self, k: int) -> bool:
        """Whether the column starts with text."""
        if self.plain is not None:
            return k not in self.parsed
        return _kind(self.cells(k)) == "t"

    def numbers(self, wanted: list[int]) -> tuple[dict[int, Array], dict[int, int]]:
        """These columns, with NaN in the gaps. One with text gets the row of the first instead."""
        if self.plain is not None and set(wanted) <= set(self.parsed):
            places = {k: place for place, k in enumerate(self.parsed)}
            return {k: self.plain[:, places[k]] for k in wanted}, {}
        columns, lines = self._cells_and_lines()
        cells = (pair for k in wanted for pair in zip(lines, columns[k], strict=True))
        mark = self.options.decimal or decimal_mark(cells, self.layout.delimiter)
        values, faults = {}, {}
        for k in wanted:
            column = _parsed(self.cells(k), mark)
            if isinstance(column, int):
                faults[k] = column
            else:
                values[k] = column
        return values, faults

    def select(self, wanted: Columns | None) -> list[int]:
        """Positions from names, numbers counted from 1, and ranges, or a string that lists them."""
        if wanted is None:
            return []
        count = self.width
        if isinstance(wanted, str):
            if wanted not in self.names and "," in wanted:
                return self.select([part.strip() for part in wanted.split(",")])
            found = [k for k, name in enumerate(self.names) if name == wanted]
            found = found or [
                k for k, name in enumerate(self.names) if name.lower() == wanted.lower()
            ]
            # Messages give columns by number, so a number is never taken as a name.
            if re.fullmatch(r"-?[0-9]+", wanted) and (abs(int(wanted)) <= count or not found):
                return self.select(int(wanted))
            if len(found) == 1:
                return found
            if span := re.fullmatch(r"([0-9]+)-([0-9]*)", wanted):
                (first,), (last,) = (self.select(int(end or count)) for end in span.groups())
                if first <= last:
                    return list(range(first, last + 1))
            known = f"the names are {listing(self.names)}" if self.names else "there is no header"
            raise ValueError(f"no one column is named {quoted(wanted)}; {known}")
        if isinstance(wanted, Integral | int):
            if not 1 <= abs(int(wanted)) <= count:
                raise ValueError(f"there is no column {wanted}; they are counted from 1 to {count}")
            return [int(wanted) - 1 if int(wanted) > 0 else count + int(wanted)]
        return list(dict.fromkeys(k for item in wanted for k in self.select(item)))


def numbers_of(columns: Iterable[int]) -> int | str:
    """These columns as a user would give them."""
    numbers = sorted({k + 1 for k in columns})
    return numbers[0] if len(numbers) == 1 else ",".join(map(str, numbers))


def load_table(text: Text, options: ReadOptions) -> Table:
    layout = find_layout(text, options)
    table = _plain_table(layout, options) or _split_table(layout, options)
    if not options.skip_footer:
        require_whole_last_number(text)
    return table


def _kind(cells: Iterable[str]) -> str:
    """The column's letter for `plain_numbers`, by its first cell that is not a gap."""
    cell = next((cell for cell in cells if cell.lower() not in GAPS), "0")
    with suppress(ValueError):
        float(cell)
        return "f"
    return "b" if cell.lower() in TRUTH_VALUES else "t" if is_text(cell) else "f"


def _parsed(cells: list[str], mark: str) -> Array | int:
    joined = "".join(cells)
    if (mark == "." or "." not in joined) and not _NOT_PLAIN.search(joined.replace(mark, ".")):
        with suppress(ValueError):
            return np.array([float(cell.replace(mark, ".")) for cell in cells])
    if _kind(cells) == "b":
        truths = [np.nan if c.lower() in GAPS else TRUTH_VALUES.get(c.lower()) for c in cells]
        if None not in truths:
            return np.array(truths)
    values = [value_of(cell, mark) for cell in cells]
    return values.index(None) if None in values else np.array(values)


def _plain_table(layout: Layout, options: ReadOptions) -> Table | None:
    """None unless every row has the columns of the first, each plain in the same way."""
    rows, delimiter = [cells for _, cells in layout.sample], layout.delimiter
    names = layout.names or []
    has_end_mark = delimiter != " " and not any(cells[-1] for cells in [*rows, names or [""]])
    width = len(rows[0]) - has_end_mark
    fits = all(len(cells) == len(rows[0]) for cells in rows) and len(names) in (0, len(rows[0]))
    if not fits or options.categorical is not None or not delimiter.isascii():
        return None
    # An empty column at either edge may be a margin.
    if not all(any(cells[k] for cells in rows) for k in (0, width - 1)):
        return None
    kinds = "".join(_kind(cells[k] for cells in rows) for k in range(width))
    parsed = [k for k, kind in enumerate(kinds) if kind != "t"]
    sample = ((line, cells[k]) for line, cells in layout.sample for k in parsed[:SAMPLE_CELLS])
    try:
        mark = options.decimal or decimal_mark(sample, delimiter)
    except ValueError:
        return None
    if not parsed or mark == delimiter:
        return None
    parser, numbers = _BlockParser(layout, kinds, mark, has_end_mark), GrowingArray(len(parsed))
    for block in layout.blocks():
        if (part := parser.parse(block, with_arrow=arrow_pays(numbers))) is None:
            return None
        numbers.append(part)
        options.require_shape(len(numbers), width)
    return Table(layout, options, names[:width], width, numbers.array(), parsed)


class _BlockParser:
    def __init__(self, layout: Layout, kinds: str, mark: str, has_end_mark: bool) -> None:
        self.layout, self.kinds, self.mark, self.has_end_mark = layout, kinds, mark, has_end_mark
        self.arrow_failed = False
        edge = rb"\s" if layout.delimiter == " " else re.escape(layout.delimiter).encode()
        self.quoted_cell = re.compile(rb'"(?<![^%s\n]")[^"\n]*"(?![^%s\r\n])' % (edge, edge))

    def parse(self, block: Block, *, with_arrow: bool) -> Array | None:
        has_comments = b"#" in block.data or b"%" in block.data
        if not has_comments and (rows := self._by_library(block.data, with_arrow)) is not None:
            return rows
        lines = "".join(f"{line}\n" for _, line in self.layout.lines_in(block))
        return self._by_library(lines.encode(), with_arrow)

    def _by_library(self, data: bytes, with_arrow: bool) -> Array | None:
        delimiter, has_quotes = self.layout.delimiter, b'"' in data
        # Both libraries pass over a quotation mark that is out of place.
        if has_quotes and 2 * len(self.quoted_cell.findall(data)) != data.count(b'"'):
            return None
        if self.mark == ",":
            if b"." in data:
                return None
            data = data.replace(b",", b".")
        if self.has_end_mark:
            lines = data.replace(b"\r", b"").removesuffix(b"\n") + b"\n"
            data = lines.replace(f"{delimiter}\n".encode(), b"\n")
        if "b" not in self.kinds:
            data = with_e_exponents(data)
        with_arrow = with_arrow and not self.arrow_failed
        if with_arrow and (rows := by_arrow(data, delimiter, self.kinds)) is not None:
            return rows
        rows = by_numpy(Block(1, data).text.split("\n"), delimiter, self.kinds, quotes=has_quotes)
        self.arrow_failed |= with_arrow and rows is not None
        return rows


def _with_complex_parts_joined(rows: list[Row]) -> list[Row]:
    """Cells such as 4.5 -1.0i. Without its sign, an imaginary part could well stand alone."""
    for _, cells in rows:
        if not (are_complex_parts(cells) and all(cell[0] in "+-" for cell in cells[1::2])):
            return rows
    return [(k, [a + b for a, b in zip(row[::2], row[1::2], strict=True)]) for k, row in rows]


def _split_table(layout: Layout, options: ReadOptions) -> Table:
    rows, size = [], 0
    for row in layout.rows():
        rows.append(row)
        size += 8 * len(row[1])
        options.require_size(size, "the table")
    names = layout.names or []
    if layout.delimiter == " " and options.delimiter is None and not names:
        rows = _with_complex_parts_joined(rows)
    usual = Counter(len(cells) for _, cells in rows).most_common(1)[0][0]
    # A delimiter at the end of the lines makes no column.
    width = max(min(usual, max(filled_width(cells) for _, cells in rows)), filled_width(names))
    for number, cells in rows:
        if len(cells) < width or filled_width(cells) > width:
            if number == rows[0][0]:
                remedy = f"If it is a title, pass {option('skip_rows', number)}"
            elif number == rows[-1][0]:
                footer = option("skip_footer", lines_in_all(layout.text) - number + 1)
                remedy = f"The file is truncated, or has a footer: pass {footer}"
            else:
                remedy = f"Mend the line, or name the delimiter, as in {option('delimiter', ';')}"
            if layout.delimiter == "\t":
                remedy += f". If tabs only align the columns, pass {option('delimiter', 'space')}"
            raise ValueError(
                f"line {number} has {len(cells)} cells, and the table has {width} columns: "
                f"{quoted(next(layout.text.lines(number))[1].strip())}. {remedy}"
            )
    names = (names + [""] * width)[:width] if names else []
    # Empty columns at the start of the lines are a margin, and are dropped.
    margin = 0
    while not any(cells[margin] for _, cells in rows) and not (names and names[margin]):
        margin += 1
    split = [[cells[k] for _, cells in rows] for k in range(margin, width)], [k for k, _ in rows]
    return Table(layout, options, names[margin:], width - margin, _split=split)
