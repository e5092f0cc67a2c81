import numpy as np
import oracle
import pytest
import scipy.sparse as sp
import scipy.sparse.linalg as sla
from hypothesis import given
from hypothesis import strategies as st
from numpy.linalg import norm
from numpy.testing import assert_allclose, assert_array_equal

import optpc
from optpc import LeastSquaresPreconditioner, ScalingWarning

TALL, RHS = np.array([[1.0, 0], [0, 1], [1, 1]]), np.array([1.0, 1, 0])
WIDE = np.array([[1.0, 10]])
TIGHT = {"atol": 1e-12, "btol": 1e-12}


def run(name, A, b, limit=5000, **keywords):
    keywords[{"lsqr": "iter_lim", "lsmr": "maxiter"}[name]] = limit
    return getattr(optpc, name)(A, b, **keywords)


def unit_columns(A, damp=0.0):
    return sp.diags_array(1 / (norm(A, axis=0) ** 2 + damp**2))


both = pytest.mark.parametrize("name", ["lsqr", "lsmr"])


@both
@pytest.mark.parametrize(
    ("A", "b", "damp", "x0", "size", "expected"),
    [
        pytest.param(TALL, RHS, 0, None, 2, [1 / 3, 1 / 3], id="tall rows are not scaled"),
        pytest.param(TALL, RHS, 1, None, 2, [0.25, 0.25], id="damp acts on x"),
        pytest.param(TALL, RHS, 1, [1, -2], 2, [0.875, -0.625], id="damp acts on x - x0"),
        pytest.param(WIDE, [1], 0, None, 1, [1 / 101, 10 / 101], id="wide keeps the shortest"),
        pytest.param(WIDE, [1], 1, None, 2, [1 / 102, 10 / 102], id="wide and damped"),
    ],
)
def test_the_preconditioner_does_not_change_the_answer(name, A, b, damp, x0, size, expected):
    M = LeastSquaresPreconditioner(A, damp=damp)
    assert M.shape == (size, size)
    assert_allclose(getattr(optpc, name)(A, b, damp, x0=x0, M=M)[0], expected, rtol=1e-10)


@both
@given(
    seed=st.integers(0, 10**6),
    m=st.integers(1, 12),
    n=st.integers(1, 12),
    damp=st.sampled_from([0.0, 0.01, 3.0]),
    complex_parts=st.tuples(st.booleans(), st.booleans(), st.booleans()),
    form=st.sampled_from([np.asarray, sp.csc_matrix, sla.aslinearoperator]),
    warm=st.booleans(),
)
def test_agrees_with_a_dense_solver(name, seed, m, n, damp, complex_parts, form, warm):
    rng = np.random.default_rng(seed)
    A, b, x0 = (
        oracle.gaussian(rng, *shape, complex_entries=flag)
        for shape, flag in zip([(m, n), (m, 1), (n, 1)], complex_parts, strict=True)
    )
    b, x0 = b[:, 0], x0[:, 0] * warm
    M = unit_columns(A.T) if m < n and not damp else unit_columns(A, damp)
    stacked = np.vstack([A, damp * np.eye(n)])
    expected = x0 + np.linalg.lstsq(stacked, np.r_[b - A @ x0, np.zeros(n)], rcond=None)[0]
    x = run(name, form(A), b, damp=damp, x0=x0 if warm else None, M=M, atol=0, btol=0)[0]
    assert norm(x - expected) <= 1e-8 * norm(expected)


@both
@pytest.mark.parametrize("damp", [0, 0.7])
def test_reports_the_norms_of_the_users_system(name, damp, rng):
    A = oracle.gaussian(rng, 30, 8, complex_entries=True)
    b, x0 = rng.standard_normal(30), rng.standard_normal(8)
    out = run(name, A, b, damp=damp, x0=x0, M=unit_columns(A, damp), atol=1e-3, btol=1e-3)
    x = out[0]
    r1 = norm(b - A @ x)
    r2 = np.hypot(r1, damp * norm(x - x0))
    gradient = norm(A.conj().T @ (b - A @ x) - damp**2 * (x - x0))
    size = norm(np.vstack([A, damp * np.eye(8)]))
    if name == "lsqr":
        assert_allclose(out[3:6] + out[7:9], [r1, r2, size, gradient, norm(x)], 1e-8, 1e-10)
    else:
        assert_allclose(out[3:6] + out[7:], [r2, gradient, size, norm(x)], 1e-8, 1e-10)


