"""Data on which SciPy's stopping tests mislead, against QR and the SVD."""

import warnings

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from numpy.linalg import norm
from scipy.sparse.linalg import aslinearoperator, cg

import optpc

both = pytest.mark.parametrize("solve", [optpc.lsqr, optpc.lsmr])
KINDS = ["units", "units in b", "column offset", "all offset", "offset in b", "years"]


def quietly(make, A, **keywords):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", optpc.ScalingWarning)
        return make(A, **keywords)


PRECONDITIONERS = {
    "none": lambda A: None,
    "optimal": lambda A: quietly(optpc.LeastSquaresPreconditioner, A),
    "auto": lambda A: optpc.AutoPreconditioner(A, least_squares=True),
}


def regression(rng, kind, n, size, noise):
    A, slopes = rng.standard_normal((150, n)), rng.uniform(1, 2, n)
    b = A @ (slopes - slopes.mean()) + noise * rng.standard_normal(150)
    if kind.startswith("units"):
        A *= np.geomspace(size**-0.5, size**0.5, n)
        return A, b + A @ slopes * (kind == "units in b")
    if kind == "all offset":
        return A + size, b
    if kind == "years":
        A[:, :3] = np.vander(2000 + 5 * A[:, 0], 3)
        return A, b
    A = np.column_stack([A, np.ones(150)])
    A[:, 0] += size * (kind == "column offset")
    return A, b + size * (kind == "offset in b")


def least_residual(A, b):
    Q = np.linalg.qr(A)[0]
    return norm(b - Q @ (Q.T @ b))


@both
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("form", [np.asarray, sp.csr_array, aslinearoperator])
def test_a_regression_reaches_its_least_residual(rng, solve, kind, form):
    A, b = regression(rng, kind, 6, 1e10 if "units" in kind else 1e6, 0.02)
    x, istop = solve(form(A), b, M=PRECONDITIONERS["optimal"](A))[:2]
    assert istop in (2, 5)
    assert norm(b - A @ x) <= 1.001 * least_residual(A, b)


@both
@given(
    seed=st.integers(0, 10**6),
    kind=st.sampled_from(KINDS),
    n=st.integers(3, 12),
    size=st.sampled_from([1e3, 1e5, 1e7, 1e9]),
    noise=st.sampled_from([0.01, 1.0]),
    preconditioner=st.sampled_from(["none", "auto"]),
)
def test_the_least_residual_or_a_warning(solve, seed, kind, n, size, noise, preconditioner):
    A, b = regression(np.random.default_rng(seed), kind, n, size, noise)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        x, istop = solve(A, b, M=PRECONDITIONERS[preconditioner](A))[:2]
    assert bool(caught) == (istop in (3, 6, 7))
    assert caught or norm(b - A @ x) <= 1.002 * least_residual(A, b)


@both
def test_a_limit_of_the_users_is_not_raised(rng, solve):
    A, b = regression(rng, "column offset", 6, 1e6, 0.02)
    with pytest.warns(optpc.ScalingWarning, match="iteration limit"):
        assert solve(A, b, 0, 1e-6, 1e-6, 1e8, 4)[1:3] == (7, 4)


@both
@pytest.mark.parametrize("preconditioner", PRECONDITIONERS)
@pytest.mark.parametrize("shape", [(18, 50), (80, 12), (24, 24)])
@pytest.mark.parametrize("dtype", [np.float32, np.complex64])
def test_a_rank_that_only_rounding_fills_is_not_used(rng, solve, preconditioner, shape, dtype):
    (m, n), phase = shape, np.exp(1j * rng.random(shape[1])) if dtype is np.complex64 else 1
    A = (rng.standard_normal((m, 9)) @ rng.standard_normal((9, n)) * phase).astype(dtype)
    b = rng.standard_normal(m)
    shortest = np.linalg.pinv(A.astype(complex), 1e-5) @ b
    x, istop = solve(A, b, 0, 1e-13, 1e-13, 1e12, 500, M=PRECONDITIONERS[preconditioner](A))[:2]
    assert istop == 5
    assert norm(A @ (x - shortest)) <= 1e-4 * norm(b)
    assert norm(x) <= 100 * norm(shortest)


@both
@pytest.mark.parametrize("preconditioner", PRECONDITIONERS)
@pytest.mark.parametrize("shape", [(10, 30), (60, 10)])
def test_single_precision_of_full_rank_is_solved_in_full(rng, solve, preconditioner, shape):
    U, V = (np.linalg.qr(rng.standard_normal((size, 10)))[0] for size in shape)
    A = (U * np.r_[np.ones(9), 3e-5] @ V.T).astype(np.float32)
    b = rng.standard_normal(shape[0])
    exact = np.linalg.pinv(A.astype(float)) @ b
    x = solve(A, b, 0, 1e-14, 1e-14, 1e12, 500, M=PRECONDITIONERS[preconditioner](A))[0]
    assert norm(x - exact) <= 1e-7 * norm(exact)


@pytest.fixture(scope="module")
def projections():
    """Sums of a 12 x 12 image along rows, columns and both diagonals, with unequal sensitivity."""
    i, j = np.indices((12, 12)).reshape(2, -1)
    sensitivity = 1 + i / 4
    views = [sp.csr_array((sensitivity, (ray, 12 * i + j))) for ray in (i, j, i + j, 11 + i - j)]
    return sp.csr_array(sp.vstack(views)), 1.0 * (abs(i - 5) + abs(j - 6) < 4)


@both
@pytest.mark.parametrize("preconditioner", ["optimal", "auto"])
@pytest.mark.parametrize("noise", [0, 0.1])
def test_tomography_gets_the_shortest_solution(rng, projections, solve, preconditioner, noise):
    A, image = projections
    b = A @ image + noise * rng.standard_normal(A.shape[0])
    x = solve(A, b, 0, 1e-10, 1e-10, 1e8, 2000, M=PRECONDITIONERS[preconditioner](A))[0]
    np.testing.assert_allclose(x, np.linalg.pinv(A.toarray(), 1e-10) @ b, atol=1e-6)


def test_the_normal_equations_of_tomography_keep_it_too(projections):
    A, image = projections
    with pytest.warns(optpc.ScalingWarning, match="leaves its columns as they are") as caught:
        M = optpc.LeastSquaresPreconditioner(A)
    assert len(caught) == 1
    x = cg(A.T @ A, A.T @ (A @ image), M=M, rtol=1e-11)[0]
    np.testing.assert_allclose(x, np.linalg.pinv(A.toarray(), 1e-10) @ (A @ image), atol=1e-6)
    values = np.linalg.svd(A.toarray(), compute_uv=False)
    assert M.scaling.cond == pytest.approx(values[0] / values[M.scaling.rank - 1], rel=3e-3)
