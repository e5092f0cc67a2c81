"""Side "both": a dense problem where the dense methods are affordable, and else a large one."""

from __future__ import annotations

from dataclasses import replace
from math import inf

import numpy as np
import scipy.linalg as sl

from optpc.linalg.arrays import Array
from optpc.linalg.memory import fits, require_memory
from optpc.linalg.speed import svd_flops
from optpc.matrices import Matrix, StoredMatrix
from optpc.matrices.dense import DENSE_COPIES, DenseMatrix
from optpc.methods import METHODS, require_method
from optpc.methods.interior_point import first_step_flops
from optpc.methods.support.equilibration import equilibrate
from optpc.methods.support.run import Candidate, Run
from optpc.methods.two_sided import budget
from optpc.options import Options
from optpc.problem import DenseProblem
from optpc.reductions.baseline import root_of_middle, scaled_to, unit_columns
from optpc.reductions.chain import Chain
from optpc.reductions.deflate import numerical_rank, rank_of_system
from optpc.reductions.drop_empty import DropEmpty
from optpc.reductions.posing.dense import ReducedToDense, mirror_of
from optpc.reductions.posing.large import SVDS_TO_POSE, ReducedToLarge, large_problem
from optpc.reductions.posing.reduced import RANK_TOLERANCE, Reduced
from optpc.reductions.posing.singular_both import SingularBoth, TruncatedProblem
from optpc.reductions.precision import highest_floor
from optpc.reductions.transpose import take_adjoint
from optpc.spelling import option

# A sparse matrix is made dense only up to so many entries.
_MOST_DENSIFIED = 3e7
# A matrix that stores more than this share of its entries counts as dense.
_DENSE_SHARE = 0.3
# Past this order a square sparse matrix is quicker on its LU factors, down to this rtol.
_ALWAYS_DENSE, _MANY_DIGITS = 300, 1e-4


def pose_both(chain: Chain, norms: Array, options: Options, run: Run) -> Reduced:
    """`chain` has no baseline yet, since the rows may need one too."""
    A, method = chain.matrix, options.method
    require_method(method, "both", option("side", "both"))
    if not A.has_entries:
        raise ValueError(
            f"{option('side', 'both')} needs the entries of A, and it has only products. "
            f"Use {option('side', 'right')}."
        )
    m, n = A.global_shape
    if m != n:
        empty = "" if A.shape == chain.shape else " without its empty rows and columns"
        _require_no_inverse(method, f"is {m} x {n}{empty}")
    core = unit_columns(chain, norms).matrix
    # Sharing the magnitude of A between the two sides keeps both in range.
    middle = root_of_middle(1 / norms, A.processes)
    row, col = np.full(A.rows, middle), 1 / norms / middle
    hermitian = _is_hermitian(chain, norms)
    dense = _takes_dense_methods(A, method, run)
    # The certificate is that of whichever of A and its adjoint is tall.
    is_wide = m < n or (m == n and chain.shape[0] < chain.shape[1])
    if is_wide and isinstance(A, StoredMatrix) and (dense or m == n):
        chain, core, row, col = take_adjoint(chain), core.adjoint, col, row
    if not dense or _tries_factors_first(core, options):
        problem = large_problem(core, mirror_of((row, col)) if hermitian else None, run)
        # In single precision a matrix may be singular, though its factors are accurate.
        is_regular = problem.is_factored and not problem.baseline.cond * highest_floor(chain) >= 1
        if is_regular or not dense:
            return ReducedToLarge(problem, scaled_to(chain, core, row, col), may_densify=dense)
    reduced = _pose(chain, np.ascontiguousarray(core.to_dense()), row, col)
    if isinstance(reduced, SingularBoth):
        _require_no_inverse(method, "is singular")
    reduced.hermitian = hermitian
    return reduced


def _is_dense(A: Matrix) -> bool:
    return A.entry_count > _DENSE_SHARE * A.global_shape[0] * A.global_shape[1]


def _tries_factors_first(A: Matrix, options: Options) -> bool:
    """For a matrix that the dense methods could take. Only they are exact under `max_spread`."""
    m, n = A.shape
    is_sparse = m == n > _ALWAYS_DENSE and not _is_dense(A)
    is_plain = options.spread_limit == inf and options.rtol >= _MANY_DIGITS
    return is_sparse and is_plain and METHODS[options.method].large


