"""Harwell-Boeing and Rutherford-Boeing files.

SciPy reads only real unsymmetric ones without right-hand sides, so they are parsed here.

References
----------
Duff, Grimes and Lewis, ACM Trans. Math. Software 15 (1989).
"""

from __future__ import annotations

import re
from array import array
from dataclasses import dataclass
from typing import Any

import numpy as np

from optpc.errors import warn
from optpc.io.contents import Array, Contents, complex_from, expand_pointers, from_entries, mirrored
from optpc.io.options import ReadOptions
from optpc.io.text import Line, Text
from optpc.printable import quoted

# The third line of the header, and the start of the fourth.
TYPE_LINE = re.compile(
    r"^[ \t]*([rcpiq][suhzr][ae])((?:[ \t]+[0-9]{1,20}){3,4})[ \t]*\n\s*\(", re.I | re.M | re.A
)
_FORMAT = re.compile(
    r"\((?:([+-]?\d{1,2})P,?)?(\d{0,4})\(?(?:([+-]?\d{1,2})P,?)?(?:(\d{1,2})X,)?"
    r"(I|ES|EN|[EDFG])([1-9]\d{0,2})(?:\.(\d{1,2}))?(?:E\d)?\)?\)"
)
_INTEGER = re.compile(r"[+-]?[0-9]{1,18}")
_REAL = re.compile(
    r"([+-]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+))(?:(?:[EDQ]|(?=[+-]))([+-]?[0-9]{1,4}))?"
)
_SYMMETRIES = {"S": "symmetric", "H": "hermitian", "Z": "skew-symmetric"}


@dataclass(frozen=True)
class _Format:
    """A Fortran format such as (1P,5D16.9)."""

    repeat: int
    width: int
    decimals: int
    scale: int
    is_integer: bool

    @classmethod
    def parse(cls, text: str) -> _Format:
        found = _FORMAT.fullmatch(text)
        if found is None:
            raise ValueError(f"the header's Fortran format {quoted(text)} is not supported")
        scale, repeat, inner_scale, gap, letter, width, decimals = found.groups()
        is_integer = letter == "I"
        return cls(
            max(int(repeat or 1), 1),
            int(width) + int(gap or 0),
            0 if is_integer else int(decimals or 0),
            int(scale or inner_scale or 0),
            is_integer,
        )


class _Sections:
    """The lines below the header, read section by section."""

    def __init__(self, text: Text) -> None:
        self.lines = text.lines()
        self.unfinished_line = text.unfinished_line()
        self.implied_point: str | None = None

    def next_line(self, what: str) -> Line:
        if (line := next(self.lines, None)) is None:
            raise ValueError(f"the file is truncated: it ends in the {what}")
        return line

    def integers(self, count: int, form: _Format, what: str) -> Array:
        if not form.is_integer:
            raise ValueError(f"the header gives the {what} a format that is not for integers")
        return self._section(count, form, what).astype(np.int64)

    def values(self, count: int, form: _Format, what: str, is_complex: bool) -> Array:
        values = self._section(count * (1 + is_complex), form, what).astype(float)
        return complex_from(values[0::2], values[1::2]) if is_complex else values

    def _section(self, count: int, form: _Format, what: str) -> Array:
        found: array[Any] = array("q" if form.is_integer else "d")
        pattern, width = _INTEGER if form.is_integer else _REAL, form.width
        while len(found) < count:
            number, line = self.next_line(what)
            wanted = min(form.repeat, count - len(found))
            # Many writers miss the declared columns, so blanks divide the fields where they can.
            line = line.upper()
            fields = [pattern.fullmatch(word) for word in line.split()]
            if len(fields) != wanted or not all(fields):
                line = line.expandtabs()
                words = [line[k * width : (k + 1) * width] for k in range(wanted)]
                fields = [pattern.fullmatch(word.replace(" ", "")) for word in words]
            last = fields[-1]
            if last and number == self.unfinished_line:
                _require_whole(last[0], [field[0] for field in fields if field], line, form, number)
            for field in fields:
                if field is None:
                    raise ValueError(
                        f"line {number}: expected {wanted} {what} of {width} characters each, "
                        f"not {quoted(line, 80)}. The file is truncated or damaged"
                    )
                found.append(int(field[0]) if form.is_integer else self._real(field, form, number))
        return np.array(found)

    def _real(self, field: re.Match[str], form: _Format, number: int) -> float:
        """The field's value by Fortran's rules for an implied decimal point and a scale factor."""
        digits, power = field[1], int(field[2] or -form.scale)
        if "." not in digits and form.decimals and float(digits):
            power -= form.decimals
            self.implied_point = self.implied_point or (
                f"line {number}: {quoted(field[0])} has no decimal point, so as in Fortran its "
                f"last {form.decimals} digits are taken as decimals"
            )
        return float(f"{digits}e{power}")


