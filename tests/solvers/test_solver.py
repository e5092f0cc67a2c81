"""Solver on positive definite systems, held to residuals that the tests compute themselves."""

import copy
import pickle
import runpy
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import oracle
import pytest
import scipy.io
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse.linalg import LinearOperator, aslinearoperator, cg

import optpc
from optpc.linalg import kernels

METHODS = ["auto", "cg", "block-cg", "chebyshev"]


def assert_solved(A, B, result, rtol):
    residual, size = np.linalg.norm(B - A @ result.x, axis=0), np.linalg.norm(B, axis=0)
    assert (residual <= 1.001 * rtol * size).all()
    assert (abs(result.residual - residual) <= 0.02 * residual + 1e-10 * size).all()
    assert result.converged.all()


def jacobi_steps(A, b, rtol):
    steps = []
    cg(A, b, M=sp.diags_array(1 / A.diagonal()), rtol=rtol, callback=steps.append)
    return len(steps)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("form", [sp.csc_matrix, oracle.dense, aslinearoperator])
@pytest.mark.parametrize(("complex_A", "complex_B"), [(0, 0), (0, 1), (1, 0), (1, 1)])
def test_every_kind_of_input(rng, method, form, complex_A, complex_B):
    A = oracle.sparse_positive_definite(rng, 90, complex_entries=complex_A, shift=1)
    B = oracle.gaussian(rng, 90, 5, complex_entries=complex_B)
    result = optpc.Solver(form(A)).solve(B, method=method)
    assert_solved(A, B, result, 1e-8)
    assert np.iscomplexobj(result.x) == bool(complex_A or complex_B)
    assert method == "auto" or result.method.startswith(method)


@given(
    seed=st.integers(0, 10**6),
    n=st.integers(1, 120),
    columns=st.integers(1, 70),
    rank=st.integers(1, 70),
    method=st.sampled_from(["auto", "block-cg"]),
)
def test_dependent_zero_and_unequal_columns(seed, n, columns, rank, method):
    rng = np.random.default_rng(seed)
    A = oracle.sparse_positive_definite(rng, n)
    B = rng.standard_normal((n, rank)) @ rng.standard_normal((rank, columns))
    B *= rng.choice([0, 1e-100, 1e-9, 1, 1, 1e12, 1e100], columns)
    result = optpc.Solver(A).solve(B, rtol=1e-7, method=method)
    assert_solved(A, B, result, 1e-7)
    assert not result.iterations[~B.any(axis=0)].any()


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("a", "b"), [(1e250, 1e250), (1e-250, 1e-250), (1e-150, 1e100)])
def test_units_do_not_matter(rng, method, a, b):
    A, B = oracle.laplacian(7, 7), rng.standard_normal((49, 4))
    result = optpc.Solver(a * A).solve(b * B, method=method)
    assert np.allclose(result.x * a / b, np.linalg.solve(A.toarray(), B), atol=1e-6)


def test_shapes(rng):
    A = oracle.laplacian(6)
    solver = optpc.Solver(A)
    vector = solver.solve(list(range(6)))
    assert (vector.x.shape, vector.residual.shape, vector.converged.shape) == ((6,), (), ())
    assert solver.solve(np.ones((6, 1), np.float32)).iterations.shape == (1,)
    assert solver.solve(np.ones((6, 0))).x.shape == (6, 0)
    assert np.allclose(solver.solve(sp.eye_array(6)).x, np.linalg.inv(A.toarray()))
    assert "1 right-hand side," in repr(vector)
    assert "6 x 6" in repr(solver)


def test_inputs_stay_and_results_repeat(rng):
    A, B = oracle.sparse_positive_definite(rng, 200), np.asfortranarray(rng.random((200, 40)))
    x0 = rng.random(200)
    for array in (A.data, A.indices, A.indptr, B, x0):
        array.flags.writeable = False
    first, second = (optpc.Solver(A).solve(B, x0) for _ in range(2))
    assert np.array_equal(first.x, second.x)
    assert_solved(A, B, first, 1e-8)


