"""What a cache hit costs, in products with A, beside the computation that it saves."""

import tempfile
from pathlib import Path

import numpy as np

import optpc
from benchmarks import harness

NAMES = ["bcsstk15", "bodyy5", "bcsstk18", "nasa2910", "jnlbrng1", "gyro_m", "wathen100"]
TARGET = 20


def measure(name, A):
    x = np.ones(A.shape[1])
    product = np.median([harness.timed(lambda: A @ x)[1] for _ in range(50)])
    with tempfile.TemporaryDirectory() as folder:

        def scale():
            return optpc.optimal_scaling(A, rtol=0.02, cache=folder)

        miss = harness.timed(scale)[1]
        hit = np.median([harness.timed(scale)[1] for _ in range(25)])
        size = sum(path.stat().st_size for path in Path(folder).iterdir())
    in_products = (float(seconds / product) for seconds in (miss, hit))
    harness.print_row(name, f"{A.size:,}", size / 1e6, float(1e3 * hit), *in_products)
    return hit / product


def main():
    parser = harness.parser(__doc__, names=NAMES)
    parser.add_argument("--dense", type=int, default=1000, help="the size of the dense matrix")
    args = parser.parse_args()
    harness.print_header(
        "matrix",
        "entries",
        "entry (MB)",
        "hit (ms)",
        "miss (products)",
        f"hit (products, target ≤ {TARGET})",
    )
    costs = [measure(name, harness.load(args.matrices, name)) for name in args.names]
    factor = np.random.default_rng(0).standard_normal((2 * args.dense, args.dense))
    costs.append(measure("dense", factor.T @ factor))
    print(f"\nThe dearest hit costs {max(costs):.1f} products; the target is {TARGET}.")


if __name__ == "__main__":
    main()
