"""SciPy's CG iterations with each objective, on right-hand sides that optpc has not seen."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import cg

import optpc
from benchmarks import harness

NAMES = [
    *("lp_share1b", "lp_stocfor1", "lp_scagr7", "lp_israel", "lp_e226", "lp_sctap1", "lp_stair"),
    *("lp_standata", "lp_etamacro", "lp_gfrd_pnc", "lp_fit1p", "well1033", "well1850", "illc1850"),
    *("bcsstk22", "bcsstk06", "bcsstk08", "bcsstk27", "msc01440", "bcsstk14", "nasa1824"),
    *("bcsstk26", "bcsstk13", "nasa2910", "bcsstk15", "sts4098"),
]
PROBES = 8


def iterations(A, scales, B):
    steps, M = [], sp.diags_array(scales**2)
    for b in B.T:
        cg(A, b.copy(), M=M, rtol=1e-6, maxiter=50_000, callback=lambda x: steps.append(1))
    return len(steps) / B.shape[1]


def measure(name, A):
    side = "symmetric" if A.shape[0] == A.shape[1] else "right"
    optimum = optpc.optimal_scaling(A, side)
    fewest = optpc.optimal_scaling(A, side, objective="iterations")
    B = np.random.default_rng(2718).standard_normal((A.shape[0], PROBES))
    if side == "right":
        A, B = sp.csr_array(A.T @ A), A.T @ B
    jacobi, seconds = harness.timed(lambda: iterations(A, A.diagonal() ** -0.5, B))
    lowest, ours = (iterations(A, scaling.col, B) / jacobi for scaling in (optimum, fewest))
    solves = fewest.seconds / (seconds / PROBES)
    repaid = solves / (1 - ours) if ours < 0.99 else "never"
    harness.print_row(name, side, jacobi, lowest, ours, solves, repaid)
    return side, lowest, ours, solves


def main():
    args = harness.parser(__doc__, names=NAMES).parse_args()
    harness.print_header(
        "matrix",
        "side",
        "Jacobi's iterations",
        '"condition" / Jacobi',
        '"iterations" / Jacobi',
        "set-up (Jacobi solves)",
        "repaid after (solves)",
    )
    rows = [measure(name, harness.load(args.matrices, name)) for name in args.names]
    for side in ("symmetric", "right", "all"):
        if chosen := [figures for own, *figures in rows if side in (own, "all")]:
            means = map(harness.geometric_mean, zip(*chosen, strict=True))
            harness.print_row("geometric mean", side, "", *means, "")
    print(
        '\nTarget for "iterations" / Jacobi: at most 0.90 in the mean of all, with 0.80 as the aim.'
    )


if __name__ == "__main__":
    main()
