"""The set-up to a proven gap of 2% on discretised operators, in Jacobi-CG solves to 1e-8."""

from functools import partial

import optpc
from benchmarks import harness, meshes


def main():
    parser = harness.parser(__doc__)
    parser.add_argument("names", nargs="*", default=meshes.NAMES)
    harness.print_header("mesh", "n", "Jacobi", "ours", "seconds", "CG solves")
    costs = []
    for name in parser.parse_args().names:
        A = meshes.build(name)
        scaling, seconds = harness.timed(partial(optpc.optimal_scaling, A, rtol=0.02))
        assert scaling.converged
        costs.append(seconds / harness.jacobi_solve(A, A.diagonal())[1])
        figures = scaling.cond_baseline, scaling.cond, seconds, costs[-1]
        harness.print_row(name, f"{A.shape[0]:,}", *figures)
    print(f"\nGeometric mean: {harness.geometric_mean(costs):.2f} solves (target 3).")


if __name__ == "__main__":
    main()
