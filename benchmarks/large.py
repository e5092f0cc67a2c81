"""The set-up to a proven gap of 2% on large sparse matrices, in SciPy products A @ x."""

from functools import partial

import numpy as np

import optpc
from benchmarks import harness

NAMES = ["s1rmq4m1", "fv3", "bcsstk18", "bcsstk25", "gyro_m", "bodyy5", "bodyy6", "crystm03"]
NAMES += ["wathen100", "wathen120", "jnlbrng1", "gridgena", "G2_circuit"]


def main():
    args = harness.parser(__doc__, names=NAMES).parse_args()
    harness.print_header("matrix", "n", "Jacobi", "ours", "seconds", "products")
    costs = []
    for name in args.names:
        A = harness.load(args.matrices, name)
        multiply = partial(A.dot, np.ones(A.shape[0]))
        product = np.median([harness.timed(multiply)[1] for _ in range(50)])
        scaling, seconds = harness.timed(partial(optpc.optimal_scaling, A, rtol=0.02))
        assert scaling.converged
        costs.append(seconds / product)
        figures = scaling.cond_baseline, scaling.cond, seconds, costs[-1]
        harness.print_row(name, f"{A.shape[0]:,}", *figures)
    print(f"\nGeometric mean: {harness.geometric_mean(costs):,.0f} products (target 1,200).")


if __name__ == "__main__":
    main()
