import pickle
from dataclasses import FrozenInstanceError, replace

import numpy as np
import oracle
import pytest
import scipy.sparse as sp

import optpc
from optpc.certificate import Certificate

CASES = [
    ("symmetric", (6, 6)),
    ("right", (9, 5)),
    ("right", (5, 9)),
    ("left", (6, 6)),
    ("left", (9, 5)),
    ("both", (6, 6)),
    ("both", (5, 7)),
]
EYE = np.eye(3)


@pytest.fixture(params=CASES, ids=str)
def case(request, rng):
    side, shape = request.param
    if side == "symmetric":
        return oracle.positive_definite(rng, 6), side
    return oracle.gaussian(rng, *shape), side


@pytest.mark.parametrize(
    ("A", "options", "error", "message"),
    [
        ([[1, 0], [np.nan, 1]], {}, ValueError, r"A\[1, 0\] is nan"),
        (sp.csc_array([[1, np.inf], [0, 1]]), {"side": "left"}, ValueError, r"A\[0, 1\] is inf"),
        (np.ones((3, 2)), {}, ValueError, 'not square.*side="right"'),
        ([[2, 1], [0, 2]], {}, ValueError, 'not Hermitian.*side="both"'),
        ([[2, 1j], [1j, 2]], {}, ValueError, "not Hermitian"),
        ([[1, 2], [2, 1]], {}, ValueError, 'not positive definite.*side="both"'),
        ([[1e-300, 1e300], [1e300, 1e-300]], {}, ValueError, "not positive definite"),
        ([[1, 0], [0, -1]], {}, ValueError, r'A\[1, 1\] is -1.*side="both"'),
        ([[0, 1], [1, 2]], {}, ValueError, r"A\[0, 0\] is 0"),
        (np.zeros((0, 0)), {}, ValueError, "empty"),
        (np.zeros((2, 2)), {}, ValueError, "all zeros"),
        (sp.csr_array((3, 2)), {"side": "right"}, ValueError, "all zeros"),
        ([[1e-320]], {"side": "right"}, ValueError, "range of double precision"),
        (np.ones(3), {}, ValueError, "two dimensions"),
        ("matrix.mtx", {}, TypeError, "a str"),
        (None, {}, TypeError, "NoneType"),
        ([[1, 2], [3]], {}, TypeError, "ragged"),
        (np.ma.masked_equal(EYE, 0), {}, ValueError, "masked"),
        (EYE, {"side": "rigth"}, ValueError, 'did you mean "right"'),
        (EYE, {"method": "newton"}, ValueError, '"auto"'),
        (EYE, {"tol": 0.1}, TypeError, 'did you mean "rtol"'),
        (EYE, {"rtol": 0}, ValueError, "rtol"),
        (EYE, {"rtol": np.nan}, ValueError, "rtol"),
        (EYE, {"maxiter": 1.5}, ValueError, "maxiter"),
        (EYE, {"time_limit": -1}, ValueError, "time_limit"),
        (EYE, {"rng": "seed"}, TypeError, "rng"),
        (EYE, {"callback": 1}, TypeError, "callback"),
        (EYE, {"progress": "yes"}, TypeError, "progress"),
        (EYE, {"max_spread": 0.5}, ValueError, "max_spread"),
        (EYE, {"shift": -1}, ValueError, "shift"),
        (EYE, {"shift": "yes"}, ValueError, '"auto"'),
        (EYE, {"shift": 1, "side": "both"}, ValueError, "no meaning"),
        (EYE, {"nullspace": EYE, "side": "left"}, ValueError, "nullspace= is for"),
        (EYE, {"nullspace": EYE, "side": "right"}, ValueError, "not in the null space"),
        (EYE, {"nullspace": EYE, "shift": 1}, ValueError, "no null space"),
        (EYE, {"start": np.ones(2)}, ValueError, "A has 3"),
        (EYE, {"start": [1, 0, 1]}, ValueError, "positive"),
        (EYE, {"start": "jacobi"}, TypeError, "start"),
        (EYE[:2], {"start": np.ones(3), "side": "both"}, ValueError, "pair"),
    ],
)
def test_bad_input_names_its_cause(A, options, error, message):
    with pytest.raises(error, match=message):
        optpc.optimal_scaling(A, **options)


