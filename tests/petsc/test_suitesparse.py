"""Real matrices, with the condition number and its bound recomputed outside PETSc."""

import numpy as np
import pytest
import scipy.sparse as sp
from petsc_support import WORLD, PETSc, make_ksp, run_tests_on, solve, to_mat, whole_scaling
from scipy.sparse.linalg import eigsh


def cond_of_definite(M):
    start = np.cos(np.arange(M.shape[0]))
    largest = eigsh(M, 1, which="LA", v0=start, ncv=80, tol=1e-4)[0][0]
    return largest / eigsh(sp.csc_array(M), 1, sigma=0, v0=start, tol=1e-6)[0][0]


@pytest.mark.parametrize("name", ["bcsstk08", "bcsstk13", "s1rmq4m1", "illc1850"])
def test_within_two_percent_of_the_optimum(name, suitesparse):
    A = suitesparse(name)
    mat, square = to_mat(A), A.shape[0] == A.shape[1]
    if square:
        ksp = make_ksp("cg", mat, ksp_norm_type="unpreconditioned", ksp_rtol=1e-8)
    else:
        ksp = make_ksp("lsqr", mat, PETSc.Mat().createNormal(mat), ksp_rtol=1e-8)
        ksp.setConvergenceTest(lambda _, __, norm: 2 * int(norm <= 1e-8 * np.linalg.norm(b)))
    b = A @ np.cos(np.arange(A.shape[1]))
    x = solve(ksp, b)
    assert np.linalg.norm(b - A @ x) <= 1.01e-8 * np.linalg.norm(b)

    scaling = whole_scaling(ksp.pc)
    M, root = (A, 1) if square else (A.T @ A, 0.5)
    scales = sp.diags_array(scaling.col)
    cond = cond_of_definite(scales @ M @ scales) ** root
    U, V = scaling.certificate.low, scaling.certificate.high
    least = np.min(np.sum(abs(U) ** 2, axis=1) / np.sum(abs(V) ** 2, axis=1))
    assert cond <= 1.02 * (least * np.vdot(V, M @ V).real / np.vdot(U, M @ U).real) ** root
    assert cond == pytest.approx(scaling.cond, rel=2e-3)


@pytest.mark.timeout(400)
@pytest.mark.usefixtures("data_folder")
def test_the_same_on_two_ranks():
    assert WORLD.size == 1
    run_tests_on(2, f"{__file__}::test_within_two_percent_of_the_optimum", seconds=300)
