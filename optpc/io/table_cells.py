"""What the cells of a table mean: numbers in either decimal convention, gaps, or text."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable

from optpc.io.numerals import UNSIGNED, to_float
from optpc.printable import quoted
from optpc.spelling import option

GAPS = frozenset(
    {"", "na", "n/a", "nan", "-nan", "<na>", "null", "none", "?", "-", "--", ".", "\\n", "\u2013"}
    | {"#n/a", "#div/0!", "#value!", "#ref!", "#num!", "#name?", "#null!"}
)
TRUTH_VALUES = {"true": 1.0, "false": 0.0}
# What Excel and Fortran print for a number that is too wide, or a formula that failed.
LOST_NUMBER = re.compile(r"#{4,}|\*{4,}|#NV|#[¡¿]?[A-ZÜ]{3,8}[!?]")
_COMPLEX = re.compile(
    rf"(?:([+-]?{UNSIGNED}) ?(?=[+-]))?(?:\+(?=-))?([+-]?) ?({UNSIGNED})(?:[ij]|im)",
    re.IGNORECASE | re.ASCII,
)
_IMAGINARY = re.compile(rf"\+?-?(?:[0-9]+,)?{UNSIGNED}(?:[ij]|im)", re.IGNORECASE | re.ASCII)
_GROUPED = {
    mark: re.compile(
        rf"[+-]?[1-9][0-9]{{0,2}}([{other} '\u2019])[0-9]{{3}}(?:\1[0-9]{{3}})*(?:[{mark}][0-9]*)?"
    )
    for mark, other in (".,", ",.")
}


def value_of(cell: str, decimal: str) -> float | complex | None:
    """The cell's number, NaN for a gap, or None for text."""
    if cell.lower() in GAPS:
        return math.nan
    if grouped := _GROUPED[decimal].fullmatch(cell):
        cell = cell.replace(grouped[1], "")
    if decimal == ",":
        if "." in cell:
            return None
        cell = cell.replace(",", ".")
    if (value := to_float(cell)) is not None:
        return value
    parts = _COMPLEX.fullmatch(cell[1:-1] if cell[0] + cell[-1] == "()" else cell)
    if parts is None:
        return None
    return complex(to_float(parts[1] or "0") or 0.0, to_float(parts[2] + parts[3]) or 0.0)


def is_number(cell: str) -> bool:
    """Whether the cell is a number with either decimal mark."""
    return cell.lower() not in GAPS and any(value_of(cell, mark) is not None for mark in ".,")


def is_text(cell: str) -> bool:
    return cell.lower() not in GAPS and not is_number(cell)


def are_complex_parts(cells: list[str]) -> bool:
    """Whether real and imaginary numbers take turns, as when 4.5 -1.0i is split at its blank."""
    if len(cells) % 2 or not all(map(_IMAGINARY.fullmatch, cells[1::2])):
        return False
    return all(to_float(cell.replace(",", ".")) is not None for cell in cells[::2])


def decimal_mark(cells: Iterable[tuple[int, str]], delimiter: str) -> str:
    """The decimal mark of the cells, each given with its line. Raises if it is ambiguous."""
    certain: dict[str, str] = {}
    ambiguous: dict[str, str] = {}
    has_grouping = False
    for line, cell in cells:
        marks = [mark for mark in ".," if mark in cell]
        if not marks or (marks[0] in certain and len(marks) == 1 and cell.count(marks[0]) == 1):
            continue
        fitting = [mark for mark in ".," if cell != "." and value_of(cell, mark) is not None]
        if len(fitting) == 2:
            ambiguous.setdefault(marks[0], f"line {line}: {quoted(cell)}")
        elif fitting:
            certain.setdefault(fitting[0], f"{quoted(cell)} on line {line}")
            has_grouping |= marks != fitting
    if len(certain) == 2:
        raise ValueError(
            f"the table mixes decimal points ({certain['.']}) and decimal commas ({certain[',']}). "
            "Write its numbers one way"
        )
    # Semicolons are what spreadsheets write where the comma is the decimal mark.
    mark = next(iter(certain), "," if delimiter == ";" else ".")
    other = "," if mark == "." else "."
    if other in ambiguous and not has_grouping:
        raise ValueError(
            f"{ambiguous[other]} is ambiguous. Pass {option('decimal', other)} if that is a "
            f"decimal mark, or {option('decimal', mark)} if it separates thousands"
        )
    return mark
