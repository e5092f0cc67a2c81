"""When does set-up pay? Total time against the number of right-hand sides.

    python demos/amortization.py [MATRIX_FILE] [--most 256] [--out amortization.png]

Needs Matplotlib. Without a file it interpolates at 1,500 scattered points.
"""

import argparse
import time
from functools import partial

import numpy as np
import scipy.sparse as sp
from matplotlib.figure import Figure
from scipy.sparse.linalg import cg, splu

import optpc
from optpc.gallery import radial_basis

RTOL = 1e-6
BASELINE = "SciPy's CG with Jacobi, in a loop"


def as_they_arrive(set_up, B, counts):
    """The total time after each count of single solves."""
    began = time.perf_counter()
    solve, totals = set_up(), []
    for b in B.T:
        solve(b.copy())
        totals.append(time.perf_counter() - began)
    return np.array(totals)[counts - 1]


def all_at_once(solve, B, counts):
    """The time from scratch for each count."""
    totals = []
    for count in counts:
        began = time.perf_counter()
        solve(B[:, :count])
        totals.append(time.perf_counter() - began)
    return np.array(totals)


def measure(A, counts):
    B = np.random.default_rng(1).standard_normal((A.shape[0], counts[-1]))

    def scipy_cg(M):
        return lambda b: cg(A, b, M=M, rtol=RTOL)

    def solver():
        return partial(optpc.Solver(A).solve, rtol=RTOL)

    solver()(B[:, :4])  # imports are no part of a solve
    return {
        BASELINE: as_they_arrive(lambda: scipy_cg(sp.diags_array(1 / A.diagonal())), B, counts),
        "SciPy's CG with the optimal scaling": as_they_arrive(
            lambda: scipy_cg(optpc.OptimalPreconditioner(A)), B, counts
        ),
        "Solver, one at a time": as_they_arrive(solver, B, counts),
        "Solver, all at once": all_at_once(lambda B: solver()(B), B, counts),
        "SuperLU, a direct solve": all_at_once(lambda B: splu(A.tocsc()).solve(B), B, counts),
    }


def break_even(times, baseline):
    """The index from which `times` stays below the baseline, or None."""
    behind = np.flatnonzero(times >= baseline)
    first = behind[-1] + 1 if len(behind) else 0
    return first if first < len(times) else None


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("matrix", nargs="?", help="a file with a positive definite matrix")
    parser.add_argument("--most", type=int, default=256, help="the most right-hand sides")
    parser.add_argument("--out", default="amortization.png", help="where to write the plot")
    arguments = parser.parse_args()
    if arguments.most < 1:
        parser.error("--most must be at least 1")
    A = (
        sp.csr_array(optpc.read_matrix(arguments.matrix))
        if arguments.matrix
        else radial_basis(1500)
    )
    counts = np.unique(np.geomspace(1, arguments.most, 17).round().astype(int))
    curves = measure(A, counts)

    figure = Figure(figsize=(7.5, 5.6), layout="constrained")
    axes, baseline = figure.subplots(), curves[BASELINE]
    colours = ["black", "tab:orange", "tab:green", "tab:blue", "tab:gray"]
    for (name, times), colour in zip(curves.items(), colours, strict=True):
        label = name
        if name != BASELINE:
            first = break_even(times, baseline)
            label += ": never ahead" if first is None else f": ahead from {counts[first]}"
            label += f", {baseline[-1] / times[-1]:.3g} times as fast at {counts[-1]}"
            if first is not None:
                axes.plot(counts[first], times[first], "o", ms=12, mfc="none", color=colour)
        axes.loglog(counts, times, ".-", color=colour, label=label)
        print(f"{times[-1]:8.3f} s  {label}")
    axes.set_xticks(counts, map(str, counts))
    axes.set_xticks([], minor=True)
    axes.set(
        xlabel="right-hand sides",
        ylabel="total seconds, set-up included",
        title=f"{A.shape[0]:,} unknowns, {A.nnz:,} entries. A ring marks the break-even point.",
    )
    axes.grid(alpha=0.3)
    figure.legend(loc="outside lower center", frameon=False)
    figure.savefig(arguments.out, dpi=130)
    print(f"The plot is in {arguments.out}")


if __name__ == "__main__":
    main()
