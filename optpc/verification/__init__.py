"""`verify`: recompute what a scaling claims, from the matrix and the scaling alone."""

from __future__ import annotations

from dataclasses import dataclass, replace
from math import inf, nan
from typing import Any, cast

import numpy as np
import scipy.linalg as sl

from optpc.block_optimum import BlockSpace
from optpc.blocks.algebra import factor_fault
from optpc.certificate import lower_bound
from optpc.linalg.arrays import EPSILON, Array
from optpc.matrices import Matrix, StoredMatrix, as_matrix
from optpc.matrices.operator import OperatorMatrix
from optpc.methods.support.run import Run
from optpc.options import Options
from optpc.reductions import read, reduce
from optpc.reductions.keywords.start import as_start
from optpc.reductions.posing.large import ReducedToLarge
from optpc.reductions.posing.range_certificate import ProvenInRange
from optpc.reductions.posing.reduced import Reduced
from optpc.reductions.posing.semidefinite import BaselineOnly
from optpc.reductions.shift import shifted
from optpc.scaling import ESTIMATED, BlockScaling, Scaling, percent
from optpc.spelling import option
from optpc.verification.blocks import block_bound, block_cond
from optpc.verification.bound import MalformedError, proven_bound, singular_operator_bound

# A reported cond has each of its two eigenvalues to 1e-3.
_COND_TOLERANCE = 3e-3
_BOUND_TOLERANCE = 1e-4
# Two estimates from different random starts are within this factor.
_SCATTER = 3
# Up to this many operations the singular values come from LAPACK, and past it from Lanczos.
_DENSE_FLOPS = 1e9
# So many seconds leave memory as the only limit to an LU factorisation.
_NO_HURRY = 1e9


@dataclass(frozen=True, repr=False)
class Verification:
    """What `verify` found. It is true if every claim of the scaling holds.

    Attributes
    ----------
    cond, lower_bound : float
        The condition number of the scaled matrix and the bound that the certificate proves,
        both recomputed. `cond` is NaN if the scales do not fit the matrix.
    faults : tuple of str
        Each claim that does not hold, in plain words.
    """

    cond: float
    lower_bound: float
    faults: tuple[str, ...] = ()

    @property
    def gap(self) -> float:
        """At most how far `cond` is above the optimum."""
        return max(self.cond / self.lower_bound - 1, 0.0)

    @property
    def holds(self) -> bool:
        return not self.faults

    def __bool__(self) -> bool:
        return self.holds

    def __repr__(self) -> str:
        figures = f"cond {self.cond:.5g}, bound {self.lower_bound:.5g}, gap {percent(self.gap)}"
        verdict = "The scaling holds" if self.holds else "The scaling does not hold"
        return "\n  ".join([f"{verdict}: {figures}", *self.faults])


def verify(A: Any, scaling: Scaling) -> Verification:
    """Recheck a scaling's condition numbers, its rank and its proof.

    Parameters
    ----------
    A : array, sparse matrix, LinearOperator, or iterable of row blocks
        The matrix, unshifted: the scaling knows its own `shift`.
    scaling : Scaling

    Returns
    -------
    Verification
        True if `cond` and `cond_baseline` are right to 0.3%, the rank is right, and the
        certificate proves `lower_bound`. A scaling that belongs to another matrix gives a
        false result, and no error. For a sampled scaling the figures are those of all of A.
        An operator's `cond_baseline` is not checked, as its diagonal may have been a rough one.
        Under side="both", a figure that the status calls an estimate need only not be too high.

    See Also
    --------
    Certificate : The formulas, by which anyone can recompute the bound without optpc.

    Examples
    --------
    >>> import optpc
    >>> A = [[4.0, 1.0], [1.0, 1.0]]
    >>> scaling = optpc.optimal_scaling(A)
    >>> bool(optpc.verify(A, scaling)), bool(optpc.verify([[4.0, 1.5], [1.5, 1.0]], scaling))
    (True, False)
    """
    if not isinstance(scaling, Scaling):
        raise TypeError(
            f"scaling is a {type(scaling).__name__}. Call verify(A, scaling) with the result of "
            "optimal_scaling, or with a preconditioner's .scaling."
        )
    options = Options(
        side=scaling.side, blocks=scaling.blocks, method="jacobi", shift=scaling.shift or None
    )
    if scaling.side == "symmetric" and scaling.phases is not None:
        options = replace(options, chosen_for="scaling")
    run = Run(rtol=3e-3, rng=options.generator())
    if scaling.side == "both" and scaling.rank is not None:
        # A measured cond needs the factors again, however long they took.
        run.time_limit = _NO_HURRY
    matrix = as_matrix(A, one_pass=True)
    chain = read(matrix, options, run)
    if fault := _misfit(scaling, chain.shape):
        return Verification(nan, 1.0, (fault,))
    try:
        if isinstance(scaling, BlockScaling):
            return _verify_blocks(matrix, scaling, BlockSpace(chain, options, run), options, run)
        reduced = reduce(chain, options, run)
        if isinstance(reduced, ReducedToLarge) and scaling.rank not in (None, reduced.rank):
            if reduced.problem.shape == (scaling.rank, scaling.rank):
                fault = f"rank is reported as {scaling.rank}, and A is singular or nearly so"
                return Verification(nan, 1.0, (fault,))
            # Only an SVD can have found that rank, and a dense method asks for one again.
            reduced = reduce(chain, replace(options, method="interior-point"), run)
        if not isinstance(source := reduced.chain.described, StoredMatrix):
            return _verify_operator(scaling, reduced)
    except ValueError as error:
        return Verification(nan, 1.0, (str(error),))
    if isinstance(matrix, OperatorMatrix):
        # Its baseline may rest on a diagonal that was given or estimated.
        scaling = replace(scaling, cond_baseline=reduced.cond_baseline)
    return _verify_stored(source, scaling, reduced)


