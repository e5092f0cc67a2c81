"""A proven gap of 5% on a large 3D finite-element problem, in Jacobi-CG solves and in memory."""

from concurrent.futures import ProcessPoolExecutor

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import cg

import optpc
from benchmarks import harness
from benchmarks.elements import poisson


def measure(unknowns, length):
    A = poisson(unknowns, length=length)
    n, stored = A.shape[0], A.data.nbytes + A.indices.nbytes + A.indptr.nbytes
    scaling, memory = harness.with_peak_memory(lambda: optpc.optimal_scaling(A, rtol=0.05))
    b, jacobi = np.random.default_rng(0).standard_normal(n), sp.diags_array(1 / A.diagonal())
    (_, info), solve = harness.timed(lambda: cg(A, b, M=jacobi, rtol=1e-8))
    assert scaling.converged
    assert info == 0
    # The median leaves out the rounds that end with a measurement of the eigenvalues.
    a_round = float(np.median(np.diff([step.seconds for step in scaling.history])))
    harness.print_row(
        f"{n:,}",
        "long box" if length > 1 else "cube",
        scaling.cond_baseline,
        scaling.cond,
        f"{scaling.gap:.1%}",
        scaling.seconds,
        scaling.seconds / solve,
        (stored + memory) / (3 * stored + 150 * 8 * n),
    )
    return n, a_round, memory


def in_a_new_process(*arguments):
    """So that one run's freed memory does not hide the next one's."""
    with ProcessPoolExecutor(1) as pool:
        return pool.submit(measure, *arguments).result()


def main():
    parser = harness.parser(__doc__)
    parser.add_argument("--size", type=int, default=1_000_000)
    size = parser.parse_args().size
    harness.print_header(
        *("n", "shape", "Jacobi", "ours", "gap", "seconds"),
        *("CG solves (target 30)", "memory / (3 A + 150 vectors)"),
    )
    small = in_a_new_process(size // 10, 1)
    large = {
        "finer cube": in_a_new_process(size, 1),
        "longer box": in_a_new_process(size // 10, 10),
    }
    harness.print_header("growth", "of n", "of a round (target 12)", "of memory (target 12)")
    for name, figures in large.items():
        harness.print_row(name, *(now / before for now, before in zip(figures, small, strict=True)))


if __name__ == "__main__":
    main()
