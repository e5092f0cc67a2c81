"""What a certificate proves of the user's own entries, whatever rounding has done.

A computed product differs from A U by at most E = (k + 4) eps |A| |U|, entry by entry, where k is
the length of the longest row. That covers real and complex sums in any order, and one rounding of
A's own entries by a shift (N. J. Higham, Accuracy and Stability of Numerical Algorithms, 2002,
sections 3.5 and 3.6). So the bound is evaluated with A U made larger by E, and A V made smaller.

For an ill-conditioned A that can cost much of the bound, because A U is small beside |A| |U|.
It is then done again in the platform's extended precision.
"""

from __future__ import annotations

from typing import Any, Literal, TypeAlias

import numpy as np
import scipy.sparse as sp

from optpc.certificate import Certificate, Side, least, total
from optpc.linalg.arrays import EPSILON, Array, DenseOrSparse, inner
from optpc.linalg.rows import SAFE_SQUARE, are_in_range, row_squares
from optpc.matrices import StoredMatrix

Form: TypeAlias = Side | Literal["semidefinite"]
"""A side, for `certificate.lower_bound`, or the form of `certificate.semidefinite_bound`."""

# NumPy sums a vector in pairs, so each term meets at most this many roundings.
_ROUNDINGS_IN_A_SUM = 64


def rigorous_bound(A: StoredMatrix, side: Form, proof: Certificate, enough: float) -> float:
    """The bound of `certificate.lower_bound`, less all that rounding may have added to it.

    Double precision is used if it proves `enough`.
    """
    with np.errstate(all="ignore"):
        if side == "symmetric" and (bound := _by_row_norms(A, proof)) >= max(enough, 1):
            return bound
    sizes = A.magnitudes()
    reach = [sizes.multiply(np.abs(block)) for block in (proof.low, proof.high)]
    with np.errstate(all="ignore"):
        bound = _bound(A.multiply, EPSILON, _longest_row(A.entries), reach, side, proof)
        if bound >= enough or (extended := float(np.finfo(np.longdouble).eps)) == EPSILON:
            return bound
        entries = A.entries.astype(np.result_type(A.dtype, np.longdouble))
        return _bound(entries.dot, extended, _longest_row(entries), reach, side, proof)


def _by_row_norms(A: StoredMatrix, proof: Certificate) -> float:
    """The symmetric bound for little more than its two products, or 0.

    With r the norms of the rows of U, tr(|U|ᵀ |A| |U|) is at most rᵀ |A| r.
    """
    low, high = row_squares(proof.low), row_squares(proof.high)
    if not are_in_range(low, high):
        return 0.0
    ratio, radii = float((low / high).min()), np.sqrt(low)
    reach = (_longest_row(A.entries) + 4) * float(radii @ A.multiply_magnitudes(radii))
    if not 1 / SAFE_SQUARE < reach < SAFE_SQUARE:
        return 0.0

    def energy(block: Array, squares: Array) -> tuple[float, float]:
        """With the most that BLAS can lose, which adds in any order."""
        image = A.multiply(block)
        lengths = np.sqrt(squares) * np.sqrt(row_squares(image) + np.finfo(float).tiny)
        return inner(block, image), 2 * image.size * EPSILON * float(lengths.sum())

    below = sum(energy(proof.low, low)) + EPSILON * reach
    above, doubt = energy(proof.high, high)
    bound = (ratio * (above - doubt) - EPSILON * reach) / below if below > 0 else 0.0
    bound *= 1 - (4 * proof.low.shape[1] + 4 * proof.high.shape[1] + 16) * EPSILON
    return bound if np.isfinite(bound) else 0.0


def _longest_row(entries: DenseOrSparse) -> int:
    return int(np.diff(entries.indptr).max() if sp.issparse(entries) else entries.shape[1])


def _bound(
    product: Any, epsilon: float, terms: int, reach: list[Array], side: Form, proof: Certificate
) -> float:
    """`reach` holds |A| |U| and |A| |V|."""
    low, high = proof.low, proof.high
    low_image, high_image = product(low), product(high)
    low_error, high_error = ((terms + 4) * epsilon * part for part in reach)
    if side == "symmetric":
        below, slack = _energy(low, low_image, low_error, epsilon)
        above, doubt = _energy(high, high_image, high_error, epsilon)
        bound = (
            least(low, high) ** 2 * (above - doubt) / (below + slack) if below + slack > 0 else 1
        )
    else:
        least_high = np.maximum(np.abs(high_image) - high_error, 0).astype(float)
        most_low = (np.abs(low_image) + low_error).astype(float)
        if side == "semidefinite":
            above, doubt = _energy(low, low_image, low_error, epsilon)
            below = sum(_energy(high, high_image, high_error, epsilon))
            bound = least(least_high, most_low) ** 2 * (above - doubt) / below if below > 0 else 1
        else:
            columns, rows = total if side == "left" else least, total if side == "right" else least
            bound = columns(low, high) * rows(least_high, most_low)
    # The norms are sums of positive terms, whose relative error is at most eps for each.
    bound *= 1 - (low.size + low_image.size + 16) * EPSILON
    return max(1.0, float(bound)) if np.isfinite(bound) else 1.0


def _energy(block: Array, image: Array, error: Array, epsilon: float) -> tuple[float, float]:
    """tr(blockᴴ A block) from the computed image, and a bound on its error."""
    terms = (block.conj() * image).real.ravel()
    doubt = np.vdot(np.abs(block), error + _ROUNDINGS_IN_A_SUM * epsilon * np.abs(image))
    return float(terms.sum()), float(doubt)
