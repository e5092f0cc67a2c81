"""The null space of a semidefinite M: given, guessed or found, and known to be complete.

A candidate is complete if M is definite on the rest, which measuring the baseline shows.
"""

from __future__ import annotations

from contextlib import AbstractContextManager, suppress
from functools import cached_property
from math import inf
from typing import Any

import numpy as np
from scipy.sparse.csgraph import connected_components

from optpc.certificate import Side
from optpc.errors import NotPositiveDefiniteError
from optpc.linalg import null_search
from optpc.linalg.arrays import EPSILON, Array, scale_rows
from optpc.linalg.semidefinite import nonzero_ritz_values
from optpc.linalg.subspace import Subspace
from optpc.linalg.threads import single_blas_thread
from optpc.matrices import Matrix, StoredMatrix
from optpc.matrices.base import GramMatrix, NeedsEntriesError
from optpc.matrices.sparse import SparseMatrix
from optpc.methods.support.run import Run
from optpc.reductions.chain import Chain
from optpc.reductions.keywords.hints import null_vectors
from optpc.reductions.posing.reduced import (
    GRAM_NOISE,
    MOST_DEFINITE_COND,
    RANK_TOLERANCE,
    SINGULAR_EIGENVALUE,
)
from optpc.reductions.posing.singular_problem import SingularProblem
from optpc.reductions.precision import (
    GAP,
    count_noise_singular_values,
    eigenvalue_floors,
    highest_floor,
)

# Wide enough for a null space that was computed in single precision.
_NULL_TOLERANCE = 1e-5
# A few steps of CG give the size of M, and show most indefinite matrices for what they are.
_PROBING_STEPS = 12
# What rounding leaves of a product with a null vector.
_ROUNDING = 50 * EPSILON
# A residual r leaves a Ritz value of r² over the lowest nonzero eigenvalue. So this is enough
# wherever CG converges, and it stays clear of the errors in the entries.
_RESIDUAL = 1e-10


def given_null_space(chain: Chain, given: Any) -> Subspace | None:
    """`nullspace=` as an orthonormal basis for the chain's matrix, checked to be mapped to zero."""
    assert chain.units is not None
    M, nullspace = chain.matrix, null_vectors(chain, given)
    if nullspace is None:
        return None
    vectors = scale_rows(1 / chain.units[1], nullspace)
    if M.dtype.kind != "c" and vectors.dtype.kind == "c":
        vectors = np.hstack([vectors.real, vectors.imag])
    null = Subspace(vectors.astype(M.dtype), None, M.processes).orthonormal()
    null = null.selected(null.nonzero)
    image = M.multiply(null.vectors)
    if (residual := M.inner(image, image) ** 0.5) > _NULL_TOLERANCE:
        raise ValueError(
            f"nullspace= is not in the null space of A: scaled, A maps it to a norm of "
            f"{residual:.2g}. Pass vectors that A maps to zero, or none."
        )
    return null


def is_unwieldy(null: Subspace) -> bool:
    """Whether the basis is too wide for the rounds of the low-rank method."""
    rows = null.processes.sum(float(len(null.vectors)))
    return bool(rows * null.width**2 > null_search.MOST_FLOPS)