def _verify_stored(A: StoredMatrix, scaling: Scaling, reduced: Reduced) -> Verification:
    # From here on, "left" is "right" of the adjoint.
    row, col = scaling.row, scaling.col
    if scaling.side == "left":
        A, row, col = A.adjoint, col, row
    matrix = cast(StoredMatrix, shifted(A, scaling.shift, gram=scaling.side != "symmetric"))
    # A stand-in or a shift changes the number of rows, whose scales are then all one.
    row = row if len(row) == matrix.rows else np.ones(matrix.rows)
    cond = _cond(matrix, row, col, scaling, reduced)
    faults = []
    try:
        with np.errstate(all="ignore"):
            bound = proven_bound(matrix, scaling, reduced)
    except MalformedError as error:
        bound = 1.0
        faults.append(str(error))
    return _verdict(scaling, reduced, matrix, cond, bound, faults)


def _verify_blocks(
    given: Matrix, scaling: BlockScaling, space: BlockSpace, options: Options, run: Run
) -> Verification:
    A, matrix, faults = space.reduced.chain.described, None, []
    if isinstance(A, StoredMatrix):
        A = A.adjoint if scaling.side == "left" else A
        matrix = cast(StoredMatrix, shifted(A, scaling.shift, gram=scaling.side != "symmetric"))
    if isinstance(given, OperatorMatrix):
        scaling = replace(scaling, cond_baseline=space.reduced.cond_baseline)
    cond = block_cond(
        space, scaling, matrix if matrix and _is_small(matrix) else None, options, run
    )
    try:
        bound = block_bound(space, scaling)
    except MalformedError as error:
        bound, faults = 1.0, [str(error)]
    return _verdict(scaling, space.reduced, matrix, cond, bound, faults)


def _verdict(
    scaling: Scaling,
    reduced: Reduced,
    matrix: StoredMatrix | None,
    cond: float,
    bound: float,
    faults: list[str],
) -> Verification:
    if scaling.sampled:
        # Its claims are of a sample that is gone. These figures are what is true of the whole.
        return Verification(cond, bound, tuple(faults))
    if scaling.side == "both":
        scaling = _without_confirmed_estimates(scaling, cond, reduced)
    faults += _false_claims(scaling, cond, reduced.cond_baseline, bound)
    if not _same_phases(scaling.phases, reduced.chain.phases):
        faults.append("its phases are not those of the diagonal of A")
    most = inf if matrix is None else _most_cond(matrix, reduced.rank)
    if not scaling.cond_before <= most * (1 + _COND_TOLERANCE):
        faults.append(f"cond_before is reported as {scaling.cond_before:.6g} or more, and is less")
    if None not in (scaling.rank, reduced.rank) and scaling.rank != reduced.rank:
        faults.append(f"rank is reported as {scaling.rank}, and is {reduced.rank}")
    return Verification(cond, bound, tuple(faults))


