"""LIBSVM and SVMlight: each row is a label, then index:value pairs."""

from __future__ import annotations

import re
from array import array
from itertools import islice
from typing import Any

import numpy as np

from optpc.errors import warn
from optpc.io.contents import Contents, from_entries
from optpc.io.numerals import to_float
from optpc.io.options import ReadOptions
from optpc.io.text import Text, require_whole_last_number
from optpc.printable import quoted
from optpc.spelling import option

_ROW = re.compile(r"\s*(?:[0-9.,+eEdD-]+\s+)?(?:qid:\S+\s+)?[0-9]+:[^\s:,;]+(?:\s|$)", re.I)
_TITLE = re.compile(r"\s*[^\W\d]{2}(?!.*[0-9]:[0-9.+-]).*\s")
_PAIR = re.compile(r"\+?([0-9]{1,18}):(\S+)")


def recognises(text: Text) -> bool:
    lines = (line for _, line in text.head if not line.lstrip().startswith("#"))
    return any(_ROW.match(line) for line in islice(lines, 100))


def read(text: Text, options: ReadOptions) -> Contents:
    indices, values = array("q"), array("d")
    labels, lengths, has_queries = [], [], False
    numbers: list[int] = []
    for number, line in text.lines():
        words = line.partition("#")[0].split()
        if not words or (not numbers and _TITLE.match(line)):
            continue
        label = [] if ":" in words[0] else words.pop(0).split(",")
        labels.append([_number(word, number, "label") for word in label])
        if words and words[0].lower().startswith("qid:"):
            has_queries = True
            del words[0]
        for word in words:
            if (pair := _PAIR.fullmatch(word)) is None:
                raise ValueError(
                    f"line {number}: expected index:value, not {quoted(word)}. The file is "
                    f"truncated or damaged, or else needs {option('format', 'table')}"
                )
            indices.append(int(pair[1]))
            values.append(_number(pair[2], number, "value"))
        lengths.append(len(words))
        numbers.append(number)
    require_whole_last_number(text)
    rows, columns = np.repeat(np.arange(len(lengths)), lengths), np.array(indices)
    base = int(0 not in columns) if options.index_base is None else options.index_base
    n = int(columns.max(initial=0)) + 1 - base if options.n_columns is None else options.n_columns
    options.require_shape(len(lengths), n, len(columns))
    outside = np.flatnonzero((columns < base) | (columns >= n + base))
    if len(outside):
        index = columns[outside[0]]
        needed = option("n_columns", columns.max() + 1 - base)
        remedy = option("index_base", 0) if index < base else needed
        raise ValueError(
            f"line {numbers[rows[outside[0]]]}: the index {index} is not between {base} and "
            f"{n + base - 1}. Pass {remedy}"
        )
    matrix = from_entries((len(lengths), n), rows, columns - base, np.array(values), "general")
    repeats = np.flatnonzero(np.diff(matrix.indptr) != lengths)
    if len(repeats):
        raise ValueError(f"line {numbers[repeats[0]]}: an index occurs twice")
    if has_queries:
        warn("the file's query identifiers (qid) are not part of the matrix, and were left out")
    return Contents(matrix, _targets(labels, numbers), rhs_description="labels")


def _number(word: str, line: int, what: str) -> float:
    if (value := to_float(word)) is None:
        raise ValueError(f"line {line}: the {what} {quoted(word)} is not a number")
    return value


def _targets(labels: list[list[float]], numbers: list[int]) -> Any:
    """One column, or with several labels to a row, an indicator column for each label."""
    counts = [len(row) for row in labels]
    if not any(counts):
        return None
    if max(counts) == 1:
        if 0 in counts:
            raise ValueError(f"line {numbers[counts.index(0)]}: the label is missing")
        return np.array(labels)
    levels, columns = np.unique([label for row in labels for label in row], return_inverse=True)
    rows = np.repeat(np.arange(len(labels)), counts)
    return from_entries((len(labels), len(levels)), rows, columns, None, "general")
