"""SciPy to PETSc and back, on however many ranks pytest was started.

Every rank builds the whole test matrix and checks the whole answer, so an assertion holds on all
ranks or on none.
"""

import os
import shutil
import signal
import subprocess
import sys
import warnings
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np
import oracle
import pytest
import scipy.sparse as sp

from optpc import ScalingWarning

PETSc = pytest.importorskip("petsc4py.PETSc")
pytest.importorskip("mpi4py.MPI")
WORLD = PETSc.COMM_WORLD.tompi4py()
ROOT = Path(__file__).parents[2]
SEARCH_PATH = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
OURS = {"pc_type": "python", "pc_python_type": "optpc.petsc.OptimalPC"}
AUTO = {**OURS, "pc_python_type": "optpc.petsc.AutoPC"}
JACOBI = {"pc_type": "jacobi"}
COMPLEX = np.dtype(PETSc.ScalarType).kind == "c"
PC_FAILED = PETSc.KSP.ConvergedReason.DIVERGED_PCSETUP_FAILED


def own(size, block=1):
    """This rank's rows. Of three ranks or more, the first has none."""
    idle = int(WORLD.size > 2)
    edges = [0] * idle + [
        size // block * k // (WORLD.size - idle) * block for k in range(WORLD.size - idle + 1)
    ]
    return slice(*edges[WORLD.rank : WORLD.rank + 2])


def layout(shape, block=1):
    return tuple((len(range(size)[own(size, block)]), size) for size in shape)


def to_mat(A, block=1):
    rows = sp.csr_array(A)[own(A.shape[0], block)]
    rows.sort_indices()
    indices = (array.astype(PETSc.IntType) for array in (rows.indptr, rows.indices))
    return PETSc.Mat().createAIJ(layout(A.shape, block), block, csr=(*indices, rows.data))


class Products:
    """A shell that has nothing but its two products."""

    def __init__(self, A):
        self.mat = to_mat(A)

    def mult(self, _, x, y):
        self.mat.mult(x, y)

    def multTranspose(self, _, x, y):
        self.mat.multTranspose(x, y)


class WithDiagonal(Products):
    def getDiagonal(self, _, d):
        self.mat.getDiagonal(d)


def converted(kind):
    """A function that stores a Hermitian matrix as this type."""

    def make(A):
        mat = to_mat(A, block=2 if "baij" in kind else 1)
        mat.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        return mat.convert(kind, PETSc.Mat())

    return make


def root(A):
    return np.linalg.cholesky(A.toarray()).T


def shifted_normal(A):
    shift = np.linalg.eigvalsh(A.toarray())[0] / 2
    mat = PETSc.Mat().createNormal(to_mat(root(A - shift * sp.identity(A.shape[0]))))
    mat.shift(shift)
    return mat


STORED_TYPES = {
    **{kind: converted(kind) for kind in ("aij", "baij", "sbaij", "dense")},
    "normal": lambda A: PETSc.Mat().createNormal(to_mat(root(A))),
    "normal hermitian": lambda A: PETSc.Mat().createNormalHermitian(to_mat(root(A))),
    "transpose": lambda A: PETSc.Mat().createTranspose(to_mat(A)),
    "nest": lambda A: PETSc.Mat().createNest([[to_mat(A)]]),
}
"""Ways to hand PETSc the entries of a real positive definite matrix."""
if PETSc.Sys.getVersion() >= (3, 26):  # Version 3.18 cannot shift a normal matrix.
    STORED_TYPES["shifted normal"] = shifted_normal


def to_shell(A, context=Products):
    shell = PETSc.Mat().createPython(layout(A.shape), context(A))
    shell.setUp()
    return shell


def whole(local):
    return np.concatenate(WORLD.allgather(np.array(local)))


def whole_scaling(pc):
    scaling = pc.getPythonContext().scaling
    proof = scaling.certificate
    if proof is not None:
        proof = replace(proof, low=whole(proof.low), high=whole(proof.high))
    row, col = whole(scaling.row), whole(scaling.col)
    phases = None if scaling.phases is None else whole(scaling.phases)
    return replace(scaling, row=row, col=col, phases=phases, certificate=proof)


@contextmanager
def database(options):
    """Set the options for a while, but for those that an enclosing block has set."""
    values = PETSc.Options()
    options = {name: value for name, value in options.items() if not values.hasName(name)}
    for name, value in options.items():
        values[name] = value
    try:
        yield
    finally:
        for name in options:
            del values[name]


def make_ksp(kind, amat, pmat=None, context=None, **options):
    """A KSP whose type is set in code, with our PC as `context` or through the options."""
    ksp = PETSc.KSP().create()
    ksp.setOperators(amat, pmat)
    ksp.setType(kind)
    ksp.setTolerances(rtol=1e-10, max_it=20000)
    if context is not None:
        ksp.pc.setType("python")
        ksp.pc.setPythonContext(context)
        return ksp
    with database({**OURS, **options}):
        ksp.setFromOptions()
    return ksp