def untidy(A):
    """CSR with each entry stored twice, and the columns in falling order."""
    n = len(A)
    values, columns = np.tile(A[:, ::-1] / 2, 2).ravel(), np.tile(np.arange(n)[::-1], 2 * n)
    return sp.csr_array((values, columns, np.arange(n + 1) * 2 * n), shape=A.shape)


FORMATS = ["csr", "csc", "coo", "lil", "dok", "dia", "bsr"]
STORAGE = {
    **{f"{f}_{kind}": getattr(sp, f"{f}_{kind}") for f in FORMATS for kind in ("array", "matrix")},
    "list": np.ndarray.tolist,
    "int8": lambda A: A.astype(np.int8),
    "float32": lambda A: A.astype(np.float32),
    "big-endian": lambda A: A.astype(">f8"),
    "fortran": np.asfortranarray,
    "strided": lambda A: np.repeat(A, 2, axis=1)[:, ::2],
    "read-only": lambda A: np.broadcast_to(A, A.shape),
    "untidy": untidy,
}


@pytest.mark.parametrize("side", ["symmetric", "left"])
@pytest.mark.parametrize("storage", STORAGE)
def test_any_storage_is_taken_and_left_unchanged(storage, side):
    A = np.array([[90.0, 8, 20, 0], [8, 3, 1, 1], [20, 1, 30, 4], [0, 1, 4, 2]])
    given = STORAGE[storage](A)
    before = pickle.dumps(given)
    oracle.assert_proven(A, optpc.optimal_scaling(given, side))
    assert pickle.dumps(given) == before


def test_boolean_entries():
    A = np.tril(np.ones((4, 3), bool))
    oracle.assert_proven(A * 1.0, optpc.optimal_scaling(sp.csr_array(A), "right"))


def test_asymmetry_from_rounding_is_accepted(rng):
    A = oracle.positive_definite(rng, 6)
    oracle.assert_proven(A, optpc.optimal_scaling(A * (1 + 1e-13 * rng.random((6, 6)))))


@pytest.mark.parametrize("budget", ["maxiter", "time_limit"])
def test_out_of_budget_gives_the_best_so_far(case, budget):
    A, side = case
    with pytest.warns(optpc.ScalingWarning, match=budget) as caught:
        scaling = optpc.optimal_scaling(A, side, **{budget: 0})
    assert [warning.filename for warning in caught] == [__file__]
    assert not scaling.converged
    assert scaling.cond <= scaling.cond_baseline * (1 + 1e-12)
    assert optpc.verify(A, scaling)


def test_callback_sees_the_history_and_may_stop_the_run(rng):
    A, steps = oracle.positive_definite(rng, 12), []
    assert optpc.optimal_scaling(A, callback=steps.append).history == tuple(steps) != ()
    with pytest.warns(optpc.ScalingWarning, match="callback"):
        assert optpc.optimal_scaling(A, callback=lambda _: next(iter(()))).iterations == 1


def test_output_only_when_asked(rng, capsys):
    A = oracle.positive_definite(rng, 6)
    optpc.optimal_scaling(A)
    assert tuple(capsys.readouterr()) == ("", "")
    optpc.optimal_scaling(A, progress=True)
    assert "100%" in capsys.readouterr().err


def test_result_is_frozen_repeatable_and_pickles(rng):
    A = oracle.positive_definite(rng, 6)
    scaling = pickle.loads(pickle.dumps(optpc.optimal_scaling(A)))
    assert np.array_equal(scaling.col, optpc.optimal_scaling(A).col)
    assert not scaling.col.flags.writeable
    with pytest.raises(FrozenInstanceError):
        scaling.cond = 1
    for figure in (scaling.cond_before, scaling.cond_baseline, scaling.cond, scaling.lower_bound):
        assert f"{figure:.5g}" in str(scaling)


