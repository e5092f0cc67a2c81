import pickle
import re
from pathlib import Path

import numpy as np
import oracle
import pytest
import scipy
import scipy.sparse as sp
import scipy.sparse.linalg as sla
from hypothesis import example, given
from hypothesis import strategies as st
from numpy.lib import NumpyVersion
from numpy.linalg import norm
from numpy.testing import assert_allclose, assert_array_equal

import optpc
from optpc import LeastSquaresPreconditioner, OptimalPreconditioner, ScalingWarning, gallery

N = 5
TALL = np.array([[1.0, 0], [0, 10], [1, 10]])


@pytest.fixture(scope="module")
def operators():
    """Every kind of operator that we hand out, each with the diagonal that it should have."""
    rng = np.random.default_rng(0)
    A = oracle.gaussian(rng, 9, N)
    square, tall = OptimalPreconditioner(A.T @ A), LeastSquaresPreconditioner(A)
    wide = LeastSquaresPreconditioner(A.T)
    return [
        (square, square.scaling.col**2),
        (square.left, square.scaling.row),
        (tall, tall.scaling.col**2),
        (tall.right, tall.scaling.col),
        (wide, wide.scaling.row**2),
        (wide.left, wide.scaling.row),
    ]


@given(
    shape=st.sampled_from([(N,), (N, 1), (N, 2), (N, N)]),
    dtype=st.sampled_from([int, np.float32, float, np.complex64, complex]),
)
def test_every_product_is_that_of_the_diagonal_matrix(operators, shape, dtype):
    x = np.arange(1, 1 + np.prod(shape)).reshape(shape).astype(dtype)
    x = x * (1 + 2j) if x.dtype.kind == "c" else x
    before = x.copy()
    for M, diagonal in operators:
        expected = np.diag(diagonal) @ x
        products = [M @ x, M.T @ x, M.H @ x, (x.T @ M).T]
        products += [M.matmat(x), M.rmatmat(x)] if x.ndim == 2 else [M.matvec(x), M.rmatvec(x)]
        for product in products:
            assert (product.shape, product.dtype) == (shape, expected.dtype)
            assert_allclose(product, expected)
        assert M.dtype == np.float64
    assert_array_equal(x, before)


@pytest.mark.skipif(NumpyVersion(scipy.__version__) < "1.18.0", reason="SciPy has no stacks yet")
@given(stack=st.lists(st.sampled_from([0, 1, 2, N]), max_size=3), width=st.sampled_from([1, 2, N]))
@example(stack=[N], width=N)
def test_stacks_of_vectors_and_of_blocks(operators, stack, width):
    rng = np.random.default_rng(0)
    vectors, blocks = rng.standard_normal((*stack, N)), rng.standard_normal((*stack, N, width))
    for M, diagonal in operators:
        D, turned = np.diag(diagonal), blocks.swapaxes(-1, -2)
        for same in (M, M.T, M.H, (2 * M).T / 2):
            for product in (same.matvec, same.rmatvec):
                assert_allclose(product(vectors), vectors @ D, strict=True)
            for product in (same.matmat, same.rmatmat, same.dot, same.__matmul__):
                assert_allclose(product(blocks), D @ blocks, strict=True)
            assert_allclose(turned @ same, turned @ D, strict=True)


@pytest.mark.filterwarnings("ignore:Calling .* on 'column vectors':FutureWarning")
def test_matvec_takes_a_column(operators):
    for M, diagonal in operators:
        assert_allclose(M.matvec(np.ones((N, 1))), diagonal[:, None])


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
def test_sparse_blocks_and_numpy_matrices(operators):
    for M, diagonal in operators:
        assert_allclose((M @ sp.eye_array(N, format="csr")).toarray(), np.diag(diagonal))
        assert_allclose(M.matvec(np.matrix(np.ones((N, 1)))), diagonal[:, None])
        assert_allclose(M.matmat(np.matrix(np.ones((N, N)))), np.outer(diagonal, np.ones(N)))


