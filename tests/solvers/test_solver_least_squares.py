"""Solver on rectangular and nonsymmetric systems, against closed forms and LAPACK."""

import numpy as np
import oracle
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse.linalg import aslinearoperator

import optpc

TALL = [[1, 0], [0, 1], [1, 1]]


@pytest.mark.parametrize("scaling", ["auto", "optimal"])
@pytest.mark.parametrize(
    ("A", "b", "damp", "x"),
    [
        (TALL, [1, 1, 0], 0, [1 / 3, 1 / 3]),
        (TALL, [1, 1, 0], 1, [0.25, 0.25]),
        (TALL, [1, 1, -1], 0, [0, 0]),
        ([[1, 10]], [1], 0, [1 / 101, 10 / 101]),
        ([[1, 10]], [1], 1, [1 / 102, 10 / 102]),
        ([[1, 0], [1, 0], [2, 0]], [1, 1, 2], 0, [1, 0]),
    ],
)
def test_closed_forms(scaling, A, b, damp, x):
    result = optpc.Solver(A, scaling, damp=damp).solve(b)
    assert np.allclose(result.x, x)
    assert np.isclose(result.residual, np.linalg.norm(b - np.dot(A, x)))


def test_the_start_is_only_a_guess_unless_the_solution_is_free():
    assert np.allclose(optpc.Solver(TALL, damp=1).solve([1, 1, 0], [1, -2]).x, 0.25)
    assert np.allclose(optpc.Solver([[1, 1]]).solve([2], [3, 1]).x, [2, 0])
    assert np.allclose(optpc.Solver([[1, 1]]).solve([0], [3, 1]).x, [1, -1])


@given(
    seed=st.integers(0, 10**6),
    shape=st.sampled_from([(60, 15), (15, 60), (9, 1), (1, 9), (300, 80)]),
    damp=st.sampled_from([0, 0.5]),
    form=st.sampled_from([np.asarray, sp.csr_array, aslinearoperator]),
    complex_entries=st.booleans(),
    columns=st.sampled_from([1, 9]),
    method=st.sampled_from(["auto", "cg", "block-cg"]),
)
def test_against_lapack(seed, shape, damp, form, complex_entries, columns, method):
    rng, (m, n) = np.random.default_rng(seed), shape
    A = rng.standard_normal(shape) * np.exp(rng.standard_normal(n)) * (rng.random(shape) < 0.9)
    A = A * np.exp(1j * rng.random(shape)) if complex_entries else A
    B = oracle.gaussian(rng, m, columns, complex_entries=seed % 2)
    exact = np.linalg.lstsq(
        np.vstack([A, damp * np.eye(n)]), np.vstack([B, np.zeros((n, columns))]), rcond=None
    )[0]
    x = optpc.Solver(form(A), damp=damp).solve(B, rtol=1e-11, method=method).x
    assert (np.linalg.norm(x - exact, axis=0) <= 1e-6 * np.linalg.norm(exact, axis=0)).all()


def test_short_columns_are_not_overlooked(rng):
    unit, units = rng.standard_normal((200, 30)), 10.0 ** rng.integers(-9, 9, 30)
    B = rng.standard_normal((200, 5))
    exact = np.linalg.lstsq(unit, B, rcond=None)[0]
    assert np.allclose(optpc.Solver(unit * units).solve(B).x * units[:, None], exact, atol=1e-7)


def test_one_dense_row_does_not_fill_the_normal_equations(rng):
    A = sp.csr_array(sp.vstack([sp.eye_array(400), np.ones((1, 400))]))
    B = rng.standard_normal((401, 6))
    x = optpc.Solver(A).solve(B, rtol=1e-10).x
    assert np.allclose(x, np.linalg.lstsq(A.toarray(), B, rcond=None)[0], atol=1e-7)


