"""The truth about block-diagonal scalings, computed densely and without any code from optpc."""

import numpy as np
import oracle
import pytest


def gram(A, side, shift=0.0):
    """The matrix G whose condition number a scaling of this side lowers."""
    A = oracle.dense(A)
    G = {"symmetric": lambda: A, "right": lambda: A.conj().T @ A, "left": lambda: A @ A.conj().T}
    return G[side]() + shift * np.eye(A.shape[side != "left"])


def factor(scaling):
    return scaling.left.toarray().conj().T if scaling.side == "left" else scaling.right.toarray()


def bound(G, labels, low, high):
    """Weak duality, with each block's excess of V over U charged to that block of G."""
    excess = 0.0
    for label in np.unique(labels):
        rows = np.flatnonzero(labels == label)
        R = np.linalg.cholesky(G[np.ix_(rows, rows)]).conj().T
        U, V = R @ low[rows], R @ high[rows]
        excess += np.linalg.eigvalsh(V @ V.conj().T - U @ U.conj().T).clip(0).sum()
    return max(1.0, np.vdot(high, G @ high).real / (np.vdot(low, G @ low).real + excess))


def cond(A, scaling):
    """Over as many singular values as the scaling says are nonzero."""
    S, G = factor(scaling), gram(A, scaling.side, scaling.shift)
    values = np.linalg.eigvalsh(S.conj().T @ G @ S)[::-1]
    assert values[0] == pytest.approx(1, rel=0.01)
    return (values[0] / values[scaling.rank - 1]) ** (1 if scaling.side == "symmetric" else 0.5)


def assert_within_blocks(scaling):
    rows, columns = np.nonzero(factor(scaling))
    assert (scaling.blocks[rows] == scaling.blocks[columns]).all()


def assert_proven(A, scaling, rtol=1e-2):
    """The reported cond is the true one, and the certificate proves it within rtol."""
    assert_within_blocks(scaling)
    true, proven, proof = cond(A, scaling), 1.0, scaling.certificate
    if proof is not None:
        G = gram(A, scaling.side, scaling.shift)
        used = G.diagonal() != 0
        proven = bound(G[used][:, used], scaling.blocks[used], proof.low[used], proof.high[used])
        proven **= 1 if scaling.side == "symmetric" else 0.5
    assert scaling.cond == pytest.approx(true, rel=min(2e-3, rtol / 5))
    assert scaling.lower_bound <= proven * (1 + 1e-6)
    assert true <= (1 + rtol) * proven
    assert scaling.converged


def optimum_by_cvxpy(G, labels):
    """The least κ with D ⪯ G ⪯ κ D, for a D that is zero outside the blocks."""
    cp = pytest.importorskip("cvxpy")
    unit = G.diagonal().real ** -0.5
    G = unit[:, None] * G * unit
    G = (G + G.conj().T) / 2
    D = cp.Variable(G.shape, **{"hermitian" if np.iscomplexobj(G) else "symmetric": True})
    inverse = cp.Variable()
    outside = np.triu(labels[:, None] != labels)
    constraints = [inverse * G << D, D << G, D[outside] == 0]
    cp.Problem(cp.Maximize(inverse), constraints).solve(solver="CLARABEL")
    return 1 / inverse.value