@pytest.mark.parametrize("method", METHODS)
def test_start_atol_and_maxiter(rng, method):
    A, B = oracle.laplacian(20, 20), rng.standard_normal((400, 4))
    solver = optpc.Solver(A)
    exact = solver.solve(B, rtol=1e-12, method=method)
    assert not solver.solve(B, exact.x, method=method).iterations.any()
    loose = solver.solve(B, rtol=0, atol=0.1, method=method)
    assert (np.linalg.norm(B - A @ loose.x, axis=0) <= 0.1).all()
    assert (loose.iterations < exact.iterations).all()
    for maxiter in (0, 1, 6):
        with pytest.warns(optpc.ScalingWarning, match=f"4 of 4.*maxiter={maxiter}"):
            short = optpc.Solver(A).solve(B, maxiter=maxiter, method=method)
        assert (short.iterations == maxiter).all()
        assert not short.converged.any()
        assert np.allclose(short.residual, np.linalg.norm(B - A @ short.x, axis=0))


def test_an_easy_column_retires_early(rng):
    A = oracle.laplacian(600)
    B = rng.standard_normal((600, 6))
    B[:, 2] = np.sin(np.arange(1, 601) * np.pi * 5 / 601)
    result = optpc.Solver(A, "jacobi").solve(B, method="block-cg", rtol=1e-5)
    assert_solved(A, B, result, 1e-5)
    assert result.iterations[2] < result.iterations.max() / 2


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("rtol", [0, 1e-18])
def test_a_tolerance_below_rounding_ends_early_and_says_so(rng, method, rtol):
    A, B = oracle.laplacian(10, 10), rng.standard_normal((100, 4))
    with pytest.warns(optpc.ScalingWarning, match="stopped improving"):
        result = optpc.Solver(A).solve(B, rtol=rtol, method=method)
    assert (result.relative_residual < 1e-14).all()


def neumann(*shape):
    A = oracle.laplacian(*shape)
    return sp.csr_array(A - sp.diags_array(A.sum(axis=1)))


@pytest.mark.parametrize("method", METHODS[:3])
@pytest.mark.parametrize("shape", [(5, 4), (300,), (20, 20)])
def test_singular_systems(rng, method, shape):
    A = neumann(*shape)
    B = rng.standard_normal((A.shape[0], 12))
    B[:, 1:] -= B[:, 1:].mean(axis=0)
    with pytest.warns(optpc.ScalingWarning, match="1 of 12.*column 0.*singular"):
        result = optpc.Solver(A).solve(B, method=method)
    residual = np.linalg.norm(B - A @ result.x, axis=0) / np.linalg.norm(B, axis=0)
    assert list(result.converged) == list(residual <= 1e-8) == [False] + 11 * [True]
    assert residual[0] <= 100
    assert_solved(A, B[:, 1:], optpc.Solver(A).solve(B[:, 1:], method=method), 1e-8)


def test_chebyshev_refuses_a_singular_matrix():
    with pytest.raises(ValueError, match="singular"):
        optpc.Solver(neumann(30)).solve(np.arange(30) - 14.5, method="chebyshev")


def test_one_vector_costs_the_products_of_jacobi_cg(rng):
    A, b = oracle.sparse_positive_definite(rng, 500), rng.standard_normal(500)
    operator, widths = oracle.counted(A)
    optpc.Solver(operator, diagonal=A.diagonal()).solve(b, rtol=1e-6)
    assert sum(widths) <= 1.05 * jacobi_steps(A, b, 1e-6) + 3


@pytest.mark.parametrize("stored", [True, False])
def test_earlier_solves_shorten_later_ones(rng, stored):
    A = oracle.laplacian(400, 3) - sp.diags_array(np.tile([0.58578], 1200))
    solver = optpc.Solver(A if stored else aslinearoperator(A))
    for b in rng.standard_normal((12, 1200)):
        result = solver.solve(b, rtol=1e-6)
        assert_solved(A, b, result, 1e-6)
    assert result.iterations < jacobi_steps(A, b, 1e-6) / 2


