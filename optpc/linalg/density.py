"""All the singular values of a matrix, or their distribution if it is too large to densify."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.linalg as sl
import scipy.sparse as sp

from optpc.linalg.arrays import EPSILON, Array, DenseOrSparse, adjoint, densified
from optpc.linalg.lanczos import Lanczos
from optpc.linalg.operators import ProductOperator

_DENSE_FLOPS = 2e9
_PROBES, _STEPS = 6, 120


class Profile(NamedTuple):
    """Singular values in falling order, as shares of the largest, and their 1-based indices."""

    indices: Array
    values: Array
    exact: bool


def singular_profile(matrix: DenseOrSparse, *, semidefinite: bool) -> Profile:
    """The largest entry must be about 1. Singular values lost in rounding are left out."""
    m, n = matrix.shape
    size = min(m, n)
    if m * n * max(size, 200) > _DENSE_FLOPS and (sp.issparse(matrix) or size > _STEPS):
        return _estimated(matrix, semidefinite)
    values = sl.svdvals(densified(matrix), check_finite=False)
    values = values[values > EPSILON * values[0]] / values[0]
    return Profile(np.arange(1, len(values) + 1), values, exact=True)


def _estimated(matrix: DenseOrSparse, semidefinite: bool) -> Profile:
    """Stochastic Lanczos quadrature: a Ritz value's weight is its share of the eigenvalues.

    L. Lin, Y. Saad and C. Yang, Approximating spectral densities of large matrices, 2016.
    """
    wide, tall = (adjoint(matrix), matrix)[:: 1 if matrix.shape[0] >= matrix.shape[1] else -1]
    size, rng = tall.shape[1], np.random.default_rng(0)
    ones = np.ones(size)
    operator = ProductOperator(
        lambda x: matrix @ x if semidefinite else wide @ (tall @ x), ones, matrix.dtype
    )
    curves, indices = [], np.linspace(1, size, min(size, 1000))
    for _ in range(_PROBES):
        lanczos = Lanczos(operator, ones, rng.choice([-1.0, 1.0], size).astype(operator.dtype))
        lanczos.advance(min(_STEPS, size))
        nodes, vectors = sl.eigh_tridiagonal(
            lanczos.alphas, lanczos.betas[:-1], lapack_driver="stev"
        )
        nodes, weights = nodes[::-1], size * vectors[0, ::-1] ** 2
        logs = np.log(np.maximum(nodes, EPSILON * nodes[0]))
        curve = logs[np.minimum(np.searchsorted(weights.cumsum(), indices - 0.5), len(logs) - 1)]
        curve[0] = logs[0]
        curves.append(curve)
    mean = np.mean(curves, axis=0)
    mean -= mean[0]
    resolved = mean > np.log(100 * EPSILON)
    return Profile(indices[resolved], np.exp(mean[resolved] / (1 if semidefinite else 2)), False)
