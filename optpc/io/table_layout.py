"""Where a table's cells are: its delimiter, its comments and its rows."""

from __future__ import annotations

import csv
import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

from optpc.io.options import ReadOptions
from optpc.io.table_cells import GAPS, LOST_NUMBER, is_number
from optpc.io.table_header import SAMPLE_CELLS, Row, filled_width, find_header
from optpc.printable import quoted

_SAMPLE_ROWS = 60
_WORD = re.compile(r'"((?:[^"]|"")*)"(?!\S)|(\S+)')
_QUOTED = re.compile(r'"[^"]*"')
_FORTRAN_REAL = r"[0-9]*\.[0-9]+(?:[ED][+-][0-9]{2,3})?"
_FORTRAN_COMPLEX = re.compile(rf"\( *(-?{_FORTRAN_REAL}) *, *(-?{_FORTRAN_REAL}) *\)")
_UNSEPARATED_MINUS = re.compile(
    r"-(?<=[ED][+-][0-9]{2}-)(?=[0-9]?\.[0-9]+[ED][+-][0-9]{2}(?![0-9ijIJ]))"
)


@dataclass(frozen=True)
class Layout:
    """The file's lines, blank wherever they are not data, and how to split them."""

    lines: list[str]
    delimiter: str
    names: list[str] | None


def find_layout(text: str, options: ReadOptions) -> Layout:
    lines = _normalize_fortran_numbers(text).rstrip("\n").split("\n")
    skipped = min(options.skip_rows or 0, len(lines))
    lines[:skipped] = [""] * skipped
    del lines[max(len(lines) - (options.skip_footer or 0), 0) :]
    delimiter = options.delimiter
    if lines and (declared := re.fullmatch(r'(?i)"?sep=([,;|\t])"?[,;\t ]*', lines[0])):
        delimiter, lines[0] = delimiter or declared[1], ""
    if delimiter is None:
        delimiter = _find_delimiter(lines, options)
    comments = {k + 1: line for k, line in enumerate(lines) if _is_comment(line, delimiter)}
    for number in comments:
        lines[number - 1] = ""
    head = list(islice(split_rows(lines, delimiter), _SAMPLE_ROWS))
    start, names = _header_of_r(head, lines, options) or find_header(head, options.header)
    if start >= len(head):
        raise ValueError("the file holds no rows of numbers")
    first = head[start][0]
    if names is None and start and head[start - 1][0] == first - 1 and delimiter != " ":
        _require_title(head[start - 1], lines[first - 2], head[start], delimiter)
    lines[: first - 1] = [""] * (first - 1)
    if names is None and first - 1 in comments:
        # numpy.savetxt writes the header as a comment right above the data.
        comment = comments[first - 1].strip().lstrip("#% ").replace('"', "")
        cells = next(split_rows([comment], delimiter), (0, []))[1]
        names = cells if len(cells) == len(head[start][1]) and all(cells) else None
    return Layout(lines, delimiter, names)


def _normalize_fortran_numbers(text: str) -> str:
    """Fortran writes a complex number as a pair, and lets a minus sign fill a field's one blank."""
    if "(" in text and '"' not in text and text.rstrip().endswith(")"):
        text = _FORTRAN_COMPLEX.sub(r" \1+\2j ", text)
    return _UNSEPARATED_MINUS.sub(" -", text) if "E" in text or "D" in text else text


def _header_of_r(
    head: list[Row], lines: list[str], options: ReadOptions
) -> tuple[int, list[str]] | None:
    """R's write.table quotes the names of columns and rows, and has no name for the latter."""
    if options.header is False or len(head) < 2 or len(head[0][1]) != len(head[1][1]) - 1:
        return None
    top, below = (lines[number - 1] for number, _ in head[:2])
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
            f"If it is a title, or the rows are right as they are, pass skip_rows={above[0]}"
        )


def split_rows(lines: list[str], delimiter: str) -> Iterator[Row]:
    """The rows that are not blank, each with its first line's number."""
    if delimiter == " ":
        for number, line in enumerate(lines, 1):
            cells = [a or b for a, b in _WORD.findall(line)] if '"' in line else line.split()
            if cells:
                yield number, cells
        return
    padding = re.compile(rf'" +(?={re.escape(delimiter)}|$)')
    trimmed = ((padding.sub('"', line) if '"' in line else line) + "\n" for line in lines)
    reader = csv.reader(trimmed, delimiter=delimiter, skipinitialspace=True, strict=True)
    number = 1
    try:
        for cells in reader:
            cells = [cell.strip() for cell in cells]
            if any(cells):
                yield number, cells
            number = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(
            f"line {number}: a quotation mark is out of place, or the file is truncated ({error})"
        ) from None


def _is_comment(line: str, delimiter: str) -> bool:
    """A row can start with # too, as #N/A or #12 does, but then no space follows."""
    line = line.lstrip()
    if line.startswith("```"):
        return True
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


def _find_delimiter(lines: list[str], options: ReadOptions) -> str:
    data = ((k + 1, line) for k, line in enumerate(lines) if line.strip())
    head = islice((row for row in data if not _is_comment(row[1], ",")), _SAMPLE_ROWS)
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
            'Pass delimiter=";" for one, or delimiter="space" for several'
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
            'Pass decimal="," for one, or delimiter="," for two'
        )
    return False
