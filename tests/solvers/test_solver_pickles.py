"""A pickled Solver opens with its problem, its scaling and its modes."""

import pickle
import subprocess
import sys
from inspect import getsource
from pathlib import Path

import numpy as np
import oracle
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

import optpc

DATA = Path(__file__).parents[1] / "data"
OLD, NEW = (f"solver-0.1.0-{name}.pickle" for name in ("numpy-1.24", "numpy-2"))
NEEDS_NUMPY_2 = pytest.mark.skipif(np.__version__ < "2", reason="NumPy 1 cannot read NumPy 2's")


class Unpickler(pickle.Unpickler):
    """One A is an operator of SciPy's own, which SciPy 1.18 cannot read from an older SciPy."""

    def find_class(self, module, name):
        return UsersOperator if name == "MatrixLinearOperator" else super().find_class(module, name)


class UsersOperator:
    def __setstate__(self, state):
        self.A, self.shape, self.dtype = state["A"], state["shape"], state["dtype"]

    def matvec(self, x):
        return self.A @ x

    def __reduce__(self):
        return aslinearoperator, (self.A,)


def load(name):
    with (DATA / name).open("rb") as file:
        return Unpickler(file).load()


@pytest.mark.parametrize("file", [OLD, pytest.param(NEW, marks=NEEDS_NUMPY_2)])
def test_the_solvers_of_release_0_1_0(rng, file):
    cases = load(file)
    assert len(cases) == 8
    for name, case in cases.items():
        A, damp = oracle.dense(case["A"]), 0.5 * (name == "damped")
        B = rng.standard_normal((len(A), 4))
        exact = np.linalg.pinv(np.vstack([A, damp * np.eye(A.shape[1])]))[:, : len(A)] @ B
        assert repr(case["used"]) == case["repr"]
        for solver in (case["fresh"], case["used"], pickle.loads(pickle.dumps(case["used"]))):
            x = solver.solve(B, rtol=1e-11).x
            assert np.linalg.norm(x - exact) <= 1e-6 * np.linalg.norm(exact)
    oracle.assert_proven(cases["optimal"]["A"], cases["optimal"]["used"].scaling)


def test_they_open_before_optpc_is_imported():
    loading = f"print(Unpickler(open({str(DATA / OLD)!r}, 'rb')).load()['wide']['used'])"
    program = "\n".join(["import pickle", *map(getsource, (Unpickler, UsersOperator)), loading])
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert "4 x 12 matrix, minimum norm" in done.stdout, done.stderr


def test_a_pickle_keeps_the_modes_and_names_no_private_class(rng):
    A = oracle.laplacian(500)
    solver = optpc.Solver(A, "jacobi")
    first = solver.solve(B := rng.standard_normal((500, 200)), method="block-cg")
    data = pickle.dumps(solver)
    assert data.count(b"optpc") == 1
    twin = pickle.loads(data)
    assert repr(twin) == repr(solver)
    assert twin.solve(B[:, :32]).iterations.max() < first.iterations.max()


@pytest.mark.parametrize("shift", [-5, -1.3, 1j])
def test_a_matrix_that_is_not_positive_definite(rng, shift):
    A, b = oracle.laplacian(20) + shift * sp.eye_array(20), rng.standard_normal(20)
    (solver := optpc.Solver(A)).solve(b)
    x = pickle.loads(pickle.dumps(solver)).solve(b).x
    np.testing.assert_allclose(A @ x, b, atol=1e-7)