def test_a_square_nonsymmetric_matrix_on_request(rng):
    A, B = rng.standard_normal((20, 20)) + 6 * np.eye(20), rng.standard_normal((20, 4))
    for solver in (
        optpc.Solver(A, least_squares=True),
        optpc.Solver(A, optpc.optimal_scaling(A, side="right")),
    ):
        assert np.allclose(solver.solve(B, method="chebyshev").x, np.linalg.solve(A, B), atol=1e-6)


def test_scaled_rows_are_refused_for_a_tall_matrix():
    with pytest.raises(ValueError, match='side="right"'):
        optpc.Solver(TALL, side="left")


@pytest.mark.parametrize("columns", [1, 10])
def test_dependent_columns_still_give_the_least_residual(rng, columns):
    A = rng.standard_normal((80, 20)) @ rng.standard_normal((20, 30))
    B = rng.standard_normal((80, columns))
    best = A @ np.linalg.lstsq(A, B, rcond=1e-10)[0]
    assert np.allclose(A @ optpc.Solver(A).solve(B).x, best, atol=1e-6)


def test_an_inconsistent_wide_system_is_reported():
    with pytest.warns(optpc.ScalingWarning, match="rows of A may be dependent"):
        result = optpc.Solver([[1, 2, 3], [2, 4, 6]]).solve([1, 0])
    assert not result.converged


def test_a_real_problem(suitesparse, rng):
    A = suitesparse("illc1033")
    B = rng.standard_normal((1033, 40))
    exact = np.linalg.lstsq(A.toarray(), B, rcond=None)[0]
    x = optpc.Solver(A).solve(B, rtol=1e-11).x
    assert np.linalg.norm(x - exact) < 1e-5 * np.linalg.norm(exact)


@pytest.mark.parametrize(("shape", "damp"), [((40, 12), 0), ((40, 12), 0.5), ((12, 40), 0)])
@pytest.mark.parametrize("objective", ["condition", "iterations"])
def test_the_optimisers_keywords_with_an_operator(rng, shape, damp, objective):
    A, B = rng.standard_normal(shape), rng.standard_normal((shape[0], 4))
    diagonal = (A**2).sum(axis=int(shape[0] < shape[1]))
    solver = optpc.Solver(aslinearoperator(A), damp=damp, diagonal=diagonal, objective=objective)
    exact = np.linalg.pinv(A.T @ A + damp**2 * np.eye(shape[1]), 1e-10) @ A.T @ B
    assert solver.scaling is not None
    assert np.allclose(solver.solve(B).x, exact, atol=1e-6)


@pytest.mark.parametrize("short", [1e-3, 1e-10])
def test_short_columns_of_an_operator_are_not_overlooked_in_the_first_solve(rng, short):
    unit, units = rng.standard_normal((200, 30)), np.repeat([1, short], 15)
    b = rng.standard_normal(200)
    x = optpc.Solver(aslinearoperator(unit * units)).solve(b).x
    assert np.allclose(x * units, np.linalg.lstsq(unit, b, rcond=None)[0], atol=1e-7)


@pytest.mark.parametrize("size", [1e-170, 1e170])
@pytest.mark.parametrize("columns", [1, 5])
def test_a_gradient_beyond_the_floating_point_range(rng, size, columns):
    A, X = rng.standard_normal((40, 8)), rng.standard_normal((8, columns))
    assert np.allclose(optpc.Solver(size * A).solve(size * A @ X).x, X, atol=1e-6)


def test_a_known_lack_of_rank_is_reported(rng):
    A = rng.standard_normal((30, 4)) @ rng.standard_normal((4, 6))
    with pytest.warns(optpc.ScalingWarning, match="rank-deficient"):
        scaling = optpc.optimal_scaling(A, side="right")
    with pytest.warns(optpc.ScalingWarning, match="rank 4.*need not be the shortest"):
        optpc.Solver(A, scaling)
    b = rng.standard_normal(30)
    x = optpc.Solver(A, scaling, damp=1e-3).solve(b, rtol=1e-13).x
    assert np.allclose(x, np.linalg.pinv(A, 1e-10) @ b, atol=1e-4)
