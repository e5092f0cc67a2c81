"""Where a table's cells are: its delimiter, its comments and its rows."""

from __future__ import annotations

import csv
import re
from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import islice
from math import inf

from optpc.io.options import ReadOptions
from optpc.io.table_cells import GAPS, LOST_NUMBER, is_number
from optpc.io.table_header import SAMPLE_CELLS, Row, filled_width, find_header
from optpc.io.text import Block, Line, Text, numbered_lines
from optpc.printable import quoted
from optpc.spelling import option

_SAMPLE_ROWS = 60
_DECLARED_DELIMITER = re.compile(r'(?i)"?sep=([,;|\t])"?[,;\t ]*')
_COMMON_FACTOR = re.compile(
    r"(?i)common scale factor|(?:^|[=:(#%]|[^\W\d],?\s)\s*1\.0+e[+-][0-9]+\s*\*(?!\*)"
)
_WORD = re.compile(r'"((?:[^"]|"")*)"(?!\S)|(\S+)')
_QUOTED = re.compile(r'"[^"]*"')
_FORTRAN_REAL = r"[0-9]*\.[0-9]+(?:[ED][+-][0-9]{2,3})?"
_FORTRAN_COMPLEX = re.compile(rf"\( *(-?{_FORTRAN_REAL}) *, *(-?{_FORTRAN_REAL}) *\)")
_UNSEPARATED_MINUS = re.compile(r"-(?<=[0-9]-)(?=[0-9]?\.[0-9]+[ED][+-][0-9]{2}(?![0-9ijIJ]))")


@dataclass(frozen=True)
class Layout:
    """The data lie on the lines `first` to `last`, among comments. `sample` has the first rows."""

    text: Text
    first: int
    last: float
    delimiter: str
    names: list[str] | None
    sample: list[Row]

    def blocks(self) -> Iterator[Block]:
        return self.text.blocks(self.first, self.last)

    def lines_in(self, block: Block) -> Iterator[Line]:
        return _without_comments(_spaced_lines([block]), self.delimiter)

    def rows(self) -> Iterator[Row]:
        lines = _without_comments(_spaced_lines(self.blocks()), self.delimiter)
        return split_rows(lines, self.delimiter)


def last_line(text: Text, options: ReadOptions) -> float:
    """The number of the last line above the footer."""
    return lines_in_all(text) - options.skip_footer if options.skip_footer else inf


def lines_in_all(text: Text) -> int:
    """The number of the last line that is not empty."""
    ending = text.ending()
    return ending.first + ending.text.rstrip("\n").count("\n")


def find_layout(text: Text, options: ReadOptions) -> Layout:
    top, last, delimiter = (options.skip_rows or 0) + 1, last_line(text, options), options.delimiter
    if declared := _DECLARED_DELIMITER.fullmatch(next(text.lines(top, last), (0, ""))[1]):
        delimiter, top = delimiter or declared[1], next(text.lines(top))[0] + 1
    if delimiter is None:
        delimiter = _find_delimiter(_spaced_lines(text.blocks(top, last)), options)
    head = list(islice(Layout(text, top, last, delimiter, None, []).rows(), _SAMPLE_ROWS))
    lines = dict(deque(text.lines(top, head[-1][0]), 20 * _SAMPLE_ROWS)) if head else {}
    for line in lines.items():
        require_no_common_factor(*line)
    start, names = _header_of_r(head, lines, options) or find_header(head, options.header)
    if start >= len(head):
        raise ValueError("the file holds no rows of numbers")
    first = head[start][0]
    above = lines.get(first - 1, "")
    if names is None and start and head[start - 1][0] == first - 1 and delimiter != " ":
        _require_title(head[start - 1], above, head[start], delimiter)
    if names is None and _is_comment(above, delimiter):
        # numpy.savetxt writes the header as a comment right above the data.
        comment = above.strip().lstrip("#% ").replace('"', "")
        cells = next(split_rows([(first - 1, comment)], delimiter), (0, []))[1]
        names = cells if len(cells) == len(head[start][1]) and all(cells) else None
    return Layout(text, first, last, delimiter, names, head[start:])


def require_no_common_factor(number: int, line: str) -> None:
    if ("*" in line or "factor" in line[:200].lower()) and _COMMON_FACTOR.search(line[:200]):
        raise ValueError(
            f"line {number}: {quoted(line.strip())} gives a factor of all numbers, as MATLAB and "
            "Octave display them, with few digits. Save the matrix with save -v7 instead, or pass "
            f"{option('skip_rows', number)} and multiply by the factor yourself"
        )


def _spaced_lines(blocks: Iterable[Block]) -> Iterator[Line]:
    for block in blocks:
        yield from numbered_lines(_normalize_fortran_numbers(block.text), block.first)


def _without_comments(lines: Iterator[Line], delimiter: str) -> Iterator[Line]:
    return (line for line in lines if not _is_comment(line[1], delimiter))


def _normalize_fortran_numbers(text: str) -> str:
    """Fortran writes a complex number as a pair, and lets a minus sign fill a field's one blank."""
    if "(" in text and '"' not in text and text.rstrip().endswith(")"):
        text = _FORTRAN_COMPLEX.sub(r" \1+\2j ", text)
    return _UNSEPARATED_MINUS.sub(" -", text) if "E" in text or "D" in text else text


def _header_of_r(
    head: list[Row], lines: dict[int, str], options: ReadOptions
) -> tuple[int, list[str]] | None:
    """R's write.table quotes the names of columns and rows, and has no name for the latter."""
    if options.header is False or len(head) < 2 or len(head[0][1]) != len(head[1][1]) - 1:
        return None
    top, below = (lines.get(number, "") for number, _ in head[:2])
    all_quoted = len(_QUOTED.findall(top)) == len(head[0][1])
    if all_quoted and below.startswith('"') and _has_number(_QUOTED.sub("", below)):
        return 1, ["", *head[0][1]]
    return None


