"""Wrote auto-preconditioner-1.pickle, under NumPy 1.24 so that every NumPy reads it.

Each entry is the matrix whose diagonal blocks were inverted, and the preconditioner.
Never run it over that file: a new form of the state gets a file of its own.
"""

import pickle
import sys
from pathlib import Path

import numpy as np

from optpc import AutoPreconditioner

rng = np.random.default_rng(0)
A = np.kron(np.eye(12), [[1.0, 0.95], [0.95, 1.0]]) + 0.01
B = rng.standard_normal((9, 6)) + 1j * rng.standard_normal((9, 6))
C, labels = B[:6] + 5 * np.eye(6), [0, 1, 0, 1, 2, 0]
stored = {
    "chosen": (A, AutoPreconditioner(A)),
    "negative": (-A, AutoPreconditioner(-A, blocks=5)),
    "single": (A, AutoPreconditioner(A.astype(np.float32), blocks=2)),
    "jacobi": (C, AutoPreconditioner(C, blocks=1)),
    "general": (C, AutoPreconditioner(C, blocks=labels)),
    "least squares": (
        B.conj().T @ B + 0.25 * np.eye(6),
        AutoPreconditioner(B, least_squares=True, damp=0.5, blocks=labels),
    ),
}
assert stored["chosen"][1].__getstate__()["rounded"], "this needs the compiled kernels"
Path(sys.argv[1]).write_bytes(pickle.dumps(stored, protocol=4))