def test_pickles(operators):
    for M, diagonal in operators:
        copy = pickle.loads(pickle.dumps(M))
        assert type(copy) is type(M)
        assert_allclose(copy.diagonal(), diagonal)
    M = operators[0][0]
    assert pickle.loads(pickle.dumps(M)).scaling.cond == M.scaling.cond


def test_scales_whose_square_overflows_still_apply():
    M = LeastSquaresPreconditioner(1e-200 * TALL)
    expected = 1e100 * LeastSquaresPreconditioner(TALL).diagonal()
    assert_allclose(M @ np.full(2, 1e-300), expected, rtol=1e-2)


def relative_residual(A, x, b):
    return norm(b - A @ x) / norm(b)


@pytest.mark.parametrize(
    ("solver", "complex_entries"),
    [(sla.minres, False)]
    + [(solver, flag) for solver in (sla.cg, sla.gmres, sla.bicgstab) for flag in (False, True)],
)
def test_speeds_up_scipys_solvers(solver, complex_entries, rng):
    B = rng.standard_normal((90, 30)) + (
        1j * rng.standard_normal((90, 30)) if complex_entries else 0
    )
    B = B * np.logspace(0, 3, 30)
    A, b = B.conj().T @ B, rng.standard_normal(30)
    limit = 3 if solver is sla.gmres else 40
    x, info = solver(A, b, M=OptimalPreconditioner(A), rtol=1e-11, maxiter=limit)
    assert info == 0
    assert relative_residual(A, x, b) < 1e-6
    assert relative_residual(A, solver(A, b, rtol=1e-11, maxiter=limit)[0], b) > 1e-3


def test_lobpcg_finds_the_lowest_eigenvalues(rng):
    units = sp.diags_array(np.logspace(0, 2, 60))
    A = units @ (oracle.laplacian(60) + sp.eye_array(60)) @ units
    start, M = rng.standard_normal((60, 3)), OptimalPreconditioner(A)
    values = sla.lobpcg(A, start, M=M, largest=False, tol=1e-6, maxiter=200)[0]
    assert_allclose(np.sort(values), np.linalg.eigvalsh(A.toarray())[:3], rtol=1e-8)


@pytest.mark.parametrize("solver", [sla.gmres, sla.bicgstab])
def test_both_sides_serve_a_nonsymmetric_system(solver):
    A, b = gallery.convection_diffusion(4), np.ones(16)
    M = OptimalPreconditioner(A, side="both")
    assert relative_residual(A, solver(A, b, M=M, rtol=1e-10)[0], b) < 1e-9
    split = M.left @ sla.aslinearoperator(A) @ M.right
    assert relative_residual(A, M.right @ solver(split, M.left @ b, rtol=1e-12)[0], b) < 1e-8


def test_only_the_split_system_has_the_optimal_condition_number(rng):
    A = oracle.gaussian(rng, 6, 6)
    M = OptimalPreconditioner(A, side="both")
    split = M.left @ A @ M.right
    assert_allclose(np.linalg.cond(split), M.scaling.cond, rtol=1e-3)
    assert np.linalg.cond(M @ A) > 2 * M.scaling.cond
    assert_allclose(np.poly(M @ A), np.poly(split), atol=1e-9)


def test_both_sides_serve_minres_on_an_indefinite_system():
    A, b = gallery.saddle_point(8), np.ones(17)
    M = OptimalPreconditioner(A, side="both")
    assert_array_equal(M.scaling.row, M.scaling.col)
    assert relative_residual(A, sla.minres(A, b, M=M, rtol=1e-13)[0], b) < 1e-8


@pytest.fixture(scope="module")
def checked_minres():
    """The recipe, taken from the manual."""
    manual = (Path(__file__).parent.parent / "docs" / "scipy.md").read_text("utf-8")
    namespace = {"np": np, **vars(sla)}
    exec(re.search(r"^def checked_minres.*?\n\n\n", manual, re.M | re.S)[0], namespace)
    return namespace["checked_minres"]


