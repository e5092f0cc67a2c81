"""The set-up where nothing is factorised, as on several MPI ranks: with blocks and without."""

from functools import partial
from unittest.mock import patch

import optpc
from benchmarks import harness
from optpc.matrices.sparse import SparseMatrix

NAMES = ["bcsstk23", "bcsstk24", "bcsstk25", "bcsstk28", "msc04515", "nos2"]


def main():
    args = harness.parser(__doc__, names=NAMES).parse_args()
    harness.print_header("matrix", "Jacobi's cond", "seconds", "without blocks", "times faster")
    ratios = []
    for name in args.names:
        A = harness.load(args.matrices, name)
        set_up = partial(optpc.optimal_scaling, A, rtol=0.02, method="low-rank")
        with patch.object(SparseMatrix, "factorization_pays", return_value=False):
            scaling, seconds = harness.timed(set_up)
            with patch.object(SparseMatrix, "block_inverse", return_value=None):
                plain, plain_seconds = harness.timed(set_up)
        assert scaling.converged
        assert plain.converged
        ratios.append(plain_seconds / seconds)
        harness.print_row(name, scaling.cond_baseline, seconds, plain_seconds, ratios[-1])
    print(f"\nThe mean: {harness.geometric_mean(ratios):.2f}.")


if __name__ == "__main__":
    main()
