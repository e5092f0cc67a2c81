"""Test matrices, and the truth about them, computed without any code from optpc."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator


def dense(A):
    return A.toarray() if sp.issparse(A) else np.asarray(A)


def scaled_cond(A, scaling):
    return np.linalg.cond(scaling.row[:, None] * dense(A) * scaling.col)


def proven_bound(A, side, certificate):
    """The bound of weak duality, straight from its definition."""
    if certificate is None:
        return 1.0
    A, U, V = dense(A), certificate.low, certificate.high
    if A.shape[0] < A.shape[1]:
        A, side = A.conj().T, {"left": "right", "right": "left"}.get(side, side)

    def quotient(P, Q, rowwise):
        p, q = np.linalg.norm(P, axis=1), np.linalg.norm(Q, axis=1)
        return min(p[q > 0] / q[q > 0]) if rowwise else np.linalg.norm(p) / np.linalg.norm(q)

    if side == "symmetric":
        energies = [np.trace(X.conj().T @ A @ X).real for X in (V, U)]
        return quotient(U, V, True) ** 2 * energies[0] / energies[1]
    return quotient(U, V, side != "left") * quotient(A @ V, A @ U, side != "right")


def assert_proven(A, scaling, rtol=1e-2):
    """The reported cond is the true one, and the certificate proves it within rtol."""
    cond = scaled_cond(A, scaling)
    bound = max(1.0, proven_bound(A, scaling.side, scaling.certificate))
    assert abs(scaling.cond / cond - 1) < min(1e-3, rtol / 5)
    assert scaling.lower_bound <= bound * (1 + 1e-8)
    assert cond <= (1 + rtol) * bound
    assert scaling.converged


def gaussian(rng, m, n, *, complex_entries=False):
    """A dense matrix whose rows and columns are in very different units."""
    A = rng.standard_normal((m, n))
    if complex_entries:
        A = A + 1j * rng.standard_normal((m, n))
    return np.exp(rng.standard_normal((m, 1))) * A * np.exp(2 * rng.standard_normal(n))


def positive_definite(rng, n, *, complex_entries=False):
    A = gaussian(rng, n + 3, n, complex_entries=complex_entries)
    return A.conj().T @ A


def sparse_positive_definite(rng, n, *, complex_entries=False, shift=1e-2):
    """A banded Gram matrix, for which Jacobi is not optimal."""
    offsets = [k for k in (0, 1, 2, 7) if k < n]
    bands = [gaussian(rng, n - k, 1, complex_entries=complex_entries)[:, 0] for k in offsets]
    B = sp.diags_array([band / np.median(abs(band)) for band in bands], offsets=offsets)
    units = sp.diags_array(np.exp(rng.standard_normal(n)))
    return sp.csr_array(units @ (B.conj().T @ B + shift * sp.eye_array(n)) @ units)


def laplacian(*shape):
    """The Dirichlet Laplacian of a grid. It has property A, so Jacobi is optimal."""
    A = sp.csr_array((1, 1))
    for n in shape:
        A = sp.kronsum(A, sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(n, n)))
    return sp.csr_array(A)


def diffusion(rng, *shape):
    """A grid with a varying coefficient and no boundary condition: its null vector is constant."""
    edges = sp.coo_array(sp.triu(laplacian(*shape), 1))
    edges.data = 10 ** rng.uniform(-1, 1, edges.nnz)
    weights = edges + edges.T
    return sp.csr_array(sp.diags_array(weights.sum(axis=1)) - weights)


def effective_cond(A, scaling, rank):
    """The condition number of the scaled matrix over its `rank` largest singular values."""
    values = np.linalg.svd(scaling.row[:, None] * dense(A) * scaling.col, compute_uv=False)
    return values[0] / values[rank - 1]


def counted(A):
    """A as an operator, and the list of the columns in each product with it."""
    widths = []

    def multiply(block):
        widths.append(block.size // len(block))
        return A @ block

    return LinearOperator(A.shape, multiply, matmat=multiply, dtype=A.dtype), widths


def stiff_fibres(rng, *, fibres=40, length=20, held=True, complex_entries=False):
    """A weighted grid whose edges along a fibre are far stiffer than those across.

    Jacobi's CG takes thousands of steps, and blocks that hold whole fibres only dozens.
    """
    nodes = np.arange(fibres * length).reshape(fibres, length)
    i = np.r_[nodes[:, :-1].ravel(), nodes[:-1].ravel()]
    j = np.r_[nodes[:, 1:].ravel(), nodes[1:].ravel()]
    weights = np.where(j == i + 1, 10 ** rng.uniform(2, 5, len(i)), 1.0)
    upper = sp.csr_array((weights, (i, j)), shape=(nodes.size,) * 2)
    diagonal = (upper + upper.T).sum(axis=1) + held * (nodes.ravel() < length)
    phases = (
        sp.diags_array(np.exp(2j * np.pi * rng.random(nodes.size))) if complex_entries else None
    )
    A = sp.diags_array(diagonal) - upper - upper.T
    return sp.csr_array(A if phases is None else phases @ A @ phases.conj())
