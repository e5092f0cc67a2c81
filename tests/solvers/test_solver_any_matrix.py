"""Solver on matrices that are not plainly positive definite, against direct solves."""

import warnings

import numpy as np
import oracle
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from numpy.linalg import norm
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import optpc
from optpc import gallery

FORMS = [sp.csr_array, oracle.dense, aslinearoperator]


def graph_laplacian(rng, side, weights=None):
    """Of a grid with random conductances, so that the constants are its null space."""
    pattern = sp.coo_array(sp.triu(oracle.laplacian(side, side), 1))
    pattern.data = rng.uniform(0.2, 5, pattern.nnz) if weights is None else pattern.data * -weights
    W = sp.csr_array(pattern + pattern.T)
    return sp.csr_array(sp.diags_array(W.sum(axis=1)) - W)


def with_wind(K, wind):
    """Upwinding along the numbering, which keeps the row sums."""
    behind = wind * sp.tril(K, -1)
    return sp.csr_array(K + behind - sp.diags_array(behind.sum(axis=1)))


def matrix_of(kind, rng, side=8):
    K, n = graph_laplacian(rng, side), side * side
    fixed, identity = np.arange(n) < side, sp.eye_array(n)
    free = sp.diags_array(1.0 * ~fixed)
    if kind == "dirichlet":
        return sp.csr_array(free @ K * 1e6 + sp.diags_array(1.0 * fixed))
    if kind == "negative dirichlet":
        return sp.csr_array(sp.diags_array(1.0 * fixed) - free @ K)
    if kind == "saddle point":
        C = sp.csr_array(rng.standard_normal((6, n)))
        return sp.csr_array(sp.bmat([[K + identity, C.T], [C, None]]))
    if kind == "mixed signs":
        return sp.csr_array(sp.diags_array(rng.choice([-30.0, 1], n)) @ (K + identity))
    if kind == "permutation":
        return sp.csr_array(sp.diags_array(rng.uniform(1, 9, n)))[np.roll(np.arange(n), 1)]
    shifts = {"negative": 0.1, "indefinite": -1.3, "helmholtz": -1.3 + 0.2j, "wind": 0.1}
    A = with_wind(K, 2 * (kind == "wind")) + shifts[kind] * identity
    return sp.csr_array(-A if kind == "negative" else A)


METHOD_FOR = {
    "negative": "cg",
    "dirichlet": "cg",
    "negative dirichlet": "cg",
    "indefinite": "minres",
    "saddle point": "minres",
    "wind": "bicgstab",
    "helmholtz": "bicgstab",
    "mixed signs": "bicgstab",
    "permutation": "bicgstab",
}


def assert_exact(A, B, result, tolerance=1e-6):
    exact = np.linalg.solve(oracle.dense(A), B)
    assert result.converged.all()
    assert (norm(result.x - exact, axis=0) <= tolerance * norm(exact, axis=0)).all()


@pytest.mark.parametrize("kind", METHOD_FOR)
def test_each_kind_gets_its_method(rng, kind):
    A = matrix_of(kind, rng)
    b = A @ rng.standard_normal(A.shape[0])
    result = optpc.Solver(A).solve(b, rtol=1e-10)
    assert_exact(A, b, result)
    assert result.method.split("+")[0] == METHOD_FOR[kind]


@given(
    seed=st.integers(0, 10**6),
    kind=st.sampled_from(list(METHOD_FOR)),
    form=st.sampled_from(FORMS),
    columns=st.sampled_from([1, 5]),
    complex_parts=st.tuples(st.booleans(), st.booleans()),
    method=st.sampled_from(["auto", "auto", "cg", "block-cg"]),
    warm=st.booleans(),
)
def test_against_a_direct_solve(seed, kind, form, columns, complex_parts, method, warm):
    rng = np.random.default_rng(seed)
    A = matrix_of(kind, rng, 5)
    n = A.shape[0]
    if complex_parts[0]:
        phases = sp.diags_array(np.exp(6j * rng.random(n)))
        A = sp.csr_array(phases @ A @ phases.conj())
    B = A @ oracle.gaussian(rng, n, columns, complex_entries=complex_parts[1])
    x0 = rng.standard_normal(n) if warm else None
    assert_exact(A, B, optpc.Solver(form(A)).solve(B, x0, rtol=1e-11, method=method))


@pytest.mark.parametrize("kind", METHOD_FOR)
def test_the_optimum_is_found_on_the_side_that_suits(rng, kind):
    A = matrix_of(kind, rng, 4)
    B = A @ rng.standard_normal((A.shape[0], 4))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", optpc.ScalingWarning)
        solver = optpc.Solver(A, "optimal")
    assert (solver.scaling.side == "symmetric") == (METHOD_FOR[kind] == "cg")
    assert_exact(A, B, solver.solve(B, rtol=1e-11))


