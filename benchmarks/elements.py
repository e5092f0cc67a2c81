"""A three-dimensional finite-element matrix of any size from Kronecker products, stored or not."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator


def _line(unknowns, rng):
    """Stiffness and mass of linear elements of uneven length, with both ends held."""
    lengths = np.exp(0.5 * rng.standard_normal(unknowns + 1))
    inner = lengths[1:-1]

    def tridiagonal(own, shared):
        return sp.diags_array([shared, own[:-1] + own[1:], shared], offsets=[-1, 0, 1])

    return tridiagonal(1 / lengths, -1 / inner), tridiagonal(lengths / 3, inner / 6)


def _lines(unknowns, length=1):
    rng = np.random.default_rng(0)
    edge = int(np.ceil(unknowns ** (1 / 3) - 1e-9))
    return [_line(k * edge, rng) for k in (1, 1, length)]


def poisson(unknowns, *, length=1):
    """Trilinear elements for Poisson's equation on a box, on a grid of uneven spacing.

    Stretched elements couple some neighbours positively, and then Jacobi is not optimal.
    `length` makes the box that many times as long, with that many times the unknowns.
    """
    (Kz, Mz), (Ky, My), (Kx, Mx) = _lines(unknowns, length)
    plane = sp.kron(Kx, My) + sp.kron(Mx, Ky)
    A = sp.kron(plane, Mz, "csr") + sp.kron(sp.kron(Mx, My), Kz, "csr")
    indices, starts = (part.astype(np.int32) for part in (A.indices, A.indptr))
    return sp.csr_array((A.data, indices, starts), shape=A.shape)


def poisson_operator(unknowns, *, lumped=False):
    """The same as a LinearOperator, which stores two planes, and its diagonal.

    `lumped` masses give the seven-point stencil of finite volumes, for which Jacobi is optimal.
    """
    lines = _lines(unknowns)
    if lumped:
        lines = [(K, sp.diags_array(1.5 * M.diagonal())) for K, M in lines]
    (Kz, Mz), (Ky, My), (Kx, Mx) = lines
    mass = sp.dia_array(sp.kron(My, Mz, "csr"))
    stiffness = sp.dia_array(sp.kron(Ky, Mz, "csr") + sp.kron(My, Kz, "csr"))
    across, planes = np.stack([Kx.toarray(), Mx.toarray()], axis=1), Kx.shape[0]

    def multiply(x):
        shape, x = x.shape, x.reshape(planes, x.size // planes)
        image = np.empty_like(x)
        for i in range(planes):
            near = slice(max(i - 1, 0), i + 2)
            mixed = (across[i, :, near] @ x[near]).reshape(2, mass.shape[0], *shape[1:])
            np.add(mass @ mixed[0], stiffness @ mixed[1], out=image[i].reshape(mixed[0].shape))
        return image.reshape(shape)

    diagonal = np.kron(Kx.diagonal(), mass.diagonal()) + np.kron(
        Mx.diagonal(), stiffness.diagonal()
    )
    return LinearOperator((len(diagonal),) * 2, multiply, matmat=multiply, dtype=float), diagonal
