"""What two-sided scaling buys: GMRES with ILU, and the error of an LU solve in single precision.

Every solve is judged on the user's system, so no scaling gains by changing the norm.
"""

import warnings

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, gmres, spilu, splu

import optpc
from benchmarks import harness, sparse_sides

NAMES = ["pores_1", "west0067", "hor_131", "fs_541_1", "bp_1400", "jpwh_991", *sparse_sides.NAMES]
SCALINGS = ("none", "LAPACK", "Ruiz", "optimum")
# SuperLU must not scale the matrix itself.
AS_IT_IS = {"Equil": False}
RTOL, RESTART, MOST_ITERATIONS, SOLUTIONS = 1e-8, 50, 500, 5


def scalings(A):
    """Row and column scales, in the order of SCALINGS. LAPACK's are those of xGEEQU."""
    ones = np.ones(A.shape[0])
    row = 1 / abs(A).max(axis=1).toarray().ravel()
    col = 1 / abs(scaled(A, row, ones)).max(axis=0).toarray().ravel()
    found = [optpc.optimal_scaling(A, "both", method=k, rtol=0.05) for k in ("ruiz", "auto")]
    return [(ones, ones), (row, col), *((one.row, one.col) for one in found)]


def scaled(A, row, col):
    return sp.csc_array(sp.diags_array(row) @ A @ sp.diags_array(col))


def gmres_with_ilu(A, row, col, b, drop_tol):
    """The iterations, or inf, and the entries of the factors over those of A."""
    try:
        ilu = spilu(scaled(A, row, col), drop_tol=drop_tol, options=AS_IT_IS)
    except RuntimeError:
        return np.inf, np.nan

    def precondition(vector):
        return col * ilu.solve(row * vector)

    # With the preconditioner on the right, GMRES minimises the user's residual.
    system, steps = LinearOperator(A.shape, lambda y: A @ precondition(y), dtype=float), []
    limits = {"rtol": RTOL, "restart": RESTART, "maxiter": MOST_ITERATIONS // RESTART}
    y, _ = gmres(system, b, callback=steps.append, callback_type="pr_norm", **limits)
    is_solved = np.linalg.norm(b - A @ precondition(y)) <= 2 * RTOL * np.linalg.norm(b)
    return len(steps) if is_solved else np.inf, ilu.nnz / A.nnz


def single_precision_error(A, row, col, solutions):
    """The relative error of the solutions, in the 2-norm of the user's units."""
    try:
        lu = splu(scaled(A, row, col).astype(np.float32), options=AS_IT_IS)
    except RuntimeError:
        return np.inf
    rhs = row[:, None] * (A @ solutions)
    size = np.abs(rhs).max()
    found = size * col[:, None] * lu.solve((rhs / size).astype(np.float32))
    return float(np.linalg.norm(found - solutions) / np.linalg.norm(solutions))


def summarize(table):
    """Means are over the matrices on which no scaling failed."""
    table = np.array(table)
    is_solved = np.isfinite(table)
    common = table[is_solved.all(axis=1)]
    means = [harness.geometric_mean(column) for column in (common / common[:, :1]).T]
    harness.print_row(f"over none, geometric mean of {len(common)}", *means)
    return (~is_solved).sum(axis=0)


def main():
    parser = harness.parser(__doc__, names=NAMES)
    parser.add_argument("--drop-tol", type=float, nargs="+", default=[1e-2, 1e-4], help="of ILU")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    rng, cases = np.random.default_rng(0), []
    for name in args.names:
        A = harness.load(args.matrices, name)
        cases.append((name, A, scalings(A), rng.standard_normal((A.shape[0], SOLUTIONS))))

    for drop_tol in args.drop_tol:
        harness.print_header(f"GMRES iterations (ILU's fill), drop_tol={drop_tol:g}", *SCALINGS)
        results = []
        for name, A, pairs, solutions in cases:
            found = [gmres_with_ilu(A, *pair, A @ solutions[:, 0], drop_tol) for pair in pairs]
            results.append(found)
            harness.print_row(
                name, *(f"{k} ({f:.1f})" if k < np.inf else "fails" for k, f in found)
            )
        steps, fills = np.moveaxis(np.array(results), 2, 0)
        harness.print_row("failures", *summarize(steps))
        common = fills[np.isfinite(steps).all(axis=1)]
        harness.print_row("fill on those", *map(harness.geometric_mean, common.T))

    harness.print_header("error in single precision", *SCALINGS)
    errors = []
    for name, A, pairs, solutions in cases:
        errors.append([single_precision_error(A, *pair, solutions) for pair in pairs])
        harness.print_row(name, *(f"{error:.1e}" for error in errors[-1]))
    harness.print_row("failures", *summarize(errors))


if __name__ == "__main__":
    main()
