"""What stands above a list of entries, and entries that come in brackets, as in (0, 1) 2.5."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np

from optpc.io.contents import Array
from optpc.io.numerals import to_float
from optpc.io.options import ReadOptions
from optpc.io.plain_numbers import GrowingArray
from optpc.io.table_cells import is_number, value_of
from optpc.io.table_layout import require_no_common_factor
from optpc.io.text import Line, Text
from optpc.io.triplet_signs import roles_of
from optpc.printable import quoted
from optpc.spelling import option

_KEY = r"(?:[A-Za-z]+\s*[=:]\s*|(?i:row|col|column|val|value|entry|element)\s+)?"
_ENTRY = re.compile(
    rf"\s*(?:[A-Za-z_][\w.<>]*\s*(?:\((?=[A-Za-z_])|(?=[(\[]))){{0,2}}{_KEY}([(\[{{<\s]*){_KEY}"
    rf"([0-9]{{1,15}})(?:[\s,;:|)\](\[]|->)+{_KEY}([0-9]{{1,15}})(?![0-9.])\s*([)\]}}>]?)"
    rf"(?:[\s,;:|=]|->)*{_KEY}(.*)"
)
# A complex number in brackets, as in (1+2j), can be a table's cell.
_DECORATION = re.compile(r"[\[{<=:]|->|\((?![^(),]*[ij]\))|^[^;]*;\s*$|^\s*(?i:row)\s")
_NUMPY_TYPE = re.compile(r"np\.\w+\(([^()]*)\)")
_ELISION = re.compile(r"[\s:.⋮…]*([:⋮…]|\.\.)[\s:.⋮…]*")
_SIZE_LINE = re.compile(r"[\s\"]*[0-9]{1,18}(?:[\s,;|\"]+[0-9]{1,18}){0,3}[\s,;|\"]*(?:[#%!].*)?")
_NUMBER = r"([0-9]{1,18})(?![0-9.])"
_NAMED_SHAPES = [
    re.compile(pattern, re.IGNORECASE)
    for pattern in (
        rf"\b(?:shape|size|dims?|dimensions?)[\s=:(\[]*{_NUMBER}[\s,x×]+{_NUMBER}",
        rf"\b(?:n_?)?rows[\s=:]+{_NUMBER}[\s,;#%]*(?:n_?)?col(?:umn)?s[\s=:]+{_NUMBER}",
        rf"{_NUMBER} ?[x×] ?{_NUMBER} sparse",
        rf"(?m)^[\s#%]*{_NUMBER} ?[x×] ?{_NUMBER}(?: matrix)?\s*$",
    )
]
_ORDER = re.compile(rf"(?m)^[\s#%]*[nN]\s*=\s*{_NUMBER}")
_COUNTS = [
    re.compile(pattern, re.IGNORECASE)
    for pattern in (
        rf"\b(?:nnz|non-?zeros|entries) *[=:] *{_NUMBER}",
        rf"\b{_NUMBER} (?:stored (?:elements|entries)|entries|non-?zeros)",
    )
]


@dataclass
class Preamble:
    """What the lines above the entries say. `sizes` are the numbers that stand there alone."""

    end: int = 0
    sizes: list[int] = field(default_factory=list)
    size_line: int = 0
    shape: tuple[int, int] | None = None
    count: int | None = None
    base: int | None = None
    symmetry: str | None = None
    brackets: bool = False
    pairs: bool = False
    """Whether the brackets hold the position alone, which no table's do."""


