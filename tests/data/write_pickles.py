"""Pickle one object of each kind that users keep, for tests/test_pickles.py.

Run it with the release whose pickles must stay readable: ``python write_pickles.py FILE``.
"""

import pickle
import sys
import tempfile
from pathlib import Path

import numpy as np

import optpc

rng = np.random.default_rng(0)
tall = rng.standard_normal((6, 3)) * [1, 10, 100]
definite = tall.T @ tall
matrices = {
    "symmetric": definite,
    "right": tall + 1j * tall[::-1],
    "left": tall.T,
    "both": tall[:3],
}
scalings = {side: optpc.optimal_scaling(A, side) for side, A in matrices.items()}
with tempfile.TemporaryDirectory() as folder:
    scalings["symmetric"].save(Path(folder, "scaling.npz"))
    loaded = optpc.Scaling.load(Path(folder, "scaling.npz"))
    # Release 0.1.0 leaves the certificate of a large matrix in its file until it is used.
    sys.modules["optpc.cache"]._SMALL_ENTRIES = 0
    for _ in range(2):
        cache_hit = optpc.optimal_scaling(definite, cache=folder)

M = optpc.OptimalPreconditioner(definite)
objects = {
    "matrices": matrices,
    "scalings": scalings,
    "loaded": loaded,
    "cache hit": cache_hit,
    "OptimalPreconditioner": M,
    "derived": {"H": M.H, "T": M.T, "left": M.left, "right": M.right},
    "LeastSquaresPreconditioner": optpc.LeastSquaresPreconditioner(matrices["right"], damp=0.5),
    "holds": optpc.verify(definite, scalings["symmetric"]),
    "fails": optpc.verify(definite + 50 * np.eye(3), scalings["symmetric"]),
    "Solution": optpc.Solver(definite).solve(definite[:, :2]),
}
Path(sys.argv[1]).write_bytes(pickle.dumps(objects, protocol=4))
