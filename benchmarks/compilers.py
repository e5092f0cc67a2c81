"""Each kernel as GCC and as Clang compile it, and beside its NumPy twin. Needs both compilers."""

import os
import subprocess
import sys
import tempfile
import warnings
from importlib.util import module_from_spec, spec_from_file_location
from pathlib import Path

import numpy as np
import scipy.sparse as sp

from benchmarks import harness
from benchmarks.elements import poisson
from optpc.blocks import block_jacobi, checked_groups
from optpc.linalg import kernels
from optpc.linalg.arrays import LANES, empty_block
from optpc.linalg.cholesky import sparse_inverse
from optpc.linalg.lanczos import Lanczos
from optpc.matrices.sparse import SparseMatrix
from optpc.methods.block_low_rank.rotations import Bases
from optpc.solvers.chebyshev import PanelOperator, Polynomial


def compiled_by(compiler, folder):
    command = ["setup.py", "-q", "build_ext", "--build-lib", folder, "--build-temp", folder]
    root = Path(__file__).parent.parent
    subprocess.run([sys.executable, *command], cwd=root, env=os.environ | {"CC": compiler})
    for path in Path(folder).rglob("_native.*"):
        return load(path)
    raise SystemExit(f"{compiler} did not build the kernels. This also needs setuptools.")


def load(path):
    spec = spec_from_file_location("_native", path)
    module = module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def jobs(A, corner):
    """A call of each kernel, on whichever build `kernels.native` is. `corner` is factorised."""
    rng, n, matrix = np.random.default_rng(0), A.shape[0], SparseMatrix(A, threads=1)
    single = matrix.single_dtype if matrix.has_single_precision else A.dtype
    inverse, groups = sparse_inverse(corner), checked_groups(8, A)
    panels = PanelOperator(A, threads=1) if kernels.native else matrix
    polynomial = Polynomial(panels, 0.01, abs(A).sum(1).max(), 9, True)
    M, large = block_jacobi(A, groups), block_jacobi(A, checked_groups(64, A))

    def block(*columns, dtype=A.dtype, rows=n):
        result = empty_block((rows, *columns), dtype)
        result[...] = rng.standard_normal(result.shape)
        return result

    def lanczos(operator):
        run = Lanczos(operator, np.ones(operator.rows), np.random.default_rng(0))
        return lambda: run.advance(10)

    def sweep(dtype):
        source, old, ahead = (block(LANES, dtype=dtype) for _ in range(3))
        radii = np.ones(n, source.real.dtype)
        return lambda: matrix.sweep(source, radii, old, ahead, 0.5)

    def call(function, *arguments):
        return lambda: function(*arguments)

    identity = np.concatenate([np.eye(k, dtype=A.dtype).ravel() for k in np.diff(groups.starts)])
    source = block(3 * LANES)
    return {
        "product, 1 column": call(matrix.multiply, block()),
        "product, 8": call(matrix.multiply, block(LANES)),
        "product, 32": call(matrix.multiply, block(32)),
        "sweep, single": sweep(single),
        "sweep, double": sweep(A.dtype),
        "relaxation": call(matrix.relax, *(block(LANES, dtype=single) for _ in range(3)), 1, 0.1),
        "Lanczos": lanczos(matrix),
        "factorisation": call(sparse_inverse, corner),
        "factor solve, 1": call(inverse.multiply, block(rows=inverse.rows)),
        "factor solve, 8": call(inverse.multiply, block(LANES, rows=inverse.rows)),
        "polynomial, 1": call(polynomial, block()),
        "polynomial, 32": call(polynomial, block(32)),
        "grouping": call(checked_groups, 8, A),
        "inverting blocks of 8": call(block_jacobi, A, groups),
        "inverting blocks of 64": call(block_jacobi, A, large.groups),
        "blocks of 8, 1 column": call(M.apply, block(), block()),
        "blocks of 64, 1 column": call(large.apply, block(), block()),
        "blocks of 8, 16 columns": call(M.apply, block(16), block(16)),
        "rotations": lambda: Bases(groups, identity.copy(), identity.copy()).rotate(source, 1e-3),
    }


def least_seconds(A, corner, builds, rounds):
    """For each job, the time of each build. They take turns, so that drift hits all alike."""
    calls = []
    for kernels.native in builds:
        calls.append(jobs(A, corner))
    seconds = {name: np.full(len(builds), np.inf) for name in calls[0]}
    for name, least in seconds.items():
        for _ in range(rounds):
            for k, kernels.native in enumerate(builds):
                least[k] = min(least[k], harness.timed(calls[k][name], repeats=2)[1])
    return seconds


def matrices(size):
    A = poisson(size)
    phases = sp.diags_array(np.exp(6j * np.random.default_rng(0).random(A.shape[0])))
    for name, M in {"real": A, "complex": sp.csr_array(phases @ A @ phases.conj())}.items():
        yield name, M, M[:4000, :4000]


def main():
    parser = harness.parser(__doc__)
    parser.add_argument("--size", type=int, default=10_000)
    size = parser.parse_args().size
    with tempfile.TemporaryDirectory() as first, tempfile.TemporaryDirectory() as second:
        builds = compiled_by("gcc", first), compiled_by("clang", second)
    warnings.filterwarnings("ignore", "optpc's kernels are not compiled")
    print(f"{builds[0].instructions} instructions")
    for field, A, corner in matrices(size):
        harness.print_header(field, "GCC, ms", "Clang over GCC", "NumPy over GCC")
        seconds = least_seconds(A, corner, [*builds, None], 5)
        ratios = {name: each[1:] / each[0] for name, each in seconds.items()}
        for name, row in ratios.items():
            harness.print_row(name, 1e3 * seconds[name][0], *row)
        means = map(harness.geometric_mean, np.transpose(list(ratios.values())))
        harness.print_row("geometric mean", "", *means)


if __name__ == "__main__":
    main()
