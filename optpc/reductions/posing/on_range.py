"""A singular matrix whose null space is known, for the low-rank method."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

from optpc import methods
from optpc.certificate import Certificate
from optpc.linalg.threads import single_blas_thread
from optpc.matrices import Matrix, StoredMatrix
from optpc.methods.support.run import ROUNDING, STALLED, Candidate, Run, overridden
from optpc.reductions.chain import Chain
from optpc.reductions.deflate import MOST_RANK
from optpc.reductions.posing.null_space import is_unwieldy
from optpc.reductions.posing.range_certificate import bound_in_range, bound_on_range, less_dropped
from optpc.reductions.posing.reduced import Reduced, rank_caveat
from optpc.reductions.posing.semidefinite import BaselineOnly
from optpc.reductions.posing.singular_problem import SingularProblem
from optpc.rounding import rigorous_bound
from optpc.spelling import option

# The method only estimates its bound. If the proof falls short, it goes on to the next of these
# shares of rtol.
_SHARES_OF_RTOL = (0.95, 0.4, 0.15)
# The rest of rtol is for the error of the eigenvalues.
_TARGET = 0.95
# A loss of this share of rtol is not worth extended precision.
_NEGLIGIBLE = 1e-3


class OnRange(BaselineOnly):
    """Its answers carry a certificate for `semidefinite_bound` of M.

    `densely` poses the same problem for the dense method, which "auto" turns to if it stalls.
    """

    problem: SingularProblem
    rank: int
    takes_certificate = False

    def __init__(
        self, problem: SingularProblem, chain: Chain, densely: Callable[[], Reduced] | None = None
    ) -> None:
        super().__init__(problem, chain)
        self._A: Matrix = chain.matrix
        self._densely = densely
        self._dense: Reduced | None = None
        self.rank = rank = problem.size - problem.null.dimension
        full = chain.source.size if problem.side == "symmetric" else min(self._A.global_shape)
        self.caveat = rank_caveat(rank, full)

    def solve(self, method: str, run: Run) -> Candidate:
        if method == "auto" and is_unwieldy(self.problem.null):
            self.obstacle = f"the null space is too large for {option('method', method)}"
            return super().solve(method, run)
        if method not in ("auto", "low-rank"):
            return super().solve(method, run)
        answer = self._by_low_rank(run)
        may_go_on = method == "auto" and answer.reason == STALLED and self.rank <= MOST_RANK
        if not (may_go_on and self._densely) or run.exhausted():
            return answer
        self._dense = self._densely()
        with overridden(run, start=answer):
            return self._dense.solve(method, run)

    @single_blas_thread()
    def _by_low_rank(self, run: Run) -> Candidate:
        problem, answer, proof, proven = self.problem, run.start, None, 1.0
        # `less_dropped` will take this much from the bound.
        lost = problem.dropped * problem.baseline.cond**problem.power / problem.power
        rtol = max(run.rtol - lost, run.rtol / 4)
        for share in _SHARES_OF_RTOL:
            with overridden(run, start=answer, rtol=share * rtol):
                answer = methods.METHODS["low-rank"].solve(problem, run)
            if answer.certificate is None or answer.spectrum is None:
                break
            wanted = answer.spectrum.cond / (1 + _TARGET * rtol)
            found = problem.certificate(answer.certificate, wanted, run)
            if (bound := bound_on_range(problem.operator, found)) > proven:
                proof, proven = found, bound
            if proven >= wanted**problem.power or answer.reason != ROUNDING:
                break
        else:
            assert answer is not None
            if lost + problem.rounding(problem.baseline.cond) < rtol / 10:
                answer = replace(answer, reason=STALLED)
        assert answer is not None
        return replace(answer, certificate=proof, method="low-rank")

    def prove(self, answer: Candidate, run: Run) -> tuple[Candidate, float]:
        if self._dense is not None:
            return self._dense.prove(answer, run)
        A, proof, problem = self._A, answer.certificate, self.problem
        assert proof is not None
        kept = 1 - _NEGLIGIBLE * min(run.rtol, 1)
        if problem.side == "symmetric":
            bound = bound_on_range(problem.operator, proof)
            if isinstance(A, StoredMatrix):
                bound = rigorous_bound(A, "semidefinite", proof, kept * bound)
            return answer, less_dropped(bound, problem.dropped)
        images = Certificate(A.multiply(proof.low), A.multiply(proof.high))
        bound = bound_in_range(A, images)
        if isinstance(A, StoredMatrix):
            bound = rigorous_bound(A.adjoint, "left", images, kept * bound)
        # The blocks themselves serve tall data as well as its stand-in. Their images do not.
        if self.chain.stands_for is None:
            answer = replace(answer, certificate=images, in_range=True)
        return answer, less_dropped(bound**2, problem.dropped) ** 0.5
