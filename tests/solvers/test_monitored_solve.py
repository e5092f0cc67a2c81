import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse.linalg import bicgstab, lsqr

import optpc
from optpc import gallery
from optpc.solvers.monitored_solve import MonitoredSolve


@given(st.integers(1, 5), st.sampled_from([1e-150, 1.0, 1e150]), st.booleans(), st.booleans())
def test_one_step_for_each_distinct_eigenvalue(distinct, unit, indefinite, is_complex):
    rng = np.random.default_rng(distinct)
    Q = np.linalg.qr(rng.standard_normal((10, 10, 2)) @ [1, 1j if is_complex else 0])[0]
    values = np.resize([1.0, -2.0 if indefinite else 2.0, 3.0, 4.0, 5.0][:distinct], 10)
    A = unit * (Q * values) @ Q.conj().T
    trial = MonitoredSolve(
        A, optpc.optimal_scaling(A, "both" if indefinite else "symmetric", rtol=10)
    )
    course = trial.run(trial.unscaled(), trial.random_rhs(1)[:, 0], 1e-8, 50)
    assert trial.solver == ("minres" if indefinite else "cg")
    assert (course.converged, course.iterations) == (True, distinct)


def test_residuals_are_those_of_the_unscaled_system():
    A = gallery.convection_diffusion(4).toarray()
    s, b = optpc.optimal_scaling(A, "both", method="ruiz"), np.arange(16.0)
    B = s.row[:, None] * A * s.col
    steps = {
        "cgnr": lsqr(B, s.row * b, iter_lim=3)[0],
        "bicgstab": bicgstab(B, s.row * b, maxiter=3)[0],
    }
    for solver, y in steps.items():
        course = MonitoredSolve(A, s, solver).run((s.row, s.col), b, 1e-12, 3)
        assert (course.converged, course.iterations) == (False, 3)
        true = np.linalg.norm(b - A @ (s.col * y)) / np.linalg.norm(b)
        assert course.residuals[-1] == pytest.approx(true)


@pytest.mark.parametrize("side", ["symmetric", "right", "left"])
def test_a_shift_is_part_of_the_system(side):
    A = np.ones((4, 4)) + np.diag([0.0, 0, 1, 9])
    scaling = optpc.optimal_scaling(A, side, shift=0.5)
    trial = MonitoredSolve(A, scaling)
    B = trial.scaled(trial.usable((scaling.row, scaling.col)))[0]
    assert np.linalg.cond(B) == pytest.approx(scaling.cond, rel=3e-3)
    assert trial.run((scaling.row, scaling.col), trial.random_rhs(1)[:, 0], 1e-8, 50).converged
