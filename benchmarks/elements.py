"""A three-dimensional finite-element matrix of any size, assembled from Kronecker products."""

import numpy as np
import scipy.sparse as sp


def _line(unknowns, rng):
    """Stiffness and mass of linear elements of uneven length, with both ends held."""
    lengths = np.exp(0.5 * rng.standard_normal(unknowns + 1))
    inner = lengths[1:-1]

    def tridiagonal(own, shared):
        return sp.diags_array([shared, own[:-1] + own[1:], shared], offsets=[-1, 0, 1])

    return tridiagonal(1 / lengths, -1 / inner), tridiagonal(lengths / 3, inner / 6)


def poisson(unknowns, *, length=1):
    """Trilinear elements for Poisson's equation on a box, on a grid of uneven spacing.

    Stretched elements couple some neighbours positively, and then Jacobi is not optimal.
    `length` makes the box that many times as long, with that many times the unknowns.
    """
    rng = np.random.default_rng(0)
    edge = int(np.ceil(unknowns ** (1 / 3) - 1e-9))
    (Kz, Mz), (Ky, My), (Kx, Mx) = (_line(k * edge, rng) for k in (1, 1, length))
    plane = sp.kron(Kx, My) + sp.kron(Mx, Ky)
    A = sp.kron(plane, Mz, "csr") + sp.kron(sp.kron(Mx, My), Kz, "csr")
    indices, starts = (part.astype(np.int32) for part in (A.indices, A.indptr))
    return sp.csr_array((A.data, indices, starts), shape=A.shape)
