"""The paper's methods agree with each other, with closed forms, and with their own proofs."""

from importlib.util import find_spec

import numpy as np
import oracle
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

import optpc
from optpc.linalg import memory
from optpc.methods.paper.barrier import FeasibleRegion
from optpc.methods.paper.constraints import ScaledConstraints
from optpc.methods.paper.potential_reduction import AnalyticCentre
from optpc.methods.paper.subgradient import subgradient
from optpc.problem import DenseProblem

WITH_CVXPY = ["bisection", "cvxpy"] if find_spec("cvxpy") else []
ALL_SIDES = ["potential-reduction", "potential-reduction-approximate", *WITH_CVXPY]
ONE_SIDE = ["dual-scaling", "dual-scaling-cg", *ALL_SIDES]
FIRST_ORDER = ["subgradient", "first-order"]
EVERY = [*ONE_SIDE, *FIRST_ORDER, "alternating"]
needs_cvxpy = pytest.mark.skipif(not WITH_CVXPY, reason="CVXPY is not installed")


def example(rng, side, *, complex_entries=False):
    if side == "symmetric":
        return oracle.positive_definite(rng, 6, complex_entries=complex_entries)
    return oracle.gaussian(rng, 7, 5, complex_entries=complex_entries)


def side_for(method):
    return "both" if method == "alternating" else "right"


@pytest.mark.parametrize("complex_entries", [False, True])
@pytest.mark.parametrize(
    ("side", "methods"),
    [
        ("symmetric", ["low-rank", *ONE_SIDE]),
        ("right", ["low-rank", *ONE_SIDE]),
        ("left", ONE_SIDE),
        ("both", ALL_SIDES),
    ],
)
def test_methods_agree_to_one_percent(rng, side, methods, complex_entries):
    A = example(rng, side, complex_entries=complex_entries)
    conds = []
    for method in ["interior-point", *methods]:
        scaling = optpc.optimal_scaling(A, side, method=method)
        oracle.assert_proven(A, scaling)
        assert scaling.method == method
        conds.append(oracle.scaled_cond(A, scaling))
    assert max(conds) <= 1.01 * min(conds) < scaling.cond_baseline


@pytest.mark.parametrize("complex_entries", [False, True])
@pytest.mark.parametrize("side", ["symmetric", "right"])
@pytest.mark.parametrize("method", FIRST_ORDER)
def test_first_order_methods_agree_to_ten_percent(rng, method, side, complex_entries):
    A = example(rng, side, complex_entries=complex_entries)
    scaling = optpc.optimal_scaling(A, side, method=method, rtol=0.03)
    oracle.assert_proven(A, scaling, 0.03)
    assert scaling.cond <= 1.1 * optpc.optimal_scaling(A, side).cond


@pytest.mark.parametrize("method", [*ONE_SIDE, *FIRST_ORDER])
def test_two_by_two_has_jacobi_as_its_optimum(method):
    A = np.array([[400.0, 12.0], [12.0, 1.0]])
    scaling = optpc.optimal_scaling(A, method=method)
    oracle.assert_proven(A, scaling)
    assert scaling.cond == pytest.approx((1 + 0.6) / (1 - 0.6))


@pytest.mark.parametrize("method", [*ONE_SIDE, *FIRST_ORDER])
def test_property_a_has_jacobi_as_its_optimum(rng, method):
    units = sp.diags_array(np.exp(rng.standard_normal(7)))
    A = units @ oracle.laplacian(7) @ units
    scaling = optpc.optimal_scaling(A, method=method)
    oracle.assert_proven(A, scaling)
    assert scaling.cond == pytest.approx(np.tan(np.pi / 16) ** -2)


@pytest.mark.parametrize("method", ALL_SIDES)
def test_two_sides_recover_a_scaled_orthogonal_matrix(rng, method):
    Q = np.linalg.qr(rng.standard_normal((4, 4)))[0]
    A = np.exp(2 * rng.standard_normal((4, 1))) * Q * np.exp(2 * rng.standard_normal(4))
    assert oracle.scaled_cond(A, optpc.optimal_scaling(A, "both", method=method)) <= 1.01


