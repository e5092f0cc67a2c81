"""Side "both" on a matrix that is too large for the dense methods."""

import warnings
from dataclasses import replace

import numpy as np
import oracle
import pytest
import scipy.sparse as sp

import optpc
import optpc.verification
from optpc.matrices.stored import StoredMatrix
from optpc.methods.support.run import Run
from optpc.methods.two_sided import budget


@pytest.fixture
def nothing_dense(monkeypatch):
    """Small matrices count as large, so that dense truth stays affordable."""
    monkeypatch.setattr(budget, "_STEP_FLOPS", (0, 0))
    monkeypatch.setattr(StoredMatrix, "to_dense", lambda _: pytest.fail("densified"))
    monkeypatch.setattr(optpc.verification, "_DENSE_FLOPS", 0)


@pytest.fixture
def no_factors(monkeypatch, nothing_dense):
    monkeypatch.setattr(budget, "_LU_FLOPS", (0, 0))


def in_unlike_units(rng, A, spread=2):
    row, col = (sp.diags_array(np.exp(spread * rng.standard_normal(k))) for k in A.shape)
    return sp.csr_array(row @ A @ col)


def scattered(rng, m, n, *, complex_entries=False):
    """A few random entries in each row, and a strong diagonal."""
    count = 3 * max(m, n)
    values = rng.standard_normal(count)
    if complex_entries:
        values = values * np.exp(1j * rng.uniform(0, 6, count))
    places = (rng.integers(m, size=count), rng.integers(n, size=count))
    return sp.csr_array((values, places), shape=(m, n)) + 3 * sp.eye_array(m, n)


def with_one_warning(A, match="not the optimum", side="both", **keywords):
    with pytest.warns(optpc.ScalingWarning, match=match) as caught:
        scaling = optpc.optimal_scaling(A, side, **keywords)
    assert len(caught) == 1
    return scaling


def baseline_conds(A):
    names = ("jacobi", "ruiz", "sinkhorn")
    return [oracle.scaled_cond(A, optpc.optimal_scaling(A, "both", method=k)) for k in names]


@pytest.mark.parametrize("complex_entries", [False, True])
@pytest.mark.parametrize("shape", [(120, 120), (150, 90), (90, 150)])
def test_without_factors_the_best_baseline_comes_back(rng, no_factors, shape, complex_entries):
    A = in_unlike_units(rng, scattered(rng, *shape, complex_entries=complex_entries))
    scaling = with_one_warning(A)
    cond = oracle.scaled_cond(A, scaling)
    assert cond <= 1.01 * min(baseline_conds(A))
    assert "estimate from below" in scaling.status
    assert 0.9 * cond <= scaling.cond <= cond * (1 + 1e-9)
    assert scaling.cond_before <= np.linalg.cond(A.toarray())
    assert (scaling.rank, scaling.certificate, scaling.converged) == (None, None, False)
    assert optpc.verify(A, scaling)
    assert not optpc.verify(A, replace(scaling, cond=5 * cond))


def test_a_few_tiny_rows_are_not_overlooked(no_factors):
    A = sp.lil_array(oracle.laplacian(400) + sp.eye_array(400, k=1) * 1e-3)
    A[[5, 200]] *= 1e-9
    assert oracle.scaled_cond(A, with_one_warning(A)) < 1e6


def test_a_hermitian_matrix_is_scaled_alike_on_both_sides(rng, no_factors):
    A, units = scattered(rng, 100, 100), sp.diags_array(np.exp(3 * rng.standard_normal(100)))
    A = sp.lil_array(units @ (A + A.T - 5 * sp.eye_array(100)) @ units)
    A[7, :] = A[:, 7] = 0
    scaling = with_one_warning(A)
    assert np.array_equal(scaling.row, scaling.col)
    assert scaling.cond < scaling.cond_baseline / 10


