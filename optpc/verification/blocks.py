"""`verify` for a scaling with blocks: its cond, and what its certificate proves."""

from __future__ import annotations

from math import inf

import numpy as np
import scipy.linalg as sl

from optpc.block_optimum import singular
from optpc.block_optimum.space import BlockSpace
from optpc.linalg.arrays import adjoint
from optpc.linalg.threads import single_blas_thread
from optpc.matrices import StoredMatrix
from optpc.methods.support.run import Run
from optpc.options import Options
from optpc.scaling import BlockScaling
from optpc.verification.bound import require_rows


def block_cond(
    space: BlockSpace, scaling: BlockScaling, small: StoredMatrix | None, options: Options, run: Run
) -> float:
    """From LAPACK if the matrix is `small`: shifted already, and its adjoint for side "left"."""
    rank = space.reduced.rank
    if small is not None and rank is not None:
        factor = scaling.factor.tocsr()
        with np.errstate(over="ignore", invalid="ignore"):
            scaled = small.to_dense() @ factor
            scaled = adjoint(factor) @ scaled if space.is_symmetric else scaled
        if not np.isfinite(scaled).all():
            return inf
        values = sl.svdvals(scaled, check_finite=False)
        return float(values[0] / values[rank - 1]) if values[rank - 1] > 0 else inf
    inner = space.inward(scaling).scaling
    with single_blas_thread():
        if space.problem is None:
            return singular.measure(space, inner, options, run)
        return space.problem.measure(inner).cond


def block_bound(space: BlockSpace, scaling: BlockScaling) -> float:
    if scaling.certificate is None:
        return 1.0
    require_rows(scaling.certificate, len(scaling.blocks))
    proof = space.certificate_inward(scaling.certificate)
    return 1.0 if space.problem is None or proof is None else space.problem.bound(proof)