@pytest.mark.parametrize("method", ["auto", "block-cg"])
@pytest.mark.parametrize("blocks", [None, 3])
@pytest.mark.parametrize("side", ["right", "left"])
def test_a_square_system_takes_a_one_sided_scaling(rng, side, blocks, method):
    A = matrix_of("wind", rng, 4)
    B, scaling = rng.standard_normal((16, 4)), optpc.optimal_scaling(A, side, blocks=blocks)
    solver = optpc.Solver(A, scaling, least_squares=False)
    assert_exact(A, B, solver.solve(B, rtol=1e-10, method=method))


@pytest.mark.parametrize("A", [[[1, 2], [2, 1]], [[1, 0], [0, -1]], [[0, 1], [-1, 0]]])
@pytest.mark.parametrize("b", [[1, 0], [1, 1], [1, 3**0.5 - 2]])
def test_breakdowns_in_the_first_step(A, b):
    assert_exact(np.array(A), b, optpc.Solver(A).solve(b))


def test_an_operator_without_an_adjoint(rng):
    A, b = gallery.convection_diffusion(8), rng.standard_normal(64)
    assert_exact(A, b, optpc.Solver(LinearOperator(A.shape, A.dot)).solve(b))


def test_a_wrong_adjoint_is_named(rng):
    A = rng.standard_normal((9, 4))
    with pytest.raises(ValueError, match="not the adjoint"):
        optpc.Solver(LinearOperator(A.shape, A.dot, (-A.T).dot), diagonal=[1] * 4).solve(A[:, 0])


@pytest.mark.parametrize("kind", ["indefinite", "wind"])
def test_maxiter_holds(rng, kind):
    with pytest.warns(optpc.ScalingWarning, match="maxiter=7"):
        result = optpc.Solver(matrix_of(kind, rng), "jacobi").solve(rng.random(64), maxiter=7)
    assert result.iterations == 7


@pytest.mark.parametrize("cond", [1e6, 1e11])
def test_a_computed_inverse(rng, cond):
    Q = np.linalg.qr(rng.standard_normal((30, 30)))[0]
    A = np.linalg.inv(Q * np.r_[1, 2, 3, rng.uniform(0.1, 1, 27) * cond] @ Q.T)
    b = A @ rng.standard_normal(30)
    assert norm(b - A @ optpc.Solver(A).solve(b).x) <= 1e-8 * norm(b)


@pytest.mark.parametrize(("wind", "last"), [(1e-7, "cg"), (2e-2, "bicgstab")])
def test_a_slight_asymmetry_is_not_lost(rng, wind, last):
    A = with_wind(graph_laplacian(rng, 12), wind) + sp.diags_array(np.arange(144) < 12, dtype=float)
    result = optpc.Solver(A).solve(b := rng.random(144), rtol=1e-11)
    assert_exact(A, b, result, 1e-9)
    assert result.method.split("+")[-1] == last


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("columns", [1, 6])
def test_isolated_nodes(rng, form, sign, columns):
    A = sign * sp.csr_array(sp.block_diag([[[0.0]], graph_laplacian(rng, 7), [[0.0]]]))
    B = A @ rng.standard_normal((51, columns))
    result = optpc.Solver(form(A)).solve(B)
    assert (norm(B - A @ result.x, axis=0) <= 1e-8 * norm(B, axis=0)).all()
    B[0] = 1
    with pytest.warns(optpc.ScalingWarning, match="singular"):
        assert not optpc.Solver(form(A)).solve(B).converged.any()


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("penalty", [1e9, 1e16, 1e30])
@pytest.mark.parametrize(("wind", "shift"), [(0, 0), (1, 0), (0, -1.3)])
@pytest.mark.parametrize("columns", [1, 5])
def test_penalty_rows_do_not_hide_the_interior(rng, form, penalty, wind, shift, columns):
    K = with_wind(graph_laplacian(rng, 9), wind) + shift * sp.eye_array(81)
    weights = np.where(np.arange(81) % 9 == 0, penalty * rng.uniform(1, 2, 81), 0)
    A = sp.csr_array(K + sp.diags_array(weights))
    B = (1 + weights[:, None]) * rng.uniform(1, 2, (81, columns))
    exact = np.linalg.solve(A.toarray() / (1 + weights[:, None]), B / (1 + weights[:, None]))
    result = optpc.Solver(form(A)).solve(B)
    assert result.converged.all()
    assert abs(result.x - exact).max() <= 1e-5 * abs(exact).max()


