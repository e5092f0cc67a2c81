"""Which rows at the top of a table are its title and its header, and which are data."""

from __future__ import annotations

import re
from collections import Counter
from itertools import pairwise
from math import isfinite

from optpc.errors import warn
from optpc.io.table_cells import GAPS, LOST_NUMBER, TRUTH_VALUES, is_number, is_text, value_of
from optpc.printable import quoted
from optpc.spelling import option

SAMPLE_CELLS = 40
# So many equal steps in a row of fractions are no accident.
_SURE_STEPS = 4

# A line's number, and its cells.
Row = tuple[int, list[str]]


def filled_width(cells: list[str]) -> int:
    """The number of cells, less the empty ones at the end."""
    width = len(cells)
    while width and not cells[width - 1]:
        width -= 1
    return width


def find_header(head: list[Row], header: bool | None) -> tuple[int, list[str] | None]:
    """How many rows stand above the data, and the names of the columns."""
    if header is False or not head:
        return 0, None
    return _find_header(_with_truth_as_numbers(head), header)


def _with_truth_as_numbers(head: list[Row]) -> list[Row]:
    """Above numbers, "true" is a name. So it is a value only where no number stands below it."""
    truthful: set[int] = set()
    for _, cells in head:
        for k, cell in enumerate(cells[:SAMPLE_CELLS]):
            if cell.lower() in TRUTH_VALUES:
                truthful.add(k)
            elif k in truthful and is_number(cell):
                truthful.remove(k)
    if not truthful:
        return head

    def as_number(k: int, cell: str) -> str:
        return "1" if k in truthful and cell.lower() in TRUTH_VALUES else cell

    return [(number, [as_number(*each) for each in enumerate(cells)]) for number, cells in head]


