"""An operator that is not definite: without entries, its diagonal is all that can be used."""

from __future__ import annotations

from math import inf

import numpy as np

from optpc.certificate import Certificate
from optpc.linalg.arrays import Array
from optpc.linalg.pencil import Spectrum
from optpc.matrices import Matrix
from optpc.methods.support.run import Candidate, Run
from optpc.problem import Problem
from optpc.reductions.baseline import scaled_to
from optpc.reductions.chain import Chain
from optpc.reductions.posing.reduced import Reduced
from optpc.reductions.signs import jacobi_scales

_POWER_STEPS = 12


class _ProbedProblem(Problem):
    """Its singular values are estimated from within. It may have no adjoint to do better with."""

    side = "both"

    def __init__(self, A: Matrix, rng: np.random.Generator) -> None:
        self._A, self._rng = A, rng
        self.shape, self.size, self.dtype, self.processes = A.shape, A.size, A.dtype, A.processes
        self.baseline = self.spectrum(np.ones(A.rows), np.ones(A.rows))

    def spectrum(self, row: Array, col: Array) -> Spectrum:
        scaled, gains = self._A.scaled(row, col), []
        x = scaled.random(self._rng)
        for _ in range(_POWER_STEPS):
            x = scaled.multiply(x / scaled.inner(x, x) ** 0.5)
            if not 0 < (gain := scaled.inner(x, x) ** 0.5) < inf:
                break
            gains.append(gain)
        return Spectrum(min(gains, default=1), max(gains, default=1), converged=False)

    def bound(self, certificate: Certificate) -> float:
        return 1.0


class JacobiOnly(Reduced):
    takes_certificate = False

    def __init__(self, chain: Chain, diagonal: Array, rng: np.random.Generator) -> None:
        scale = jacobi_scales(diagonal)
        chain = scaled_to(chain, chain.matrix.scaled(scale, scale), scale, scale)
        super().__init__(_ProbedProblem(chain.matrix, rng), chain)
        self.rank = None

    def solve(self, method: str, run: Run) -> Candidate:
        ones = np.ones(self.problem.shape[0])
        reason = "two sides need the entries of A, so this operator gets Jacobi"
        return Candidate(ones, ones, None, reason, self.problem.baseline, "jacobi")

    def cond_before(self, answer: Candidate) -> float:
        return 1.0
