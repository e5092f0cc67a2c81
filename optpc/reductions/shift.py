"""`shift=`: M + εI, where M is A for side "symmetric", and else Aᴴ A."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from optpc.errors import NotPositiveDefiniteError
from optpc.linalg.arrays import Array, stored_values
from optpc.linalg.lanczos import HIGH, Lanczos
from optpc.linalg.pencil import Pencil, Spectrum
from optpc.matrices import Matrix, StoredMatrix
from optpc.methods.support.run import Candidate, Run
from optpc.options import Options
from optpc.reductions.baseline import require_in_range
from optpc.reductions.chain import Chain, Reduction
from optpc.reductions.drop_empty import ALL_ZEROS
from optpc.reductions.precision import ROUNDINGS, has_rounded_entries

AUTO_COND = 1e8
"""The cap on the condition number of M in Qu, Gao, Hinder, Ye and Zhou's experiments."""
_TOLERANCE = 1e-4
_ROUGH_STEPS, _ROUGH_TOLERANCE = 12, 0.1


class Shift(Reduction):
    """To shift Aᴴ A, rows are added below A. They have no scales of their own."""

    def __init__(self, rows: int, added: int, remark: str) -> None:
        self._rows, self._added, self.remark = rows, added, remark

    def inward(self, start: Candidate) -> Candidate:
        return replace(start, row=np.concatenate([start.row, np.ones(self._added)]))

    def outward(self, answer: Candidate) -> Candidate:
        return replace(answer, row=answer.row[: self._rows])


def shifted(A: Matrix, amount: float, *, gram: bool) -> Matrix:
    """A + εI, or with `gram` the matrix [A; √ε I], whose Gram matrix is Aᴴ A + εI."""
    if not amount:
        return A
    return A.damped(amount**0.5) if gram else A.shifted(amount)


def add_shift(chain: Chain, diagonal: Array, options: Options, run: Run) -> tuple[Chain, Array]:
    """Also shifts `diagonal`, which for any side but "symmetric" holds the norms of the columns."""
    A, gram = chain.matrix, options.side != "symmetric"
    automatic = options.shift == "auto"
    amount = _automatic_shift(A, run, gram=gram) if automatic else float(options.shift or 0)
    if not amount:
        return chain, diagonal
    raised = shifted(A, amount, gram=gram)
    name = {"right": "A^H A", "left": "A A^H"}.get(options.side, "A")
    remark = f"the figures describe the shifted matrix, {name} + {amount:.3g} I"
    chain = chain.then(Shift(A.rows, raised.rows - A.rows, remark), raised, shift=amount)
    return chain, np.hypot(diagonal, amount**0.5) if gram else diagonal + amount


def _automatic_shift(A: Matrix, run: Run, *, gram: bool) -> float:
    """The least ε for which M + εI has a condition number of at most `AUTO_COND`.

    Where the lowest eigenvalue of A is lost in the rounding of its entries, that is to hold
    whatever the rounding was. The noise in Aᴴ A is squared, and too small to matter.
    """
    ones, peak = np.ones(A.shape[1]), 1.0
    floor = ROUNDINGS * A.epsilon if not gram and has_rounded_entries(A) else 0.0
    if isinstance(A, StoredMatrix):
        # With entries of at most one, no square overflows.
        peak = float(np.abs(stored_values(A.entries)).max(initial=0)) or 1.0
        A = A.scaled(None, ones / peak) if gram else A.scaled_hermitian(ones / peak**0.5)

    def operator(amount: float) -> Matrix:
        raised = shifted(A, amount, gram=gram)
        return raised.gram() if gram else raised.in_quickest_storage()

    # A trial shift of about the right size makes a singular M fit to be measured.
    rough = Lanczos(operator(0.0), ones, run.rng)
    rough.advance(_ROUGH_STEPS)
    if not (trial := abs(rough.ritz_value(HIGH)) / AUTO_COND) > 0:
        raise ValueError(ALL_ZEROS)

    def measured(amount: float) -> tuple[Pencil, Spectrum]:
        pencil = Pencil(operator(amount), run.rng)
        return pencil, pencil.measure(ones, _TOLERANCE, out_of_time=run.out_of_time)

    try:
        pencil, found = measured(trial)
        is_noise = found.smallest - trial <= floor * found.largest and floor > 0
        if is_noise:
            # Unlike units also make the lowest eigenvalue small, but a unit diagonal undoes them.
            jacobi = (np.abs(A.diagonal(run.rng)) + trial) ** -0.5
            scaled = pencil.measure(jacobi, _ROUGH_TOLERANCE, out_of_time=run.out_of_time)
            is_noise = scaled.cond * floor >= 1
    except NotPositiveDefiniteError:
        if gram or A.noise * AUTO_COND <= 1:
            raise
        trial *= A.noise * AUTO_COND
        found, is_noise = measured(trial)[1], True
    largest = found.largest * (1 + _TOLERANCE) - trial
    smallest = found.smallest * (1 - _TOLERANCE) - trial
    if is_noise:
        smallest = min(smallest, 0) - floor * largest
    needed = max(0.0, (largest - AUTO_COND * smallest) / (AUTO_COND - 1))
    amount = needed * peak * peak if gram else needed * peak
    if needed:
        require_in_range(np.array(amount), A.processes)
    return amount
