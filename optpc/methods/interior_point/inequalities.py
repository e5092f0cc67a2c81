"""The linear constraints F y ≥ 0: squared scales are positive, and their spread may be capped."""

from __future__ import annotations

from dataclasses import dataclass
from typing import cast

import numpy as np
import scipy.sparse as sp

from optpc.linalg.arrays import Array


@dataclass(frozen=True)
class SpreadLimit:
    """floor ≤ units * d ≤ limit * floor, for the weights d from the index `first` on."""

    first: int
    units: Array
    limit: float

    def _extremes(self, weights: Array) -> tuple[float, float]:
        values = self.units * weights[self.first : self.first + len(self.units)]
        return float(values.min()), float(values.max())

    def floor(self, weights: Array) -> float:
        """The floor that leaves equal slack in the lower and the upper constraints."""
        least, most = self._extremes(weights)
        return float(least * (most / least / self.limit) ** 0.5)

    def is_nearly_used(self, weights: Array) -> bool:
        least, most = self._extremes(weights)
        return most / least > max(self.limit**0.5, self.limit / 4)


class Inequalities:
    """The slacks s = F y and their multipliers z, with the steps of a `Cone`."""

    def __init__(
        self, unknowns: Array, count: int, spreads: list[SpreadLimit], positive: bool, mu: float
    ) -> None:
        total = len(unknowns)
        parts = [sp.csr_array(sp.eye_array(total))[: count if positive and not spreads else 0]]
        for floor, spread in enumerate(spreads, count + 1):
            k = len(spread.units)
            rows = np.tile(np.arange(k), 2)
            columns = np.r_[spread.first + np.arange(k), np.full(k, floor)]
            for sign, level in ((1, 1.0), (-1, spread.limit)):
                entries = sign * np.r_[np.ones(k), -level / spread.units]
                parts.append(sp.csr_array((entries, (rows, columns)), shape=(k, total)))
        self._matrix = sp.csr_array(sp.vstack(parts))
        self._transpose = sp.csr_array(self._matrix.T)
        self._coupled = bool(spreads)
        self.slack = self._matrix @ unknowns
        self.dual = mu / self.slack

    def adjoint(self, values: Array) -> Array:
        return cast(Array, self._transpose @ values)

    def add_schur_term(self, schur: Array) -> None:
        ratios = self.dual / self.slack
        if self._coupled:
            part = sp.coo_array(self._transpose.multiply(ratios) @ self._matrix)
            schur[part.row, part.col] += part.data
        else:
            schur[np.diag_indices(len(ratios))] += ratios

    def set_direction(self, change: Array, target: Array | float) -> None:
        self.slack_change = self._matrix @ change
        self.dual_change = (target - self.dual * self.slack_change) / self.slack - self.dual

    def lowest_changes(self) -> tuple[float, float]:
        pairs = (self.slack_change, self.slack), (self.dual_change, self.dual)
        slack, dual = (float((change / value).min(initial=0)) for change, value in pairs)
        return slack, dual

    def move(self, primal: float, dual: float) -> None:
        self.slack = self.slack + primal * self.slack_change
        self.dual = self.dual + dual * self.dual_change