def _require_whole(last: str, words: list[str], line: str, form: _Format, number: int) -> None:
    """On a last line with no line break, refuse a number that seems to be truncated."""
    if len(line) >= len(words) * form.width or line[-1].isspace():
        return
    if form.is_integer:
        # Fixed-width fields would fill the line, so it is whole only if it is in free format.
        whole = not line.startswith("  ") and len(line) == len(" ".join(words)) + (line[0] == " ")
    else:
        whole = bool(re.search(r"[+-][0-9]{2,}$", last[1:]))
    if not whole:
        raise ValueError(
            f"line {number}: the file seems truncated, since it stops in {quoted(last)}, short of "
            "the field's end. If it is whole, end it with a line break"
        )


def read(text: Text, options: ReadOptions) -> Contents:
    found = text.search_head(TYPE_LINE)
    if found is None:
        raise ValueError(
            "the Harwell-Boeing header is truncated or damaged: line 3 should give the type and "
            'the size, as in "RUA 130 130 1282 0", and line 4 the Fortran formats'
        )
    type_line, header = found
    field, structure, storage = list(header[1].upper())
    m, n, entries, element_values = [*map(int, header[2].split()), 0][:4]
    options.require_shape(m, n, entries + element_values * (storage == "E"))
    if field == "Q" or structure + storage == "RE":
        kind = "keeps its values in another file" if field == "Q" else "has rectangular elements"
        raise ValueError(f"a matrix of type {header[1]} {kind}, which is not supported")
    sections, counts = _Sections(text), ""
    while (line := sections.next_line("header"))[0] < type_line:
        counts = line[1]
    has_rhs = any(word.strip("0") for word in counts.split()[4:5])
    line_of_formats = "".join(sections.next_line("header")[1].upper().split())
    formats = re.findall(r"\((?:[^()]|\([^()]*\))*\)", line_of_formats)
    if len(formats) < (2 if field == "P" else 3) + has_rhs:
        raise ValueError("the header is truncated or damaged: line 4 has too few Fortran formats")
    rhs_line = sections.next_line("header")[1] if has_rhs else ""
    pointers = sections.integers(n + 1, _Format.parse(formats[0]), "pointers") - 1
    rows = sections.integers(entries, _Format.parse(formats[1]), "indices") - 1
    columns = expand_pointers(pointers, n, rows, m)
    symmetry = _SYMMETRIES.get(structure, "general")
    if storage == "E":
        rows, columns = _element_entries(pointers, rows, symmetry, options)
    values = None
    if field != "P":
        values = sections.values(len(rows), _Format.parse(formats[2]), "values", field == "C")
    if storage == "E" and symmetry != "general":
        # An element's own lower triangle may lie in either triangle of the whole.
        above = rows < columns
        rows, columns = np.maximum(rows, columns), np.minimum(rows, columns)
        if values is not None:
            values[above] = mirrored(values[above], symmetry)
    matrix = from_entries((m, m if storage == "E" else n), rows, columns, values, symmetry)
    rhs = _rhs(sections, rhs_line, formats, header[1].upper(), m, options) if has_rhs else None
    if sections.implied_point:
        warn(sections.implied_point)
    if extra := next(sections.lines, None):
        warn(f"the file goes on past its first matrix; line {extra[0]} and below were not read")
    return Contents(matrix, rhs, rhs_description="right-hand sides")


def _element_entries(
    pointers: Array, variables: Array, symmetry: str, options: ReadOptions
) -> tuple[Array, Array]:
    """Where each value goes: the elements are small dense matrices, stored by columns."""
    sizes = np.diff(pointers).tolist()
    options.require_size(24 * sum(size**2 for size in sizes), "assembling the elements")
    rows, columns = [variables[:0]], [variables[:0]]
    for start, size in zip(pointers[:-1], sizes, strict=True):
        offset = -size if symmetry == "general" else int(symmetry == "skew-symmetric")
        column, row = np.triu_indices(size, offset)
        rows.append(variables[start + row])
        columns.append(variables[start + column])
    return np.concatenate(rows), np.concatenate(columns)


def _rhs(
    sections: _Sections, line: str, formats: list[str], kind: str, m: int, options: ReadOptions
) -> Any:
    found = re.match(r"\s*([FM])([A-Z ]{0,2})\s*([0-9]{1,18})(?:\s+([0-9]{1,18}))?", line.upper())
    if found is None:
        raise ValueError(f"the header's fifth line should describe the loads, not {quoted(line)}")
    count, entries = int(found[3]), int(found[4] or 0)
    options.require_shape(m, count)
    form, what, is_complex = _Format.parse(formats[-1]), "right-hand sides", kind[0] == "C"
    if found[1] == "F":
        rhs = sections.values(m * count, form, what, is_complex).reshape(count, m).T
    elif kind[2] == "E":
        warn("the file's right-hand sides are stored by element, and were not read")
        sections.lines = iter(())
        return None
    else:
        pointers = sections.integers(count + 1, _Format.parse(formats[0]), what) - 1
        rows = sections.integers(entries, _Format.parse(formats[1]), what) - 1
        columns = expand_pointers(pointers, count, rows, m)
        values = sections.values(entries, form, what, is_complex)
        rhs = from_entries((m, count), rows, columns, values, "general")
    for letter, extra in (("G", "starting guesses"), ("X", "solutions")):
        if letter in found[2]:
            sections.values(m * count, form, extra, is_complex)
    return rhs if count else None