def solve(ksp, b):
    x, rhs = ksp.getOperators()[0].createVecs()
    rhs.array[:] = b[slice(*rhs.getOwnershipRange())]
    ksp.solve(rhs, x)
    return whole(x.array_r)


def assert_solves(ksp, A, rtol=1e-6):
    b = A @ np.cos(np.arange(A.shape[1]))
    x = solve(ksp, b)
    assert ksp.getConvergedReason() > 0
    assert np.linalg.norm(b - A @ x) <= rtol * np.linalg.norm(b)


def applied(pc, method="apply"):
    """The diagonal of the operator that the PC applies."""
    x, y = (pc.getOperators()[1].createVecRight() for _ in range(2))
    x.set(1)
    getattr(pc, method)(x, y)
    return whole(y.array_r)


def as_array(pc, method="apply"):
    """The whole of the operator that the PC applies."""
    x, y = (pc.getOperators()[1].createVecRight() for _ in range(2))
    columns = []
    for unit in np.eye(x.getSize()):
        x.array[:] = unit[slice(*x.getOwnershipRange())]
        getattr(pc, method)(x, y)
        columns.append(whole(y.array_r))
    return np.transpose(columns)


def viewed(ksp, tmp_path):
    path = WORLD.bcast(tmp_path / "view.txt")
    viewer = PETSc.Viewer().createASCII(str(path))
    ksp.view(viewer)
    viewer.destroy()
    return WORLD.bcast(path.read_text() if WORLD.rank == 0 else None)


@contextmanager
def refused(match, kind=ValueError):
    """Every rank gets the same error of ours. petsc4py wraps it, but version 3.18 does not."""
    with pytest.raises((PETSc.Error, kind)) as caught:
        yield
    cause = caught.value.__cause__ if caught.type is PETSc.Error else caught.value
    assert isinstance(cause, kind), repr(cause)
    assert WORLD.allgather(str(cause)) == [str(cause)] * WORLD.size
    assert match in str(cause)


def definite(n=24, seed=1):
    return oracle.sparse_positive_definite(np.random.default_rng(seed), n, shift=1.0)


def general(m=20, n=20):
    """Well conditioned once its columns are scaled, and far from symmetric."""
    rng = np.random.default_rng(2)
    entries = rng.standard_normal((m, n)) * (rng.random((m, n)) < 0.25) + 4 * np.eye(m, n)
    return sp.csr_array(np.exp(rng.standard_normal((m, 1)) / 3) * entries * np.exp(rng.random(n)))


def tool(name):
    """A program of this Python's environment, or else of the system."""
    found = shutil.which(name, path=SEARCH_PATH)
    assert found, f"{name} is not installed"
    return found


def run(*command, ranks=None, seconds=100, **environment):
    """The output of a command that must succeed. If it hangs, all its ranks are ended."""
    # Started by its full path, Open MPI would put the system's Python first on the PATH.
    launcher = [Path(tool("mpiexec")).name, "-n", str(ranks)] if ranks else []
    # A stuck rank ignores a polite signal, so mpiexec gets the first chance to end it.
    environment.update(PATH=SEARCH_PATH, OMP_NUM_THREADS="1", MPIEXEC_TIMEOUT=str(seconds))
    # With MPICH, a waiting rank then leaves its core to the one that it waits for.
    environment.update(MPIR_CVAR_ENABLE_HEAVY_YIELD="1")
    with subprocess.Popen(
        [*launcher, *map(str, command)],
        env={**os.environ, **environment},
        cwd=ROOT,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        start_new_session=True,
    ) as process:
        try:
            output = process.communicate(timeout=seconds + 10)[0]
        except subprocess.TimeoutExpired:
            os.killpg(process.pid, signal.SIGKILL)
            pytest.fail(f"no end after {seconds} s:\n{process.communicate()[0]}")
    assert process.returncode == 0, output
    return output


def run_tests_on(ranks, *selection, seconds=100):
    """Run tests of this folder again, all in one launch of several ranks."""
    options = ["-x", "-q", "-p", "no:cacheprovider", "-p", "no:hypothesispytest", "--timeout=0"]
    output = run(sys.executable, "-m", "pytest", *options, *selection, ranks=ranks, seconds=seconds)
    assert output.count(" passed") == ranks, output
    assert "skipped" not in output, output


@contextmanager
def warns_on_first_rank(match, *, optional=False):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ScalingWarning)
        yield
    first, *others = WORLD.allgather([str(warning.message) for warning in caught])
    assert optional or any(match in message for message in first), first
    assert not any(others)