@pytest.mark.parametrize("method", ["dual-scaling", "dual-scaling-cg"])
def test_left_finds_the_orthonormal_rows_among_many(rng, method):
    A = np.vstack([1 + 0.1 * rng.standard_normal((30, 3)), np.diag([1e-3, 1, 1e3])])
    assert oracle.scaled_cond(A, optpc.optimal_scaling(A, "left", method=method)) <= 1.01


@pytest.mark.parametrize("method", ONE_SIDE)
def test_a_large_condition_number_is_no_obstacle(rng, method):
    Q = np.linalg.qr(rng.standard_normal((6, 6)))[0]
    A = (Q * np.geomspace(1, 1e7, 6)) @ Q.T
    oracle.assert_proven(A, optpc.optimal_scaling(A, "right", method=method))


@settings(max_examples=15)
@given(
    seed=st.integers(0, 10**6),
    shape=st.tuples(st.integers(1, 6), st.integers(1, 6)),
    side=st.sampled_from(["right", "left"]),
    method=st.sampled_from(["dual-scaling", "dual-scaling-cg", "potential-reduction-approximate"]),
    complex_entries=st.booleans(),
)
def test_any_shape_is_proven(seed, shape, side, method, complex_entries):
    A = oracle.gaussian(np.random.default_rng(seed), *shape, complex_entries=complex_entries)
    oracle.assert_proven(A, optpc.optimal_scaling(A, side, method=method))


def test_alternation_beats_one_side_and_can_stall_above_the_optimum(rng):
    A = oracle.gaussian(rng, 8, 5)
    with pytest.warns(optpc.ScalingWarning, match="fixed point"):
        scaling = optpc.optimal_scaling(A, "both", method="alternating")
    assert scaling.cond == pytest.approx(oracle.scaled_cond(A, scaling))
    assert scaling.lower_bound <= oracle.proven_bound(A, "both", scaling.certificate) * (1 + 1e-8)
    scaled = scaling.row[:, None] * A * scaling.col
    for side in ("left", "right"):
        assert scaling.cond <= 1.02 * optpc.optimal_scaling(scaled, side).cond
    assert scaling.cond > 1.02 * optpc.optimal_scaling(A, "both").cond


@pytest.mark.parametrize("complex_entries", [False, True])
def test_subgradient_matches_finite_differences(rng, complex_entries):
    factor = oracle.gaussian(rng, 5, 5, complex_entries=complex_entries)
    col = 1 / np.linalg.norm(factor, axis=0)

    def objective(logs):
        return 2 * np.log(np.linalg.cond(factor * col * np.exp(logs)))

    differences = [(objective(step) - objective(-step)) / 2e-6 for step in 1e-6 * np.eye(5)]
    assert subgradient(factor, col)[0] == pytest.approx(differences, abs=1e-6)


def region_of(rng, side):
    problem = DenseProblem(oracle.gaussian(rng, 6, 4, complex_entries=True), side)
    return FeasibleRegion(ScaledConstraints(problem, np.ones(6), np.ones(4)))


@pytest.mark.parametrize("side", ["left", "both"])
def test_derivatives_of_the_potential_match_finite_differences(rng, side):
    region = region_of(rng, side)
    point = region.start()

    def difference(step, change):
        ends = [region.point(point.weights + s * step, point.theta + s * change) for s in (1, -1)]
        return (ends[0].potential - ends[1].potential) / 2e-6

    differences = [difference(step, 0) for step in 1e-6 * np.eye(region.size)]
    assert region.gradient(point) == pytest.approx(differences, abs=1e-6)
    assert region.slope(point) == pytest.approx(difference(0, 1e-6))


def test_a_round_lowers_the_potential_by_beta_and_newton_converges_quadratically(rng):
    region = region_of(rng, "both")
    centre = AnalyticCentre(region, region.start())
    assert any(centre.step() < 1e-9 for _ in range(100))
    before = centre.point.potential
    centre.point = region.tightened(centre.point, 0.3)
    distance = centre.proximity()
    assert distance <= 0.3
    assert centre.step() <= 0.5 * distance**2 / (1 - distance)
    assert any(centre.step() < 1e-9 for _ in range(4))
    assert centre.point.potential <= before - 0.3


