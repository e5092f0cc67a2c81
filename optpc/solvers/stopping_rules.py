"""When `lsqr` and `lsmr` have converged: SciPy's two tests, and what keeps them from being fooled.

SciPy calls a system consistent once ‖r‖ <= btol ‖b‖ + atol ‖A‖ ‖x‖, and r least once
‖Aᴴ r‖ <= atol ‖A‖ ‖r‖. In a regression these norms may be those of one column in large units,
or of an offset. Both tests then hold long before the rest is fitted.
"""

from __future__ import annotations

from dataclasses import dataclass
from math import inf, sqrt
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from optpc.linalg.arrays import EPSILON, Array
from optpc.options import require_number
from optpc.solvers.scaled_system import Residual, ScaledSystem, norm

# SciPy's values of istop.
EXACT, SOLVED, LEAST, CONLIM, SOLVED_TO_ROUNDING, LEAST_TO_ROUNDING, ROUNDING, LIMIT = range(8)
_DEFAULT_TOLERANCE = 1e-6
# What rounding may leave in a recomputed residual, relative to the terms that cancel in it.
_NOISE = 4 * EPSILON
# The added tests are this much laxer than SciPy's, so that they bind only where those are fooled.
_SLACK = 100
# If no cancellation inflates x, then ‖A‖ ‖x‖ is within this many sqrt(n) ‖b‖.
_USUAL_TERMS = 3
# A gradient below this share of the least singular value leaves ‖r‖ within 0.05% of the least.
_HIDDEN_SHARE = 0.03
# From this condition number on, the default atol can hide most of what a singular value would fit.
_HIDING_COND = 0.1 / _DEFAULT_TOLERANCE


@dataclass(frozen=True)
class Rules:
    """The user's stopping rules."""

    atol: float
    btol: float
    conlim: float
    limit_name: str
    limit: int
    limit_is_default: bool

    @classmethod
    def checked(
        cls, atol: Any, btol: Any, conlim: Any, limit_name: str, given: Any, default: int
    ) -> Rules:
        whole, limit = "a whole number of iterations", default if given is None else given
        require_number(limit_name, limit, whole, lambda x: x >= 0)
        if limit < inf and not isinstance(limit, Integral) and limit % 1:
            raise ValueError(f"{limit_name}={limit!r} has a fraction. Pass {whole}.")
        return cls(
            non_negative("atol", atol, _DEFAULT_TOLERANCE),
            non_negative("btol", btol, _DEFAULT_TOLERANCE),
            0.0 if conlim == inf else non_negative("conlim", conlim, 1e8),
            limit_name,
            limit,
            given is None,
        )


def non_negative(name: str, value: Any, default: float) -> float:
    if value is None:
        return default
    require_number(name, value, "zero or a positive number", lambda x: 0 <= x < inf)
    return float(value)


class Convergence(NamedTuple):
    """The code if a test holds, and else by what factor each of the two is missed."""

    istop: int | None
    residual_miss: float = 0.0
    slope_miss: float = 0.0
    fooled: bool = False
    """Whether one of SciPy's tests holds all the same."""


class Tests:
    """The tests for one solve. `size` is ‖b‖, or the first residual if that is zero."""

    def __init__(self, system: ScaledSystem, rules: Rules, size: float) -> None:
        self._system, self._rules, self.size = system, rules, size
        m, n = system.shape
        self._root = sqrt(n)
        least_value = system.offset_value
        # A looser atol asks for an early stop, as in iterative regularisation.
        if m > n and rules.atol <= _DEFAULT_TOLERANCE and system.cond > _HIDING_COND:
            least_value = min(least_value, 1 / system.cond)
        self._hiding_slope = _HIDDEN_SHARE * least_value
        self._most_unit_slope = min(_SLACK * rules.atol * self._root, self._hiding_slope)
        self._most_residual = inf
        if m > n or system.offset_value < inf:
            usual = 1 + _USUAL_TERMS * self._root
            signal = min(_variation(system.b) or size, size * _typical_share(system.lengths))
            reference = min(usual * size, max(usual, _SLACK) * signal)
            self._most_residual = max(rules.atol, rules.btol) * reference

    def first_tolerances(self, r: Residual) -> tuple[float, float]:
        """The atol and btol with which SciPy should meet the added tests without a restart."""
        atol = self._most_unit_slope / (self._root * self._system.unevenness)
        return atol, self._most_residual / r.norm

    def unit_slope(self, r: Residual) -> float:
        """‖Aᴴ r‖ / ‖r‖ for unit columns."""
        lengths = self._system.lengths
        return norm(r.slope / np.where(lengths > 0, lengths, 1))

    def __call__(self, x: Array, r: Residual, recurred_slope: float) -> Convergence:
        """`recurred_slope` is the scaled system's ‖Aᴴ r‖ / ‖r‖, from SciPy's recurrences."""
        system, rules, size = self._system, self._rules, self.size
        terms, slope = system.norm * norm(x), norm(r.slope) / system.norm
        unit_terms = min(terms, self._root * norm(system.lengths * x))
        allowed = rules.btol * size + rules.atol * terms
        wanted = rules.btol * size + rules.atol * min(terms, _SLACK * unit_terms)
        wanted, unit_slope = min(wanted, self._most_residual), self.unit_slope(r)
        if r.norm <= wanted:
            return Convergence(SOLVED)
        if slope <= rules.atol and unit_slope <= self._most_unit_slope:
            return Convergence(LEAST)
        noise = _NOISE * (size + unit_terms)
        if r.norm <= noise:
            return Convergence(SOLVED_TO_ROUNDING)
        floor = noise / r.norm
        slope_miss = max(
            slope / max(rules.atol, floor),
            unit_slope / max(self._most_unit_slope, floor * self._root),
        )
        # The rounding of a recomputed gradient can mask what the recurrences would still find.
        least_slope = min(unit_slope, recurred_slope * system.unevenness)
        if slope_miss <= 1 and least_slope <= self._hiding_slope:
            return Convergence(LEAST_TO_ROUNDING)
        fooled = r.norm <= allowed or slope <= rules.atol
        return Convergence(None, r.norm / max(wanted, noise), max(slope_miss, 1), fooled)


def _variation(b: Array) -> float:
    """The norm of b without its offset, or zero if b is constant but for rounding."""
    variation = norm(b - (b / len(b)).sum())
    return variation if variation > _SLACK * _NOISE * norm(b) else 0.0


def _typical_share(lengths: Array) -> float:
    """The length of a typical column, over the root mean square."""
    if _USUAL_TERMS * lengths.min() >= lengths.max():
        return 1.0
    lengths = lengths[lengths > 0]
    middle = (len(lengths) - 1) // 2
    return float(np.partition(lengths, middle)[middle]) * sqrt(len(lengths)) / norm(lengths)
