"""A proven gap of 5% on ten million unknowns without a matrix, in Jacobi-CG solves and memory."""

import resource

import optpc
from benchmarks import harness
from benchmarks.elements import poisson_operator

TIMED_ITERATIONS = 40


def main():
    parser = harness.parser(__doc__)
    parser.add_argument("--size", type=int, default=10_000_000)
    parser.add_argument(
        "--lumped", action="store_true", help="seven points in place of trilinear elements"
    )
    parser.add_argument(
        "--iterations",
        type=int,
        help=f"those of the solve, from an earlier run: then only {TIMED_ITERATIONS} are timed",
    )
    args = parser.parse_args()
    A, diagonal = poisson_operator(args.size, lumped=args.lumped)
    done, seconds = harness.jacobi_solve(A, diagonal, args.iterations and TIMED_ITERATIONS)
    iterations = args.iterations or done
    solve = seconds / done * iterations
    harness.print_header("n", "CG iterations", "seconds")
    harness.print_row(f"{len(diagonal):,}", iterations, solve)
    scaling = optpc.optimal_scaling(A, rtol=0.05, diagonal=diagonal)
    assert scaling.converged
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    harness.print_header(
        "Jacobi", "ours", "gap", "seconds", "CG solves (target 3)", "GB in all (target 12)"
    )
    figures = scaling.cond_baseline, scaling.cond, f"{scaling.gap:.1%}", scaling.seconds
    harness.print_row(*figures, scaling.seconds / solve, peak)


if __name__ == "__main__":
    main()
