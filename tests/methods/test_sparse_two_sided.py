"""The optimum for side "both" on sparse LU factors, against dense singular values."""

import tracemalloc
import warnings
from dataclasses import replace

import numpy as np
import oracle
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

import optpc
from optpc.linalg.lu import Plan
from optpc.matrices.stored import StoredMatrix
from optpc.methods.support.run import STALLED, Run
from optpc.methods.two_sided import budget, square


def on_factors(A, **keywords):
    """The scaling of a small matrix, found as that of a large one is."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(budget, "_STEP_FLOPS", (0, 0))
        patch.setattr(StoredMatrix, "to_dense", lambda _: pytest.fail("densified"))
        return optpc.optimal_scaling(A, "both", **keywords)


def disguised(rng, A, spread=2):
    """Shuffled, and in unlike units. Neither changes the optimum."""
    n = A.shape[0]
    row, col = (sp.diags_array(np.exp(spread * rng.standard_normal(n))) for _ in range(2))
    return sp.csr_array(row @ A @ col)[rng.permutation(n)][:, rng.permutation(n)]


def random_entries(rng, pattern, *, complex_entries=False):
    A = sp.csr_array(pattern, dtype=complex if complex_entries else float, copy=True)
    A.data[:] = rng.standard_normal(A.nnz)
    if complex_entries:
        A.data *= np.exp(1j * rng.uniform(0, 6, A.nnz))
    return A


def block_triangular(rng, blocks, layers=3):
    """The blocks, in a few layers of which each depends on the earlier ones."""
    A = sp.block_diag(blocks, format="csr")
    layer = np.repeat(rng.integers(layers, size=len(blocks)), [len(block) for block in blocks])
    rows, columns = rng.integers(len(layer), size=(2, 4 * len(layer)))
    kept = layer[rows] > layer[columns]
    between = (rng.standard_normal(kept.sum()), (rows[kept], columns[kept]))
    return sp.csr_array(A + sp.csr_array(between, shape=A.shape))


def convection(m, wind):
    line = sp.diags_array([-1.0 - wind, 2 + wind, -1], offsets=[-1, 0, 1], shape=(m, m))
    return sp.csr_array(sp.kronsum(line, line))


@settings(max_examples=12)
@given(st.integers(0, 2**32), st.integers(5, 8), st.booleans())
def test_a_grid_with_random_entries_is_proven(seed, m, complex_entries):
    rng = np.random.default_rng(seed)
    A = disguised(rng, random_entries(rng, oracle.laplacian(m, m), complex_entries=complex_entries))
    scaling = on_factors(A, rtol=0.03)
    oracle.assert_proven(A, scaling, 0.03)
    assert optpc.verify(A, scaling)


@pytest.mark.parametrize("spread", [2, 40])
def test_the_laplacian_in_disguise_gets_its_known_optimum(rng, spread):
    # Jacobi is optimal for a matrix with Young's property A (Forsythe and Straus, 1955).
    optimum = 1 / np.tan(np.pi / 2 / 31) ** 2
    scaling = optpc.optimal_scaling(disguised(rng, convection(30, 0), spread), "both")
    assert scaling.converged
    assert scaling.lower_bound <= optimum <= scaling.cond * 1.001


@settings(max_examples=12)
@given(st.integers(0, 2**32), st.booleans())
def test_a_reducible_matrix_is_as_good_as_its_worst_block(seed, complex_entries):
    rng = np.random.default_rng(seed)
    sizes = [2, *rng.choice([1, 1, 2, 6], 12)]
    blocks = [oracle.gaussian(rng, k, k, complex_entries=complex_entries) for k in sizes]
    A = disguised(rng, block_triangular(rng, blocks))
    scaling = on_factors(A, rtol=0.03)
    oracle.assert_proven(A, scaling, 0.03)
    worst = max(optpc.optimal_scaling(b, "both", method="interior-point").cond for b in blocks)
    assert scaling.cond == pytest.approx(worst, rel=0.031)


def test_many_blocks_need_no_factor_of_the_whole_and_nothing_square(rng, tmp_path):
    """The entries between the blocks would fill in a factor of the whole matrix."""
    pairs = 10_000
    sizes = rng.uniform(0, 0.5, pairs)
    sizes[17] = 0.9
    A = disguised(rng, block_triangular(rng, [np.array([[1, t], [t, 1]]) for t in sizes]))
    tracemalloc.start()
    try:
        scaling = optpc.optimal_scaling(A, "both", rtol=0.05)
        scaling.save(tmp_path / "scaling.npz")
        checked = optpc.verify(A, optpc.Scaling.load(tmp_path / "scaling.npz"))
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < (2 * pairs) ** 2 / 4
    assert scaling.converged
    assert checked
    assert checked.lower_bound <= 1.9 / 0.1 <= checked.cond * 1.001


def test_a_saddle_point_matrix_is_scaled_alike_on_both_sides(rng):
    J = random_entries(rng, sp.eye_array(40, 70) + sp.eye_array(40, 70, k=3))
    H = sp.diags_array(10 ** rng.uniform(-4, 4, 70)) + 1e-3 * oracle.laplacian(70)
    A = sp.csr_array(sp.block_array([[H, J.T], [J, None]]))
    scaling = on_factors(A, rtol=0.03)
    oracle.assert_proven(A, scaling, 0.03)
    assert np.array_equal(scaling.row, scaling.col)


def test_a_few_rows_that_decide_cond_are_proven_alone(rng):
    A = random_entries(rng, oracle.laplacian(150)) + 4 * sp.eye_array(150)
    oracle.assert_proven(A, on_factors(A))


def test_a_proof_that_would_underflow_is_not_claimed(rng):
    A = sp.lil_array(0.2 * random_entries(rng, oracle.laplacian(700)).sign() + sp.eye_array(700))
    A[:2, :2] = [[1, 0.9], [0.9, 1]]
    with pytest.warns(optpc.ScalingWarning, match="too small for double precision"):
        scaling = optpc.optimal_scaling(A, "both")
    assert scaling.lower_bound == 1
    assert oracle.scaled_cond(A, scaling) < np.linalg.cond(A.toarray())


@pytest.mark.parametrize("step", [1, 3])
def test_a_long_chain_drifts_as_far_as_it_may(step):
    n = 400
    A = sp.csr_array(sp.eye_array(n) - step * sp.eye_array(n, k=1))
    with pytest.warns(optpc.ScalingWarning, match="1e100 apart"):
        scaling = optpc.optimal_scaling(A, "both")
    assert scaling.cond == pytest.approx(oracle.scaled_cond(A, scaling), rel=2e-3)
    assert np.ptp(np.log10(scaling.row)) < 110
    # Scales in geometric progression, 1e100 apart, leave this entry beside the diagonal.
    if (entry := step * 1e100 ** (-1 / n)) < 1:
        assert scaling.cond < 1.2 * (1 + entry) / (1 - entry)


def test_a_chain_that_no_drift_can_mend_is_called_an_estimate():
    A = sp.csr_array(sp.eye_array(1500) - 3 * sp.eye_array(1500, k=1))
    with pytest.warns(optpc.ScalingWarning, match="1e100 apart.*estimate"):
        scaling = optpc.optimal_scaling(A, "both")
    assert scaling.cond > 1e100
    assert optpc.verify(A, scaling)


@pytest.mark.parametrize("is_reducible", [False, True])
def test_max_spread_is_kept_and_still_gains(is_reducible):
    A = sp.csr_array(sp.tril(convection(10, 5))) if is_reducible else convection(10, 5)
    with pytest.warns(optpc.ScalingWarning, match="max_spread binds"):
        scaling = on_factors(A, max_spread=100)
    assert all(scale.max() <= 100 * scale.min() for scale in (scaling.row, scaling.col))
    assert oracle.scaled_cond(A, scaling) < 0.6 * scaling.cond_baseline


def test_a_start_saves_rounds(rng):
    A = disguised(rng, random_entries(rng, oracle.laplacian(8, 8)))
    B, cold = A.copy(), on_factors(A)
    B.data *= 1 + 1e-2 * rng.standard_normal(A.nnz)
    warm = on_factors(B, start=cold)
    oracle.assert_proven(B, warm)
    assert on_factors(A, start=cold).iterations == 0 < warm.iterations < cold.iterations


def test_a_run_that_is_cut_short_has_true_figures(rng):
    A = disguised(rng, random_entries(rng, oracle.laplacian(10, 10)))
    with pytest.warns(optpc.ScalingWarning, match="maxiter=5 "):
        scaling = on_factors(A, maxiter=5, rtol=1e-6)
    assert scaling.iterations == 5
    assert scaling.cond == pytest.approx(oracle.scaled_cond(A, scaling), rel=1e-3)
    assert 1 < scaling.lower_bound <= oracle.proven_bound(A, "both", scaling.certificate)


@pytest.mark.parametrize("limit", [5, 20, 60])
def test_the_time_limit_is_kept(rng, monkeypatch, limit):
    """On a clock that counts a tenth of a second for each solve, and nothing else."""
    clock, factorize = [0.0], Plan.factorize

    def ticking(solve):
        def timed(block):
            clock[0] += 0.1
            return solve(block)

        return timed

    def slow(plan, matrix):
        factors = factorize(plan, matrix)
        inverse = factors.whole
        inverse = type(inverse)(ticking(inverse.solve), ticking(inverse.solve_adjoint))
        return replace(factors, whole=inverse, blocks=inverse)

    monkeypatch.setattr(Plan, "factorize", slow)
    monkeypatch.setattr(Run, "seconds", property(lambda _: clock[0]))
    A = convection(12, 20)
    with pytest.warns(optpc.ScalingWarning, match="time_limit"):
        scaling = on_factors(A, time_limit=limit, rtol=1e-6)
    assert clock[0] <= 1.05 * limit + 6
    assert scaling.cond <= oracle.scaled_cond(A, scaling) * (1 + 1e-9)
    assert limit < 60 or scaling.cond < scaling.cond_baseline / 2


def test_the_dense_methods_finish_what_stalls(rng, monkeypatch):
    monkeypatch.setattr("optpc.reductions.posing.both._ALWAYS_DENSE", 0)
    monkeypatch.setattr(square._Search, "run", lambda _: STALLED)
    A = disguised(rng, random_entries(rng, oracle.laplacian(6, 6)))
    scaling = optpc.optimal_scaling(A, "both")
    oracle.assert_proven(A, scaling)
    assert scaling.method == "interior-point"


def test_verify_finds_false_claims(rng):
    A = disguised(rng, random_entries(rng, oracle.laplacian(35, 35)))
    scaling = optpc.optimal_scaling(A, "both", rtol=0.05)
    assert optpc.verify(A, scaling)
    assert not optpc.verify(A, replace(scaling, cond=0.98 * scaling.cond))
    assert not optpc.verify(A, replace(scaling, lower_bound=1.01 * scaling.lower_bound))


def test_verify_sees_that_a_large_matrix_is_singular(rng, monkeypatch):
    A = convection(8, 1)
    scaling, singular = on_factors(A), sp.lil_array(A)
    singular[1] = 2 * singular[[0]]
    monkeypatch.setattr(budget, "_STEP_FLOPS", (0, 0))
    assert "singular" in optpc.verify(singular, scaling).faults[0]


def test_verify_factorises_what_a_long_time_limit_allowed(rng, monkeypatch):
    monkeypatch.setattr(budget, "_STEP_FLOPS", (0, 0))
    monkeypatch.setattr(budget, "_LU_FLOPS", (0, 0))
    monkeypatch.setattr("optpc.verification._DENSE_FLOPS", 0)
    A = convection(8, 1)
    with pytest.warns(optpc.ScalingWarning, match="a long time_limit"):
        optpc.optimal_scaling(A, "both")
    checked = optpc.verify(A, optpc.optimal_scaling(A, "both", time_limit=1e4))
    assert checked
    assert checked.gap <= 0.0105


@pytest.mark.parametrize(("m", "is_optimised"), [(20, True), (90, False)])
def test_a_chosen_side_is_optimised_only_where_that_is_quick(rng, m, is_optimised):
    A = disguised(rng, convection(m, 0.01))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        scaling = optpc.optimal_scaling(A, "auto")
    assert (scaling.converged, len(caught)) == (is_optimised, not is_optimised)
    assert is_optimised or 'only under side="both"' in scaling.status
    # The undisguised matrix is all but optimal.
    assert scaling.cond < 2 / np.tan(np.pi / 2 / (m + 1)) ** 2