def _find_header(head: list[Row], header: bool | None) -> tuple[int, list[str] | None]:
    with_numbers = [cells for _, cells in head if any(map(is_number, cells[:SAMPLE_CELLS]))]
    if not with_numbers:
        return (0, None) if header is None and len(head) > 1 else (1, head[0][1])
    body = with_numbers[len(with_numbers) // 2 :]
    width = Counter(filled_width(cells) for cells in body).most_common(1)[0][0]
    numeric = [
        k
        for k in range(min(width, SAMPLE_CELLS))
        if any(is_number(cells[k]) for cells in body if k < len(cells))
    ]
    start = 0
    for k, ((number, cells), (following, below)) in enumerate(pairwise(head)):
        is_title = len(cells) < width and not start and any(map(is_text, cells))
        has_number = any(map(is_number, cells[:SAMPLE_CELLS]))
        if _is_heading(cells, numeric, width, following > number + 1):
            start = k + 1
        elif has_number and not (is_text(cells[0]) and 0 in numeric and all(map(is_text, below))):
            break
        elif is_title:
            start = k + 1
    first = head[start][1]
    if names := _numbered_header(head[start:]):
        return start + 1, names
    if header is None and width == 1 and start:
        _require_no_stray_number(head[:start])
    named = [row for row in head[:start] if _could_name(row[1], width, len(first))]
    named = [row for row in named if not any(map(is_number, row[1][:SAMPLE_CELLS]))] or named
    if named:
        for number, cells in head[head.index(named[-1]) + 1 : start]:
            if any(cells):
                warn(f"line {number} was taken as part of the header: {quoted(' '.join(cells))}")
        return start, _names_among(named)
    if start and len(head[start - 1][1]) == width - 1 > 1 and first[0] in ("0", "1"):
        # R and a printed data frame leave out the name of their row numbers.
        counts = [cells[0] for _, cells in head[start:]]
        if counts == [str(k + int(first[0])) for k in range(len(counts))] and len(counts) > 2:
            return start, ["", *head[start - 1][1]]
    if header:
        # Names with spaces in them may not split as the rows do.
        return (start, None) if start and not any(map(is_text, first)) else (start + 1, first)
    _require_plain_first_row(head[start:], numeric)
    return start, None


def _counts_from(cells: list[str]) -> int | None:
    """0 or 1, if the cells count up from that."""
    for start in (0, 1):
        if cells and all(cell == str(k) for k, cell in enumerate(cells, start)):
            return start
    return None


def _numbered_header(rows: list[Row]) -> list[str] | None:
    """The header of a data frame whose columns are labelled by numbers."""
    first, index = rows[0][1], [cells[0].removesuffix(".0") for _, cells in rows[1:]]
    if not index or not all(index):
        return None
    below = filled_width(rows[1][1])
    if first[0] and len(first) == below - 1 and _counts_from(first) == _counts_from(index) == 0:
        return ["", *first] if len(index) > 1 else None
    labels = first[1 : filled_width(first)]
    if len(first) == len(rows[1][1]) and _is_header_for_sure(first, [row for _, row in rows[1:]]):
        return first
    if first[0] or not labels or not all(labels) or len(labels) < below - 1:
        return None
    is_index = _counts_from(index) == 0 or (
        all(map(is_text, index)) and all(label.isdigit() for label in labels)
    )
    are_labels = _counts_from(labels) == 0 or (
        len(labels) > 1 and (_counts_from(labels) == 1 or _are_years(labels))
    )
    return first if is_index or are_labels else None


def _is_header_for_sure(first: list[str], below: list[list[str]]) -> bool:
    """A name and then labels; or 0, 1, 2 above numbers that all have a point."""
    if is_text(first[0]) and all(is_number(cells[0]) for cells in below):
        return len(first) > 2 and (_counts_from(first[1:]) == 0 or _are_years(first[1:]))
    cells = (cell for row in below for cell in row[:SAMPLE_CELLS])
    is_counting = len(first) > 2 and _counts_from(first) == 0
    return is_counting and all(is_number(cell) and not _is_whole(cell) for cell in cells)


def _is_whole(cell: str) -> bool:
    return cell.lstrip("+-").isdigit()


def _are_years(cells: list[str]) -> bool:
    return all(re.fullmatch(r"(1[789]|2[01])[0-9]{2}", cell) for cell in cells) and _in_order(cells)


def _in_order(cells: list[str]) -> bool:
    steps = [int(b) - int(a) for a, b in pairwise(cells)]
    return all(step > 0 for step in steps) or all(step < 0 for step in steps)


def _could_name(cells: list[str], width: int, cell_count: int) -> bool:
    """Whether the row could name the columns: a title fills one cell, a header nearly all."""
    fits = width <= len(cells) and filled_width(cells) <= max(width, cell_count)
    return fits and (sum(map(bool, cells)) > 1 or bool(cells[width - 1]))


def _names_among(rows: list[Row]) -> list[str]:
    """The last of these rows, or the one right above it, since the last may then hold units."""
    number, cells = rows[-1]
    if len(rows) == 1 or rows[-2][0] < number - 1 or len(cells) == 1:
        return cells
    if not any(cell.startswith(("(", "[")) for cell in cells):
        warn(f"line {number} was taken as part of the header: {quoted(' '.join(cells))}")
    return rows[-2][1]


def _require_no_stray_number(headings: list[Row]) -> None:
    """Refuse to guess whether a line such as "1.5 kg" above a single column is its name."""
    number, cells = headings[-1]
    numbers = [word for word in " ".join(cells).split() if is_number(word)]
    is_second = len(headings) > 1 and headings[-2][0] == number - 1
    if numbers and (is_second or not all(map(str.isdigit, numbers))):
        raise _undecided(number, cells)


def _undecided(number: int, cells: list[str]) -> ValueError:
    return ValueError(
        f"line {number} may be a header or a row of data: {quoted(' '.join(cells))}. "
        f"Pass {option('header', True)} or {option('header', False)}, or "
        f"{option('skip_rows', number)} to leave it out"
    )


def _is_heading(cells: list[str], numeric: list[int], width: int, is_set_apart: bool) -> bool:
    """Whether the row is a title or a header, rather than data with a fault in it."""
    words = [cell for cell in cells[:SAMPLE_CELLS] if is_text(cell)]
    if not any(re.search(r"[^\W\d]{2}|^[^\d.+-]", word) for word in words):
        return False
    if len(cells) == width and all(map(_stands_for_number, words)):
        return False
    under = [cells[k] for k in numeric if k < len(cells)]
    if not any(map(is_number, under)):
        return any(map(is_text, under))
    # A title such as "Results of 2024", in a table that is split at spaces.
    is_prose = 0 in numeric and is_text(cells[0]) and 2 * len(words) >= filled_width(cells)
    return is_prose and (filled_width(cells) != width or (is_set_apart and len(words) > 1))


def _stands_for_number(word: str) -> bool:
    return bool(LOST_NUMBER.fullmatch(word)) or is_number(word.strip("$€£¥() "))


def _require_plain_first_row(rows: list[Row], numeric: list[int]) -> None:
    number, cells = rows[0]
    if any(is_text(cells[k]) for k in numeric if k < len(cells)):
        raise _undecided(number, cells)
    # pandas writes 0, 1, 2, ... as the header of columns that have no names.
    labels = cells[1:] if cells[0] == "" else cells
    if _counts_from(labels) != 0:
        _warn_of_numbers_as_names(rows, numeric)
        return
    below = [cell for _, row in rows[1:] for cell in row[:SAMPLE_CELLS]]
    fractions = [cell for cell in below if re.search("[.,]|e-", cell)]
    # If whole numbers below are written as 1.0, then a first row of 0, 1, 2 is not data.
    spelled_out = any(cell.endswith((".0", ",0")) for cell in fractions)
    # The fewer the labels, the likelier they are data, and the more evidence it takes.
    if (
        cells[0] == ""
        or (len(labels) == 2 and (spelled_out or 0 < len(fractions) == len(below)))
        or (len(labels) > 2 and fractions)
    ):
        raise _undecided(number, cells)
    if spelled_out or len(labels) > 3 or len(labels) == len(rows) - 1 == 3:
        _warn_of_header(number, "counts from 0, as a header of pandas does")


def _warn_of_numbers_as_names(rows: list[Row], numeric: list[int]) -> None:
    """Years, wavelengths and the like: numbers in order, unlike the numbers below them."""
    (number, cells), rest = rows[0], rows[1:]
    places = [k for k in numeric if k < len(cells) and cells[k]]
    labels = [cells[k] for k in places]
    if finding := _whole_numbers_as_names(labels, rest, places):
        _warn_of_header(number, finding)
    elif _is_an_axis(labels, rest, places):
        _warn_of_header(number, "holds evenly spaced numbers, as a header might")


def _whole_numbers_as_names(labels: list[str], rest: list[Row], places: list[int]) -> str | None:
    below = [row[k] for _, row in rest for k in places if k < len(row)]
    below = [cell for cell in below if cell.lower() not in GAPS]
    if not below or not all(re.fullmatch(r"[0-9]{1,9}", label) for label in labels):
        return None
    if labels and _are_years(labels):
        second = [rest[0][1][k] for k in places if k < len(rest[0][1])]
        if not _are_years(second):
            return "looks like a header of years"
    elif len(labels) > 2 and _in_order(labels):
        evenly = len({int(b) - int(a) for a, b in pairwise(labels)}) == 1
        fractions = sum(not _is_whole(cell) for cell in below)
        is_long = evenly and len(labels) > 3 and len(rest) == len(labels)
        if is_long or (fractions == len(below) or (evenly and fractions and len(labels) > 3)):
            return "holds whole numbers in order, as a header might"
    return None


def _is_an_axis(labels: list[str], rest: list[Row], places: list[int]) -> bool:
    """Whether the labels are evenly spaced, and most rows below them are not."""
    axis = _real_values(labels)
    if len(axis) < len(labels) or not _is_evenly_spaced(axis):
        return False
    below = [_real_values([row[k] for k in places if k < len(row)]) for _, row in rest]
    below = [row for row in below if row]
    if len(below) < 2 or 2 * sum(map(_is_evenly_spaced, below)) >= len(below):
        return False
    # A symmetric Toeplitz matrix can start so, and then does in its first column too.
    if all(row[0] == label for row, label in zip(below, axis[1:], strict=False)):
        return False
    # A few numbers, or whole ones, are evenly spaced by chance, but then are of the others' size.
    low, high = min(map(min, below)), max(map(max, below))
    is_apart = max(min(axis) - high, low - max(axis)) > high - low
    return is_apart or (len(axis) > _SURE_STEPS and not all(map(_is_whole, labels)))


def _real_values(cells: list[str]) -> list[float]:
    values = (value_of(cell, "," if "," in cell and "." not in cell else ".") for cell in cells)
    return [value for value in values if isinstance(value, float) and isfinite(value)]


def _is_evenly_spaced(values: list[float]) -> bool:
    """To within the rounding of printed numbers."""
    steps = [b - a for a, b in pairwise(values)]
    return len(steps) > 1 and max(steps) - min(steps) < 0.01 * abs(steps[0])


def _warn_of_header(number: int, finding: str) -> None:
    warn(
        f"line {number} {finding}, and was read as data. Pass {option('header', True)} if it is "
        f"a header, or {option('header', False)} if it is not"
    )
