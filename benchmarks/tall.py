"""Column scaling of tall dense data beside the time of A.T @ A, with and without a sample."""

import numpy as np

import optpc
from benchmarks import harness


def regression_data(m, n, *, empty=0):
    """Correlated, non-centred columns in unequal units, of which `empty` hold only zeros."""
    rng = np.random.default_rng(0)
    mixing = np.diag(np.exp(rng.standard_normal(n) / 2)) + rng.standard_normal((n, n)) / (
        3 * n**0.5
    )
    units = 10 ** rng.uniform(-2, 2, n)
    units[rng.choice(n, empty, replace=False)] = 0
    A = np.empty((m, n))
    for rows in np.array_split(A, 100):
        rows[...] = rng.random(rows.shape) @ (mixing * units)
    return A


def compare(A, target, **options):
    gram, product = harness.timed(lambda: A.T @ A, repeats=3)
    scaling, seconds = harness.timed(
        lambda: optpc.optimal_scaling(A, "right", **options), repeats=3
    )
    used = gram.diagonal() > 0
    cond = np.linalg.cond((scaling.col[:, None] * gram * scaling.col)[np.ix_(used, used)]) ** 0.5
    bound = optpc.optimal_scaling(A, "right", rtol=1e-3).lower_bound
    harness.print_row(
        f"{A.shape[0]:,} x {A.shape[1]}",
        options.get("sample", "none"),
        seconds,
        seconds / product,
        target,
        f"{cond / bound - 1:.1%}",
    )


def main():
    parser = harness.parser(__doc__)
    parser.add_argument("--shrink", type=int, default=1, help="divide the rows by this")
    shrink = parser.parse_args().shrink
    harness.print_header("shape", "sample", "seconds", "/ A.T @ A", "target", "above the optimum")
    A = regression_data(10_000_000 // shrink, 20)
    compare(A, 1.5)
    compare(A, 0.2, sample=0.01)
    compare(regression_data(70_000 // shrink, 784, empty=65), 3.0)


if __name__ == "__main__":
    main()
