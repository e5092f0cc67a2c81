"""What release 0.1.0 pickled still opens and works. data/write_pickles.py wrote the files."""

import copy
import pickle
from pathlib import Path

import numpy as np
import oracle
import pytest
from scipy.sparse.linalg import cg

import optpc

DATA = Path(__file__).parent / "data"
NEEDS_NUMPY_2 = pytest.mark.skipif(np.__version__ < "2", reason="NumPy 1 cannot read NumPy 2's")


@pytest.fixture(
    params=["numpy-1.24-scipy-1.12", pytest.param("numpy-2.5-scipy-1.18", marks=NEEDS_NUMPY_2)]
)
def stored(request):
    return pickle.loads((DATA / f"release-0.1.0-{request.param}.pickle").read_bytes())


@pytest.mark.parametrize("side", ["symmetric", "right", "left", "both"])
def test_a_scaling_of_each_side(stored, side, tmp_path):
    A, scaling = stored["matrices"][side], stored["scalings"][side]
    oracle.assert_proven(A, scaling)
    assert optpc.verify(A, scaling)
    assert scaling.history[-1].lower_bound >= 1
    assert not scaling.col.flags.writeable
    assert not scaling.certificate.low.flags.writeable
    scaling.save(tmp_path / "again")
    assert repr(optpc.Scaling.load(tmp_path / "again")) == repr(scaling)
    oracle.assert_proven(A, optpc.optimal_scaling(A, side, start=scaling))


@pytest.mark.parametrize("origin", ["loaded", "cache hit"])
def test_a_scaling_that_came_from_a_file(stored, origin):
    oracle.assert_proven(stored["matrices"]["symmetric"], stored[origin])


@pytest.mark.parametrize(
    "again", [lambda M: M, copy.deepcopy, lambda M: pickle.loads(pickle.dumps(M))]
)
def test_a_preconditioner_and_its_factors(stored, again):
    A, M = stored["matrices"]["symmetric"], again(stored["OptimalPreconditioner"])
    assert isinstance(M, optpc.OptimalPreconditioner)
    oracle.assert_proven(A, M.scaling)
    np.testing.assert_allclose(cg(A, A @ np.ones(3), M=M, rtol=1e-12)[0], 1)
    derived = again(stored["derived"])
    for left, right in [(M.left, M.right), (derived["left"], derived["right"])]:
        scaled = left @ A @ (right @ np.eye(3))
        assert np.linalg.cond(scaled) == pytest.approx(M.scaling.cond, rel=3e-3)
    for same in (derived["H"], derived["T"], (2 * M).H / 2):
        np.testing.assert_allclose(same @ np.ones(3), M.scaling.row * M.scaling.col)


def test_a_least_squares_preconditioner(stored):
    A, M, b = stored["matrices"]["right"], stored["LeastSquaresPreconditioner"], np.arange(6.0)
    expected = np.linalg.solve(A.conj().T @ A + 0.25 * np.eye(3), A.conj().T @ b)
    x = optpc.lsqr(A, b, damp=M.damp, M=M, atol=1e-12, btol=1e-12)[0]
    np.testing.assert_allclose(x, expected, rtol=1e-6)


def test_verifications(stored):
    assert stored["holds"].gap < 0.01
    assert "holds" in repr(stored["holds"])
    assert not stored["fails"]
    assert stored["fails"].faults[0] in repr(stored["fails"])


def test_a_solution(stored):
    solution = stored["Solution"]
    np.testing.assert_allclose(solution.x, np.eye(3, 2), atol=1e-6)
    assert solution.converged.all()
    assert solution.status in repr(solution)