@pytest.mark.parametrize("scaling", ["jacobi", "optimal"])
@pytest.mark.parametrize("method", ["cg", "block-cg", "chebyshev"])
def test_penalty_rows_under_each_method(rng, scaling, method):
    weights = 1e30 * (np.arange(49) < 7)
    A, x = graph_laplacian(rng, 7) + sp.diags_array(weights), rng.uniform(1, 2, (49, 3))
    assert abs(optpc.Solver(A, scaling).solve(A @ x, method=method).x - x).max() < 1e-5
    with pytest.warns(optpc.ScalingWarning, match="more once A is scaled"):
        assert not optpc.Solver(A).solve(A @ x, maxiter=2, method="cg").converged.any()


def test_long_rows_of_a_wide_matrix_do_not_hide_the_others(rng):
    A, b, units = rng.standard_normal((12, 30)), rng.standard_normal(12), np.repeat([1, 1e12], 6)
    x = optpc.Solver(units[:, None] * A).solve(units * b).x
    np.testing.assert_allclose(x, np.linalg.pinv(A) @ b, atol=1e-6)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("columns", [1, 4])
@pytest.mark.parametrize("form", [sp.csr_array, aslinearoperator])
def test_a_neumann_problem_in_single_precision(seed, columns, form):
    """Rounding leaves the zero eigenvalue on either side of zero."""
    rng = np.random.default_rng(seed)
    K = graph_laplacian(rng, 9, 0.1 + seed if seed % 2 else None)
    B = rng.standard_normal((81, columns))
    shortest, A = np.linalg.pinv(K.toarray(), 1e-10) @ B, form(K.astype(np.float32))
    result = optpc.Solver(A).solve(B - B.mean(axis=0), rtol=1e-5)
    assert result.converged.all()
    assert norm(result.x - result.x.mean(axis=0) - shortest) <= 1e-3 * norm(shortest)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", optpc.ScalingWarning)
        x = optpc.Solver(A).solve(B - B.mean(axis=0), rtol=1e-12).x
    assert norm(x - x.mean(axis=0) - shortest) <= 1e-4 * norm(shortest)
    assert norm(x) <= 3 * norm(shortest)
    with pytest.warns(optpc.ScalingWarning, match="singular.*precision"):
        result = optpc.Solver(A).solve(B - B.mean(axis=0) + 1e-3)
    assert not result.converged.any()
    assert norm(result.x) <= 3 * norm(shortest)


@pytest.mark.parametrize(("n", "unit"), [(300, 0.1), (6000, 1)])
def test_single_precision_that_is_definite_or_exact_is_solved(n, unit):
    A = (unit * oracle.laplacian(n)).astype(np.float32)
    x = optpc.Solver(A).solve(b := np.ones(n), rtol=1e-7).x
    assert norm(b - A @ x) <= 1e-7 * norm(b)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("columns", [1, 5])
@pytest.mark.parametrize("spread", [1, 1e3])
def test_wide_centred_data_get_the_shortest_fit(rng, form, dtype, columns, spread):
    A = rng.standard_normal((15, 50)) * np.geomspace(1 / spread, spread, 50)
    A, B = sp.csr_array(A - A.mean(axis=0)), rng.standard_normal((15, columns))
    shortest = np.linalg.pinv(A.toarray(), 1e-10) @ B
    solver = optpc.Solver(form(A.astype(dtype)), least_squares=True)
    for _ in range(2):
        result = solver.solve(B)
        assert result.converged.all()
        assert norm(result.x - shortest) <= (1e-3 if dtype is np.float32 else 1e-6) * norm(shortest)
    with pytest.warns(optpc.ScalingWarning, match="dependent.*least_squares=True"):
        result = optpc.Solver(form(A.astype(dtype))).solve(B)
    assert not result.converged.any()
    assert norm(result.x - shortest) <= 1e-3 * norm(shortest)


@pytest.mark.parametrize("columns", [1, 5])
@pytest.mark.parametrize("rtol", [1e-8, 1e-12])
def test_columns_that_are_dependent_in_single_precision(rng, columns, rtol):
    A = (rng.standard_normal((60, 7)) @ rng.standard_normal((7, 12))).astype(np.float32)
    B = rng.standard_normal((60, columns))
    shortest = np.linalg.pinv(A.astype(float), 1e-5) @ B
    x = optpc.Solver(A).solve(B, rtol=rtol).x
    assert norm(A @ (x - shortest)) <= 1e-4 * norm(B)
    assert norm(x) <= 30 * norm(shortest)
