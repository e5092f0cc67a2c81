"""What the two methods that go through CVXPY share: its variables, constraints and solvers."""

from __future__ import annotations

import warnings
from itertools import product
from typing import Any

import numpy as np
import scipy.linalg as sl
import scipy.sparse as sp

from optpc.extras import require
from optpc.linalg.arrays import Array
from optpc.methods.paper.bracket import Bracket
from optpc.methods.paper.constraints import ScaledConstraints, require_room
from optpc.methods.support.run import Run
from optpc.problem import Problem

_SCS_STEPS = 5000
_SCS_INTERRUPTED = -5
_TIME_LIMIT_KEYWORDS = {"SCS": "time_limit_secs", "CLARABEL": "time_limit"}
# Weights that a solver leaves at zero or below are tried at these shares of the largest.
_WEIGHT_FLOORS = (1e-10, 1e-6, 1e-3)
# The solver's errors dominate the small rows of a dual matrix, and the worst row decides the
# bound. Raising the dual's eigenvalues to these shares of the largest covers those errors.
_DUAL_FLOORS = (0.0, 1e-7, 1e-5, 1e-4, 1e-3)


def _real_parts(vectors: Array) -> list[Array]:
    """Real rows whose outer products add up to the real form of the complex rows'."""
    if vectors.dtype.kind != "c":
        return [vectors]
    return [np.hstack([vectors.real, -vectors.imag]), np.hstack([vectors.imag, vectors.real])]


class ConicSolver:
    """CVXPY with one solver. Nothing that the solver says is used before it is measured."""

    def __init__(self, problem: Problem, run: Run, method: str, solver: str) -> None:
        (m, n), self._complex = problem.shape, problem.dtype.kind == "c"
        order = 2 * n if self._complex else n
        # Each weight has a dense matrix in each constraint, which CVXPY and the solver copy many
        # times. Solvers other than SCS also hold a dense square matrix over a cone's entries.
        numbers = 30.0 * (m + n) * order**2 + (0 if solver == "SCS" else 3.0 * order**4)
        require_room(problem, method, numbers / (2 if self._complex else 1))
        self.cp = require("cvxpy", "cvxpy")
        self._run, self._solver = run, solver
        if not self._takes_semidefinite(solver):
            fitting = filter(self._takes_semidefinite, self.cp.installed_solvers())
            names = ", ".join(f'"cvxpy:{name}"' for name in fitting)
            raise ValueError(
                f'CVXPY has no solver "{solver}" here that takes semidefinite constraints. '
                f"Install it, or use one of {names}."
            )

    def _takes_semidefinite(self, solver: str) -> bool:
        cp = self.cp
        matrix = cp.Variable((2, 2), symmetric=True)
        try:
            cp.Problem(cp.Minimize(cp.trace(matrix)), [matrix >> 0]).get_problem_data(solver)
        except cp.SolverError:
            return False
        return True

    def gram(self, vectors: Array, weights: Any) -> Any:
        """Σ weightsᵢ vᵢᴴ vᵢ as a real expression. Complex matrices double in size."""
        parts = _real_parts(vectors)
        order = parts[0].shape[1]
        if isinstance(weights, np.ndarray):
            return sum((part.T * weights) @ part for part in parts)
        outer_products = sp.csc_array(sum(sl.khatri_rao(part.T, part.T) for part in parts))
        return self.cp.reshape(outer_products @ weights, (order, order), order="F")

    def solve(self, model: Any, accuracy: float) -> bool:
        """Whether the solver came back with numbers."""
        options: dict[str, float] = {}
        if self._solver == "SCS":
            options = {"eps_abs": accuracy, "eps_rel": accuracy, "max_iters": _SCS_STEPS}
        data, chain, inverse = model.get_problem_data(self._solver, solver_opts=options)
        if self._run.time_limit is not None and self._solver in _TIME_LIMIT_KEYWORDS:
            remaining = max(self._run.time_limit - self._run.seconds, 1e-3)
            options[_TIME_LIMIT_KEYWORDS[self._solver]] = remaining
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Solution may be inaccurate")
            try:
                raw = chain.solve_via_data(model, data, solver_opts=options)
                # SCS catches Ctrl-C itself, and CVXPY would pass it on as a mere failure.
                if self._solver == "SCS" and raw["info"]["status_val"] == _SCS_INTERRUPTED:
                    raise KeyboardInterrupt
                model.unpack_results(raw, chain, inverse)
            except self.cp.SolverError:
                return False
        return all(v.value is not None and np.isfinite(v.value).all() for v in model.variables())

    def offer_solution(
        self, bracket: Bracket, constraints: ScaledConstraints, weights: Array, low: Any, high: Any
    ) -> None:
        """Measure the solver's weights, and what the duals of the two constraints prove."""
        if (largest := weights.max()) > 0:
            for floor in _WEIGHT_FLOORS:
                bracket.offer_scales(*constraints.scales(np.maximum(weights, floor * largest)))
                if weights.min() >= _WEIGHT_FLOORS[-1] * largest:
                    break
        for pair in product(self._factors(low.dual_value), self._factors(high.dual_value)):
            bracket.offer_duals(constraints.certificate(*pair))

    def _factors(self, dual: Array | None) -> list[Array]:
        """Factors of a dual matrix, made positive semidefinite in a few ways."""
        if dual is None or not np.isfinite(dual).all():
            return []
        values, vectors = np.linalg.eigh(np.atleast_2d(dual))
        if not values[-1] > 0:
            return []
        if self._complex:
            real, imaginary = np.split(vectors, 2)
            vectors = real + 1j * imaginary
        return [vectors * np.sqrt(np.maximum(values, floor * values[-1])) for floor in _DUAL_FLOORS]
