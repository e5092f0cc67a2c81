"""Octave's text format, which `save` writes by default."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy.sparse as sp

from optpc.io.contents import Array, Contents, choose, from_entries
from optpc.io.matlab_hdf5 import DEEPEST_STRUCT, NOT_NUMBERS
from optpc.io.number_list import NumberList
from optpc.io.options import ReadOptions
from optpc.io.text import Text, require_whole_last_number
from optpc.io.triplet_signs import are_indices
from optpc.printable import quoted

VARIABLE = re.compile(r"^[#%][ \t]*name:.*\n[#%][ \t]*type:", re.MULTILINE | re.IGNORECASE)
_KEYWORD = re.compile(r"\s*[#%]\s*(\w+):(.*)")
_NUMERIC = re.compile(
    r"(float |u?int[0-9]+ )?(sparse )?(complex |bool )?(diagonal |permutation )?"
    r"(matrix|scalar)|bool"
)


@dataclass
class _Variable:
    """The keywords that follow a name, and the numbers below them."""

    name: str
    line: int
    keywords: dict[str, str] = field(default_factory=dict)
    numbers: NumberList = field(default_factory=NumberList)

    @property
    def type(self) -> str:
        return " ".join(self.keywords.get("type", "").split()).removeprefix("global ")

    def damage(self, finding: str) -> ValueError:
        return ValueError(
            f"the file is truncated or damaged: {quoted(self.name)} on line {self.line} {finding}"
        )

    def size(self, keyword: str) -> int:
        if not re.fullmatch("[0-9]{1,18}", word := self.keywords.get(keyword, "")):
            raise self.damage(f'has no line "# {keyword}:" with a whole number')
        return int(word)

    def values(self, count: int, start: int = 0) -> Array:
        if len(self.numbers) != start + count:
            raise self.damage(f"has {len(self.numbers) - start} numbers in place of {count}")
        return self.numbers.array()[start:]

    def dimensions(self) -> tuple[int, ...]:
        if "ndims" not in self.keywords:
            return self.size("rows"), self.size("columns")
        sizes = self.numbers.array()[: self.size("ndims")]
        if len(sizes) != self.size("ndims") or not are_indices(sizes):
            raise self.damage("has no dimensions")
        return tuple(map(int, sizes))


def read(text: Text, options: ReadOptions) -> Contents:
    arrays: dict[str, Any] = {}
    variables = _variables(text, options)
    for variable in variables:
        _collect(variable, variables, (), arrays, options)
    require_whole_last_number(text)
    return choose(arrays, options)


def _variables(text: Text, options: ReadOptions) -> Iterator[_Variable]:
    """Every name in the file, also those of a struct's fields and of a cell's elements."""
    current, has_numbers, size = None, False, 0
    for number, line in text.lines():
        if line.lstrip()[0] not in "#%":
            if current and has_numbers:
                size += 8 * current.numbers.add(number, line)
                options.require_size(size, "reading all its arrays")
        elif found := _KEYWORD.match(line):
            keyword, value = found[1].lower(), found[2].strip()
            if keyword == "name":
                yield from [current] if current else ()
                current, has_numbers = _Variable(value, number), False
            elif current:
                current.keywords.setdefault(keyword, value.lower())
                has_numbers = bool(_NUMERIC.fullmatch(current.type)) or current.type in (
                    "cell", "struct", "scalar struct", "range", "double_range",
                )  # fmt: skip
    yield from [current] if current else ()


def _collect(
    variable: _Variable,
    following: Iterator[_Variable],
    path: tuple[str, ...],
    arrays: dict[str, Any],
    options: ReadOptions,
) -> None:
    """A struct's fields get names such as model.K. What a cell holds is passed over."""
    path = (*path, variable.name)
    if variable.type not in ("cell", "struct", "scalar struct"):
        arrays[".".join(path)] = _array(variable, options)
        return
    if len(path) > 10 * DEEPEST_STRUCT:
        raise variable.damage("is nested too deeply")
    is_cell, is_open = variable.type == "cell", variable.type == "scalar struct"
    if not is_open:
        arrays[".".join(path)] = NOT_NUMBERS
    for _ in range(math.prod(variable.dimensions()) if is_cell else variable.size("length")):
        if (member := next(following, None)) is None:
            raise variable.damage("lacks some of its members")
        _collect(member, following, path, arrays if is_open else {}, options)


def _array(variable: _Variable, options: ReadOptions) -> Any:
    if not variable.type:
        raise variable.damage("has no type")
    if variable.type in ("range", "double_range"):
        return _range(variable, options)
    if (kind := _NUMERIC.fullmatch(variable.type)) is None:
        return NOT_NUMBERS
    if kind[2]:
        return _sparse(variable, options)
    if kind[4] == "permutation ":
        return _permutation(variable)
    if kind[5] != "matrix":
        array = variable.values(1).reshape(1, 1)
    elif kind[4]:
        m, n = variable.size("rows"), variable.size("columns")
        options.require_shape(m, n, min(m, n))
        places = np.arange(len(values := variable.values(min(m, n))))
        array = from_entries((m, n), places, places, values, "general")
    else:
        shape = variable.dimensions()
        options.require_shape(math.prod(shape[:1]), math.prod(shape[1:]))
        # With its dimensions in a line of their own, an array is listed by columns.
        by_columns = "ndims" in variable.keywords
        values = variable.values(math.prod(shape), len(shape) * by_columns)
        array = values.reshape(shape, order="F" if by_columns else "C")
    return array.astype("F" if array.dtype.kind == "c" else "f") if kind[1] == "float " else array


def _sparse(variable: _Variable, options: ReadOptions) -> Any:
    m, n, count = (variable.size(keyword) for keyword in ("rows", "columns", "nnz"))
    options.require_shape(m, n, count)
    if not count:
        variable.values(0)
        return sp.csr_array((m, n))
    table = variable.values(3 * count).reshape(count, 3)
    rows, columns = table[:, 0].real - 1, table[:, 1].real - 1
    if not (are_indices(rows) and are_indices(columns) and rows.max() < m and columns.max() < n):
        raise variable.damage(f"has an entry outside its size, {m} x {n}")
    return from_entries((m, n), rows, columns, table[:, 2], "general")


def _permutation(variable: _Variable) -> Any:
    n = variable.size("size")
    order, places = variable.values(n).real - 1, np.arange(n)
    if not np.array_equal(np.sort(order), places):
        raise variable.damage("is no permutation")
    rows, columns = (order, places) if variable.keywords.get("orient") == "c" else (places, order)
    return from_entries((n, n), rows, columns, None, "general")


def _range(variable: _Variable, options: ReadOptions) -> Any:
    base, limit, step = variable.values(3).real
    # As in Octave, a limit that rounding just misses is still reached.
    steps = (limit - base) / step * (1 + 3 * np.finfo(float).eps) if step else np.nan
    if not np.isfinite(steps):
        return NOT_NUMBERS
    count = max(math.floor(steps) + 1, 0)
    options.require_shape(1, count)
    return np.clip(base + step * np.arange(count), min(base, limit), max(base, limit))[None, :]