def _require_title(above: Row, line: str, first: Row, delimiter: str) -> None:
    """Names that do not match the rows are a sign that the rows are split wrongly."""
    count = filled_width(above[1])
    if count > 1 and delimiter + " " not in line:
        raise ValueError(
            f"line {above[0]} has {count} names, and line {first[0]} has {len(first[1])} cells. "
            f"If it is a title, or the rows are right as they are, pass "
            f"{option('skip_rows', above[0])}"
        )


def split_rows(lines: Iterable[Line], delimiter: str) -> Iterator[Row]:
    """The rows that are not blank, each with its first line's number."""
    if delimiter == " ":
        for number, line in lines:
            cells = [a or b for a, b in _WORD.findall(line)] if '"' in line else line.split()
            if cells:
                yield number, cells
        return
    padding = re.compile(rf'" +(?={re.escape(delimiter)}|$)')
    numbers: list[int] = []

    def trimmed() -> Iterator[str]:
        for number, line in lines:
            numbers.append(number)
            yield (padding.sub('"', line) if '"' in line else line) + "\n"

    try:
        for cells in csv.reader(trimmed(), delimiter=delimiter, skipinitialspace=True, strict=True):
            cells = [cell.strip() for cell in cells]
            if any(cells):
                yield numbers[0], cells
            numbers.clear()
    except csv.Error as error:
        raise ValueError(
            f"line {numbers[0]}: a quotation mark is out of place, or the file is truncated "
            f"({error})"
        ) from None


def _is_comment(line: str, delimiter: str) -> bool:
    """A row can start with # too, as #N/A or #12 does, but then no space follows."""
    line = line.lstrip()
    if not line.startswith(("#", "%")):
        return False
    first, *others = re.split(r"[\s,;|]+", line.rstrip())
    if first.lower() in GAPS:
        return False
    if LOST_NUMBER.fullmatch(first):
        # A row of # signs is a comment, unless numbers follow: then it is an overflowed cell.
        cells = [cell for cell in others if cell]
        numbers = all(is_number(cell) or LOST_NUMBER.fullmatch(cell) for cell in cells)
        return not first.strip("#") and not (cells and numbers)
    return delimiter == " " or delimiter not in line or line[1:2] in " #%"


def _find_delimiter(lines: Iterator[Line], options: ReadOptions) -> str:
    head = islice(_without_comments(lines, ","), _SAMPLE_ROWS)
    bare = [(number, _QUOTED.sub("0", line[:2000])) for number, line in head]
    sample = [row for row in bare if _has_number(row[1])] or bare
    if sample and re.match(r"\s*(#|[^\W\d])", sample[0][1]):
        # The sample may start with titles, so only its lower half is used.
        sample = sample[len(sample) // 2 :]
    for delimiter in "\t;|,":
        rows = [
            line
            for _, line in sample
            if delimiter in line.strip(" " if delimiter != "\t" else None)
        ]
        if not rows or (delimiter != "," and 2 * len(rows) < len(sample)):
            continue
        if any(_is_several(cell) for line in rows for cell in line.split(delimiter)):
            continue
        if delimiter == "," and _commas_are_decimal(bare, sample, options):
            break
        if 2 * len(rows) >= len(sample):
            return delimiter
    # A single column may have spaces in its name and between its thousands.
    spaced = [(number, line.strip()) for number, line in sample if len(line.split()) > 1]
    is_grouped = any(re.search(" 0[0-9]", line) for _, line in spaced) or len(spaced) < len(sample)
    if spaced and is_grouped and all(is_number(line) for _, line in spaced):
        raise ValueError(
            f"line {spaced[0][0]}: {quoted(spaced[0][1])} may be one number or several. "
            f"Pass {option('delimiter', ';')} for one, or {option('delimiter', 'space')} for "
            "several"
        )
    return " "


def _has_number(line: str) -> bool:
    return any(is_number(word) for word in re.split(r"[\s,;|]+", line)[:SAMPLE_CELLS])


def _is_several(cell: str) -> bool:
    words = cell.split()
    return len(words) > 1 and all(map(is_number, words)) and not is_number(cell.strip())


def _commas_are_decimal(
    head: list[tuple[int, str]], sample: list[tuple[int, str]], options: ReadOptions
) -> bool:
    """Whether lines such as 1,5 are one column. They are two unless something speaks against it."""
    if options.decimal is not None:
        return (
            options.decimal == ","
            and not any('"' in line for _, line in head)
            and all(
                is_number(word) or "," not in word for _, line in sample for word in line.split()
            )
        )
    number = re.compile(r"[+-]?[0-9]+(?:,([0-9]+)([eE][+-]?[0-9]+)?)?")
    found = [number.fullmatch(line.strip()) for _, line in sample]
    if not all(found):
        return False
    fractions = [match[1] or "" for match in found if match]
    above = [line for at, line in head if at < sample[0][0]]
    if above and "," in above[-1]:
        return False
    if (
        options.wants_rhs
        or above
        or any(len(digits) > 9 or re.match("0.|$", digits) for digits in fractions)
        or any(match[2] or match[0].startswith("-0,") for match in found if match)
    ):
        at, line = next(row for row in sample if "," in row[1])
        raise ValueError(
            f"line {at}: {quoted(line.strip())} may be one number or two. "
            f"Pass {option('decimal', ',')} for one, or {option('delimiter', ',')} for two"
        )
    return False
