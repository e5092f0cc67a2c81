"""The set-up for a singular Laplacian, over that for the same matrix with one node pinned."""

import warnings
from functools import partial

import numpy as np
import scipy.sparse as sp
from scipy.spatial import Delaunay

import optpc
from benchmarks import harness


def laplacian(first, second, rng):
    """That of the graph with these edges, whose weights vary by a factor of a hundred."""
    nodes = max(first.max(), second.max()) + 1
    weights = 10 ** rng.uniform(-1, 1, len(first)) * (first != second)
    W = sp.csr_array(sp.coo_array((weights, (first, second)), shape=(nodes, nodes)))
    W = W + W.T
    return sp.csr_array(sp.diags_array(W.sum(axis=1)) - W)


def grid(dimensions, nodes, rng):
    side = int(np.ceil(nodes ** (1 / dimensions)))
    numbers = np.arange(side**dimensions).reshape([side] * dimensions)
    ends = [
        np.concatenate([np.delete(numbers, face, axis).ravel() for axis in range(dimensions)])
        for face in (0, -1)
    ]
    return laplacian(*ends, rng)


def triangulation(nodes, rng):
    points = rng.random((nodes, 2))
    # Neighbours get close numbers, as they do from a mesh generator.
    points = points[np.lexsort((points[:, 0], np.floor(points[:, 1] * nodes**0.5)))]
    triangles = Delaunay(points).simplices
    return laplacian(triangles.ravel(), np.roll(triangles, 1, axis=1).ravel(), rng)


def network(nodes, rng):
    """Each node is joined to three earlier ones, of which the first few become hubs."""
    later = np.repeat(np.arange(1, nodes), 3)
    return laplacian(later, (later * rng.random(len(later)) ** 2).astype(int), rng)


GRAPHS = {
    "square": partial(grid, 2),
    "cube": partial(grid, 3),
    "triangulation": triangulation,
    "network": network,
}


def set_up(A):
    """The scaling and its seconds. A short run is noisy, and counts with the best of three."""
    scale = partial(optpc.optimal_scaling, A)
    scaling, seconds = harness.timed(scale)
    return scaling, min(seconds, harness.timed(scale, repeats=2)[1]) if seconds < 2.5 else seconds


def main():
    parser = harness.parser(__doc__)
    parser.add_argument("graphs", nargs="*", default=list(GRAPHS))
    parser.add_argument("--nodes", type=int, default=100_000)
    args = parser.parse_args()
    warnings.filterwarnings("ignore", "A is rank-deficient")
    harness.print_header("graph", "n", "Jacobi", "ours", "seconds", "pinned, seconds", "ratio")
    ratios = []
    for name in args.graphs:
        A = GRAPHS[name](args.nodes, np.random.default_rng(0))
        pinned, pinned_seconds = set_up(A[:-1, :-1])
        scaling, seconds = set_up(A)
        assert pinned.converged
        assert scaling.converged
        assert scaling.rank == A.shape[0] - 1
        ratios.append(seconds / pinned_seconds)
        figures = scaling.cond_baseline, scaling.cond, seconds, pinned_seconds, ratios[-1]
        harness.print_row(name, f"{A.shape[0]:,}", *figures)
    print(f"\nThe largest ratio: {max(ratios):.2f} (target 2).")


if __name__ == "__main__":
    main()
