"""The proof: two thin blocks from which anyone can recompute a lower bound on the optimum."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np

from optpc.linalg.arrays import Array, inner, squared_row_norms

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
    """The least ratio of row norms. Each row is measured in its own units, so none underflows."""
    unit = np.abs(bottom).max(axis=1, initial=0)
    used = unit > 0
    if not used.any():
        return 0.0
    with np.errstate(over="ignore", invalid="ignore"):
        above, below = (squared_row_norms(part[used] / unit[used, None]) for part in (top, bottom))
    return float(np.sqrt(np.fmin.reduce(above / below)))


def total(top: Array, bottom: Array) -> float:
    """The ratio of Frobenius norms."""
    return least(top.reshape(1, -1), bottom.reshape(1, -1))
