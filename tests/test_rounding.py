"""A reported lower bound holds in exact arithmetic, which mpmath stands in for."""

import mpmath
import numpy as np
import oracle
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

import optpc
from optpc.certificate import Certificate, lower_bound
from optpc.matrices import as_stored
from optpc.rounding import rigorous_bound

pytestmark = pytest.mark.filterwarnings("ignore::optpc.ScalingWarning")
exact = np.frompyfunc(mpmath.mpmathify, 1, 1)


@pytest.fixture(autouse=True)
def sixty_digits():
    with mpmath.workdps(60):
        yield


def exact_bound(A, side, certificate):
    A, U, V = map(exact, (A, certificate.low, certificate.high))

    def quotient(P, Q, rowwise):
        p, q = ((abs(X) ** 2).sum(axis=1) for X in (P, Q))
        return min(a / b for a, b in zip(p, q, strict=True) if b) if rowwise else sum(p) / sum(q)

    if side == "symmetric":
        top, bottom = (mpmath.re((X.conj() * (A @ X)).sum()) for X in (V, U))
        return max(1, quotient(U, V, True) * top / bottom) if bottom > 0 else 1
    return max(
        1, mpmath.sqrt(quotient(U, V, side != "left") * quotient(A @ V, A @ U, side != "right"))
    )


def exact_cond(A, scaling):
    scaled = exact(scaling.row)[:, None] * exact(A) * exact(scaling.col)
    values = mpmath.svd(mpmath.matrix(scaled.tolist()), compute_uv=False)
    return max(values) / min(values)


def with_cond(rng, n, cond, *, hermitian, complex_entries):
    P, Q = (
        np.linalg.qr(oracle.gaussian(rng, n, n, complex_entries=complex_entries))[0] for _ in "PQ"
    )
    A = P * np.geomspace(1, 1 / cond, n) @ (P if hermitian else Q).conj().T
    return (A + A.conj().T) / 2 if hermitian else A


@settings(max_examples=120)
@given(
    st.sampled_from(["symmetric", "symmetric", "right", "left", "both"]),
    st.integers(2, 7),
    st.sampled_from([1e3, 1e7, 3e9, 1e11, 5e11, 5e12, 1e14]),
    st.sampled_from([1e-2, 1e-6]),
    st.booleans(),
    st.integers(0, 10**6),
)
def test_no_bound_exceeds_the_true_cond(side, n, cond, rtol, complex_entries, seed):
    rng = np.random.default_rng(seed)
    A = with_cond(rng, n, cond, hermitian=side == "symmetric", complex_entries=complex_entries)
    scaling = optpc.optimal_scaling(A, side, rtol=rtol, maxiter=40)
    assert scaling.lower_bound <= exact_cond(A, scaling)
    if scaling.rank == n and scaling.certificate is not None:
        assert scaling.lower_bound <= exact_bound(A, side, scaling.certificate)


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
@pytest.mark.parametrize("side", ["symmetric", "right", "left", "both"])
def test_the_allowance_covers_an_error_that_plain_arithmetic_makes(side, form):
    """Up to a cond of 1e14, beyond where the optimiser takes a matrix for singular."""
    too_high = 0
    for seed in range(12):
        A = with_cond(np.random.default_rng(seed), 2, 1e14, hermitian=True, complex_entries=False)
        vectors = np.linalg.eigh(A)[1]
        proof = Certificate(vectors[:, :1], vectors[:, 1:])
        truth = exact_bound(A, side, proof)
        too_high += lower_bound(A.dot, side, proof) > truth
        assert rigorous_bound(as_stored(form(A)), side, proof, enough=0) <= truth
        assert 0.5 * truth < rigorous_bound(as_stored(form(A)), side, proof, np.inf) <= truth
    assert too_high