@both
def test_without_m_it_is_scipys_solver(name, rng):
    A, b = rng.standard_normal((200, 30)), rng.standard_normal(200)
    ours, theirs = (getattr(home, name)(A, b, 0.5, 1e-8, 1e-8) for home in (optpc, sla))
    assert len(ours) == len(theirs)
    assert ours[1:3] == theirs[1:3]
    assert_allclose(ours[0], theirs[0], atol=1e-9)
    assert_allclose(ours[3], theirs[3])


@both
@pytest.mark.parametrize("shape", [(120, 40), (40, 120)])
def test_stops_on_the_users_residual_and_not_only_the_scaled_one(name, shape, rng):
    A, b = rng.standard_normal(shape), rng.standard_normal(shape[0])
    scales = np.r_[np.full(5, 1e-5), np.ones(35)]
    row, col = (np.ones(120), scales) if shape[0] == 120 else (scales, np.ones(120))

    def passes(x):
        r = b - A @ x
        solved = norm(r) <= 1e-4 * (norm(b) + norm(A) * norm(x))
        return solved or norm(A.T @ r) <= 1e-4 * norm(A) * norm(r)

    naive = getattr(sla, name)(row[:, None] * A * col, row * b, 0, 1e-4, 1e-4, 1e8, 5000)
    assert naive[1] in (1, 2)
    assert not passes(col * naive[0])
    x, istop = run(name, A, b, M=sp.diags_array(scales**2), atol=1e-4, btol=1e-4)[:2]
    assert istop in (1, 2)
    assert passes(x)
    with pytest.warns(ScalingWarning, match="iteration limit"):
        assert run(name, A, b, naive[2], M=sp.diags_array(scales**2), atol=1e-4, btol=1e-4)[1] == 7


@both
def test_takes_fewer_iterations_than_no_scaling(name, rng):
    A = rng.standard_normal((100, 30)) * np.logspace(0, 3, 30)
    b = rng.standard_normal(100)
    ours = run(name, A, b, M=LeastSquaresPreconditioner(A), **TIGHT)
    assert ours[2] < run(name, A, b, **TIGHT)[2] / 3
    assert_allclose(ours[0], np.linalg.lstsq(A, b, rcond=None)[0], rtol=1e-7)


@both
@pytest.mark.parametrize("limit", [0, 3])
def test_the_iteration_limit_is_never_silent(name, limit, rng):
    A, b = oracle.gaussian(rng, 40, 20), rng.standard_normal(40)
    with pytest.warns(ScalingWarning, match="not converged.*Raise (iter_lim|maxiter)") as caught:
        x, istop, iterations, residual = run(name, A, b, limit, M=unit_columns(A))[:4]
    assert (istop, iterations, caught[0].filename) == (7, limit, __file__)
    assert_allclose(residual, norm(b - A @ x))


@both
def test_conlim_is_never_silent(name, rng):
    A, b = oracle.gaussian(rng, 40, 20), rng.standard_normal(40)
    with pytest.warns(ScalingWarning, match="conlim=2"):
        assert run(name, A, b, conlim=2)[1] == 3


@both
def test_a_tolerance_below_the_operators_precision_ends_with_a_warning(name, rng):
    A, b = rng.standard_normal((30, 5)).astype(np.float32), rng.standard_normal(30)
    single = sla.LinearOperator(
        A.shape, lambda x: A @ x.astype(A.dtype), lambda y: A.T @ y.astype(A.dtype), dtype=A.dtype
    )
    with pytest.warns(ScalingWarning, match="rounding"):
        x, istop = run(name, single, b, atol=1e-14, btol=1e-14)[:2]
    assert istop == 6
    assert_allclose(x, np.linalg.lstsq(A, b, rcond=None)[0], atol=1e-5)


@pytest.mark.parametrize("complex_entries", [False, True])
@pytest.mark.parametrize("damp", [0, 2.0])
def test_variances_are_in_the_users_variables(complex_entries, damp, rng):
    A = oracle.gaussian(rng, 40, 4, complex_entries=complex_entries)
    b, M = rng.standard_normal(40), unit_columns(A, damp)
    var = optpc.lsqr(A, b, damp, calc_var=True, M=M, atol=1e-9, btol=1e-9)[9]
    assert_allclose(var, np.linalg.inv(A.conj().T @ A + damp**2 * np.eye(4)).diagonal().real, 1e-6)
    assert not optpc.lsqr(A, b, damp, M=M)[9].any()


