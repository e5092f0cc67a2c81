"""What PETSc prints for -mat_view and -vec_view: its default, ascii_dense and ascii_matlab.

Other lines, such as those of a program's log, may stand between the objects.
"""

from __future__ import annotations

import re
from array import array
from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np

from optpc.errors import held_warnings, warn
from optpc.io.contents import Array, Contents, complex_from, from_entries
from optpc.io.number_list import NumberList
from optpc.io.numerals import UNSIGNED
from optpc.io.options import ReadOptions
from optpc.io.petsc_binary import choose_object
from optpc.io.text import Text, require_whole_last_number
from optpc.io.triplet_signs import are_indices
from optpc.io.triplets import with_symmetry
from optpc.printable import quoted
from optpc.spelling import option

_OBJECT = re.compile(r"[ \t%]*(\w+)\s+Object:", re.IGNORECASE)
SIGN = re.compile(
    r"^[ \t%]*(?:(?:Mat|Vec)(?:rix|tor)?[ \t]+Object:|row[ \t]+0:\s*(?:\(|row\s+1:)|zzz\s*=\s*\[)",
    re.M | re.I,
)
_TYPE = re.compile(r"[\s%]*type[:=]\s*(\w+)")
_SIZE = re.compile(r"[\s%]*size\s*=\s*([0-9]{1,18})\s+([0-9]{1,18})")
_COUNT = re.compile(r"\s*zzz\s*=\s*zeros\(([0-9]{1,18}),")
_OPENING = re.compile(r".*=\s*\[\s*")
_ROW = re.compile(r"\s*row\s+([0-9]{1,18}):(.*)")
_FIRST_ROW = re.compile(r"\s*row\s+0:")
_PAIR = re.compile(r"\(([0-9]{1,18}),([^()]*)\)")
_NUMBERS = re.compile(rf"\s*[+-]?{UNSIGNED}(?:\s*$|\s*[+-]|\s+(?:[0-9.]|nan|inf\b))")
_PROCESS = re.compile(r"\s*process\s+\[[0-9]+\]\s*")
_TRUNCATED = "the file is truncated or damaged"


def read(text: Text, options: ReadOptions) -> Contents:
    objects: dict[str, Any] = {}
    doubts: dict[str, list[str]] = {}
    counts: Counter[str] = Counter()
    for each in _printed_objects(text, options):
        counts[each.kind] += 1
        name = f"{each.kind}{counts[each.kind]}"
        with held_warnings() as doubts[name]:
            objects[name] = each.array()
    if not objects:
        raise ValueError(
            "the file holds no entries of a Mat or a Vec. PETSc prints them for -mat_view and "
            "-ksp_view_mat, but not with the format ascii_info"
        )
    require_whole_last_number(text)
    contents = choose_object(objects, options)
    for doubt in doubts.get(options.name or "Mat1", ()):
        warn(doubt)
    return contents


def _printed_objects(text: Text, options: ReadOptions) -> Iterator[_Printed]:
    current: _Printed | None = _Printed("Mat", options, is_announced=False)
    for number, line in text.lines():
        line = line.lower()
        found = _OBJECT.match(line) if "object:" in line else None
        restarts = _FIRST_ROW.match(line) and (current is None or current.lengths)
        if found or restarts:
            yield from [current] if current and current.lengths else ()
            kind = found[1][:3].capitalize() if found else "Mat"
            is_wanted = not found or found[1] in ("mat", "matrix", "vec", "vector")
            current = _Printed(kind, options, is_announced=bool(found)) if is_wanted else None
        if current and not found:
            current.take(number, line)
    yield from [current] if current and current.lengths else ()


