"""Many right-hand sides: Solver beside SciPy's CG, a sparse direct solve and PyAMG.

python -m benchmarks.many [--part block single paper] [--paper-columns 12800] [NAME ...]

Set-up is included in every time, and every solution is held to its true residual.
"""

from functools import partial

import numpy as np
import scipy.sparse as sp
import scipy.sparse.linalg as sla

import optpc
from benchmarks import harness
from benchmarks.harness import geometric_mean, print_header, print_row, timed

RTOL = 1e-6
NAMES = ["1138_bus", "bcsstk14", "nasa1824", "bcsstk26", "bcsstk13", "nasa2910", "sts4098"]
NAMES += ["bcsstk15", "bcsstk18"]
# As in the paper, a rectangular matrix stands for its Gram matrix.
PAPER_NAMES = ["ash958", "well1850", "lp_sctap1", "1138_bus", "bcsstk08"]
SAMPLE = 8
"""A loop over single solves is timed on so many, and scaled."""


def load(folder, name):
    A = harness.load(folder, name)
    return A if A.shape[0] == A.shape[1] else sp.csr_array(A.T @ A)


def columns(A, count):
    return np.random.default_rng(1).standard_normal((A.shape[0], count))


def is_solved(A, B, X, slack=1.001):
    residual = np.linalg.norm(B - A @ X, axis=0)
    return (residual <= slack * RTOL * np.linalg.norm(B, axis=0)).all()


def one_by_one(solve, B):
    return np.column_stack([solve(b.copy()) for b in B.T])


def scipy_loop(A, B):
    M = sp.diags_array(1 / A.diagonal())
    return one_by_one(lambda b: sla.cg(A, b, M=M, rtol=RTOL, maxiter=50_000)[0], B)


def solver_loop(A, B):
    solver = optpc.Solver(A)
    return one_by_one(lambda b: solver.solve(b, rtol=RTOL).x, B)


def solver_block(A, B, scaling="auto", method="auto"):
    return optpc.Solver(A, scaling).solve(B, rtol=RTOL, method=method).x


def direct(A, B):
    options = {"SymmetricMode": True}
    factor = sla.splu(sp.csc_array(A), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options)
    return np.hstack([factor.solve(B[:, k : k + 32]) for k in range(0, B.shape[1], 32)])


def seconds(method, A, B, repeats=1):
    X, time = timed(partial(method, A, B), repeats=repeats)
    # SciPy stops on its recurrence, which the true residual may miss a little.
    if not is_solved(A, B, X, 2 if method is scipy_loop else 1.001):
        raise SystemExit(f"{method} missed the tolerance.")
    return time


def scipy_seconds(A, count):
    return seconds(scipy_loop, A, columns(A, SAMPLE)) * count / SAMPLE


def pyamg_seconds(A, count):
    """Smoothed aggregation with its default settings, as the preconditioner of CG."""
    try:
        import pyamg
    except ImportError:
        return "not installed"
    B, matrix = columns(A, SAMPLE), sp.csr_matrix(A)
    matrix.indices, matrix.indptr = np.int32(matrix.indices), np.int32(matrix.indptr)
    M, setup = timed(lambda: pyamg.smoothed_aggregation_solver(matrix).aspreconditioner())
    X, time = timed(lambda: one_by_one(lambda b: sla.cg(A, b, M=M, rtol=RTOL)[0], B))
    return setup + time * count / SAMPLE if is_solved(A, B, X, 2) else "not converged"


def block(matrices, count):
    print(f"\n{count} right-hand sides at once, in seconds")
    print_header("matrix", "rows", "SciPy's CG", "Solver", "times faster", "SuperLU")
    gains = []
    for name, A in matrices:
        B = columns(A, count)
        loop, ours = scipy_seconds(A, count), seconds(solver_block, A, B)
        gains.append(loop / ours)
        print_row(name, A.shape[0], loop, ours, gains[-1], seconds(direct, A, B))
    print(f"\nGeometric mean: {geometric_mean(gains):.3g} times faster (target 60).")


def single(matrices, count):
    print(f"\nOne right-hand side, and {count} that arrive one at a time")
    print_header("matrix", "one: time over SciPy's", f"{count}: SciPy's CG, s", "Solver, s", "gain")
    ratios, gains = [], []
    for name, A in matrices:
        b = columns(A, 1)
        ratios.append(seconds(solver_loop, A, b, 3) / seconds(scipy_loop, A, b, 3))
        loop, ours = scipy_seconds(A, count), seconds(solver_loop, A, columns(A, count))
        gains.append(loop / ours)
        print_row(name, ratios[-1], loop, ours, gains[-1])
    print(
        f"\nOne: {geometric_mean(ratios):.2f} of SciPy's time in the geometric mean, and "
        f"{max(ratios):.2f} at worst (target at most 1.3).\nOne at a time: "
        f"{geometric_mean(gains):.3g} times faster, and {min(gains):.3g} at worst (target 2)."
    )


def paper(matrices, count):
    print(f"\nThe paper's experiment: {count:,} right-hand sides, in seconds")
    print_header(
        "matrix",
        "SciPy's CG",
        "PyAMG",
        "SuperLU",
        "block CG, Jacobi",
        "block CG, optimum",
        "Solver(A)",
        "Chebyshev steps, Jacobi",
        "Chebyshev steps, optimum",
    )
    for name, A in matrices:
        B = columns(A, count)
        choices = [("jacobi", "block-cg"), ("optimal", "block-cg"), ("auto", "auto")]
        ours = [seconds(partial(solver_block, scaling=s, method=m), A, B) for s, m in choices]
        steps = [
            optpc.Solver(A, scaling)
            .solve(B[:, :SAMPLE], rtol=RTOL, maxiter=10**6, method="chebyshev")
            .iterations.max()
            for scaling in ("jacobi", "optimal")
        ]
        rivals = scipy_seconds(A, count), pyamg_seconds(A, count), seconds(direct, A, B)
        print_row(name, *rivals, *ours, *steps)


def main():
    parts = {"block": block, "single": single, "paper": paper}
    parser = harness.parser(__doc__, names=[])
    parser.add_argument("--part", nargs="+", choices=parts, default=list(parts))
    for part, count in (("block", 256), ("single", 100), ("paper", 12_800)):
        parser.add_argument(f"--{part}-columns", type=int, default=count)
    arguments = parser.parse_args()
    solver_block(sp.eye_array(8), np.eye(8))  # imports are no part of a solve
    for part in arguments.part:
        names = arguments.names or (PAPER_NAMES if part == "paper" else NAMES)
        matrices = ((name, load(arguments.matrices, name)) for name in names)
        parts[part](matrices, getattr(arguments, f"{part}_columns"))
    print(f"\nThe loops of SciPy and PyAMG are timed on {SAMPLE} right-hand sides, and scaled.")


if __name__ == "__main__":
    main()
