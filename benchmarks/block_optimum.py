"""The block optimum beside block Jacobi and the diagonal optimum: cond, CG iterations and time."""

from functools import partial

import numpy as np
from scipy.sparse.linalg import cg

import optpc
from benchmarks import harness

NAMES = ["bcsstk22", "bcsstk06", "nos5", "494_bus", "1138_bus", "bcsstk08", "bcsstk14", "bcsstk27"]
NAMES += ["mhd1280b", "nasa1824", "bcsstk26", "nasa2910", "sts4098", "s1rmq4m1", "bcsstk18"]


def iterations(A, scaling):
    steps, b = [], np.random.default_rng(0).standard_normal(A.shape[0])
    M = optpc.OptimalPreconditioner(scaling)
    assert cg(A, b, M=M, rtol=1e-6, maxiter=100_000, callback=lambda _: steps.append(1))[1] == 0
    return len(steps)


def main():
    parser = harness.parser(__doc__, names=NAMES)
    parser.add_argument("--blocks", type=int, default=8)
    args = parser.parse_args()
    kinds = {
        "Jacobi": {"method": "jacobi"},
        "diagonal optimum": {},
        "block Jacobi": {"blocks": args.blocks, "method": "jacobi"},
        "block optimum": {"blocks": args.blocks},
        "blocks, fewest iterations": {"blocks": args.blocks, "objective": "iterations"},
    }
    shares = {kind: [] for kind in kinds}
    harness.print_header("matrix", "n", "Jacobi", "block optimum", "gap", "rounds", "seconds")
    for name in args.names:
        A = harness.load(args.matrices, name)
        runs = {k: harness.timed(partial(optpc.optimal_scaling, A, **kinds[k])) for k in kinds}
        (jacobi, _), (ours, seconds) = runs["Jacobi"], runs["block optimum"]
        assert ours.converged
        units = np.array([jacobi.cond, iterations(A, jacobi), runs["diagonal optimum"][1]])
        for kind, (scaling, time) in runs.items():
            shares[kind].append([scaling.cond, iterations(A, scaling), time] / units)
        figures = jacobi.cond, ours.cond, f"{ours.gap:.2%}", ours.iterations, seconds
        harness.print_row(name, f"{A.shape[0]:,}", *figures)
    harness.print_header("", "cond / Jacobi's", "CG / Jacobi's", "time / the diagonal optimum's")
    for kind, rows in shares.items():
        harness.print_row(kind, *map(harness.geometric_mean, np.transpose(rows)))


if __name__ == "__main__":
    main()