@pytest.mark.parametrize("in_pattern", [False, True])
def test_a_singular_matrix_gets_a_scaling(rng, nothing_dense, in_pattern):
    A = sp.lil_array(scattered(rng, 100, 100))
    A[1] = 2 * A[[0]]
    if in_pattern:
        A[:3] = np.eye(100)[[4, 4, 4]]
    A = in_unlike_units(rng, A)
    scaling = with_one_warning(A, "singular")
    values = np.linalg.svd(scaling.row[:, None] * A.toarray() * scaling.col, compute_uv=False)
    assert scaling.cond <= 1.001 * values[0] / values[values > 1e-12][-1] < 1e4
    assert scaling.rank is None


@pytest.mark.parametrize("spread", [1, 10, 40])
@pytest.mark.parametrize("method", ["ruiz", "sinkhorn"])
def test_with_factors_cond_is_measured(rng, nothing_dense, method, spread):
    A = scattered(rng, 100, 100)[rng.permutation(100)]
    A = in_unlike_units(rng, A, spread)
    scaling = optpc.optimal_scaling(A, "both", method=method)
    assert scaling.rank == 100
    if (cond := oracle.scaled_cond(A, scaling)) < 1e10:
        assert scaling.cond == pytest.approx(cond, rel=1e-3)
        assert "estimate" not in scaling.status
        assert not optpc.verify(A, replace(scaling, cond=0.9 * cond))
    assert optpc.verify(A, scaling)


def test_verify_measures_what_was_only_estimated(rng, monkeypatch):
    A = in_unlike_units(rng, oracle.laplacian(300) + 1e-3 * sp.eye_array(300, k=1))
    with monkeypatch.context() as patch:
        patch.setattr(budget, "_STEP_FLOPS", (0, 0))
        patch.setattr(budget, "_LU_FLOPS", (0, 0))
        scaling = with_one_warning(A)
    found = optpc.verify(A, scaling)
    assert found
    assert found.cond == pytest.approx(oracle.scaled_cond(A, scaling), rel=1e-3)
    assert found.cond > 2 * scaling.cond


@pytest.mark.parametrize("shape", [(30_000, 30_000), (30_000, 20_000)])
def test_a_matrix_that_no_factor_fits_is_not_refused(rng, shape):
    A = in_unlike_units(rng, scattered(rng, *shape) + 3 * sp.eye_array(*shape))
    scaling = with_one_warning(A)
    assert scaling.cond < scaling.cond_baseline / 5


@pytest.mark.parametrize(
    ("side", "method"),
    [
        ("both", "auto"),
        ("both", "interior-point"),
        ("both", "potential-reduction"),
        ("left", "auto"),
        ("right", "interior-point"),
        ("right", "dual-scaling"),
    ],
)
def test_no_dense_step_starts_that_would_overrun_the_limit(rng, monkeypatch, side, method):
    # A machine on which one SVD of this matrix takes a day.
    monkeypatch.setattr("optpc.linalg.speed._product_flops_per_second", lambda: 100.0)
    for name in ("svdvals", "svd", "qr"):
        monkeypatch.setattr(f"scipy.linalg.{name}", lambda *_, **__: pytest.fail("too slow"))
    A = in_unlike_units(rng, scattered(rng, 150, 120))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        scaling = optpc.optimal_scaling(A, side, method=method, time_limit=1000)
    assert len(caught) == 1
    assert scaling.iterations == 0
    assert scaling.cond <= scaling.cond_baseline


def test_a_round_is_expected_to_take_as_long_as_the_last(monkeypatch):
    clock = [0.0]
    monkeypatch.setattr(Run, "seconds", property(lambda _: clock[0]))
    run = Run(rtol=0.1, rng=np.random.default_rng(0), time_limit=100)
    while not run.exhausted():
        clock[0] += 40
        run.record(2, 1)
    assert clock[0] == 80


@pytest.mark.parametrize("shape", [(30, 30), (1500, 1500)])
def test_a_side_that_was_chosen_is_optimised_only_if_that_is_quick(rng, shape):
    A = oracle.gaussian(rng, *shape)
    if len(A) < 100:
        oracle.assert_proven(A, optpc.optimal_scaling(A, "auto"))
    else:
        scaling = with_one_warning(A, side="auto")
        assert scaling.iterations == 0
        assert scaling.cond <= scaling.cond_baseline
