"""Every method takes infinite, huge and zero limits, in any numeric type."""

import warnings
from fractions import Fraction
from importlib.util import find_spec

import numpy as np
import oracle
import pytest

import optpc
from optpc.methods import METHODS
from optpc.spelling import options_named

TALL = np.random.default_rng(0).standard_normal((5, 3)) * [1, 5, 30]
MATRICES = {"symmetric": TALL.T @ TALL, "left": TALL, "both": TALL[:3]}
NEEDS = {"bisection": "cvxpy", "cvxpy": "cvxpy", "cvxpy:CLARABEL": "clarabel"}
every_method = pytest.mark.parametrize(
    ("method", "side"),
    [
        (method, side)
        for method in [*METHODS, "cvxpy:CLARABEL"]
        for side in MATRICES
        if side in METHODS[method].sides and find_spec(NEEDS.get(method, "numpy"))
    ],
)


def scale(method, side, **limits):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", optpc.ScalingWarning)
        return optpc.optimal_scaling(MATRICES[side], side, method=method, rtol=0.1, **limits)


@every_method
def test_a_limit_out_of_reach_changes_nothing(method, side):
    unlimited = scale(method, side)
    for limits in [
        {"time_limit": np.inf, "maxiter": 10**400, "max_spread": np.inf},
        {"time_limit": 10**400, "maxiter": np.uint64(2**64 - 1), "max_spread": 1e308},
        {"time_limit": 1e308, "maxiter": np.int16(2**15 - 1), "max_spread": np.float32(1e38)},
        {"time_limit": np.float32("inf")},
        {"time_limit": np.float16(60000)},
    ]:
        scaling = scale(method, side, **limits)
        assert scaling.cond == pytest.approx(unlimited.cond, rel=0.1), limits
        assert scaling.converged == unlimited.converged, limits
        if "max_spread" not in limits:
            assert scaling.iterations == unlimited.iterations, limits


@every_method
@pytest.mark.parametrize(
    "limit", [{"time_limit": np.uint8(0)}, {"time_limit": Fraction(0)}, {"maxiter": np.int8(0)}]
)
def test_a_limit_of_zero_allows_no_round(method, side, limit):
    scaling = scale(method, side, **limit)
    assert scaling.iterations == 0
    assert scaling.cond == pytest.approx(
        np.linalg.cond(scaling.row[:, None] * MATRICES[side] * scaling.col), rel=1e-3
    )


@every_method
@pytest.mark.parametrize("spread", [1, np.int8(3)])
def test_the_narrowest_spreads_are_kept(method, side, spread):
    scaling = scale(method, side, max_spread=spread)
    for scales in (scaling.row, scaling.col):
        assert scales.max() <= spread * scales.min()


@pytest.mark.parametrize(
    ("limit", "names", "text"),
    [
        ({"maxiter": np.int8(0)}, {}, "maxiter=0 ran out"),
        ({"time_limit": np.float32(0)}, {}, "time_limit=0 s ran out"),
        ({"maxiter": 0}, {"maxiter": "-max_it"}, "-max_it 0 ran out"),
        ({"time_limit": 1e-9}, {"time_limit": "-seconds"}, "-seconds 1e-09 s ran out"),
    ],
)
def test_a_spent_limit_is_named_as_the_caller_spells_it(rng, limit, names, text):
    with options_named(names), pytest.warns(optpc.ScalingWarning, match=text):
        optpc.optimal_scaling(oracle.positive_definite(rng, 6), rtol=1e-9, **limit)
