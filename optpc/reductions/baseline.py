"""Apply the baseline first, so that a method starts from Jacobi and works on numbers near one."""

from __future__ import annotations

from dataclasses import replace
from math import inf
from typing import cast

import numpy as np

from optpc.certificate import Certificate
from optpc.linalg.arrays import Array, scale_rows
from optpc.linalg.operators import Processes
from optpc.matrices import Matrix
from optpc.methods.support.run import Candidate
from optpc.reductions.chain import Chain, Reduction

# A start that lies further than e to this power from the baseline is clipped, to stay in range.
_MOST_LOG_DISTANCE = 150


class Scale(Reduction):
    """The matrix after this step is diag(row) A diag(col)."""

    def __init__(self, row: Array, col: Array, processes: Processes) -> None:
        self._row, self._col, self._processes = row, col, processes
        self._magnitudes = [root_of_middle(scales, processes) for scales in (row, col)]

    def _block_scale(self, in_range: bool) -> Array:
        """What a certificate's rows are multiplied by. A constant factor leaves its bound alone,
        and this one keeps the squares of both U and A U in range."""
        of_rows, of_columns = self._magnitudes
        return self._row / of_rows * of_columns if in_range else self._col / of_columns * of_rows

    def inward(self, start: Candidate) -> Candidate:
        row, col = self._relative(start.row, self._row), self._relative(start.col, self._col)
        if (proof := start.certificate) is not None:
            with np.errstate(over="ignore"):
                scale = 1 / self._block_scale(start.in_range)
                low, high = scale_rows(scale, proof.low), scale_rows(scale, proof.high)
            # The start may come from a matrix of quite another magnitude.
            peaks = [self._processes.max(float(np.abs(b).max(initial=0))) for b in (low, high)]
            usable = all(0 < peak < inf for peak in peaks)
            proof = Certificate(low / peaks[0], high / peaks[1]) if usable else None
        return replace(start, row=row, col=col, certificate=proof)

    def _relative(self, scales: Array, units: Array) -> Array:
        logs = np.log(scales) - np.log(units)
        logs -= sum(self._processes.extremes(logs)) / 2
        return cast(Array, np.exp(logs.clip(-_MOST_LOG_DISTANCE, _MOST_LOG_DISTANCE)))

    def outward(self, answer: Candidate) -> Candidate:
        if (proof := answer.certificate) is not None:
            scale = self._block_scale(answer.in_range)
            proof = Certificate(scale_rows(scale, proof.low), scale_rows(scale, proof.high))
        row, col = self._row * answer.row, self._col * answer.col
        return replace(answer, row=row, col=col, certificate=proof)


def scaled_to(chain: Chain, matrix: Matrix, row: Array, col: Array) -> Chain:
    """The chain with these scales applied, which gives `matrix`."""
    return chain.then(Scale(row, col, matrix.processes), matrix, units=(row, col))


def unit_diagonal(chain: Chain, diagonal: Array, rng: np.random.Generator) -> Chain:
    scale = diagonal**-0.5
    return scaled_to(chain, chain.matrix.scaled_hermitian(scale, rng), scale, scale)


def unit_columns(chain: Chain, norms: Array) -> Chain:
    A = chain.matrix
    with np.errstate(over="ignore"):
        scale = 1 / norms
    require_in_range(scale, A.processes)
    return scaled_to(chain, A.scaled(None, scale), np.ones(A.rows), scale)


def root_of_middle(scales: Array, processes: Processes) -> float:
    """The square root of the geometric mean of the least and the largest scale."""
    least, largest = processes.extremes(scales)
    return float(largest**0.25 * least**0.25)


def require_in_range(scales: Array, processes: Processes) -> None:
    if processes.any(not (np.isfinite(scales).all() and (scales > 0).all())):
        raise ValueError(
            "the scales that A needs are beyond the range of double precision. Multiply A by a "
            "constant that brings its entries nearer to 1."
        )
