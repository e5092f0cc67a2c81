"""`shift=`: M + εI, where M is the matrix itself or its Gram matrix."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from optpc import validation
from optpc.linalg.arrays import DenseOrSparse
from optpc.linalg.lanczos import HIGH, Lanczos
from optpc.linalg.operators import Operator
from optpc.linalg.pencil import Pencil
from optpc.methods.support.run import Run
from optpc.reductions.right import gram_operator
from optpc.reductions.symmetric import stored_operator

AUTO_COND = 1e8
"""The cap on the condition number of M in Qu, Gao, Hinder, Ye and Zhou's experiments."""
_TOLERANCE = 1e-4
_ROUGH_STEPS = 12


def shifted(matrix: DenseOrSparse, shift: float, *, gram: bool) -> DenseOrSparse:
    """A + εI, or with `gram` the matrix [A; √ε I], whose Gram matrix is Aᴴ A + εI."""
    m, n = matrix.shape
    if not shift:
        return matrix
    if sp.issparse(matrix) or (gram and n > m):
        matrix, identity = sp.csr_array(matrix), sp.eye_array(n, format="csr")
        both = sp.vstack([matrix, shift**0.5 * identity]) if gram else matrix + shift * identity
        return validation.as_matrix(both)
    return np.vstack([matrix, shift**0.5 * np.eye(n)]) if gram else matrix + shift * np.eye(n)


def automatic_shift(matrix: DenseOrSparse, run: Run, *, gram: bool, asymmetry: float) -> float:
    """The least ε for which M + εI has a condition number of at most `AUTO_COND`."""
    peak = float(abs(matrix).max())
    validation.require_nonzero(np.array(peak > 0))
    unit = matrix / peak
    if not gram:
        unit = validation.hermitian_part(unit, matrix, asymmetry)

    def operator(shift: float) -> Operator:
        raised = shifted(unit, shift, gram=gram)
        return gram_operator(raised) if gram else stored_operator(raised)

    # A trial shift of about the right size makes a singular M fit to be measured.
    rough = Lanczos(operator(0.0), np.ones(matrix.shape[1]), run.rng)
    rough.advance(_ROUGH_STEPS)
    trial = abs(rough.ritz_value(HIGH)) / AUTO_COND
    ends = Pencil(operator(trial), run.rng).measure(
        np.ones(matrix.shape[1]), _TOLERANCE, out_of_time=run.out_of_time
    )
    largest = ends.largest * (1 + _TOLERANCE) - trial
    smallest = ends.smallest * (1 - _TOLERANCE) - trial
    needed = max(0.0, (largest - AUTO_COND * smallest) / (AUTO_COND - 1))
    shift = needed * peak * peak if gram else needed * peak
    if needed:
        validation.require_in_range(np.array(shift))
    return shift
