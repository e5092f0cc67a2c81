"""The proof: two thin blocks from which anyone can recompute a lower bound on the optimum."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np

from optpc.linalg.arrays import Array, inner, squared_row_norms
from optpc.linalg.rows import are_in_range, row_squares

Side: TypeAlias = Literal["symmetric", "right", "left", "both"]
SIDES: tuple[Side, ...] = ("symmetric", "right", "left", "both")
MIRRORED: dict[Side, Side] = {
    "symmetric": "symmetric",
    "right": "left",
    "left": "right",
    "both": "both",
}
"""What each side of A is called for Aᴴ."""


@dataclass(frozen=True, eq=False)
class Certificate:
    """Blocks U (`low`) and V (`high`) with min(m, n) rows.

    With least(P, Q) the least ratio of squared row norms and total(P, Q) the ratio of squared
    Frobenius norms, no scaling of a tall or square A does better than:

    =========  =============================================
    symmetric  cond  >= least(U, V) tr(Vᴴ A V) / tr(Uᴴ A U)
    right      cond² >= least(U, V) total(A V, A U)
    left       cond² >= total(U, V) least(A V, A U)
    both       cond² >= least(U, V) least(A V, A U)
    =========  =============================================

    For a wide A it is the certificate of Aᴴ, with "left" and "right" swapped. For a
    rank-deficient A under "right" it is the "left" one of Aᴴ, with U and V in the range of A.

    With blocks, let G be A ("symmetric"), Aᴴ A ("right") or A Aᴴ ("left"). U and V have a row for
    each row of G, and may differ in width. With Rᴴ R a diagonal block of G, and U_b and V_b its
    rows, let e be the sum over all blocks of the positive eigenvalues of
    R (V_b V_bᴴ - U_b U_bᴴ) Rᴴ. No scaling with these blocks leaves G a cond below
    tr(Vᴴ G V) / (tr(Uᴴ G U) + e).

    See Also
    --------
    Scaling : Holds it as `certificate`, and what it proves as `lower_bound`.
    verify : Evaluates it for any side.

    Examples
    --------
    The symmetric bound, recomputed with NumPy alone:

    >>> import numpy as np, optpc
    >>> A = np.array([[400.0, 10.0], [10.0, 1.0]])
    >>> proof = optpc.optimal_scaling(A).certificate
    >>> U, V = proof.low, proof.high
    >>> least = np.min(np.sum(U**2, axis=1) / np.sum(V**2, axis=1))
    >>> print(f"{least * np.trace(V.T @ A @ V) / np.trace(U.T @ A @ U):.1f}")
    3.0
    """

    low: Array
    high: Array


def lower_bound(product: Callable[[Array], Array], side: Side, certificate: Certificate) -> float:
    """What the certificate proves of the tall or square matrix that `product` multiplies by."""
    low, high = certificate.low, certificate.high
    low_image, high_image = product(low), product(high)
    if side == "symmetric":
        energy = inner(low, low_image)
        bound = least(low, high) ** 2 * inner(high, high_image) / energy if energy > 0 else 1
    else:
        columns = total if side == "left" else least
        rows = total if side == "right" else least
        bound = columns(low, high) * rows(high_image, low_image)
    return max(1.0, bound) if np.isfinite(bound) else 1.0


def semidefinite_bound(product: Callable[[Array], Array], certificate: Certificate) -> float:
    """What the certificate proves over the nonzero eigenvalues of a semidefinite matrix.

    With A = Gᴴ G, it is the square of the "left" bound of Gᴴ for the blocks G U and G V.
    """
    low, high = certificate.low, certificate.high
    low_image, high_image = product(low), product(high)
    energy = inner(high, high_image)
    bound = least(high_image, low_image) ** 2 * inner(low, low_image) / energy if energy > 0 else 1
    return max(1.0, bound) if np.isfinite(bound) else 1.0


def least(top: Array, bottom: Array) -> float:
    """The least ratio of a row's norm in `top` to its norm in `bottom`."""
    if len(bottom) > 1 and top.dtype == bottom.dtype and top.dtype in (float, complex):
        with np.errstate(all="ignore"):
            above, below = row_squares(top), row_squares(bottom)
        if are_in_range(above, below):
            return float((np.sqrt(above) / np.sqrt(below)).min())
    # Dividing each row by its largest entry keeps the squares from underflowing.
    largest = np.abs(bottom).max(axis=1, initial=0)
    nonzero = largest > 0
    if not nonzero.any():
        return 0.0
    with np.errstate(over="ignore", invalid="ignore"):
        above, below = (
            squared_row_norms(part[nonzero] / largest[nonzero, None]) for part in (top, bottom)
        )
    return float(np.sqrt(np.fmin.reduce(above / below)))


def total(top: Array, bottom: Array) -> float:
    """The ratio of Frobenius norms."""
    return least(top.reshape(1, -1), bottom.reshape(1, -1))