class _Printed:
    """One object, line by line. `lengths` has the number of values in each of its rows."""

    def __init__(self, kind: str, options: ReadOptions, *, is_announced: bool) -> None:
        self.kind, self.options, self.is_announced = kind, options, is_announced
        self.type, self.values = "", NumberList()
        self.lengths, self.columns = array("q"), array("q")
        self.shape: tuple[int, int] | None = None
        self.count: int | None = None
        self.has_rows = self.in_brackets = self.lists_entries = False
        self.interruption = 0

    def take(self, number: int, line: str) -> None:
        if row := _ROW.match(line):
            self._take_row(number, int(row[1]), row[2])
        elif self.in_brackets and line.lstrip().startswith("]"):
            self.in_brackets, self.is_announced = False, False
        elif self.in_brackets or (self.is_announced and _NUMBERS.match(line)):
            self._take_numbers(number, line)
        elif self.has_rows and line.lstrip().startswith(("(", "row")):
            raise ValueError(f"line {number}: {_TRUNCATED}: {quoted(line.strip())} is no row")
        elif self.lengths:
            self.interruption = self.interruption or number * (not _PROCESS.fullmatch(line))
        elif found := _TYPE.match(line):
            self.type = found[1]
        elif found := _SIZE.match(line):
            self.shape = int(found[1]), int(found[2])
        elif found := _COUNT.match(line):
            self.count = int(found[1])
        elif _OPENING.fullmatch(line):
            self.in_brackets, self.lists_entries = True, line.lstrip().startswith("zzz")

    def _take_row(self, number: int, row: int, rest: str) -> None:
        if row != len(self.lengths) or (row and not self.has_rows):
            raise ValueError(f"line {number}: expected row {len(self.lengths)}, not row {row}")
        pairs = _PAIR.findall(rest)
        count = self.values.add(number, " ".join(value for _, value in pairs))
        if count != len(pairs) or _PAIR.sub("", rest).strip():
            raise ValueError(
                f"line {number}: {_TRUNCATED}: expected pairs of a column and a value, such as "
                "(0, 4.5). The structure alone is not read"
            )
        self.has_rows, self.is_announced = True, False
        self.columns.extend(int(column) for column, _ in pairs)
        self.lengths.append(count)
        self.options.require_shape(len(self.lengths), 0, len(self.values))

    def _take_numbers(self, number: int, line: str) -> None:
        if self.interruption:
            raise ValueError(
                f"line {self.interruption} stands between lines of numbers, so it is not clear "
                f"where the {self.kind} ends. Have PETSc print to a file of its own"
            )
        self.lengths.append(self.values.add(number, line))
        self.options.require_size(8 * len(self.values), "the numbers")
        if self.lengths[-1] != self.lengths[0]:
            raise ValueError(
                f"line {number}: {_TRUNCATED}: it has {self.lengths[-1]} numbers, and the lines "
                f"above have {self.lengths[0]}"
            )

    def array(self) -> Any:
        if self.in_brackets:
            raise ValueError(f'{_TRUNCATED}: the "];" that ends the numbers is missing')
        if self.has_rows:
            return self._from_rows()
        table = self.values.array().reshape(len(self.lengths), -1)
        if self.lists_entries:
            return self._from_entries(table)
        if self.shape not in (None, table.shape):
            raise ValueError(f"{_TRUNCATED}: it declares the size {self.shape}, not {table.shape}")
        if self.kind == "Vec" and table.shape[1] != 1:
            raise ValueError("a Vec should have one number on each line")
        return table

    def _from_entries(self, table: Array) -> Any:
        rows, columns = table.real[:, 0] - 1, table.real[:, min(1, table.shape[1] - 1)] - 1
        is_sound = table.shape[1] in (3, 4) and are_indices(rows) and are_indices(columns)
        if not is_sound or self.count not in (None, len(table)):
            raise ValueError(f"{_TRUNCATED}: zzz is not the list of entries that it declares")
        reach = int(rows.max()) + 1, int(columns.max()) + 1
        m, n = self.shape or reach
        if reach[0] > m or reach[1] > n:
            raise ValueError(f"{_TRUNCATED}: an entry lies outside the size, {m} x {n}")
        self.options.require_shape(m, n, len(table))
        values = complex_from(table[:, 2], table[:, 3]) if table.shape[1] == 4 else table[:, 2]
        return from_entries((m, n), rows, columns, values, self.options.symmetry or "general")

    def _from_rows(self) -> Any:
        lengths, columns, values = (
            np.array(self.lengths),
            np.array(self.columns),
            self.values.array(),
        )
        m, reach, symmetry = len(lengths), int(columns.max(initial=-1)) + 1, self.options.symmetry
        is_triangle = "sbaij" in self.type
        if symmetry is None and is_triangle:
            symmetry = "symmetric"
            if values.dtype.kind == "c":
                warn(
                    "PETSc prints one triangle of this matrix, which was taken as symmetric. Pass "
                    f"{option('symmetry', 'hermitian')} or {option('symmetry', 'symmetric')}"
                )
        n = self.options.n_columns
        if n is None:
            # The last unknowns may have no entries at all.
            is_square = reach <= m and (is_triangle or not lengths[reach:].any())
            n = m if is_square else reach
            if m != n:
                warn(
                    f"PETSc does not print the size, and the entries reach {m} x {n}. If the file "
                    f"is whole, pass the number of columns, as in {option('n_columns', n)}"
                )
        if reach > n:
            raise ValueError(f"there is a column {reach - 1}. Pass {option('n_columns', reach)}")
        self.options.require_shape(m, n, len(values))
        stored = from_entries((m, n), np.repeat(np.arange(m), lengths), columns, values, "general")
        return with_symmetry(stored, symmetry or ("general" if self.type else None))