class NullSpaces:
    """The ways to a `SingularProblem`. Each gives None if its candidate is not the null space.

    M is the chain's matrix for side "symmetric", and its Gram matrix for "right".
    """

    def __init__(self, M: Matrix, side: Side, chain: Chain, run: Run) -> None:
        self._M, self._side, self._chain, self._run = M, side, chain, run
        self._is_gram = side != "symmetric"
        # Forming the Gram matrix has lost half of the digits, which products with A have not.
        self._accurate = GramMatrix(chain.matrix) if self._is_gram else M
        self._noise = GRAM_NOISE if self._is_gram else M.noise
        # The noise of the data is squared in a Gram matrix, and lost in that of forming it.
        self._floor = 0.0 if self._is_gram else highest_floor(chain)

    def given(self, null: Subspace) -> SingularProblem | None:
        """For side "symmetric" the user's word is enough that these directions count as zero."""
        if self._pieces is not None and is_unwieldy(null):
            # Piece by piece, the same space may take far fewer columns.
            problem = self.found(beyond=null.dimension - 1)
            if problem is not None:
                return problem
        with suppress(NotPositiveDefiniteError), single_blas_thread():
            return self._checked(null) if self._is_gram else self._posed(null)
        return None

    def constants(self) -> SingularProblem | None:
        """The user's constant vector on each piece, as for a Laplacian. One product tells."""
        M, units = self._M, self._chain.units
        assert units is not None
        constant = (M.processes.extremes(units[1])[0] / units[1]).astype(M.dtype)
        # BLAS would wake its threads for these sums, and they would spin beside the kernels'.
        vectors = M.multiply(constant), constant
        image, size = (M.processes.sum(float((np.abs(v) ** 2).sum())) for v in vectors)
        if image > max(_ROUNDING, self._floor) ** 2 * size:
            return None
        with suppress(NotPositiveDefiniteError), single_blas_thread():
            basis = Subspace(constant[:, None], self._pieces, M.processes).orthonormal()
            return self._checked(self._null_part(basis))
        return None

    def found(self, beyond: int = 0, most: float = inf) -> SingularProblem | None:
        """From a search, if that finds more than `beyond` dimensions. It may stop past `most`."""
        M, run = self._M, self._run
        self._ask_for_entries()
        with suppress(NotPositiveDefiniteError), single_blas_thread():
            least_shift = M.epsilon if self._floor else SINGULAR_EIGENVALUE * self._largest
            search = null_search.NullSearch(
                self._accurate,
                self._pieces,
                self._null_part,
                residual=_ROUNDING if self._is_gram else max(4 * M.epsilon, _RESIDUAL),
                shifted=M.shifted,
                shifts=(least_shift, self._noise * self._largest),
                factorization_pays=M.factorization_pays,
                rng=run.rng,
                out_of_time=run.out_of_time,
            )
            with self._while_cheaper_than_reading():
                null = search.find(most)
            return self._checked(null) if null and null.dimension > beyond else None
        return None

    @cached_property
    def _pieces(self) -> Array | None:
        if not isinstance(self._M, SparseMatrix):
            return None
        entries = self._M.entries
        graph = abs(entries) if entries.dtype.kind == "c" else entries
        count, labels = connected_components(graph, directed=False)
        return labels.astype(np.intp) if count > 1 else None

    @cached_property
    def _largest(self) -> float:
        return nonzero_ritz_values(self._M, self._run.rng, _PROBING_STEPS, self._noise)[1]

    def _null_part(self, basis: Subspace) -> Subspace:
        values, vectors = basis.ritz_pairs(self._accurate)
        zero = np.full(values.shape, SINGULAR_EIGENVALUE * self._largest)
        if self._floor:
            floors = vectors.totals(eigenvalue_floors(self._chain, vectors.vectors))
            zero = floors.clip(zero, self._floor * self._largest)
        if values.min() < -self._noise * self._largest:
            raise NotPositiveDefiniteError("it has a negative eigenvalue")
        return vectors.selected(values <= zero)

    def _checked(self, null: Subspace) -> SingularProblem | None:
        """The problem, if the vectors count as null and a gap parts them from the rest."""
        if not null.dimension or (self._is_gram and not self._is_null_for_the_factor(null)):
            return None
        problem = self._posed(null)
        has_gap = problem and problem.baseline.smallest**problem.power >= GAP * problem.dropped
        return problem if has_gap else None

    def _is_null_for_the_factor(self, null: Subspace) -> bool:
        values, vectors = null.ritz_pairs(self._accurate)
        suspects = vectors.selected(
            vectors.nonzero & (values > RANK_TOLERANCE**2 * self._largest)
        ).vectors
        if not suspects.shape[1]:
            return True
        if not highest_floor(self._chain):
            return False
        # Without entries there is only the size of the values to go by.
        return not isinstance(self._chain.source, StoredMatrix) or (
            count_noise_singular_values(self._chain, suspects) == suspects.shape[1]
        )

    def _posed(self, null: Subspace) -> SingularProblem | None:
        self._ask_for_entries()
        with suppress(NotPositiveDefiniteError), self._while_cheaper_than_reading():
            values = null.ritz_pairs(self._accurate)[0]
            dropped = float(np.abs(values[values < inf]).max())
            problem = SingularProblem(self._M, self._side, null.compact(), dropped, self._run)
            if problem.baseline.cond**problem.power <= MOST_DEFINITE_COND:
                return problem
        return None

    def _ask_for_entries(self) -> None:
        if self._chain.source.can_be_gathered:
            raise NeedsEntriesError

    def _while_cheaper_than_reading(self) -> AbstractContextManager[None]:
        unaided = self._M.approximate_inverse is None
        return self._chain.source.while_cheaper_than_reading(self._M.size if unaided else inf)