@pytest.mark.parametrize(
    ("method", "budget", "rounds"),
    # One round of "cvxpy" is a whole solve, and leaves nothing to cut short.
    [(method, {"maxiter": 1}, 1) for method in EVERY if method != "cvxpy"]
    + [(method, {"time_limit": 0}, 0) for method in EVERY],
)
def test_a_spent_budget_returns_the_best_so_far(rng, method, budget, rounds):
    A = oracle.gaussian(rng, 7, 5)
    with pytest.warns(optpc.ScalingWarning, match="ran out"):
        scaling = optpc.optimal_scaling(A, side_for(method), method=method, rtol=1e-15, **budget)
    assert scaling.iterations == rounds
    assert oracle.scaled_cond(A, scaling) <= scaling.cond_baseline * (1 + 1e-9)


def test_subgradient_ends_by_itself_when_rtol_is_out_of_reach(rng):
    with pytest.warns(optpc.ScalingWarning, match="too few|stopped making progress"):
        scaling = optpc.optimal_scaling(
            oracle.positive_definite(rng, 4), method="subgradient", rtol=1e-12
        )
    assert scaling.gap < 0.01


@pytest.mark.parametrize("method", [*ONE_SIDE, *FIRST_ORDER])
def test_a_proven_start_needs_no_round(rng, method):
    A = oracle.positive_definite(rng, 6)
    scaling = optpc.optimal_scaling(A, method=method, start=optpc.optimal_scaling(A, rtol=1e-3))
    oracle.assert_proven(A, scaling)
    assert scaling.iterations == 0


@pytest.mark.parametrize("method", [*ONE_SIDE, *FIRST_ORDER])
def test_a_dense_method_refuses_what_does_not_fit(monkeypatch, method):
    monkeypatch.setattr(memory, "usable_bytes", lambda: 1e8)
    A = sp.diags_array([-1.0, 4.0, -1.0], offsets=[-1, 0, 1], shape=(1500, 1500))
    with pytest.raises(ValueError, match=r'needs about [\d,.]+ GB.*method="low-rank"'):
        optpc.optimal_scaling(A, method=method)


@pytest.mark.parametrize(
    ("method", "side"),
    [("dual-scaling", "both"), ("subgradient", "left"), ("alternating", "right")],
)
def test_a_method_for_another_side_names_one_that_applies(rng, method, side):
    with pytest.raises(ValueError, match=r'does not apply.*"interior-point"'):
        optpc.optimal_scaling(oracle.gaussian(rng, 7, 5), side, method=method)


@needs_cvxpy
def test_cvxpy_takes_any_installed_solver(rng):
    pytest.importorskip("clarabel")
    A = oracle.positive_definite(rng, 5)
    oracle.assert_proven(A, optpc.optimal_scaling(A, method="cvxpy:clarabel"))


@needs_cvxpy
@pytest.mark.parametrize("solver", ["SCIPY", "NOSUCH", ""])
def test_cvxpy_names_a_solver_that_fits(rng, solver):
    with pytest.raises(ValueError, match='"cvxpy:SCS"'):
        optpc.optimal_scaling(oracle.positive_definite(rng, 3), method=f"cvxpy:{solver}")


def tamper_with_scs(monkeypatch, change):
    scs = pytest.importorskip("scs")
    honest = scs.solve

    def solve(*args, **keywords):
        change(result := honest(*args, **keywords))
        return result

    monkeypatch.setattr(scs, "solve", solve)


@pytest.mark.parametrize("method", WITH_CVXPY)
def test_a_wrong_answer_that_is_called_optimal_is_not_believed(rng, monkeypatch, method):
    def spoil(result):
        result["x"] = rng.random(result["x"].shape)
        result["y"] = rng.random(result["y"].shape)

    tamper_with_scs(monkeypatch, spoil)
    A = oracle.positive_definite(rng, 6)
    with pytest.warns(optpc.ScalingWarning, match="not converged"):
        scaling = optpc.optimal_scaling(A, method=method)
    assert scaling.cond == pytest.approx(oracle.scaled_cond(A, scaling))
    assert scaling.lower_bound <= optpc.optimal_scaling(A).cond


@needs_cvxpy
def test_an_interrupt_that_scs_caught_is_passed_on(rng, monkeypatch):
    scs = pytest.importorskip("scs")
    tamper_with_scs(monkeypatch, lambda result: result["info"].update(status_val=scs.SIGINT))
    with pytest.raises(KeyboardInterrupt):
        optpc.optimal_scaling(oracle.positive_definite(rng, 4), method="cvxpy")
