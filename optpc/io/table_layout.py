"""Where a table's cells are: its delimiter, its title and header, and its rows."""

from __future__ import annotations

import csv
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice, pairwise

from optpc.errors import warn
from optpc.io.options import ReadOptions, quoted
from optpc.io.table_cells import GAPS, is_number, is_text

_SAMPLE_ROWS, _SAMPLE_CELLS = 60, 40
_WORD = re.compile(r'"((?:[^"]|"")*)"(?!\S)|(\S+)')
_QUOTED = re.compile(r'"[^"]*"')

Row = tuple[int, list[str]]


@dataclass(frozen=True)
class Layout:
    """The file's lines, blank wherever they are not data, and how to split them."""

    lines: list[str]
    delimiter: str
    names: list[str] | None


def find_layout(text: str, options: ReadOptions) -> Layout:
    lines = text.rstrip("\n").split("\n")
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
    start, names = _find_header(head, options.header)
    if start >= len(head):
        raise ValueError("the file holds no rows of numbers")
    first = head[start][0]
    lines[: first - 1] = [""] * (first - 1)
    if names is None and first - 1 in comments:
        # As numpy.savetxt writes a header.
        comment = comments[first - 1].strip().lstrip("#% ").replace('"', "")
        cells = next(split_rows([comment], delimiter), (0, []))[1]
        names = cells if len(cells) == len(head[start][1]) and all(cells) else None
    return Layout(lines, delimiter, names)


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
    if not line.startswith(("#", "%")) or re.split(r"[\s,;|]", line)[0].lower() in GAPS:
        return False
    return delimiter == " " or delimiter not in line or line[1:2] in " #%"


def _find_delimiter(lines: list[str], options: ReadOptions) -> str:
    data = ((k + 1, line) for k, line in enumerate(lines) if line.strip())
    head = islice((row for row in data if not _is_comment(row[1], ",")), _SAMPLE_ROWS)
    bare = [(number, _QUOTED.sub("0", line[:2000])) for number, line in head]
    sample = [row for row in bare if _has_number(row[1])] or bare
    if sample and re.match(r"\s*(#|[^\W\d])", sample[0][1]):
        # The lower half is clear of titles, even in a short table.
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
    return any(is_number(word) for word in re.split(r"[\s,;|]+", line)[:_SAMPLE_CELLS])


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


def filled_width(cells: list[str]) -> int:
    """The number of cells, less the empty ones at the end."""
    width = len(cells)
    while width and not cells[width - 1]:
        width -= 1
    return width


def _find_header(head: list[Row], header: bool | None) -> tuple[int, list[str] | None]:
    """How many rows stand above the data, and the names of the columns."""
    if header is False or not head:
        return 0, None
    with_numbers = [cells for _, cells in head if any(map(is_number, cells[:_SAMPLE_CELLS]))]
    if not with_numbers:
        return (0, None) if header is None and len(head) > 1 else (1, head[0][1])
    body = with_numbers[len(with_numbers) // 2 :]
    width = Counter(filled_width(cells) for cells in body).most_common(1)[0][0]
    numeric = [
        k
        for k in range(min(width, _SAMPLE_CELLS))
        if any(is_number(cells[k]) for cells in body if k < len(cells))
    ]
    start = 0
    for k, ((number, cells), (following, _)) in enumerate(pairwise(head)):
        if _is_heading(cells, numeric, width, following > number + 1):
            start = k + 1
        elif any(cells):
            break
    first = head[start][1]
    if header is None and width == 1 and start:
        _require_no_stray_number(head[:start])
    named = [row for row in head[:start] if _could_name(row[1], width, len(first))]
    if named:
        return start, _names_among(named)
    if start and len(head[start - 1][1]) == width - 1 > 1 and first[0] == "1" and not header:
        # R leaves out the name of its row numbers.
        counts = [cells[0] for _, cells in head[start:]]
        if counts == [str(k + 1) for k in range(len(counts))] and len(counts) > 3:
            return start, ["", *head[start - 1][1]]
    if header:
        # Names with spaces in them may not split as the rows do.
        return (start, None) if start and not any(map(is_text, first)) else (start + 1, first)
    _require_plain_first_row(head[start:], numeric)
    return start, None


def _could_name(cells: list[str], width: int, cell_count: int) -> bool:
    """A title fills one cell, and a header nearly all."""
    fits = width <= len(cells) and filled_width(cells) <= max(width, cell_count)
    return fits and (sum(map(bool, cells)) > 1 or bool(cells[width - 1]))


def _names_among(rows: list[Row]) -> list[str]:
    """The last row that could be the header is, unless it stands right below another."""
    number, cells = rows[-1]
    if len(rows) == 1 or rows[-2][0] < number - 1 or len(cells) == 1:
        return cells
    if not any(cell.startswith(("(", "[")) for cell in cells):
        warn(f"line {number} was taken as a second line of the header: {quoted(' '.join(cells))}")
    return rows[-2][1]


def _require_no_stray_number(headings: list[Row]) -> None:
    """In a single column, a value with a word beside it looks like a name."""
    number, cells = headings[-1]
    numbers = [word for word in " ".join(cells).split() if is_number(word)]
    is_second = len(headings) > 1 and headings[-2][0] == number - 1
    if numbers and (is_second or not all(map(str.isdigit, numbers))):
        raise _undecided(number, cells)


def _undecided(number: int, cells: list[str]) -> ValueError:
    return ValueError(
        f"line {number} may be a header or a row of data: {quoted(' '.join(cells))}. "
        f"Pass header=True or header=False, or skip_rows={number} to leave it out"
    )


def _is_heading(cells: list[str], numeric: list[int], width: int, is_set_apart: bool) -> bool:
    """Whether the row is a title or a header, rather than data with a fault in it."""
    words = [cell for cell in cells[:_SAMPLE_CELLS] if is_text(cell)]
    if not any(re.search(r"[^\W\d]{2}|^[^\d.+-]", word) for word in words):
        return False
    under = [cells[k] for k in numeric if k < len(cells)]
    if not any(map(is_number, under)):
        return any(map(is_text, under)) or len(cells) < width or not any(cells[1:])
    # A title such as "Results of 2024", in a table that is split at spaces.
    is_prose = 0 in numeric and is_text(cells[0]) and 2 * len(words) >= filled_width(cells)
    return is_prose and (filled_width(cells) != width or (is_set_apart and len(words) > 1))


def _require_plain_first_row(rows: list[Row], numeric: list[int]) -> None:
    number, cells = rows[0]
    below = [cell for _, row in rows[1:] for cell in row[:_SAMPLE_CELLS]]
    # What pandas calls columns that have no names.
    labels = cells[1:] if cells[0] == "" else cells
    counts = len(labels) > 2 - (cells[0] == "") and labels == [str(k) for k in range(len(labels))]
    counts = counts and (cells[0] == "" or any("." in cell or "," in cell for cell in below))
    if counts or any(is_text(cells[k]) for k in numeric if k < len(cells)):
        raise _undecided(number, cells)
