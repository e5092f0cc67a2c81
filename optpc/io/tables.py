"""CSV and other delimited tables: from their columns to a matrix and its right-hand sides."""

from __future__ import annotations

import numpy as np

from optpc.io.contents import Array, Contents
from optpc.io.options import ReadOptions
from optpc.io.table_cells import GAPS, is_number
from optpc.io.table_columns import Table, numbers_of
from optpc.io.table_doubts import index_columns, warn_of_other_meanings
from optpc.printable import quoted
from optpc.spelling import option


def read(table: Table, options: ReadOptions) -> Contents:
    targets, categorical = table.select(options.target), table.select(options.categorical)
    left_out = {*table.select(options.exclude), *targets}
    if options.columns is None:
        left_out |= set(index_columns(table, {*left_out, *categorical}))
    chosen = list(range(table.width)) if options.columns is None else table.select(options.columns)
    chosen = [k for k in chosen if k not in left_out]
    if not chosen:
        raise ValueError("no column is left for the matrix")
    values, faults = table.numbers([k for k in chosen + targets if k not in categorical])
    if faults:
        raise ValueError(_text_message(table, faults, table.select(options.exclude), categorical))
    if table.plain is not None and not np.isnan(table.plain.sum()):
        contents = _without_gaps(table, table.plain, chosen, targets)
    else:
        contents = _column_by_column(table, values, chosen, targets, options)
    if options.columns is None:
        warn_of_other_meanings(table, {k: values[k] for k in chosen if k in values}, options)
    return contents


def _without_gaps(table: Table, plain: Array, chosen: list[int], targets: list[int]) -> Contents:
    places = {k: place for place, k in enumerate(table.parsed)}

    def part(columns: list[int]) -> Array:
        return plain if columns == table.parsed else plain.take([places[k] for k in columns], 1)

    return Contents(part(chosen), part(targets) if targets else None, (*map(table.name, chosen),))


def _column_by_column(
    table: Table,
    values: dict[int, Array],
    chosen: list[int],
    targets: list[int],
    options: ReadOptions,
) -> Contents:
    gaps = {k: np.isnan(column) for k, column in values.items()}
    for k in {*chosen, *targets} - values.keys():
        gaps[k] = np.array([cell.lower() in GAPS for cell in table.cells(k)])
    kept = _rows_to_keep(table, gaps, options.missing)
    blocks, names = {}, {}
    for k in chosen + targets:
        if k in values:
            blocks[k], names[k] = _filled(values[k][kept], options), [table.name(k)]
        else:
            width = len(chosen) + sum(block.shape[1] - 1 for block in blocks.values())
            blocks[k], levels = _indicators(table, k, gaps[k], kept, width, options)
            names[k] = [f"{table.name(k)}: {level}" for level in levels]
    return Contents(
        np.hstack([blocks[k] for k in chosen]),
        np.hstack([blocks[k] for k in targets]) if targets else None,
        tuple(name for k in chosen for name in names[k]),
    )


def _text_message(
    table: Table, faults: dict[int, int], excluded: list[int], categorical: list[int]
) -> str:
    k, row = next(iter(faults.items()))
    line, cell = table.line_of(row), table.cells(k)[row]
    exclude = option("exclude", numbers_of([*excluded, *faults]))
    if not any(map(is_number, table.cells(k))):
        others = f", and so are {len(faults) - 1} more" * (len(faults) > 1)
        return (
            f"{table.describe(k)} is text ({quoted(cell)} on line {line}){others}. Pass {exclude} "
            f"to leave text out, or {option('categorical', numbers_of([*categorical, *faults]))} "
            "for a column of zeros and ones for each value"
        )
    is_last = row == len(table.cells(k)) - 1
    footer = f", or {option('skip_footer', 1)} to leave out the last line" * is_last
    return (
        f"line {line}, {table.describe(k)}: {quoted(cell)} is not a number. Mend the cell, "
        f"or pass {exclude} to leave out its column{footer}"
    )


def _rows_to_keep(table: Table, gaps: dict[int, Array], missing: str | None) -> Array:
    incomplete = np.any(list(gaps.values()), axis=0)
    for k in gaps:
        if missing != "zero" and gaps[k].all():
            raise ValueError(
                f"{table.describe(k)} is empty. Pass {option('exclude', k + 1)} to leave it out"
            )
    if missing is None and incomplete.any():
        row = int(np.argmax(incomplete))
        k = min(k for k in gaps if gaps[k][row])
        raise ValueError(
            f"line {table.line_of(row)}, {table.describe(k)}: a value is missing "
            f"({incomplete.sum()} of {len(incomplete)} rows have gaps). Pass "
            f"{option('missing', 'drop')} to leave out those rows, or {option('missing', 'mean')} "
            f"or {option('missing', 'zero')} to fill the gaps"
        )
    if missing == "drop" and incomplete.all():
        k = max(gaps, key=lambda k: gaps[k].sum())
        raise ValueError(
            f"every row has a gap, most of them in {table.describe(k)}. "
            f"Pass {option('exclude', k + 1)}"
        )
    return ~incomplete if missing == "drop" else np.ones(len(incomplete), bool)


def _filled(values: Array, options: ReadOptions) -> Array:
    gaps = np.isnan(values)
    if gaps.any():
        values[gaps] = values[~gaps].mean() if options.missing == "mean" else 0
    return values[:, None]


def _indicators(
    table: Table, k: int, gaps: Array, kept: Array, width: int, options: ReadOptions
) -> tuple[Array, list[str]]:
    cells, gaps = np.array(table.cells(k), dtype=object)[kept], gaps[kept]
    levels, codes = np.unique(cells[~gaps], return_inverse=True)
    options.require_shape(len(cells), width + len(levels))
    block = np.zeros((len(cells), len(levels)))
    block[np.flatnonzero(~gaps), codes] = 1
    if options.missing == "mean":
        block[gaps] = block[~gaps].mean(axis=0)
    return block, list(levels)
