import numpy as np
import oracle
import pytest
import scipy.linalg as sl
from hypothesis import given
from hypothesis import strategies as st

import optpc
from optpc.linalg import memory
from optpc.methods import interior_point
from optpc.methods.interior_point import working_set

SIDES = ["symmetric", "right", "left", "both"]


def solve(A, side, **keywords):
    return optpc.optimal_scaling(A, side, method="interior-point", **keywords)


def example(rng, side, n=8, **keywords):
    if side == "symmetric":
        return oracle.positive_definite(rng, n, **keywords)
    return oracle.gaussian(rng, n if side == "both" else 2 * n, n, **keywords)


def spread(scaling):
    return max(scale.max() / scale.min() for scale in (scaling.row, scaling.col))


@pytest.mark.parametrize("side", SIDES)
@pytest.mark.parametrize("complex_entries", [False, True])
def test_proves_six_digits(rng, side, complex_entries):
    # Past 64 columns the step lengths come from Lanczos.
    A = example(rng, side, 8 if side == "left" else 66, complex_entries=complex_entries)
    scaling = solve(A, side, rtol=1e-6)
    oracle.assert_proven(A, scaling, 1e-6)
    assert scaling.method == "interior-point"
    assert 0 < scaling.iterations < 60


@given(st.integers(0, 2**32), st.sampled_from(SIDES), st.integers(1, 7), st.booleans())
def test_any_small_matrix_is_proven(seed, side, n, complex_entries):
    A = example(np.random.default_rng(seed), side, n, complex_entries=complex_entries)
    oracle.assert_proven(A, solve(A, side, rtol=1e-4), 1e-4)


def test_two_by_two_meets_its_closed_form():
    # Bauer: for 2 x 2 the optimum is the Perron root of |A| |inv(A)|.
    A = np.array([[1.0, 20.0], [0.3, 4.0]])
    optimum = max(np.linalg.eigvals(abs(A) @ abs(np.linalg.inv(A))))
    assert solve(A, "both", rtol=1e-8).cond == pytest.approx(optimum, rel=1e-7)


def test_a_gram_matrix_beyond_double_precision_is_never_formed(rng):
    left, right = (sl.orth(rng.standard_normal((12, 12))) for _ in range(2))
    A = left * np.geomspace(1, 1e-9, 12) @ right
    oracle.assert_proven(A, solve(A, "right", rtol=1e-4), 1e-4)


def test_the_precise_arithmetic_takes_over_from_the_quick(rng, monkeypatch):
    monkeypatch.setattr(interior_point, "_ROUNDING_MARGIN", 0)
    left, right = (sl.orth(rng.standard_normal((12, 12))) for _ in range(2))
    A = left * np.geomspace(1, 1e-6, 12) @ right
    oracle.assert_proven(A, solve(A, "right", rtol=1e-7), 1e-7)


@pytest.mark.parametrize("side", SIDES)
def test_says_when_rounding_stops_it(rng, side):
    A = example(rng, side)
    with pytest.warns(optpc.ScalingWarning, match="rounding"):
        scaling = solve(A, side, rtol=1e-17)
    assert oracle.scaled_cond(A, scaling) < (1 + 1e-7) * oracle.proven_bound(
        A, side, scaling.certificate
    )


@pytest.mark.parametrize("side", SIDES)
def test_out_of_steps_it_is_no_worse_than_its_start(rng, side):
    A = example(rng, side)
    start = solve(A, side, rtol=1e-3)
    with pytest.warns(optpc.ScalingWarning, match="maxiter=2"):
        scaling = solve(A, side, rtol=1e-10, maxiter=2, start=start)
    assert scaling.iterations == 2
    assert scaling.cond <= start.cond * (1 + 1e-12)


@pytest.mark.parametrize("side", SIDES)
def test_every_step_brackets_the_optimum(rng, side):
    scaling = solve(example(rng, side), side, rtol=1e-6)
    for step in scaling.history:
        assert step.lower_bound <= scaling.cond * (1 + 1e-9)
        assert step.cond >= scaling.lower_bound * (1 - 1e-9)


