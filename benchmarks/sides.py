"""Row and two-sided scaling: beside bisection, on a large square matrix, and on a tall one."""

import warnings
from functools import partial

import numpy as np

import optpc
from benchmarks import harness

NAMES = ["ash85", "olm100", "tub100"]
TITLES = ("matrix", "shape", "cond baseline", "cond", "gap", "steps", "seconds", "GB", "target")


def against_bisection(folder, names, time_limit):
    harness.print_header(
        'side="both"', "n", "cond", "seconds", "bisection's cond", "seconds", "times faster"
    )
    ratios = []
    for name in names:
        A = harness.load(folder, name)
        scale = partial(optpc.optimal_scaling, A, "both")
        ours, seconds = harness.timed(scale, repeats=3)
        peer, peer_seconds = harness.timed(
            partial(scale, method="bisection", time_limit=time_limit)
        )
        ratios.append(peer_seconds / seconds)
        # A bisection that was cut short would have needed longer still.
        ratio = f"{'≥ ' if peer_seconds >= time_limit else ''}{ratios[-1]:,.0f}"
        harness.print_row(name, A.shape[1], ours.cond, seconds, peer.cond, peer_seconds, ratio)
    print(f"\nGeometric mean: {harness.geometric_mean(ratios):,.0f} times faster (target: 50).")


def measure(name, A, side, target, **keywords):
    scaling, memory = harness.with_peak_memory(partial(optpc.optimal_scaling, A, side, **keywords))
    harness.print_row(
        name,
        "{:,} × {:,}".format(*A.shape),
        scaling.cond_baseline,
        scaling.cond,
        f"{scaling.gap:.2%}",
        scaling.iterations,
        scaling.seconds,
        memory / 1e9,
        target,
    )


def main():
    parser = harness.parser(__doc__, names=NAMES)
    parser.add_argument("--square", type=int, default=1000, help="the order of the square matrix")
    parser.add_argument("--tall", type=int, nargs=2, default=(100_000, 50), metavar=("M", "N"))
    parser.add_argument("--time-limit", type=float, default=30, help="seconds for a bisection")
    parser.add_argument(
        "--interior-point", action="store_true", help="also time it alone on the square matrix"
    )
    args = parser.parse_args()
    warnings.simplefilter("ignore", optpc.ScalingWarning)
    against_bisection(args.matrices, args.names, args.time_limit)

    rng = np.random.default_rng(0)
    harness.print_header(*TITLES)
    n = args.square
    A = rng.lognormal(size=(n, 1)) * rng.standard_normal((n, n)) * rng.lognormal(size=n)
    measure("both, Gaussian", A, "both", "300 s, 2 GB")
    if args.interior_point:
        measure("both, by interior point", A, "both", "300 s, 2 GB", method="interior-point")
    m, n = args.tall
    mixed = rng.standard_normal((m, n)) @ rng.standard_normal((n, n))
    measure("left, correlated Gaussian", mixed, "left", "60 s")
    measure("left, uniform in [0, 1]", rng.random((m, n)), "left", "60 s")


if __name__ == "__main__":
    main()