def read_preamble(text: Text, options: ReadOptions, last: float) -> Preamble | None:
    """None if the first lines do not end in what could be entries."""
    head = [line for line in text.head[:200] if (options.skip_rows or 0) < line[0] <= last]
    numeric = [line for line in head if _has_data(line[1])]
    if not numeric:
        return None
    body = numeric[len(numeric) // 2 :]
    found = [each for _, line in body if (each := _bracketed(line)) and _has_value(each)]
    preamble = Preamble(brackets=2 * len(found) > len(body))
    preamble.pairs = preamble.brackets and all(each[4] and each[5][:1] != "(" for each in found)
    usual = Counter(_form(line) for _, line in body).most_common(1)[0][0]
    words: list[str] = []
    for (number, line), (_, below) in pairwise([*head, head[-1]]):
        require_no_common_factor(number, line)
        is_alone = _SIZE_LINE.fullmatch(line) and options.header is not False
        if is_alone and (preamble.brackets or _form(line) != usual or _names_the_roles(below)):
            preamble.sizes += map(int, re.findall("[0-9]+", re.split("[#%!]", line)[0]))
            preamble.size_line = preamble.end = number
        elif _starts_entries(line, preamble.brackets):
            # What stands above a size line is a title, however many cells it has.
            is_titled = is_alone and usual[1] == 3 and words and _is_title(words[-1], usual)
            preamble.end = number - 1 if preamble.brackets or is_titled else preamble.end
            break
        else:
            words.append(line)
            if _has_data(line) and any(p.search(line) for p in (*_NAMED_SHAPES, *_COUNTS, _ORDER)):
                preamble.end = number
    _read_words(preamble, "\n".join(words))
    return preamble


def _has_data(line: str) -> bool:
    return line.lstrip()[0] not in "#%" and any(map(str.isdigit, line[:100]))


def _is_title(line: str, usual: tuple[str, int]) -> bool:
    cells = line.split(None if usual[0] == " " else usual[0])
    return len(cells) == 2 and not _names_the_roles(line)


def _names_the_roles(line: str) -> bool:
    return line.lstrip()[0] not in "#%" and len(roles_of(line.replace(",", " ").split())) > 2


def _form(line: str) -> tuple[str, int]:
    """The line's delimiter, and its number of cells."""
    mark = next((mark for mark in ";|," if mark in line), " ")
    if mark == "," and re.match(r"\s*[0-9]+\s+[0-9]", line):
        mark = " "
    cells = re.split("[#%]", line)[0].split(None if mark == " " else mark)
    return mark, sum(bool(cell.strip(' \t"')) for cell in cells)


def _starts_entries(line: str, brackets: bool) -> bool:
    if not brackets:
        return _has_data(line) and all(map(is_number, re.findall(r'[^\s,;|"]+', line)[:2]))
    entry = _bracketed(line) if _has_data(line) else None
    if entry is not None and (_has_value(entry) or entry[1].strip()):
        return True
    # A damaged first entry must not pass for a title.
    has_words = re.search(r"[^\W\d]{2}|[x×]", line)
    return _has_data(line) and not has_words and len(re.findall("[0-9]+", line)) > 2


def _read_words(preamble: Preamble, words: str) -> None:
    """The headings of SciPy, Octave, MATLAB, Julia and R, and comments such as "size 4 4"."""
    if shape := next(filter(None, (each.search(words) for each in _NAMED_SHAPES)), None):
        preamble.shape = int(shape[1]), int(shape[2])
    if count := next(filter(None, (each.search(words) for each in _COUNTS)), None):
        preamble.count = int(count[1])
    if sizes := re.search(rf"(?m)^\s*[#%]+\s*{_NUMBER}[ ,]+{_NUMBER}[ ,]+{_NUMBER}\s*$", words):
        preamble.sizes = preamble.sizes or [int(size) for size in sizes.groups()]
    if preamble.count is not None and (order := _ORDER.search(words)):
        preamble.shape = preamble.shape or (int(order[1]), int(order[1]))
    if re.search(r"Coords\s+Values", words):
        preamble.base = 0
    elif re.search(r"SparseMatrixCSC|Compressed Column Sparse \(|sparse Matrix of class", words):
        preamble.base = 1
    if re.search(r'of class "ds.Matrix"', words):
        preamble.symmetry = "symmetric"


def _bracketed(line: str) -> re.Match[str] | None:
    return _entry(line) if _DECORATION.search(line) else None


def _entry(line: str) -> re.Match[str] | None:
    line = _NUMPY_TYPE.sub(r"\1", line) if "np." in line else line
    return _ENTRY.fullmatch(line.replace('"', ""))


def _has_value(entry: re.Match[str]) -> bool:
    return any(_value(entry[5], mark) is not None for mark in ".,")


def _value(word: str, mark: str) -> float | complex | None:
    if mark == "." and (plain := to_float(word)) is not None:
        return plain
    word = word.rstrip(" \t,;]}")
    while word.endswith(")") and word.count(")") > word.count("("):
        word = word[:-1].rstrip()
    if is_number(word) and (mark == "," or "," not in word) and " " not in word.strip("0123456789"):
        return value_of(word, mark)
    pair = re.fullmatch(r"\(\s*(\S+?)\s*,\s*(\S+?)\s*\)|(\S+?),?\s+(\S+)|(\S*\.\S*),(\S+)", word)
    parts = [to_float(part) for part in pair.groups() if part] if pair else [None]
    if None not in parts:
        return complex(*parts)
    return value_of(word, mark) if word[-1:] in ("i", "j", "m", ")") and is_number(word) else None


def bracketed_entries(lines: Iterable[Line], options: ReadOptions) -> tuple[Array, Array, bool]:
    """The lines' numbers with the positions, the values, and whether they are assignments."""
    found, rows, is_complex, assigns = GrowingArray(5), [], False, False
    for number, line in lines:
        if not _has_data(line):
            if _ELISION.fullmatch(line):
                raise ValueError(
                    f"line {number}: the program that printed the entries left some out. "
                    "Save the matrix to a file instead, as Matrix Market for example"
                )
            continue
        entry = _entry(line)
        if entry is None or (value := _value(entry[5].strip(), options.decimal or ".")) is None:
            remedy = f". For decimal commas, pass {option('decimal', ',')}"
            raise ValueError(
                f"line {number}: expected a row, a column and a value, not {quoted(line.strip())}"
                + remedy * bool(entry and _has_value(entry))
            )
        is_complex |= isinstance(value, complex)
        assigns = assigns or (bool(entry[4]) and "=" in line and "+=" not in line)
        rows.append((number, int(entry[2]), int(entry[3]), value.real, value.imag))
        if len(rows) == 10_000:
            found.append(np.array(rows))
            options.require_shape(0, 0, len(found))
            rows.clear()
    found.append(np.array(rows))
    table = found.array()
    values = table[:, 3:].copy().view(complex)[:, 0] if is_complex else table[:, 3]
    return table[:, :3], values, assigns