@pytest.mark.parametrize(("a", "c"), [(1, 1), (1e-12, 1), (1e12, 1), (1, 1e12), (1, 1e-20)])
def test_the_minres_recipe_is_free_of_units(checked_minres, a, c, rng):
    A, b = a * oracle.sparse_positive_definite(rng, 40), c * rng.standard_normal(40)
    assert relative_residual(A, checked_minres(A, b, OptimalPreconditioner(A)), b) <= 1e-8


def test_the_minres_recipe_holds_where_minres_stops_early(checked_minres, suitesparse, rng):
    A = suitesparse("mhdb416")
    b, M = rng.standard_normal(416), OptimalPreconditioner(A)
    x, info = sla.minres(A, b, M=M)
    assert info == 0
    assert relative_residual(A, x, b) > 1
    assert relative_residual(A, checked_minres(A, b, M, rtol=1e-6), b) <= 1e-6


@pytest.mark.parametrize("complex_entries", [False, True])
@pytest.mark.parametrize("shape", [(9, 5), (4, 7)])
def test_damping_optimises_the_stacked_matrix(shape, complex_entries, rng):
    A = oracle.gaussian(rng, *shape, complex_entries=complex_entries)
    stacked = np.vstack([A, 0.3 * np.eye(shape[1])])
    M = LeastSquaresPreconditioner(A, damp=0.3)
    cond = np.linalg.cond(stacked @ M.right)
    assert_allclose(M.scaling.cond, cond, rtol=1e-3)
    proof = optpc.optimal_scaling(stacked, "right", rtol=1e-3).certificate
    assert cond <= 1.012 * oracle.proven_bound(stacked, "right", proof)
    assert (M.left @ A).shape == shape


def test_a_wide_matrix_has_optimal_rows(rng):
    A = oracle.gaussian(rng, 5, 9, complex_entries=True)
    M = LeastSquaresPreconditioner(A.tolist())
    oracle.assert_proven(A, M.scaling)
    assert_array_equal(M.right.diagonal(), np.ones(9))
    with pytest.warns(ScalingWarning, match="no longer the shortest"):
        assert LeastSquaresPreconditioner(A, side="right").shape == (9, 9)


@pytest.mark.parametrize(
    ("shape", "damp", "form"),
    [
        ((12, 5), 0, sla.aslinearoperator),
        ((12, 5), 0.5, sla.aslinearoperator),
        ((5, 12), 0, sla.aslinearoperator),
        ((5, 12), 0.5, sla.aslinearoperator),
        ((12, 5), 0, lambda A: iter(np.split(A, 3))),
        ((12, 5), 0.5, lambda A: np.split(A, 3)),
    ],
)
def test_operators_and_row_blocks_are_scaled_like_the_matrix(shape, damp, form, rng):
    A = oracle.gaussian(rng, *shape)
    M, stored = (LeastSquaresPreconditioner(given, damp=damp) for given in (form(A), A))
    assert M.shape == stored.shape
    stacked = np.vstack([A, damp * np.eye(shape[1])]) if damp else M.left @ A
    assert np.linalg.cond(stacked @ M.right) <= 1.011 * stored.scaling.cond


def test_a_positive_definite_operator(rng):
    A = oracle.positive_definite(rng, 8)
    M = OptimalPreconditioner(sla.aslinearoperator(A), diagonal=A.diagonal())
    oracle.assert_proven(A, M.scaling)


def test_the_factors_serve_scipys_own_lsqr():
    M, b = LeastSquaresPreconditioner(TALL), np.array([1.0, 1, 0])
    y = sla.lsqr(sla.aslinearoperator(TALL) @ M.right, b)[0]
    assert_allclose(M.right @ y, [1 / 3, 1 / 30])


