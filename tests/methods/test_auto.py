import warnings
from dataclasses import replace

import numpy as np
import oracle
import pytest
import scipy.linalg as sl
from hypothesis import given, settings
from hypothesis import strategies as st

import optpc
from optpc.methods import auto, low_rank
from optpc.methods.support.run import STALLED


def quietly(A, side, **keywords):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", optpc.ScalingWarning)
        return optpc.optimal_scaling(A, side, **keywords)


@pytest.fixture
def stalling(monkeypatch):
    """The low-rank method gives up at a gap of 10%."""
    real = low_rank.solve

    def solve(problem, run):
        return replace(real(problem, replace(run, rtol=0.1)), reason=STALLED)

    monkeypatch.setattr(low_rank, "solve", solve)


def test_the_default_is_low_rank(rng):
    A = oracle.sparse_positive_definite(rng, 60)
    scaling = optpc.optimal_scaling(A)
    oracle.assert_proven(A, scaling)
    assert scaling.method == "low-rank"


@pytest.mark.parametrize("side", ["symmetric", "right", "left", "both"])
def test_high_accuracy_is_reached(rng, side):
    A = oracle.sparse_positive_definite(rng, 30, shift=0.3)
    oracle.assert_proven(A, optpc.optimal_scaling(A, side, rtol=1e-7), 1e-7)


@pytest.mark.usefixtures("stalling")
def test_the_interior_point_method_takes_over(rng):
    A = oracle.positive_definite(rng, 20)
    scaling = optpc.optimal_scaling(A, rtol=1e-4)
    oracle.assert_proven(A, scaling, 1e-4)
    assert scaling.method == "interior-point"


@pytest.mark.usefixtures("stalling")
def test_no_takeover_where_it_would_take_too_long(rng, monkeypatch):
    monkeypatch.setattr(auto, "_MOST_STEP_FLOPS", 1e3)
    with pytest.warns(optpc.ScalingWarning, match=STALLED):
        scaling = optpc.optimal_scaling(oracle.positive_definite(rng, 20), rtol=1e-4)
    assert scaling.method == "low-rank"


@pytest.mark.usefixtures("stalling")
def test_a_takeover_cut_short_keeps_what_was_found(rng):
    A = oracle.positive_definite(rng, 20)
    first = quietly(A, "symmetric", rtol=1e-4, method="low-rank")
    with pytest.warns(optpc.ScalingWarning, match=f"maxiter={first.iterations + 1} "):
        scaling = optpc.optimal_scaling(A, rtol=1e-4, maxiter=first.iterations + 1)
    assert scaling.cond <= first.cond
    assert scaling.lower_bound >= first.lower_bound


@pytest.mark.parametrize("side", ["symmetric", "both"])
def test_a_callback_stops_every_stage(rng, side):
    def stop(step):
        raise StopIteration

    with pytest.warns(optpc.ScalingWarning, match="callback"):
        scaling = optpc.optimal_scaling(
            oracle.positive_definite(rng, 20), side, rtol=1e-9, callback=stop, max_spread=2
        )
    assert scaling.iterations == 1


@pytest.mark.parametrize("complex_entries", [False, True])
def test_square_both_needs_no_interior_point_step(rng, complex_entries):
    A = oracle.gaussian(rng, 60, 60, complex_entries=complex_entries)
    scaling = optpc.optimal_scaling(A, "both")
    oracle.assert_proven(A, scaling)
    assert scaling.method == "low-rank"


def test_square_both_resumes_from_a_start(rng):
    A = oracle.gaussian(rng, 40, 40)
    start = optpc.optimal_scaling(A, "both", rtol=1e-3)
    B = A * (1 + 1e-3 * rng.standard_normal(A.shape))
    warm, cold = (optpc.optimal_scaling(B, "both", rtol=1e-3, start=s) for s in (start, None))
    oracle.assert_proven(B, warm, 1e-3)
    assert warm.iterations < cold.iterations


@pytest.mark.parametrize("method", ["auto", "interior-point"])
@pytest.mark.parametrize("coupling", [0, 1])
def test_a_reducible_matrix_is_as_good_as_its_worst_block(rng, method, coupling):
    blocks = [rng.standard_normal((4, 4)) for _ in range(3)]
    A = sl.block_diag(*blocks) + coupling * np.triu(rng.standard_normal((12, 12)), 4)
    A = A[rng.permutation(12)][:, rng.permutation(12)]
    scaling = optpc.optimal_scaling(A, "both", method=method)
    oracle.assert_proven(A, scaling)
    worst = max(optpc.optimal_scaling(block, "both", rtol=1e-6).cond for block in blocks)
    assert scaling.cond == pytest.approx(worst, rel=1e-2)


@settings(max_examples=10)
@given(st.integers(0, 2**32), st.integers(2, 5), st.integers(0, 4))
def test_both_is_never_worse_than_its_rivals(seed, n, extra_rows):
    rng = np.random.default_rng(seed)
    shape = (n + extra_rows, n)
    A = oracle.gaussian(rng, *shape) * (rng.random(shape) < 0.5) + np.eye(*shape)
    rivals = [quietly(A, "left"), quietly(A, "right"), quietly(A, "both", method="ruiz")]
    assert oracle.scaled_cond(A, quietly(A, "both")) <= 1.01 * min(r.cond for r in rivals)


@pytest.mark.parametrize("rows", [6, 9])
def test_the_rivals_stand_in_where_the_search_fails(rng, monkeypatch, rows):
    real = auto.interior_point.solve

    def fail(problem, run, **keywords):
        if problem.side != "both":
            return real(problem, run, **keywords)
        return auto.Candidate(*map(np.ones, problem.shape), reason=STALLED)

    monkeypatch.setattr(auto.interior_point, "solve", fail)
    monkeypatch.setattr(auto.square, "solve", fail)
    A = oracle.gaussian(rng, rows, 6)
    for B in (A, A / np.linalg.norm(A, axis=0), A / np.linalg.norm(A, axis=1)[:, None]):
        rivals = [quietly(B, "left"), quietly(B, "right"), quietly(B, "both", method="ruiz")]
        assert oracle.scaled_cond(B, quietly(B, "both")) <= 1.01 * min(r.cond for r in rivals)


def test_a_working_set_stops_growing_where_it_would_take_too_long(rng, monkeypatch):
    monkeypatch.setattr(auto, "_MOST_STEP_FLOPS", 1e3)
    A = rng.random((3000, 8))
    with pytest.warns(optpc.ScalingWarning, match='method="interior-point" would go on'):
        scaling = optpc.optimal_scaling(A, "left")
    assert oracle.scaled_cond(A, scaling) <= scaling.cond_baseline * (1 + 1e-12)
