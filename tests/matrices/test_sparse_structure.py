"""A malformed sparse matrix is an error. If one got through, it would crash the test run."""

import numpy as np
import oracle
import pytest
import scipy.sparse as sp

import optpc

N = 40
GOOD = sp.csr_array(oracle.laplacian(N))


def with_entry(form, part, index, value):
    A = GOOD.asformat(form, copy=True)
    getattr(A, part)[index] = value
    return A


def with_part(form, part, change):
    A = GOOD.asformat(form, copy=True)
    setattr(A, part, change(getattr(A, part)))
    return A


MALFORMED = {
    **{
        f"{form} {part}[{index}] = {value}": with_entry(form, part, index, value)
        for form in ("csr", "csc", "bsr")
        for part, index, value in (
            ("indices", 1, 2**30),
            ("indices", 1, N),
            ("indices", 0, -1),
            ("indptr", 0, -(2**30)),
            ("indptr", 3, 2**30),
            ("indptr", -1, 2**30),
        )
    },
    "coo row": with_entry("coo", "row", 5, 2**30),
    "coo col": with_entry("coo", "col", 5, -(2**30)),
    "lil index": with_entry("lil", "rows", 0, [0, 2**30]),
    "lil lengths": with_entry("lil", "data", 0, [1.0] * 10_000),
    "short data": with_part("csr", "data", lambda data: data[:3]),
    "short coo data": with_part("coo", "data", lambda data: data[:3]),
    "short indptr": with_part("csr", "indptr", lambda starts: starts[:5]),
    "float indices": with_part("csr", "indices", lambda indices: indices + 0.5),
    "few offsets": with_part("dia", "offsets", lambda offsets: offsets[:1]),
}
CALLERS = {
    "optimal_scaling": optpc.optimal_scaling,
    "left": lambda A: optpc.optimal_scaling(A, "left", sample=0.9),
    "cache": lambda A: optpc.optimal_scaling(A, cache="."),
    "inverse": lambda A: optpc.optimal_scaling(GOOD, inverse=A, cache="."),
    "nullspace": lambda A: optpc.optimal_scaling(GOOD, nullspace=A),
    "rhs": lambda A: optpc.optimal_scaling(GOOD, objective="iterations", rhs=A),
    "row blocks": lambda A: optpc.optimal_scaling([A, A], "right"),
    "verify": lambda A: optpc.verify(A, optpc.optimal_scaling(GOOD, method="jacobi")),
    "Solver": optpc.Solver,
    "B": lambda A: optpc.Solver(GOOD).solve(A),
    "x0": lambda A: optpc.Solver(GOOD).solve(np.eye(N), A),
    "lsqr": lambda A: optpc.lsqr(A, np.ones(N)),
    "M": lambda A: optpc.lsqr(GOOD, np.ones(N), M=A),
}


@pytest.mark.parametrize("caller", CALLERS)
def test_every_caller_refuses_every_malformed_matrix(caller, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for A in MALFORMED.values():
        with pytest.raises(ValueError, match=f"is a malformed {A.format.upper()} matrix"):
            CALLERS[caller](A)


@pytest.mark.parametrize("form", ["csr", "csc"])
@pytest.mark.parametrize("part", ["data", "indices", "indptr"])
@pytest.mark.parametrize(
    "layout",
    [
        lambda array: np.repeat(array, 2)[::2],
        lambda array: array[::-1].copy()[::-1],
        lambda array: np.frombuffer(b"." + array.tobytes(), array.dtype, offset=1),
    ],
    ids=["strided", "reversed", "unaligned and read-only"],
)
def test_any_memory_layout_gives_the_same_result(form, part, layout):
    A = with_part(form, part, layout)
    before = getattr(A, part)
    assert optpc.optimal_scaling(A).cond == optpc.optimal_scaling(GOOD).cond
    np.testing.assert_allclose(optpc.Solver(A).solve(GOOD @ np.ones((N, 8))).x, 1, atol=1e-6)
    assert getattr(A, part) is before