def test_a_block_needs_few_products_for_each_column(rng):
    A, B = oracle.laplacian(800), rng.standard_normal((800, 128))
    operator, widths = oracle.counted(A)
    assert_solved(A, B, optpc.Solver(operator, diagonal=A.diagonal()).solve(B, rtol=1e-6), 1e-6)
    assert sum(widths) / 128 < jacobi_steps(A, B[:, 0], 1e-6) / 10


def test_an_operator_finds_its_own_diagonal(rng):
    units = sp.diags_array(10.0 ** rng.uniform(-2, 2, 300))
    A, B = units @ (oracle.laplacian(300) + sp.eye_array(300)) @ units, rng.random((300, 4))
    for scaling, rhs in (("auto", B), ("jacobi", B[:, 0])):
        result = optpc.Solver(aslinearoperator(A), scaling).solve(rhs, method="cg")
        assert_solved(A, rhs, result, 1e-8)
        assert result.iterations.max() < 50


def test_memory_does_not_grow_with_the_width(rng):
    A = oracle.laplacian(400) + sp.eye_array(400)
    B, solver = rng.standard_normal((400, 1500)), optpc.Solver(A, "jacobi")
    tracemalloc.start()
    result = solver.solve(B, rtol=1e-4)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1.4 * B.nbytes
    assert result.method == "chebyshev"


def test_chebyshev_gains_what_the_condition_number_promises(rng):
    A, B = oracle.positive_definite(rng, 12), rng.standard_normal((12, 4))
    scaling = optpc.optimal_scaling(A)
    results = [optpc.Solver(A, s).solve(B, method="chebyshev") for s in (scaling, "jacobi")]
    assert_solved(A, B, results[0], 1e-8)
    gain = results[1].iterations.mean() / results[0].iterations.mean()
    assert gain > 0.95 * (scaling.cond_baseline / scaling.cond) ** 0.5 > 1


def test_the_optimiser_runs_only_when_asked_or_repaid(rng):
    A = oracle.sparse_positive_definite(rng, 60).toarray()
    solver = optpc.Solver(A)
    solver.solve(rng.random((60, 8)), method="chebyshev")
    assert solver.scaling is None
    B = rng.random((60, 1000))
    assert_solved(A, B, solver.solve(B, method="chebyshev"), 1e-8)
    oracle.assert_proven(A, solver.scaling, 0.05)
    oracle.assert_proven(A, optpc.Solver(A, "optimal").scaling)
    assert optpc.Solver(A, method="jacobi").scaling.method == "jacobi"


@pytest.mark.parametrize("method", METHODS)
def test_the_scaling_of_another_matrix_is_safe(rng, method):
    A, B = oracle.laplacian(60), rng.standard_normal((60, 4))
    other = optpc.optimal_scaling(A + sp.diags_array(rng.random(60)))
    assert_solved(A, B, optpc.Solver(A, other).solve(B, method=method), 1e-8)


def test_without_the_compiled_kernels(rng, monkeypatch):
    monkeypatch.setattr(kernels, "native", None)
    A, B = oracle.sparse_positive_definite(rng, 200), rng.standard_normal((200, 9))
    assert_solved(A, B, optpc.Solver(A).solve(B), 1e-8)


def test_threads_and_copies_share_a_solver(rng):
    A, blocks = oracle.laplacian(300), rng.standard_normal((4, 300, 8))
    solver = optpc.Solver(A)
    with ThreadPoolExecutor(2) as pool:
        for B, result in zip(blocks, pool.map(solver.solve, blocks), strict=True):
            assert_solved(A, B, result, 1e-8)
    for twin in (copy.deepcopy(solver), pickle.loads(pickle.dumps(solver))):
        assert_solved(A, B, twin.solve(B), 1e-8)


@pytest.mark.parametrize("name", ["1138_bus", "bcsstk06", "nos1", "mhdb416"])
def test_real_matrices(suitesparse, rng, name):
    A = suitesparse(name)
    B = A @ rng.standard_normal((A.shape[0], 70))
    assert_solved(A, B, optpc.Solver(A).solve(B, rtol=1e-11), 1e-11)


