"""`diagonal=`, `nullspace=` and `inverse=`: what the user knows about the matrix."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any, cast

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from optpc.linalg.arrays import Array, densified, in_double, scale_rows
from optpc.linalg.operators import Processes
from optpc.matrices import Matrix, as_matrix
from optpc.matrices.checks import as_columns
from optpc.options import Options
from optpc.reductions.chain import Chain


def diagonal_of(chain: Chain, options: Options, rng: np.random.Generator) -> Array:
    """The diagonal of the chain's matrix for side "symmetric", and else its columns' norms."""
    A, symmetric = chain.matrix, options.side == "symmetric"
    if options.diagonal is None:
        with np.errstate(over="ignore"):
            return A.diagonal(rng) if symmetric else A.column_norms(rng)
    diagonal = as_diagonal(options.diagonal, A.shape[1], A.processes, signed=symmetric)
    if not symmetric:
        return np.sqrt(diagonal)
    return (diagonal if chain.phases is None else chain.phases * diagonal).real


def signed_diagonal(A: Matrix, options: Options) -> Array:
    """The diagonal of a square matrix that need not be definite."""
    if options.diagonal is None or A.has_entries:
        return A.signed_diagonal()
    diagonal = as_diagonal(options.diagonal, A.rows, A.processes, signed=True)
    return diagonal.astype(complex) if A.dtype.kind == "c" else diagonal.real


def as_diagonal(given: Any, n: int, processes: Processes, *, signed: bool = False) -> Array:
    with processes.failing_together():
        diagonal = np.asarray(given)
        if diagonal.dtype.kind not in "iufc" or diagonal.shape != (n,):
            raise ValueError(
                f"diagonal= has the shape {diagonal.shape} and the type {diagonal.dtype}, which "
                f"does not fit the matrix. Pass {n} numbers: the diagonal of "
                "A, or for least squares the squared norms of its columns."
            )
        if not (sound := np.isfinite(diagonal) & (signed | (diagonal.real >= 0))).all():
            i = int(sound.argmin())
            raise ValueError(
                f"diagonal[{i}] is {diagonal[i]}, and diagonal= may have no "
                f"{'' if signed else 'negative entry, '}NaN or inf. Pass the true diagonal."
            )
    return cast(Array, in_double(diagonal if signed else diagonal.real))


def null_vectors(chain: Chain, nullspace: Any) -> Array | None:
    """The rows of `nullspace=` that were kept, as columns. None if they are all zero."""
    if nullspace is None:
        return None
    processes, n = chain.matrix.processes, chain.shape[1]
    with processes.failing_together():
        block = in_double(densified(as_columns(nullspace, n, "nullspace")[0]))
    if not processes.any(block.any()):
        raise ValueError("nullspace is all zeros. Pass vectors that A maps to zero, or none.")
    block = chain.restrict(block)
    return block if processes.any(block.any()) else None


def scaled_inverse(chain: Chain, inverse: Any) -> Callable[[Array], Array] | None:
    """`inverse=` for the columns that were kept, and for their baseline."""
    if inverse is None:
        return None
    assert chain.units is not None
    baseline = chain.units[1]
    phases = None if chain.described is chain.source else chain.phases
    # Without the last matrix, so that the function below does not keep it alive.
    chain = replace(chain, matrix=chain.source)
    n = len(chain.extend(baseline))
    if not (sp.issparse(inverse) or isinstance(inverse, np.ndarray) or hasattr(inverse, "matvec")):
        if not callable(inverse):
            raise TypeError(
                f"inverse= is a {type(inverse).__name__}. Pass a LinearOperator, a matrix or a "
                "function of a vector. For PyAMG that is solver.aspreconditioner()."
            )
        inverse = LinearOperator((n, n), inverse, dtype=np.asarray(inverse(np.ones(n))).dtype)
    matrix = as_matrix(inverse, "inverse").checked()
    if matrix.shape != (n, n):
        raise ValueError(f"inverse= has the shape {matrix.shape}. Pass one of the shape {(n, n)}.")

    def scaled(block: Array) -> Array:
        whole = chain.extend(scale_rows(1 / baseline, block))
        image = matrix.multiply(whole if phases is None else scale_rows(phases.conj(), whole))
        return scale_rows(1 / baseline, chain.restrict(image))

    return scaled
