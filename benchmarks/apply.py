"""The cost of applying a preconditioner, beside the plain operator that a user would write."""

from dataclasses import replace
from timeit import repeat

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import optpc
from benchmarks import harness


def microseconds(M, x):
    number = max(3, 1_000_000 // (len(x) + 500))
    return 1e6 * min(repeat(lambda: M.matvec(x), number=number, repeat=15)) / number


def main():
    parser = harness.parser(__doc__)
    parser.add_argument("--sizes", type=int, nargs="+", default=[100, 10_000, 1_000_000])
    rng = np.random.default_rng(0)
    # Only the length of the scales matters here, so they are made up.
    template = optpc.optimal_scaling(np.eye(2))
    sizes = parser.parse_args().sizes
    harness.print_header("n", "ours, µs", "d * x, µs", "sparse diagonal, µs", "ratio", "target")
    for n in sizes:
        scale, x = rng.uniform(1, 2, (2, n))
        ours = optpc.OptimalPreconditioner(replace(template, row=scale, col=scale))
        d = ours.diagonal()
        plain = LinearOperator((n, n), lambda x, d=d: d * x, dtype=float)
        times = [microseconds(M, x) for M in (ours, plain, aslinearoperator(sp.diags_array(d)))]
        harness.print_row(f"{n:,}", *times, times[0] / times[1], "about 1")


if __name__ == "__main__":
    main()