@both
@pytest.mark.parametrize(("a", "c"), [(1e-200, 1), (1e200, 1), (1, 1e-200), (1e150, 1e200)])
def test_the_units_of_a_and_b_do_not_matter(name, a, c, rng):
    A, b = oracle.gaussian(rng, 20, 6), rng.standard_normal(20)
    x = run(name, a * A, c * b, M=LeastSquaresPreconditioner(a * A), **TIGHT)[0]
    assert_allclose(x * (a / c), np.linalg.lstsq(A, b, rcond=None)[0], rtol=1e-8)


@both
def test_an_empty_column_has_the_scale_one_and_stays_zero(name):
    A = np.insert(TALL, 1, 0, axis=1)
    M = LeastSquaresPreconditioner(np.vstack([A, A]))
    assert M.scaling.col[1] == 1
    assert_allclose(run(name, A, RHS, M=M)[0], [1 / 3, 0, 1 / 3])


@both
@pytest.mark.parametrize("shape", [(12, 7), (7, 7), (7, 12)])
def test_rank_deficiency_warns_once_and_keeps_the_least_residual(name, shape, rng):
    A = oracle.gaussian(rng, shape[0], 4) @ oracle.gaussian(rng, 4, shape[1])
    b = rng.standard_normal(shape[0])
    with pytest.warns(ScalingWarning, match="no longer the shortest") as caught:
        M = LeastSquaresPreconditioner(A)
    assert (len(caught), caught[0].filename, M.shape[0]) == (1, __file__, shape[1])
    x = run(name, A, b, M=M, atol=1e-10, btol=1e-10)[0]
    assert_allclose(A @ x, A @ np.linalg.lstsq(A, b, rcond=1e-12)[0], atol=1e-6)


def test_rank_lost_to_empty_rows_warns_too():
    with pytest.warns(ScalingWarning, match="no longer the shortest"):
        LeastSquaresPreconditioner([[1, 10], [0, 0], [0, 0]])


@both
def test_row_scales_do_not_move_the_minimum_of_an_inconsistent_system(name):
    A, b = np.array([[1.0, 2, 3], [2, 4, 6]]), np.array([1.0, 0])
    x = run(name, A, b, M=sp.diags_array([1.0, 100]))[0]
    assert_allclose(x, np.linalg.pinv(A) @ b)


@both
def test_a_zero_right_hand_side(name):
    assert_array_equal(run(name, TALL, np.zeros(3))[0], 0)
    assert run(name, np.zeros((3, 2)), RHS)[1] == 0
    assert_allclose(run(name, TALL, np.zeros(3), x0=[1, -2])[0], 0, atol=1e-12)
    assert_allclose(run(name, TALL, np.zeros(3), damp=1, x0=[1, -2])[0], [0.625, -0.875])


@pytest.mark.parametrize(
    "M",
    [
        np.diag([4, 9]),
        sp.diags([4.0, 9.0]),
        sp.csr_array(np.diag([4 + 0j, 9])),
        sla.LinearOperator((2, 2), lambda x: np.float32([4, 9]) * x.astype(np.float32)),
    ],
    ids=["dense", "dia", "complex", "operator"],
)
def test_any_positive_diagonal_serves_as_m(M):
    # The first iterate lies along M Aᴴ b, which shows that M was used, and as its square root.
    with pytest.warns(ScalingWarning, match="iteration limit"):
        x = optpc.lsqr(TALL, RHS, iter_lim=1, M=M)[0]
    assert_allclose(x[1] / x[0], 9 / 4)


def test_a_scaling_serves_as_m():
    M = optpc.optimal_scaling(TALL, "right")
    assert_allclose(optpc.lsqr(TALL, RHS[:, None], M=M)[0], 1 / 3)


def test_another_damp_than_that_of_m_is_solved_as_asked():
    M = LeastSquaresPreconditioner(TALL, damp=3)
    assert_allclose(optpc.lsqr(TALL, RHS, 1, M=M)[0], 0.25)
    with pytest.warns(ScalingWarning, match="made for damp=3"):
        assert_allclose(optpc.lsqr(TALL, RHS, M=M)[0], 1 / 3)


