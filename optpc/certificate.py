"""The proof: two thin blocks from which anyone can recompute a lower bound on the optimum."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np

from optpc.linalg.blocks import Array, inner, squared_row_norms

Side: TypeAlias = Literal["symmetric", "right", "left", "both"]
SIDES: tuple[Side, ...] = ("symmetric", "right", "left", "both")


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

    For a wide A it is the certificate of Aᴴ, with "left" and "right" swapped.
    """

    low: Array
    high: Array


def lower_bound(product: Callable[[Array], Array], side: Side, certificate: Certificate) -> float:
    """What the certificate proves of the tall or square matrix that `product` multiplies by."""
    low, high = certificate.low, certificate.high
    low_image, high_image = product(low), product(high)
    if side == "symmetric":
        energy = inner(low, low_image)
        bound = _least(low, high) ** 2 * inner(high, high_image) / energy if energy > 0 else 1
    else:
        columns = _total if side == "left" else _least
        rows = _total if side == "right" else _least
        bound = columns(low, high) * rows(high_image, low_image)
    return max(1.0, bound) if np.isfinite(bound) else 1.0


def _least(top: Array, bottom: Array) -> float:
    """The least ratio of row norms. Each row is measured in its own units, so none underflows."""
    unit = np.abs(bottom).max(axis=1, initial=0)
    used = unit > 0
    if not used.any():
        return 0.0
    with np.errstate(over="ignore"):
        above, below = (squared_row_norms(part[used] / unit[used, None]) for part in (top, bottom))
    return float(np.sqrt((above / below).min()))


def _total(top: Array, bottom: Array) -> float:
    return _least(top.reshape(1, -1), bottom.reshape(1, -1))
