"""Which small singular values are only the rounding of data in single or half precision.

To first order, rounding the entries moves a singular value with the vectors u and v by up to
eps |u|ᵀ |A| |v|. A value below that counts as zero. Unlike a share of the largest value, this
floor falls with the units of the rows and columns that the vectors lie on. It also leaves out
the entries that cannot have been rounded, such as small integers.

N. J. Higham, Accuracy and Stability of Numerical Algorithms, 2002, section 7.2, for such
componentwise bounds.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from optpc.linalg.arrays import (
    EPSILON,
    Array,
    DenseOrSparse,
    block_height,
    column_inners,
    in_double,
    scale_rows,
    stored_values,
)
from optpc.matrices import Matrix, StoredMatrix
from optpc.matrices.checks import as_numbers
from optpc.reductions.chain import Chain

ROUNDINGS = 2
"""The floor in units of eps, which allows for the few operations that made an entry."""
GAP = 50
"""A square system is singular only if the next value is this many times the last that is noise.
Otherwise it is merely ill-conditioned, as that of any fine mesh is. The two lowest eigenvalues
of a cantilever are 39 times apart."""

# In a large dense matrix the errors mostly cancel, so the floor stops at this many eps of the
# largest value.
_HIGHEST_FLOOR = 10 * ROUNDINGS
# An entry whose last bits are all zero was probably not rounded. A few that were do no harm.
_SPARE_BITS = 3


def highest_floor(chain: Chain) -> float:
    """The share of the largest value above which none is noise. Zero in double precision.

    It is zero with a shift too, which lifts the small values on purpose.
    """
    epsilon = chain.source.epsilon
    return _HIGHEST_FLOOR * epsilon if epsilon > EPSILON and not chain.shift else 0.0


def rounded_magnitudes(entries: DenseOrSparse, epsilon: float) -> DenseOrSparse:
    """The absolute values of the entries, with zeros for those that look exact."""
    values = stored_values(entries)
    rounded = np.zeros(values.shape, bool)
    for part in (values.real, values.imag) if values.dtype.kind == "c" else (values,):
        has_spare_bits = np.frexp(part)[0] * (2.0 ** (1 - _SPARE_BITS) / epsilon) % 1 == 0
        is_integer = (part % 1 == 0) & (np.abs(part) <= 2 / epsilon)
        rounded |= ~(has_spare_bits | is_integer)
    sizes = np.abs(values) * rounded
    if sp.issparse(entries):
        return sp.csr_array((sizes, entries.indices, entries.indptr), shape=entries.shape)
    return sizes


def has_rounded_entries(A: Matrix) -> bool:
    """Whether any entry may have been rounded to less than double precision."""
    if A.epsilon == EPSILON or not isinstance(A, StoredMatrix):
        return A.epsilon > EPSILON
    return bool(stored_values(rounded_magnitudes(A.entries, A.epsilon)).any())


def eigenvalue_floors(chain: Chain, vectors: Array) -> Array:
    """How far rounding can have moved each unit vector's eigenvalue, as a term for each row."""
    A = chain.source
    if not isinstance(A, StoredMatrix):
        # With a unit diagonal, |v|ᵀ |A| |v| is 2 for a Laplacian.
        return np.asarray(2 * ROUNDINGS * A.epsilon * np.abs(vectors) ** 2)
    sizes = np.abs(_for_the_user(chain, vectors))
    reach = rounded_magnitudes(A.entries, A.epsilon) @ sizes
    return ROUNDINGS * A.epsilon * chain.restrict(sizes * reach)


def count_noise_eigenvalues(chain: Chain, values: Array, vectors: Array) -> int:
    """How many of the rising eigenvalues are zero at the data's precision."""
    if not highest_floor(chain):
        return 0
    suspects = int(np.count_nonzero(values <= highest_floor(chain) * values[-1]))
    floors = eigenvalue_floors(chain, vectors[:, :suspects]).sum(axis=0)
    return before_a_gap(values, _leading(values[:suspects] <= floors))


def before_a_gap(values: Array, most: int) -> int:
    """The largest number of the rising values, up to `most`, that a gap parts from the rest."""
    most = min(most, len(values) - 1)
    parted = values[1 : most + 1] >= GAP * np.maximum.accumulate(np.abs(values[:most]))
    return int(np.flatnonzero(parted).max(initial=-1)) + 1


def count_noise_singular_values(chain: Chain, vectors: Array) -> int:
    """How many of the leading right singular vectors are null at the data's precision.

    They are those of the chain's matrix, by rising value. Only its columns may have been scaled.
    """
    epsilon, vectors = chain.source.epsilon, _for_the_user(chain, vectors)
    squares, reach = np.zeros((2, vectors.shape[1]))
    for block in _row_blocks(chain):
        image = np.abs(block @ vectors)
        error = rounded_magnitudes(block, epsilon) @ np.abs(vectors)
        squares += column_inners(image, image)
        reach += column_inners(image, error)
    return _leading(squares < ROUNDINGS * epsilon * reach)


def _for_the_user(chain: Chain, vectors: Array) -> Array:
    assert chain.units is not None
    return chain.extend(scale_rows(chain.units[1], vectors))


def _row_blocks(chain: Chain) -> Iterator[DenseOrSparse]:
    """The user's entries, or those of the adjoint if that is the chain's matrix."""
    A = chain.original
    if A is None:
        assert isinstance(chain.source, StoredMatrix)
        A = chain.source.entries
    if chain.transposed:
        A = as_numbers(A).T
    A = sp.csr_array(A) if sp.issparse(A) else A
    height = block_height(A.shape[1])
    for first in range(0, A.shape[0], height):
        block = in_double(A[first : first + height])
        yield block.conj() if chain.transposed else block


def _leading(passed: Array) -> int:
    return int(np.logical_and.accumulate(passed).sum())