def _verify_operator(scaling: Scaling, reduced: Reduced) -> Verification:
    """The baseline is not rechecked: it rests on a diagonal that was given or estimated."""
    inner = as_start(scaling, scaling.side, reduced)
    cond = reduced.problem.spectrum(inner.row, inner.col).cond
    bound = reduced.problem.bound(inner.certificate) if inner.certificate else 1.0
    if isinstance(reduced, ProvenInRange) and scaling.certificate is not None:
        bound = lower_bound(reduced.chain.source.multiply, scaling.side, scaling.certificate)
    if isinstance(reduced, BaselineOnly):
        bound = singular_operator_bound(scaling, reduced)
    faults = _false_claims(scaling, cond, scaling.cond_baseline, bound)
    return Verification(cond, bound, tuple(faults))


def _same_phases(claimed: Array | None, found: Array | None) -> bool:
    """A scaling from before there were phases has none, and claims nothing of them."""
    return claimed is None or (found is not None and np.allclose(claimed, found))


def _without_confirmed_estimates(scaling: Scaling, cond: float, reduced: Reduced) -> Scaling:
    """A figure that was only claimed from below gives way to ours, unless it is above ours."""
    baseline = reduced.cond_baseline
    is_estimate = ESTIMATED in scaling.status
    # Past 1 / eps, two estimates can be any distance apart.
    if is_estimate and (
        cond * EPSILON > 1 or scaling.cond <= cond * (1 if reduced.rank else _SCATTER)
    ):
        scaling = replace(scaling, cond=cond)
    is_measured = reduced.problem.baseline.converged
    most = baseline * (1 if is_measured else _SCATTER)
    if (is_estimate or not is_measured) and scaling.cond_baseline <= most:
        scaling = replace(scaling, cond_baseline=baseline)
    return scaling


def _false_claims(scaling: Scaling, cond: float, baseline: float, bound: float) -> list[str]:
    faults = []
    for name, claim, found in (
        ("cond", scaling.cond, cond),
        ("cond_baseline", scaling.cond_baseline, baseline),
    ):
        tolerance = _COND_TOLERANCE + 10 * EPSILON * found
        is_close = claim == found or abs(claim / found - 1) <= tolerance
        if not (is_close or (name != "cond" and tolerance > 1)):
            faults.append(f"{name} is reported as {claim:.6g}, and is {found:.6g}")
    if not scaling.lower_bound <= bound * (1 + _BOUND_TOLERANCE + 10 * EPSILON * bound):
        faults.append(
            f"lower_bound is claimed as {scaling.lower_bound:.6g}, and {bound:.6g} is proven"
        )
    return faults


def _misfit(scaling: Scaling, shape: tuple[int, int]) -> str:
    if isinstance(scaling, BlockScaling):
        if scaling.shape != shape:
            return "the blocks are for {} x {}, and A is {} x {}".format(*scaling.shape, *shape)
        return factor_fault(scaling.factor)
    row, col = scaling.row, scaling.col
    if (row.shape, col.shape) != ((shape[0],), (shape[1],)):
        return f"the scales are for {row.size} x {col.size}, and A is {shape[0]} x {shape[1]}"
    if not all(np.isrealobj(s) and np.isfinite(s).all() and (s > 0).all() for s in (row, col)):
        return "a scale is not finite and positive"
    if scaling.side == "symmetric" and not np.array_equal(row, col):
        return f"row differs from col, under {option('side', 'symmetric')}"
    if scaling.side == "right" and (row != 1).any():
        return f"the rows are scaled, under {option('side', 'right')}"
    if scaling.side == "left" and (col != 1).any():
        return f"the columns are scaled, under {option('side', 'left')}"
    return ""


def _is_small(matrix: StoredMatrix) -> bool:
    m, n = matrix.shape
    return bool(m * n * max(min(m, n), 100) <= _DENSE_FLOPS)


def _most_cond(matrix: StoredMatrix, rank: int | None) -> float:
    """What the unscaled matrix's cond cannot exceed, where that is cheap to tell."""
    if rank is None or not _is_small(matrix):
        return inf
    values = sl.svdvals(matrix.to_dense(), check_finite=False)
    smallest = values[rank - 1] / values[0] - 10 * len(values) * EPSILON
    return float(1 / smallest) if smallest > 0 else inf


def _cond(
    matrix: StoredMatrix, row: Array, col: Array, scaling: Scaling, reduced: Reduced
) -> float:
    if reduced.rank is None or not _is_small(matrix):
        inner = as_start((scaling.row, scaling.col), scaling.side, reduced)
        return reduced.problem.spectrum(inner.row, inner.col).cond
    with np.errstate(over="ignore", invalid="ignore"):
        scaled = matrix.scaled(row, col).to_dense()
    if not np.isfinite(scaled).all():
        return inf
    values = sl.svdvals(scaled, check_finite=False)
    smallest = float(values[reduced.rank - 1])
    return float(values[0]) / smallest if smallest > 0 else inf
