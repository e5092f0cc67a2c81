"""Pickle a `Solver` of each kind, fresh and after some work, for test_solver_pickles.py.

Run it with the release whose pickles must stay readable: ``python write_solver_pickles.py FILE``.
"""

import pickle
import sys
from pathlib import Path

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

import optpc

rng = np.random.default_rng(0)
chain = sp.diags_array([-1.0, 2.001, -1.0], offsets=[-1, 0, 1], shape=(24, 24)).tocsr()
phases = sp.diags_array(np.exp(6j * rng.random(24)))
tall = rng.standard_normal((12, 4)) * [1, 10, 100, 1000]
cases = {
    "sparse": (chain, {}),
    "complex": (sp.csr_array(phases @ chain @ phases.conj()), {}),
    "optimal": (chain.toarray(), {"scaling": "optimal"}),
    "operator": (chain, {"scaling": "jacobi"}),
    "tall": (sp.csr_array(tall), {}),
    "damped": (tall, {"damp": 0.5}),
    "wide": (tall.T, {}),
    "square fit": (tall[:4], {"least_squares": True}),
}
objects = {}
for name, (A, keywords) in cases.items():
    fresh, used = (
        optpc.Solver(aslinearoperator(A) if name == "operator" else A, **keywords) for _ in range(2)
    )
    used.solve(rng.standard_normal((A.shape[0], 3)), method="block-cg")
    objects[name] = {"A": A, "fresh": fresh, "used": used, "repr": repr(used)}
Path(sys.argv[1]).write_bytes(pickle.dumps(objects, protocol=4))
