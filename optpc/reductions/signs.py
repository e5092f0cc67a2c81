"""Jacobi divides by the diagonal, sign and all. The scales are positive, so the signs go apart.

They are kept as `phases`: |a_ii| / a_ii, or 1 where a_ii is zero. Multiplying the rows by them
changes no singular value, and can make a matrix positive definite.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from optpc.errors import WrongSideError
from optpc.linalg.arrays import Array
from optpc.matrices import Matrix
from optpc.options import Options
from optpc.reductions.chain import Chain, Reduction
from optpc.reductions.keywords.hints import signed_diagonal


def phases_of(diagonal: Array) -> Array:
    # Through the angle, since the reciprocal of a tiny entry would overflow.
    if diagonal.dtype.kind == "c":
        return np.where(diagonal == 0, 1, np.exp(-1j * np.angle(diagonal)))
    return np.where(diagonal < 0, -1.0, 1.0)


def jacobi_scales(diagonal: Array) -> Array:
    """Scales for the rows and the columns alike, whose squares are the sizes of Jacobi's."""
    return np.asarray(np.where(diagonal == 0, 1, np.abs(diagonal)) ** -0.5)


def is_hermitian(A: Matrix, diagonal: Array) -> bool:
    # A stream of its own leaves that of the method as it would be without this test.
    probes = A.random(A.processes.generator(np.random.default_rng(0)), 4)
    with np.errstate(over="ignore", invalid="ignore"):
        return A.asymmetry(probes, jacobi_scales(diagonal)) <= A.most_asymmetry


def with_phases(chain: Chain, diagonal: Array) -> Chain:
    """The chain with the signs noted, unless the matrix is Hermitian: MINRES needs a positive M."""
    A, phases = chain.matrix, phases_of(diagonal)
    if not A.processes.any((phases != 1).any()) or is_hermitian(A, diagonal):
        return chain
    return replace(chain, phases=phases)


def dirichlet_rows(A: Matrix, diagonal: Array) -> Array | None:
    """A mask of the rows that have only their diagonal entry, if any has and A is not Hermitian."""
    if not A.has_entries or is_hermitian(A, diagonal):
        return None
    mask = (diagonal != 0) & ~A.shifted(-diagonal).nonempty_rows(np.random.default_rng(0))
    return mask if A.processes.any(mask.any()) else None


def make_positive(chain: Chain, options: Options) -> Chain:
    """For side "symmetric": negate a negative matrix, and decouple its Dirichlet rows.

    A Dirichlet row has only its diagonal entry. If its column was left, the matrix is not
    Hermitian. But it is block triangular, so under any scaling it has the eigenvalues of the
    Hermitian matrix that is left once those columns are cleared.
    """
    A, processes = chain.matrix, chain.matrix.processes
    diagonal = signed_diagonal(A, options)
    phases, free, remarks = phases_of(diagonal), diagonal != 0, []
    if (dirichlet := dirichlet_rows(A, diagonal)) is not None:
        free &= ~dirichlet
        A = A.scaled(None, np.where(dirichlet, 0.0, 1.0)).shifted(diagonal * dirichlet)
        remarks.append("A with the columns of its Dirichlet rows cleared, for its eigenvalues")
    negative = processes.any(free.any()) and not processes.any((diagonal[free].real > 0).any())
    phases[free] = -1 if negative else 1
    if negative:
        remarks.append("-A, as A is negative")
    if not remarks:
        raise WrongSideError("A is not definite.", "Use another side.")
    A = A.scaled(phases, None)
    step = Reduction(f"the figures describe {', and '.join(remarks)}")
    return chain.then(step, A, described=A, phases=phases)
