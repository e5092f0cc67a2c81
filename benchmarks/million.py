"""A proven gap of 5% on a large 3D finite-element problem, in Jacobi-CG solves and in memory."""

from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress

import numpy as np

import optpc
from benchmarks import harness
from benchmarks.elements import poisson

ROUNDS = 4


class TimedEnoughError(Exception):
    """Leaves a run without the final measurement, which is no part of a round."""


def whole_set_up(unknowns):
    A = poisson(unknowns)
    n, stored = A.shape[0], A.data.nbytes + A.indices.nbytes + A.indptr.nbytes
    scaling, memory = harness.with_peak_memory(lambda: optpc.optimal_scaling(A, rtol=0.05))
    solve = harness.jacobi_solve(A, A.diagonal())[1]
    assert scaling.converged
    figures = scaling.cond_baseline, scaling.cond, f"{scaling.gap:.1%}", scaling.seconds
    allowed = 3 * stored + 150 * 8 * n
    return f"{n:,}", *figures, scaling.seconds / solve, (stored + memory) / allowed


def a_few_rounds(unknowns, length):
    """The size, the least time of a round, and the memory."""
    A, times = poisson(unknowns, length=length), []

    def note(step):
        times.append(step.seconds)
        if step.iteration == ROUNDS:
            raise TimedEnoughError

    def run():
        with suppress(TimedEnoughError):
            optpc.optimal_scaling(A, rtol=0.01, callback=note)

    memory = harness.with_peak_memory(run)[1]
    return np.array([A.shape[0], np.diff(times).min(), memory])


def alone(function, *arguments):
    with ProcessPoolExecutor(1) as pool:
        return pool.submit(function, *arguments).result()


def main():
    parser = harness.parser(__doc__)
    parser.add_argument("--size", type=int, default=1_000_000)
    size = parser.parse_args().size
    harness.print_header(
        *("n", "Jacobi", "ours", "gap", "seconds"),
        *("CG solves (target 1)", "memory / (3 A + 150 vectors)"),
    )
    harness.print_row(*alone(whole_set_up, size))
    # A quarter of the size is the least that no longer fits in a cache.
    harness.print_header("growth", "from n", "of n", "of a round (target 12)", "of memory (12)")
    for name, small, large in (
        ("a longer box", (size // 8, 2), (size // 8, 20)),
        ("a finer cube", (size // 4, 1), (10 * size // 4, 1)),
    ):
        before, after = alone(a_few_rounds, *small), alone(a_few_rounds, *large)
        harness.print_row(name, before[0], *(after / before))


if __name__ == "__main__":
    main()
