import numpy as np
import oracle
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.sparse.linalg import aslinearoperator, cg

import optpc


def fewest(A, side="symmetric", **keywords):
    return optpc.optimal_scaling(A, side, objective="iterations", **keywords)


def scipy_iterations(A, scales, B):
    steps = []
    for b in B.T:
        cg(A, b, M=sp.diags_array(scales**2), rtol=1e-6, maxiter=50_000, callback=steps.append)
    return len(steps) / B.shape[1]


def jacobi(A):
    return A.diagonal().real ** -0.5


def with_slacks(rng, n=60, rank=4):
    """Its Gram matrix is the identity plus a low rank: unscaled, CG ends in a few steps."""
    return np.vstack(
        [np.eye(n), rng.standard_normal((rank, n)) * np.exp(rng.standard_normal(n) + 1)]
    )


@pytest.mark.parametrize(("complex_entries", "seed"), [(False, 20260101), (True, 0)])
def test_beats_jacobi_on_unseen_right_hand_sides(complex_entries, seed):
    """These matrices offer about 7%. On those that offer 4%, rounding decides if it is found."""
    rng = np.random.default_rng(seed)
    A = oracle.sparse_positive_definite(rng, 200, complex_entries=complex_entries)
    scaling, B = fewest(A), rng.standard_normal((200, 6)).astype(A.dtype)
    ours, theirs = (scipy_iterations(A, s, B) for s in (scaling.col, jacobi(A)))
    assert ours < 0.97 * theirs
    assert scaling.cg_iterations == pytest.approx(ours, rel=0.08)
    assert scaling.cg_iterations_baseline == pytest.approx(theirs, rel=0.08)
    assert scaling.cond == pytest.approx(oracle.scaled_cond(A, scaling), rel=2e-3)
    assert 1 < scaling.lower_bound <= oracle.proven_bound(A, "symmetric", scaling.certificate)
    assert np.array_equal(scaling.row, scaling.col)
    assert scaling.converged
    assert scaling.objective == "iterations"


def test_keeps_a_cluster_that_jacobi_breaks_up_even_at_a_higher_cond(rng):
    A = with_slacks(rng)
    scaling = optpc.LeastSquaresPreconditioner(A, objective="iterations").scaling
    gram, B = A.T @ A, A.T @ rng.standard_normal((len(A), 4))
    assert scipy_iterations(gram, scaling.col, B) < 0.3 * scipy_iterations(gram, jacobi(gram), B)
    assert scaling.cond == pytest.approx(oracle.scaled_cond(A, scaling), rel=1e-6)
    assert scaling.gap > 0.05
    assert scaling.converged
    assert "fewer CG iterations than Jacobi" in scaling.status
    assert f"{scaling.cg_iterations_baseline:.5g}" in repr(scaling)


def test_a_wide_matrix_has_its_rows_scaled_for_its_own_normal_equations(rng):
    A = with_slacks(rng).T
    B = rng.standard_normal((len(A), 3))
    scaling = optpc.LeastSquaresPreconditioner(A, objective="iterations", rhs=B).scaling
    assert scaling.side == "left"
    assert scaling.cg_iterations == pytest.approx(scipy_iterations(A @ A.T, scaling.row, B), abs=1)
    assert scaling.cg_iterations < scaling.cg_iterations_baseline / 2


@pytest.mark.parametrize("form", ["operator", "row blocks"])
def test_least_squares_without_stored_entries(rng, form):
    A = with_slacks(rng)
    gram, B = A.T @ A, A.T @ rng.standard_normal((len(A), 4))
    if form == "operator":
        scaling = fewest(aslinearoperator(A), "right", diagonal=gram.diagonal())
    else:
        scaling = fewest(iter(np.array_split(A, 3)), "right")
    assert scaling.cg_iterations == pytest.approx(scipy_iterations(gram, scaling.col, B), abs=1)
    theirs = scipy_iterations(gram, jacobi(gram), B)
    assert scaling.cg_iterations_baseline == pytest.approx(theirs, rel=0.15)
    assert scaling.cg_iterations < 0.3 * theirs


def test_damping_is_part_of_the_trials(rng):
    A = with_slacks(rng)[-4:]
    b = rng.standard_normal((4, 1))
    scaling = optpc.LeastSquaresPreconditioner(A, damp=2.0, objective="iterations", rhs=b).scaling
    gram = A.T @ A + 4 * np.eye(60)
    assert scaling.cg_iterations == pytest.approx(
        scipy_iterations(gram, scaling.col, A.T @ b), abs=1
    )


def test_returns_jacobi_where_nothing_beats_it():
    A = sp.diags_array(np.geomspace(1, 1e6, 30))
    scaling = fewest(A)
    assert scaling.cg_iterations == scaling.cg_iterations_baseline == 1
    assert scaling.col == pytest.approx(jacobi(A))
    assert "no scaling" in scaling.status


