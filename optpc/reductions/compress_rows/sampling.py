"""Row sampling (Qu, Gao, Hinder, Ye and Zhou, section 3.2), made safe for rare columns."""

from __future__ import annotations

from collections.abc import Iterator
from numbers import Integral, Real
from typing import Any

import numpy as np

from optpc.linalg.arrays import Array, DenseOrSparse, block_height, in_double
from optpc.reductions.compress_rows.rows import Rows
from optpc.spelling import option

# The error of a sampled Gram matrix is about sqrt(n / rows): this makes it a few percent.
_AUTO_ROWS_PER_COLUMN, _AUTO_ROWS = 200, 20_000
# With fewer sampled nonzeros than this, a column's norm is a guess.
_RARE = 30


def check_sample(sample: Any) -> None:
    whole = isinstance(sample, Integral) and not isinstance(sample, bool)
    share = isinstance(sample, Real) and not isinstance(sample, Integral)
    auto = isinstance(sample, str) and sample == "auto"
    if not (auto or (whole and int(sample) >= 1) or (share and 0 < float(sample) <= 1)):
        raise ValueError(
            f"{option('sample', sample, as_given=True)} is not understood. Pass a whole number "
            'of rows, a fraction between 0 and 1, or "auto".'
        )


class Sample:
    """Blocks of rows drawn uniformly, weighted so that their Gram matrix estimates the whole's.

    Where a column has few nonzeros among the rows drawn, all its nonzero rows are taken as well,
    with weight one. So a column that the draw missed keeps its true norm.
    """

    def __init__(self, rows: Rows, sample: Any, rng: np.random.Generator) -> None:
        check_sample(sample)
        self._rows, self._sample, self._rng = rows, sample, rng
        self.count = 0
        """The rows given out so far."""
        if rows.from_stream and isinstance(sample, Integral):
            raise ValueError(
                f"{option('sample', sample)} is a count, but the number of rows of an iterable is "
                'not known in advance. Pass a fraction, or "auto".'
            )

    @property
    def is_partial(self) -> bool:
        """Whether a sample of a whole matrix leaves any rows out."""
        m, n = self._rows.matrix.shape
        share = self._share(n)
        if round(share * m) < min(m, 2 * n):
            raise ValueError(
                f"{option('sample', self._sample)} draws {round(share * m)} rows, too few for {n} "
                f"columns. Draw at least {20 * n:,}, or pass {option('sample', 'auto')}."
            )
        return share < 1

    def _share(self, columns: int) -> float:
        if isinstance(self._sample, str):
            share = max(_AUTO_ROWS, _AUTO_ROWS_PER_COLUMN * columns) / self._rows.count
            # Gathering half of the rows is slower than reading all in order.
            return share if share < 0.5 else 1.0
        whole = isinstance(self._sample, Integral)
        return min(1.0, float(self._sample) / (self._rows.count if whole else 1))

    def __iter__(self) -> Iterator[DenseOrSparse]:
        for population in [self._rows.matrix] if self._rows.repeatable else self._rows:
            yield from self._draw(population)

    def _draw(self, matrix: DenseOrSparse) -> Iterator[DenseOrSparse]:
        m, n = matrix.shape
        size = min(m, max(2 * n, round(self._share(n) * m)))
        drawn = np.sort(self._rng.choice(m, size, replace=False, shuffle=False))
        exact = _rows_with_nonzeros(matrix, _rare_columns(matrix, drawn))
        if len(exact):
            drawn = np.setdiff1d(drawn, exact, assume_unique=True)
        weight = ((m - len(exact)) / max(1, len(drawn))) ** 0.5
        for chosen, factor in ((drawn, weight), (exact, 1.0)):
            self.count += len(chosen)
            for block in _gather(matrix, chosen):
                yield in_double(block) * factor


def _gather(matrix: DenseOrSparse, rows: Array, height: int = 0) -> Iterator[DenseOrSparse]:
    height = height or block_height(matrix.shape[1])
    for first in range(0, len(rows), height):
        chosen = rows[first : first + height]
        row_major = isinstance(matrix, np.ndarray) and matrix.flags.c_contiguous
        yield matrix.take(chosen, axis=0) if row_major else matrix[chosen]


def _rare_columns(matrix: DenseOrSparse, drawn: Array) -> Array:
    counts = np.zeros(matrix.shape[1], int)
    for block in _gather(matrix, drawn, height=64 * _RARE):
        counts += (block != 0).sum(axis=0)
        if counts.min() >= _RARE:
            break
    return np.flatnonzero(counts < _RARE)


def _rows_with_nonzeros(matrix: DenseOrSparse, columns: Array) -> Array:
    found = [np.empty(0, int)]
    height = block_height(matrix.shape[1])
    for first in range(0, matrix.shape[0] if len(columns) else 0, height):
        hits = (matrix[first : first + height][:, columns] != 0).sum(axis=1)
        found.append(first + np.flatnonzero(hits))
    return np.concatenate(found)
