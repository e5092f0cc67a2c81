"""The condition number, and the error of the sampled Gram matrix, against the share of rows."""

from pathlib import Path

import numpy as np
import scipy.sparse as sp
from matplotlib.figure import Figure

import optpc
from benchmarks import harness
from optpc.methods.support.run import Run
from optpc.reductions.compress_rows import gram_factor
from optpc.reductions.compress_rows.rows import Rows

SHARES = [0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 0.9]
SEEDS = range(9)


def sampled(A, share, seed):
    """The cond of all of A under the sample's scales, and the error in units of the columns."""
    scaling = optpc.optimal_scaling(A, "right", sample=share, rng=seed, rtol=1e-3)
    stand_in = gram_factor(Rows(A), share, Run(rtol=1e-3, rng=np.random.default_rng(seed)))[0]
    stand_in = A if stand_in is None else stand_in
    unit = 1 / np.linalg.norm(A, axis=0)
    gram, estimate = ((part * unit).T @ (part * unit) for part in (A, stand_in))
    return np.linalg.cond(A * scaling.col), np.linalg.norm(estimate - gram) / np.linalg.norm(gram)


def main():
    parser = harness.parser(__doc__)
    parser.add_argument("tables", nargs="+", type=Path, help="files of tall numeric data")
    parser.add_argument("--plot", type=Path, default=Path("sampling.png"))
    args = parser.parse_args()
    figure = Figure(figsize=(9, 3.4), layout="constrained")
    left, right = figure.subplots(1, 2)
    harness.print_header("cond / optimum", "unit columns", *(f"{share:.1%}" for share in SHARES))
    for path in args.tables:
        A = optpc.read_matrix(path)
        A = A.toarray() if sp.issparse(A) else A
        best = optpc.optimal_scaling(A, "right", rtol=1e-3)
        # In a smaller sample most columns count as rare, and their rows are all taken.
        shares = [share for share in SHARES if share * len(A) >= 60]
        conds, errors = np.median([[sampled(A, s, seed) for seed in SEEDS] for s in shares], 1).T
        ratios, baseline = conds / best.lower_bound, best.cond_baseline / best.lower_bound
        name = f"{path.stem} ({len(A):,} x {A.shape[1]})"
        harness.print_row(name, baseline, *[""] * (len(SHARES) - len(shares)), *ratios)
        (line,) = left.semilogx(shares, ratios, "o-", label=name)
        left.axhline(baseline, color=line.get_color(), linestyle=":")
        right.loglog(shares, errors, "o-")
    left.set(
        xlabel="share of rows", ylabel="cond / optimum", title="dotted: unit columns, all rows"
    )
    right.set(xlabel="share of rows", ylabel="relative error of AᵀA", title="medians of 9 samples")
    left.legend(fontsize="small")
    figure.savefig(args.plot, dpi=110)


if __name__ == "__main__":
    main()