@settings(max_examples=8)
@given(st.integers(0, 999), st.integers(1, 12), st.sampled_from(["symmetric", "right"]))
def test_never_takes_more_than_jacobi_on_the_given_right_hand_sides(seed, n, side):
    rng = np.random.default_rng(seed)
    A = oracle.positive_definite(rng, n) if side == "symmetric" else oracle.gaussian(rng, 2 * n, n)
    B = rng.standard_normal((len(A), 3))
    scaling = fewest(A, side, rhs=B)
    assert scaling.cg_iterations <= scaling.cg_iterations_baseline
    assert scaling.cond == pytest.approx(oracle.scaled_cond(A, scaling), rel=1e-4)
    if side == "right":
        A, B = A.T @ A, A.T @ B
    assert scaling.cg_iterations == pytest.approx(scipy_iterations(A, scaling.col, B), abs=1.5)


def test_the_given_right_hand_side_decides(rng):
    A = oracle.positive_definite(rng, 20)
    eigenvector = np.linalg.eigh(A)[1][:, -1]
    scaling = fewest(A, rhs=np.stack([1e200 * eigenvector, np.zeros(20)], axis=1))
    assert scaling.cg_iterations == 1 < scaling.cg_iterations_baseline


@pytest.mark.parametrize("side", ["symmetric", "right"])
def test_singular_matrices_are_tried_on_consistent_systems(rng, side):
    A = oracle.gaussian(rng, 30, 8) @ oracle.gaussian(rng, 8, 12)
    A[:, 3] = 0
    with pytest.warns(optpc.ScalingWarning, match="rank-deficient"):
        scaling = fewest(A.T @ A if side == "symmetric" else A, side)
    assert scaling.converged
    assert scaling.cg_iterations <= scaling.cg_iterations_baseline < 30


@pytest.mark.parametrize("factor", [1e-150, 1e150])
def test_the_magnitude_of_the_matrix_does_not_matter(rng, factor):
    scaling = fewest(factor * with_slacks(rng), "right")
    assert scaling.cg_iterations < 0.3 * scaling.cg_iterations_baseline


def test_a_tolerance_that_cg_cannot_reach_is_reported(rng):
    units = 10.0 ** rng.uniform(-120, 120, 20)
    with pytest.warns(optpc.ScalingWarning, match="CG did not reach its tolerance"):
        scaling = fewest(units[:, None] * oracle.positive_definite(rng, 20) * units, maxiter=0)
    assert not scaling.converged


def test_wild_units_do_not_let_a_scaling_win_by_leaving_rows_unsolved(rng):
    scaling = fewest(oracle.gaussian(rng, 40, 20) * 10.0 ** rng.uniform(-120, 120, 20), "right")
    assert scaling.cg_iterations > 10
    assert scaling.cond < 10 * scaling.cond_baseline


def test_max_spread_holds(rng):
    scaling = fewest(oracle.positive_definite(rng, 15), max_spread=3)
    assert scaling.col.max() / scaling.col.min() <= 3
    assert "max_spread" in scaling.status


def test_the_start_is_a_candidate(rng):
    A, units = with_slacks(rng), np.exp(3 * rng.standard_normal(60))
    scaling = fewest(A * units, "right", start=1 / units, method="jacobi")
    assert scaling.cg_iterations < 0.3 * scaling.cg_iterations_baseline
    assert scaling.certificate is None


def test_the_same_input_gives_the_same_result(rng):
    A = oracle.sparse_positive_definite(rng, 40)
    assert np.array_equal(fewest(A).col, fewest(A).col)


def stop(step):
    raise StopIteration


@pytest.mark.parametrize(
    ("budget", "reason"), [({"maxiter": 1}, "maxiter=1"), ({"callback": stop}, "callback")]
)
def test_a_search_that_is_cut_short_still_meets_jacobi(rng, budget, reason):
    with pytest.warns(optpc.ScalingWarning, match=reason):
        scaling = fewest(oracle.sparse_positive_definite(rng, 40), **budget)
    assert not scaling.converged
    assert scaling.iterations == 1
    assert scaling.cg_iterations <= scaling.cg_iterations_baseline


def test_without_time_for_a_trial_it_is_jacobi(rng):
    A = oracle.sparse_positive_definite(rng, 40)
    with pytest.warns(optpc.ScalingWarning, match="time_limit=0"):
        scaling = fewest(A, time_limit=0)
    assert scaling.cg_iterations is None
    assert np.ptp(scaling.col / jacobi(A)) < 1e-12


@pytest.mark.parametrize(
    ("keywords", "error", "message"),
    [
        ({"side": "both"}, ValueError, "cannot use"),
        ({"side": "left"}, ValueError, "for a tall A"),
        ({"objective": "iteration"}, ValueError, 'did you mean "iterations"'),
        ({"objective": "condition", "rhs": np.ones(5)}, ValueError, "no effect"),
        ({"rhs": np.ones(3)}, ValueError, r"shape \(3,\)"),
        ({"rhs": np.ones((5, 0))}, ValueError, "shape"),
        ({"rhs": np.zeros(5)}, ValueError, "solution zero"),
        ({"rhs": [1, 2, np.nan, 4, 5]}, ValueError, r"rhs\[2, 0\] is nan"),
        ({"rhs": "b.txt"}, TypeError, "not an array of numbers"),
    ],
)
def test_bad_input(rng, keywords, error, message):
    with pytest.raises(error, match=message):
        optpc.optimal_scaling(
            oracle.gaussian(rng, 5, 3), **{"side": "right", "objective": "iterations", **keywords}
        )
