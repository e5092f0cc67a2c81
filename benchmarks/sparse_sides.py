"""Two-sided scaling of sparse matrices with its proof, up to 100,000 unknowns."""

import tempfile
import warnings
from functools import partial
from pathlib import Path

import numpy as np
from scipy.sparse.linalg import splu

import optpc
from benchmarks import harness
from optpc import gallery

NAMES = ["olm1000", "watt_2", "garon1", "c-24", "utm5940", "Pd", "c-39", "jan99jac040sc", "epb1"]
TITLES = ("matrix", "n", "Ruiz", "Sinkhorn", "cond", "gap", "rounds", "seconds", "direct solves")


def measure(name, A, **keywords):
    """A row of the table. The peer is one factorisation and solve by SciPy's `splu`."""
    cheap = [optpc.optimal_scaling(A, "both", method=k).cond for k in ("ruiz", "sinkhorn")]
    scale = partial(optpc.optimal_scaling, A, "both", **keywords)
    scaling, memory = harness.with_peak_memory(scale)
    direct = harness.timed(lambda: splu(A.tocsc()).solve(np.ones(A.shape[0])), repeats=2)[1]
    figures = (scaling.cond, f"{scaling.gap:.1%}", scaling.iterations, scaling.seconds)
    harness.print_row(name, f"{A.shape[0]:,}", *cheap, *figures, scaling.seconds / direct)
    return scaling, memory


def main():
    parser = harness.parser(__doc__, names=NAMES)
    parser.add_argument("--rtol", type=float, default=0.05)
    parser.add_argument("--points", type=int, default=317, help="of the grid, in each direction")
    args = parser.parse_args()
    warnings.simplefilter("ignore", optpc.ScalingWarning)
    harness.print_header(*TITLES)
    ratios = [
        1 + measure(name, harness.load(args.matrices, name), rtol=args.rtol)[0].gap
        for name in args.names
    ]
    A = gallery.convection_diffusion(args.points)
    scaling, memory = measure("convection-diffusion", A, rtol=args.rtol)
    mean = harness.geometric_mean(ratios)
    print(f"\ncond over the proven bound, geometric mean of the files: {mean:.3f} (target: 1.5).")

    with tempfile.TemporaryDirectory() as folder:
        scaling.save(path := Path(folder, "scaling.npz"))
        checked, seconds = harness.timed(lambda: optpc.verify(A, optpc.Scaling.load(path)))
        print(
            f"The grid took {memory / 1e9:.2f} GB, and its file {path.stat().st_size / 1e6:.0f} MB."
        )
    print(f"Loaded and verified in {seconds:.1f} s. {checked}")
    M, seconds = harness.timed(lambda: optpc.OptimalPreconditioner(A))
    print(f"With no side given, OptimalPreconditioner takes {M.scaling.method} in {seconds:.1f} s.")


if __name__ == "__main__":
    main()
