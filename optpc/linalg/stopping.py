"""The test by which an iteration on a scaled system stops."""

from __future__ import annotations

from dataclasses import dataclass
from typing import cast

import numpy as np

from optpc.linalg.arrays import Array


@dataclass(frozen=True)
class StoppingCriterion:
    """Column j is solved once ``weights[g] @ abs(residual[:, j])**2 <= limits[g, j]`` for all g.

    Each row of weights is one norm, such as that of the residual in the user's units.
    """

    weights: Array
    limits: Array

    def excess(self, residual: Array) -> Array:
        """For each column, the factor by which its residual is still too large."""
        squares = (residual.conj() * residual).real
        return cast(Array, np.sqrt((self.weights @ squares / self.limits).max(axis=0)))

    def of(self, columns: Array | slice) -> StoppingCriterion:
        return StoppingCriterion(self.weights, self.limits[:, columns])