I3, SKEW = np.eye(3), np.array([[2.0, 1.0], [0.0, 2.0]])
BROKEN = LinearOperator((3, 3), lambda x: np.nan * x, dtype=float)


@pytest.mark.parametrize(
    ("arguments", "keywords", "message"),
    [
        ([SKEW], {"side": "symmetric", "rtol": 0.1}, r"A\[0, 1\] is 1.*side=\"both\""),
        ([BROKEN], {}, "NaN"),
        ([I3[:, :2]], {"least_squares": False}, "3 x 2"),
        ([I3], {"least_squares": "yes"}, "True or False"),
        ([I3], {"damp": -1}, "damp=-1"),
        ([I3], {"diagonal": [1, 1, 1]}, "for a LinearOperator"),
        ([aslinearoperator(I3)], {"diagonal": [1, 1]}, "3 numbers"),
        ([I3], {"method": "block-cg"}, r"solve\(\)"),
        ([I3], {"rtoll": 1}, "did you mean"),
        ([I3], {"shift": 1}, "damp="),
        ([I3[:, :2]], {"side": "both"}, 'side="right"'),
        ([I3, "jacobi"], {"rtol": 0.1}, "one or the other"),
        ([I3, "best"], {}, "optimal"),
        ([I3, np.ones(3)], {}, "Pass a Scaling"),
        ([LinearOperator((3, 2), I3[:, :2].dot)], {}, "rmatvec"),
    ],
)
def test_bad_set_up(arguments, keywords, message):
    with pytest.raises((ValueError, TypeError), match=message):
        optpc.Solver(*arguments, **keywords)


def test_a_scaling_of_another_size_is_refused():
    with pytest.raises(ValueError, match=r"\(2, 2\)"):
        optpc.Solver(I3, optpc.optimal_scaling(np.eye(2)))


@pytest.mark.parametrize(
    ("b", "keywords", "message"),
    [
        ([1, 2], {}, "length 3"),
        ([1, np.nan, 3], {}, r"b\[1, 0\] is nan"),
        (sp.csr_array([[1], [np.inf], [0]]), {}, r"b\[1, 0\] is inf"),
        (["a", "b", "c"], {}, "numbers"),
        (I3, {"x0": I3[:, :2]}, "x0 has 2 columns"),
        (I3, {"rtol": -1}, "rtol=-1"),
        (I3, {"atol": np.nan}, "atol=nan"),
        (I3, {"maxiter": 2.5}, "whole number"),
        (I3, {"method": "gmres"}, "block-cg"),
    ],
)
def test_bad_solve(b, keywords, message):
    with pytest.raises((ValueError, TypeError), match=message):
        optpc.Solver(I3).solve(b, **keywords)


def test_the_amortization_demo(tmp_path, monkeypatch, capsys):
    pytest.importorskip("matplotlib")
    matrix, plot = tmp_path / "a.mtx", tmp_path / "a.png"
    scipy.io.mmwrite(matrix, oracle.laplacian(8, 8))
    monkeypatch.setattr("sys.argv", ["demo", str(matrix), "--most", "4", "--out", str(plot)])
    demo = runpy.run_path(Path(__file__).parents[2] / "demos" / "amortization.py")
    demo["main"]()
    assert plot.read_bytes().startswith(b"\x89PNG")
    assert capsys.readouterr().out.count("times as fast at 4") == 4
    assert demo["break_even"](np.array([0, 3, 1, 1]), np.full(4, 2)) == 2
    assert demo["break_even"](np.array([0, 3]), np.full(2, 2)) is None


def test_a_ragged_b_and_a_damp_whose_square_overflows():
    with pytest.raises(TypeError, match="b is ragged"):
        optpc.Solver(np.eye(2)).solve([[1, 2], [1]])
    with pytest.raises(ValueError, match="damp"):
        optpc.Solver(np.eye(2), damp=1e200)