@pytest.mark.filterwarnings("ignore::optpc.ScalingWarning")
def test_the_result_is_never_worse_than_the_start(case):
    A, side = case
    best = optpc.optimal_scaling(A, side, rtol=1e-3)
    pair = (best.row, best.col)
    for start in (best, pair, {"left": best.row, "both": pair}.get(side, best.col)):
        warm = optpc.optimal_scaling(A, side, start=start, maxiter=0)
        assert oracle.scaled_cond(A, warm) <= best.cond * (1 + 1e-9)


@pytest.mark.filterwarnings("ignore::optpc.ScalingWarning")
@pytest.mark.parametrize("limit", [1, 3])
@pytest.mark.parametrize("method", ["auto", "jacobi"])
def test_the_cap_always_holds(case, method, limit):
    A, side = case
    A = 1e6 * np.pad(A, (0, 1))
    scaling = optpc.optimal_scaling(A, side, max_spread=limit, method=method)
    assert max(s.max() / s.min() for s in (scaling.row, scaling.col)) <= limit
    assert "max_spread binds" in scaling.status
    assert optpc.verify(A, scaling)
    assert method == "jacobi" or scaling.cond <= scaling.cond_before * (1 + 1e-6)


def test_a_loose_cap_goes_unmentioned(case):
    scaling = optpc.optimal_scaling(*case, max_spread=1e30)
    assert "max_spread" not in scaling.status


def test_a_baseline_comes_back_as_it_is(case):
    A, side = case
    jacobi = optpc.optimal_scaling(A, side, method="jacobi")
    assert oracle.scaled_cond(A, jacobi) == pytest.approx(jacobi.cond_baseline)
    assert (jacobi.certificate, jacobi.lower_bound, jacobi.converged) == (None, 1, False)


def test_a_baseline_may_be_worse_than_jacobi(rng):
    results = [
        optpc.optimal_scaling(oracle.positive_definite(rng, 5), method="sinkhorn") for _ in range(9)
    ]
    assert any(scaling.cond > 1.001 * scaling.cond_baseline for scaling in results)


def test_verify_catches_tampering(case, rng):
    A, side = case
    scaling = optpc.optimal_scaling(A, side)
    checked = optpc.verify(A, scaling)
    assert checked.holds is True
    assert checked.cond == pytest.approx(oracle.scaled_cond(A, scaling))
    assert checked.lower_bound == pytest.approx(oracle.proven_bound(A, side, scaling.certificate))
    low, high = scaling.certificate.low, scaling.certificate.high
    row, col = (np.logspace(0, 2, len(s)) * s for s in (scaling.row, scaling.col))
    for change in (
        {"row": row},
        {"col": col},
        {"row": row, "col": col},
        {"col": -scaling.col},
        {"cond": 0.99 * scaling.cond},
        {"cond": np.nan},
        {"cond_baseline": 2 * scaling.cond_baseline},
        {"lower_bound": 1.02 * scaling.lower_bound},
        {"rank": 2},
        {"cond_before": 2 * scaling.cond_before},
        {"certificate": None},
        {"certificate": Certificate(high, low)},
        {"certificate": Certificate(low[1:], high[1:])},
        {"certificate": Certificate(low * np.nan, high)},
        {"certificate": Certificate(0 * low, 0 * high)},
    ):
        refuted = optpc.verify(A, replace(scaling, **change))
        assert not refuted, change
        assert "does not hold" in repr(refuted)
    for other in (A[1:, 1:], A + np.diag(rng.random(len(A))) @ abs(A), np.eye(*A.shape), 0 * A):
        assert not optpc.verify(other, scaling)


def test_verify_a_large_sparse_matrix():
    n = 3000
    A = oracle.laplacian(n) + 0.1 * sp.eye_array(n)
    scaling, peak = optpc.optimal_scaling(A), 2 * np.cos(np.pi / (n + 1))
    checked = optpc.verify(A, scaling)
    assert checked
    assert checked.cond == pytest.approx((2.1 + peak) / (2.1 - peak), rel=2e-3)
    assert not optpc.verify(A + 0.01 * sp.eye_array(n), scaling)
    with pytest.raises(TypeError, match=r"verify\(A, scaling\)"):
        optpc.verify(scaling, A)