@pytest.mark.parametrize("kind", [OptimalPreconditioner, LeastSquaresPreconditioner])
def test_keywords_and_warnings_pass_through(kind, rng):
    A = oracle.positive_definite(rng, 12)
    assert kind(A, rtol=1e-4).scaling.gap <= 1e-4
    with pytest.warns(ScalingWarning, match="not converged") as caught:
        kind(A, maxiter=0)
    assert [warning.filename for warning in caught] == [__file__]
    with pytest.raises(TypeError, match='did you mean "rtol"'):
        kind(A, tol=0.1)


@pytest.mark.parametrize("kind", [OptimalPreconditioner, LeastSquaresPreconditioner])
def test_a_finished_scaling_is_used_as_it_is(kind):
    scaling = optpc.optimal_scaling(TALL.T @ TALL)
    assert kind(scaling).scaling is scaling
    assert_allclose(kind(scaling).diagonal(), scaling.col**2)
    for keywords in ({"rtol": 0.1}, {"side": "right"}):
        with pytest.raises(TypeError, match="finished Scaling"):
            kind(scaling, **keywords)


def test_a_finished_scaling_must_match_damp():
    scaling = LeastSquaresPreconditioner(TALL, damp=2).scaling
    assert LeastSquaresPreconditioner(scaling, damp=2).scaling is scaling
    with pytest.raises(ValueError, match="not computed for damp=3"):
        LeastSquaresPreconditioner(scaling, damp=3)


@pytest.mark.parametrize("c", [1e-150, 1e150])
def test_units_do_not_change_the_condition_number(c, rng):
    A = oracle.gaussian(rng, 9, 5)
    for kind, matrix in [(OptimalPreconditioner, A.T @ A), (LeastSquaresPreconditioner, A)]:
        assert_allclose(kind(c * matrix).scaling.cond, kind(matrix).scaling.cond, rtol=1e-2)


def test_a_cap_that_binds_shows_in_the_status():
    with pytest.warns(ScalingWarning, match="max_spread"):
        M = OptimalPreconditioner(np.diag([1, 1e4, 1e8]), max_spread=10)
    assert M.scaling.col.max() <= 10.001 * M.scaling.col.min()
    assert_allclose(M.scaling.cond, 1e6, rtol=1e-2)
    assert "max_spread" in M.scaling.status


@pytest.mark.parametrize("entry", [0, -1])
def test_a_bad_diagonal_entry_is_named_with_the_side_that_works(entry):
    A = np.array([[2.0, 1], [1, entry]])
    with pytest.raises(ValueError, match=r'A\[1, 1\].*side="both"'):
        OptimalPreconditioner(A, side="symmetric")
    assert OptimalPreconditioner(A).scaling.side == "both"


@pytest.mark.parametrize(
    ("kind", "A", "keywords", "error", "message"),
    [
        (OptimalPreconditioner, TALL, {}, ValueError, "LeastSquaresPreconditioner"),
        (OptimalPreconditioner, TALL, {"side": "both"}, ValueError, "LeastSquaresPreconditioner"),
        (LeastSquaresPreconditioner, TALL, {"side": "left"}, ValueError, "changes the solution"),
        (LeastSquaresPreconditioner, TALL, {"side": "both"}, ValueError, "changes the solution"),
        (LeastSquaresPreconditioner, TALL.T, {"side": "left", "damp": 1}, ValueError, "damped"),
        (LeastSquaresPreconditioner, TALL, {"damp": -1}, ValueError, "damp=-1"),
        (LeastSquaresPreconditioner, TALL, {"damp": 1e-200}, ValueError, "floating-point range"),
        (LeastSquaresPreconditioner, TALL, {"damp": 1, "shift": 1}, TypeError, "only one"),
        (LeastSquaresPreconditioner, "A", {}, TypeError, "str"),
    ],
)
def test_bad_input_is_named(kind, A, keywords, error, message):
    with pytest.raises(error, match=message):
        kind(A, **keywords)