def _takes_dense_methods(A: Matrix, method: str, run: Run) -> bool:
    """Whether to work on a dense copy. Raises if the method needs one, and cannot have it."""
    (m, n), both = A.global_shape, option("side", "both")
    needed = DENSE_COPIES * m * n * A.dtype.itemsize
    if not METHODS[method].large:
        if not isinstance(A, StoredMatrix):
            raise ValueError(
                f"{option('method', method)} cannot run on several processes for {both}. "
                f"Use {option('method', 'auto')}."
            )
        require_memory(
            needed,
            f"{option('method', method)} works on a dense copy of A, and for {m} x {n} that",
            f"Use {option('method', 'auto')}, which keeps A as it is.",
        )
        return run.has_time_for(SVDS_TO_POSE * svd_flops(m, n, A.dtype))
    if not (isinstance(A, StoredMatrix) and fits(needed)):
        return False
    is_dense = _is_dense(A)
    if not is_dense and m * n > _MOST_DENSIFIED:
        return False
    flops = max(first_step_flops("both", max(m, n), min(m, n), A.dtype), svd_flops(m, n, A.dtype))
    most = inf if m == n and is_dense and not run.hurried else budget.most_step_flops(run)
    return flops <= most and run.has_time_for(SVDS_TO_POSE * svd_flops(m, n, A.dtype))


def _pose(chain: Chain, core: Array, row: Array, col: Array) -> ReducedToDense:
    """`core` is the chain's matrix, scaled by `row` and `col`."""
    scaled, problem = scaled_to(chain, DenseMatrix(core), row, col), DenseProblem(core, "both")
    most = problem.size
    if isinstance(chain.matrix, StoredMatrix) and problem.baseline.cond * highest_floor(chain) >= 1:
        most = rank_of_system(chain.matrix)
    if problem.baseline.cond < 1 / RANK_TOLERANCE and most == problem.size:
        return ReducedToDense(problem, scaled)
    # Rows in very unlike units are no loss of rank: this side can undo them.
    balance = Candidate(*equilibrate(core))
    balanced = balance.row[:, None] * core * balance.col
    rank = max(numerical_rank(sl.svdvals(part, check_finite=False)) for part in (core, balanced))
    if (rank := min(rank, most)) < problem.size:
        return SingularBoth(TruncatedProblem(core, rank), scaled, balance)
    scaled = scaled_to(chain, DenseMatrix(balanced), row * balance.row, col * balance.col)
    return _Equilibrated(DenseProblem(balanced, "both"), scaled, balance)


class _Equilibrated(ReducedToDense):
    """The methods start from the equilibrated matrix, since the baseline is all but singular."""

    def __init__(self, problem: DenseProblem, chain: Chain, balance: Candidate) -> None:
        super().__init__(problem, chain)
        self._row, self._col = 1 / balance.row, 1 / balance.col

    @property
    def cond_baseline(self) -> float:
        return self.problem.spectrum(self._row, self._col).cond

    def solve(self, method: str, run: Run) -> Candidate:
        answer = super().solve(method, run)
        if method == "jacobi":
            return replace(answer, row=self._row, col=self._col, spectrum=None)
        return answer


def _require_no_inverse(method: str, fault: str) -> None:
    if METHODS[method].inverting:
        raise ValueError(
            f"{option('method', method)} takes {option('side', 'both')} only for a square, "
            f'nonsingular matrix, and A {fault}. Use "auto" or "interior-point".'
        )


def _is_hermitian(chain: Chain, norms: Array) -> bool:
    """Whether the user's matrix is Hermitian, rounding aside. `norms` are those of its columns."""
    A = chain.matrix
    drops = [step for step in chain.steps if isinstance(step, DropEmpty)]
    alike = A.shape[0] == A.shape[1] and all(np.array_equal(d.rows, d.columns) for d in drops)
    if A.processes.any(not alike):
        return False
    probes = A.random(A.processes.generator(np.random.default_rng(0)), 4)
    with np.errstate(over="ignore", invalid="ignore"):
        return A.asymmetry(probes, norms**-0.5) <= A.noise