@pytest.mark.parametrize(
    ("A", "keywords", "error", "message"),
    [
        (TALL, {"b": [1, 2]}, ValueError, "A has 3 rows"),
        (TALL, {"b": np.ones((3, 2))}, ValueError, "one vector"),
        (TALL, {"b": [1, np.nan, 0]}, ValueError, r"b\[1\] is nan"),
        (TALL, {"b": "abc"}, TypeError, "not an array of numbers"),
        (TALL, {"x0": [1, 2, 3]}, ValueError, "A has 2 columns"),
        (TALL, {"damp": -1}, ValueError, "damp=-1"),
        (TALL, {"atol": "small"}, TypeError, "atol"),
        (TALL, {"iter_lim": -1}, ValueError, "iter_lim"),
        (TALL, {"M": np.eye(3)}, ValueError, "change the least-squares solution"),
        (TALL, {"M": np.eye(5)}, ValueError, "another matrix"),
        (TALL, {"M": np.ones((2, 3))}, ValueError, "not square"),
        (TALL, {"M": [[2, 1], [1, 2]]}, ValueError, "not diagonal"),
        (TALL, {"M": np.diag([1, 0])}, ValueError, r"M\[1, 1\] is 0"),
        (TALL, {"M": np.ones(2)}, ValueError, "two dimensions"),
        (WIDE, {"M": np.eye(1), "damp": 1}, ValueError, r"Preconditioner\(A, damp=1\)"),
        (WIDE, {"M": np.eye(1), "calc_var": True}, ValueError, "calc_var"),
        (sla.aslinearoperator(TALL * np.nan), {}, ValueError, "NaN"),
    ],
)
def test_bad_input_is_named(A, keywords, error, message):
    with pytest.raises(error, match=message):
        optpc.lsqr(A, **{"b": np.ones(A.shape[0]), **keywords})


@both
def test_prints_only_when_asked_and_leaves_its_input_alone(name, capsys):
    A, b, x0 = TALL.copy(), RHS.copy(), np.array([1.0, -2])
    for array in (A, b, x0):
        array.flags.writeable = False
    run(name, A, b, x0=x0)
    assert not capsys.readouterr().out
    run(name, A, b, x0=x0, show=True)
    assert f"{name.upper()} finished" in capsys.readouterr().out


@both
def test_an_empty_row_does_not_cost_the_shortest_solution(name, rng):
    A = np.insert(oracle.gaussian(rng, 9, 4).T, 2, 0, axis=0)
    b = rng.standard_normal(5)
    x = run(name, A, b, M=LeastSquaresPreconditioner(A), **TIGHT)[0]
    assert_allclose(x, np.linalg.pinv(A) @ b, atol=1e-8)


def test_rank_deficiency_is_seen_where_the_scales_happen_to_be_one():
    with pytest.warns(ScalingWarning, match="no longer the shortest"):
        LeastSquaresPreconditioner(np.full((4, 4), 0.25))


@pytest.mark.parametrize(
    ("A", "b", "message"),
    [
        ([TALL[:1], TALL[1:]], RHS, "iterable of row blocks"),
        (TALL, np.ma.masked_equal(RHS, 0), "b has masked entries"),
        (sla.LinearOperator((3, 2), TALL.dot), RHS, "Give it an rmatvec"),
        (sla.LinearOperator((3, 2), TALL.dot, (TALL.T * np.nan).dot), RHS, "Correct its rmatvec"),
    ],
)
def test_input_that_cannot_be_iterated_on_is_named(A, b, message):
    with pytest.raises((TypeError, ValueError), match=message):
        optpc.lsqr(A, b)


@pytest.fixture
def uneven_rows(rng):
    A = rng.standard_normal((60, 90)) * np.logspace(0, 4, 60)[:, None]
    return A, rng.standard_normal(60), LeastSquaresPreconditioner(A)


@both
def test_the_forecast_of_the_tolerances_saves_the_restart(name, uneven_rows, capsys):
    A, b, M = uneven_rows
    for diagonal, passes in ((M, 1), (sp.diags_array(M.diagonal()), 2)):
        x = run(name, A, b, M=diagonal, atol=0, btol=1e-6, show=True)[0]
        assert capsys.readouterr().out.count(f"{name.upper()} finished") == passes
        assert norm(b - A @ x) <= 1e-6 * norm(b)


@both
def test_a_limit_that_only_the_forecast_would_overrun_is_no_failure(name, uneven_rows, monkeypatch):
    A, b, M = uneven_rows
    needed = run(name, A, b, M=M)[2]
    monkeypatch.setattr("optpc.solvers.scaled_system._FORECAST_MARGIN", 1e3)
    assert run(name, A, b, M=M)[2] > needed
    assert run(name, A, b, needed, M=M)[1:3] == (1, needed)
