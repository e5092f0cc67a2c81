"""Rows of plain numbers, parsed by PyArrow or NumPy. Both round correctly, and both are strict.

`kinds` has a letter for each column: f for numbers, b for True and False, and t for text, which
is left out. Each parser returns None for whatever it does not take.
"""

from __future__ import annotations

import sys
from contextlib import suppress
from importlib import import_module
from typing import Any

import numpy as np

from optpc.io.contents import Array
from optpc.io.table_cells import TRUTH_VALUES

# Loading PyArrow takes more memory than a smaller matrix does.
_WORTH_LOADING_ARROW = 24 << 20
# PyArrow has a fixed cost for each column of each block.
_WIDEST_FOR_ARROW = 500
_COMMON_GAPS = ["", "NA", "N/A", "NULL", "null", "?", "#N/A"]


class GrowingArray:
    """Rows of doubles. A `bytearray` grows in place, so they are never held twice."""

    def __init__(self, width: int) -> None:
        self.width, self._bytes = width, bytearray()

    def __len__(self) -> int:
        return len(self._bytes) // (8 * self.width)

    def append(self, rows: Array) -> None:
        if len(rows):
            self._bytes += np.ascontiguousarray(rows, float).data

    def array(self) -> Array:
        return np.frombuffer(self._bytes, float).reshape(-1, self.width)


def by_numpy(lines: list[str], delimiter: str, kinds: str, *, quotes: bool = False) -> Array | None:
    width = len(kinds) - kinds.count("t")
    if not any(map(str.strip, lines)):
        return np.empty((0, width))
    # Unlike usecols=, a converter leaves NumPy to check the length of each row.
    converters: Any = {k: _truth if c == "b" else len for k, c in enumerate(kinds) if c != "f"}
    try:
        rows = np.loadtxt(
            lines,
            delimiter=None if delimiter == " " else delimiter,
            comments=None,
            quotechar='"' if quotes else None,
            converters=converters or None,
            encoding=None,
            ndmin=2,
        )
    except ValueError:
        return None
    if rows.shape[1] != len(kinds):
        return None
    return rows[:, [kind != "t" for kind in kinds]] if "t" in kinds else rows


def _truth(cell: str) -> float:
    if (value := TRUTH_VALUES.get(cell.strip().lower())) is None:
        raise ValueError(cell)
    return value


def arrow_pays(rows: GrowingArray) -> bool:
    """Whether to parse the next block by PyArrow, after these rows."""
    is_large = 8 * len(rows) * rows.width >= _WORTH_LOADING_ARROW
    is_loaded = sys.modules.get("pyarrow") is not None
    return rows.width <= _WIDEST_FOR_ARROW and (is_large or is_loaded)


def by_arrow(data: bytes, delimiter: str, kinds: str) -> Array | None:
    """It also takes the common spellings of a gap, as NaN."""
    # A PyArrow that is missing, or was built for another NumPy, is no error.
    with suppress(ImportError, ValueError):
        arrow, csv = import_module("pyarrow"), import_module("pyarrow.csv")
        types = {"f": arrow.float64(), "b": arrow.bool_()}
        wanted = {str(k): types[kind] for k, kind in enumerate(kinds) if kind != "t"}
        table = csv.read_csv(
            arrow.py_buffer(data),
            csv.ReadOptions(
                use_threads=False,
                block_size=min(len(data) + 1, 2**31 - 1),
                column_names=[str(k) for k in range(len(kinds))],
            ),
            csv.ParseOptions(delimiter=delimiter),
            csv.ConvertOptions(
                column_types=wanted,
                include_columns=list(wanted),
                null_values=[] if delimiter == " " else _COMMON_GAPS,
                true_values=["True", "TRUE", "true"],
                false_values=["False", "FALSE", "false"],
            ),
            memory_pool=arrow.system_memory_pool(),
        )
        rows = np.empty((table.num_rows, len(wanted)))
        for k, column in enumerate(table.columns if len(rows) else ()):
            rows[:, k] = _in_numpy(column.chunk(0), len(rows))
        # A row of bare delimiters is no row of gaps.
        has_gaps = any(column.null_count for column in table.columns)
        return None if has_gaps and np.isnan(rows).all(axis=1).any() else rows
    return None


def _in_numpy(column: Any, count: int) -> Array:
    """From Arrow's buffers, since its `to_numpy` loads pandas."""

    def flags(buffer: Any) -> Array:
        return np.unpackbits(np.frombuffer(buffer, np.uint8), count=count, bitorder="little")

    if len(column) != count or column.offset:
        raise ValueError("the block came back in pieces")
    present, data = column.buffers()
    values = flags(data) if column.type.bit_width == 1 else np.frombuffer(data, float, count)
    return np.where(flags(present), values, np.nan) if column.null_count else values