def test_refuses_what_will_not_fit(monkeypatch):
    monkeypatch.setattr(memory, "usable_bytes", lambda: 2e8)
    with pytest.raises(ValueError, match=r'GB.*method="low-rank"'):
        solve(oracle.laplacian(50, 50), "symmetric")


@pytest.mark.parametrize("complex_entries", [False, True])
def test_very_tall_rows_are_proven_from_a_working_set(rng, complex_entries):
    A = abs(oracle.gaussian(rng, 3000, 5))
    if complex_entries:
        A = A * np.exp(0.3j * rng.random(A.shape))
    assert working_set.first_size(*A.shape) < 300
    oracle.assert_proven(A, solve(A, "left", rtol=1e-3), 1e-3)


def test_a_working_set_finds_the_only_row_with_a_column(rng):
    A = rng.random((2000, 4)) + 1
    A[:, 3] = 0
    A[1234, 3] = 1e-3
    oracle.assert_proven(A, solve(A, "left"))


def test_very_tall_both_beats_left(rng):
    A = rng.random((1500, 4)) + 0.5
    scaling = solve(A, "both")
    oracle.assert_proven(A, scaling)
    assert scaling.cond <= 1.01 * solve(A, "left").cond


def capped_optimum(A, side, limit):
    cp = pytest.importorskip("cvxpy")
    d, floor, kappa = cp.Variable(A.shape[side != "left"]), cp.Variable(), cp.Variable()
    if side == "left":
        middle, M = A.T @ cp.diag(d) @ A, np.eye(A.shape[1])
    else:
        middle, M = cp.diag(d), A if side == "symmetric" else A.T @ A
    constraints = [middle >> M, kappa * M >> middle, d >= floor, d <= limit**2 * floor]
    cp.Problem(cp.Minimize(kappa), constraints).solve(solver="SCS", eps=1e-7)
    return kappa.value ** (1 if side == "symmetric" else 0.5)


@pytest.mark.parametrize("method", ["auto", "interior-point"])
@pytest.mark.parametrize("side", ["symmetric", "right", "left"])
def test_a_cap_is_optimised_under_and_not_clipped_to(rng, side, method):
    A = np.geomspace(1, 5, 7)[:, None] * rng.standard_normal((7, 4)) * np.geomspace(1, 6, 4)
    A = A.T @ A if side == "symmetric" else A
    with pytest.warns(optpc.ScalingWarning, match="max_spread binds"):
        scaling = optpc.optimal_scaling(A, side, method=method, max_spread=1.5, rtol=1e-5)
    assert spread(scaling) <= 1.5
    assert oracle.scaled_cond(A, scaling) == pytest.approx(capped_optimum(A, side, 1.5), rel=1e-4)


def test_a_cap_on_both_sides_beats_a_search_of_the_box(rng):
    A = np.array([[1.0, 20.0], [30.0, 4000.0]])
    with pytest.warns(optpc.ScalingWarning, match="max_spread binds"):
        scaling = solve(A, "both", max_spread=3, rtol=1e-5)
    ratios = np.geomspace(1 / 3, 3, 21)
    searched = min(np.linalg.cond([[1], [r]] * A * [1, c]) for r in ratios for c in ratios)
    assert spread(scaling) <= 3
    assert oracle.scaled_cond(A, scaling) <= searched * (1 + 1e-4)


@pytest.mark.parametrize("side", SIDES)
def test_a_wide_cap_changes_nothing(rng, side):
    A = example(rng, side)
    oracle.assert_proven(A, solve(A, side, max_spread=1e12, rtol=1e-4), 1e-4)


@pytest.mark.parametrize("side", SIDES)
def test_a_cap_of_one_leaves_the_matrix_alone(rng, side):
    A = example(rng, side, 4)
    with pytest.warns(optpc.ScalingWarning, match="max_spread binds"):
        scaling = solve(A, side, max_spread=1)
    assert scaling.cond == pytest.approx(np.linalg.cond(A), rel=1e-6)
