"""Real problems, solved with no scaling, Jacobi, the optimal diagonal and small blocks."""

import argparse
import time
import warnings

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import cg

import optpc
from optpc import gallery

TOLERANCE = 1e-8
MOST_ITERATIONS = 20_000


def solve_by_cg(A, b, M):
    """The iterations, and whether the true residual is as small as asked, give or take rounding."""
    steps = []
    x, info = cg(A, b, M=M, rtol=TOLERANCE, maxiter=MOST_ITERATIONS, callback=steps.append)
    return len(steps), info == 0 and np.linalg.norm(b - A @ x) <= 2 * TOLERANCE * np.linalg.norm(b)


def solve_by_lsqr(A, b, M):
    with warnings.catch_warnings():
        # The table says so, if it does not converge.
        warnings.simplefilter("ignore", optpc.ScalingWarning)
        _, istop, iterations, *_ = optpc.lsqr(
            A, b, atol=TOLERANCE, btol=TOLERANCE, conlim=0, iter_lim=MOST_ITERATIONS, M=M
        )
    return iterations, istop in (0, 1, 2, 4, 5)


def timed(function, *arguments):
    start = time.perf_counter()
    return function(*arguments), 1000 * (time.perf_counter() - start)


def jacobi(A):
    return sp.diags_array(1 / A.diagonal())


def unit_columns(A):
    return sp.diags_array(1 / np.linalg.norm(A, axis=0) ** 2)


def compare(title, A, b, solve, baseline, preconditioner):
    plain, plain_setup = timed(baseline, A)
    optimal, optimal_setup = timed(preconditioner, A)
    blocks, blocks_setup = timed(
        lambda: optpc.AutoPreconditioner(A, least_squares=A.shape[0] > A.shape[1])
    )
    scaling = optimal.scaling
    print(f"\n{title}, {A.shape[0]:,} x {A.shape[1]:,}")
    print(f"  {'scaling':9}{'cond':>12}{'iterations':>12}{'set-up ms':>12}{'solve ms':>11}")
    counts, times = [], []
    for name, cond, M, setup in [
        ("none", f"≥ {scaling.cond_before:.4g}", None, 0),
        ("Jacobi", f"{scaling.cond_baseline:.4g}", plain, plain_setup),
        ("optimal", f"{scaling.cond:.4g}", optimal, optimal_setup),
        ("blocks", "", blocks, blocks_setup),
    ]:
        (count, converged), milliseconds = timed(solve, A, b, M)
        note = "" if converged else "  missed the tolerance"
        print(f"  {name:9}{cond:>12}{count:>12}{setup:>12.1f}{milliseconds:>11.1f}{note}")
        counts.append(count)
        times.append(milliseconds)
    print(
        f"  Jacobi's cond is {scaling.cond_baseline / scaling.cond:.2f} times ours, and no "
        f"diagonal scaling gets below {scaling.lower_bound:.4g}."
    )
    extra_setup = optimal_setup - plain_setup
    print(f"  Optimal: {verdict(*counts[1:3], times[1] / counts[1], extra_setup)}")
    share = (blocks_setup + times[3]) / (plain_setup + times[1])
    print(f"  Blocks: one solve takes {share:.2f} of Jacobi's time, set-up included.")


def verdict(theirs, ours, iteration_time, extra_setup):
    if ours >= theirs:
        outcome = "as many iterations as" if ours == theirs else "more iterations than"
        return f"{outcome} Jacobi, so here the set-up never pays."
    solves = max(1, int(np.ceil(extra_setup / ((theirs - ours) * iteration_time))))
    return (
        f"{1 - ours / theirs:.0%} fewer iterations than Jacobi: "
        f"the set-up pays after about {solves:,} solves."
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--refinements", type=int, default=2, help="of the ball's mesh")
    refinements = parser.parse_args().refinements
    print(f"{__doc__} The tolerance is {TOLERANCE:g}.")
    # One-time imports are no part of a set-up.
    for preconditioner in (optpc.OptimalPreconditioner, optpc.AutoPreconditioner):
        preconditioner(gallery.radial_basis(20))
    data, labels = gallery.breast_cancer()
    ball, kernel = gallery.elastic_ball(refinements), gallery.radial_basis(2000)
    rng = np.random.default_rng(0)
    for title, A, b in [
        ("CG: the Gram matrix of the breast-cancer data", data.T @ data, data.T @ labels),
        ("CG: an elastic ball, quadratic elements", ball, rng.standard_normal(ball.shape[0])),
        ("CG: interpolation at scattered points", kernel, rng.standard_normal(kernel.shape[0])),
    ]:
        compare(title, A, b, solve_by_cg, jacobi, optpc.OptimalPreconditioner)
    title = "LSQR: regression on the breast-cancer data"
    compare(title, data, labels, solve_by_lsqr, unit_columns, optpc.LeastSquaresPreconditioner)
    print(
        "\nOptimal is OptimalPreconditioner, and blocks is AutoPreconditioner: see docs/which.md."
    )


if __name__ == "__main__":
    main()
