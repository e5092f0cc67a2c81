"""How a Mat gets its scaling: as one process's matrix, gathered, or where it lies."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from optpc.blocks import Groups, diagonal_blocks
from optpc.cache import cached
from optpc.certificate import Certificate
from optpc.linalg.arrays import Array, DenseOrSparse
from optpc.linalg.operators import Processes
from optpc.matrices import as_matrix
from optpc.matrices.base import Matrix, NeedsEntriesError
from optpc.methods import METHODS
from optpc.optimize import cached_scaling, optimize
from optpc.options import Options
from optpc.petsc.distributed import as_distributed
from optpc.petsc.ksp_requirements import require_square_layout
from optpc.petsc.reading import clear_constrained_columns, local_rows, offered_diagonal
from optpc.petsc.settings import as_keywords
from optpc.petsc.shell import Mat, ShellMatrix, is_square
from optpc.scaling import BlockScaling, Scaling, Step
from optpc.spelling import option

GATHER_LIMIT = 2000
"""The most rows and columns of a matrix that may be brought to one rank."""


def scale_mat(mat: Mat, options: Options, ranks: Processes) -> Scaling:
    """This rank's rows of the optimal scaling of a Mat. Collective, and so are its errors."""
    if options.side == "symmetric":
        require_square_layout(mat, ranks)
    # A bad entry is reported before anything else can stumble on it.
    rows = [_read(mat, options, ranks)]
    if rows[0] is not None and options.side == "symmetric":
        options = _with_constrained_apart(options, rows[0])
    if rows[0] is not None and ranks.count == 1:
        return cached_scaling(as_matrix(rows[0]), options)
    _refuse_unused(options, shell=rows[0] is None)
    compute = partial(_scale_in_parts, mat, rows, replace(options, cache=None), ranks)
    if not options.cache:
        return compute()
    # A shell has no content, and `cached` says so.
    content = (rows[0], mat.getOwnershipRange(), mat.getOwnershipRangeColumn())
    return cached(compute, object() if rows[0] is None else content, options, ranks)


def _scale_in_parts(
    mat: Mat, rows: list[DenseOrSparse | None], options: Options, ranks: Processes
) -> Scaling:
    """`rows` holds this rank's rows, in a list so that they can be let go of once split up."""
    small = max(mat.getSize()) <= GATHER_LIMIT
    obstacle = _obstacle(options, ranks, small=small)
    if obstacle is not None and not small:
        where = "on a shell" if ranks.count == 1 else "on several ranks"
        raise ValueError(
            f"{obstacle} cannot run {where}: it needs the whole matrix, which is gathered only up "
            f"to {GATHER_LIMIT} rows and columns, and this one is {mat.getSize()[0]} x "
            f"{mat.getSize()[1]}. Use {option('method', 'auto')}."
        )
    # Under a cap, or for a singular matrix, only the dense methods reach the optimum.
    may_gather = small and options.method == "auto" and options.blocks is None
    if obstacle is None and not (may_gather and options.max_spread is not None):
        matrix: Matrix
        if rows[0] is None:
            matrix, options = ShellMatrix(mat, ranks), _for_shell(mat, options, ranks)
        else:
            matrix = as_distributed(rows.pop(), mat, ranks)
        matrix.can_be_gathered = may_gather
        with suppress(NeedsEntriesError):
            return optimize(matrix, _for_this_rank(options, ranks))
    return _gathered(mat, options, ranks)


def _refuse_unused(options: Options, *, shell: bool) -> None:
    for keyword in ("inverse", "sample"):
        if getattr(options, keyword) is not None:
            raise ValueError(
                f"{keyword}= needs a matrix with entries on one process. Leave it out."
            )
    if options.diagonal is not None and not shell:
        raise ValueError("diagonal= is for a shell, and this matrix has entries. Leave it out.")


def _read(mat: Mat, options: Options, ranks: Processes) -> DenseOrSparse | None:
    rows = local_rows(mat, ranks)
    # Where the side was chosen, the reductions do this, and mend the signs of those rows too.
    if rows is not None and options.side == "symmetric" and not options.chosen_for:
        clear_constrained_columns(rows, mat, ranks)
    return rows


def _with_constrained_apart(options: Options, rows: DenseOrSparse) -> Options:
    """Give each Dirichlet unknown a label of its own: CG needs its residual to stay zero."""
    labels, lone = options.blocks, np.diff(rows.indptr) == 1
    if (
        np.shape(labels) != lone.shape
        or np.asarray(labels).dtype.kind not in "iu"
        or not lone.any()
    ):
        return options
    labels = np.unique(labels, return_inverse=True)[1]
    return replace(options, blocks=np.where(lone, len(lone) + np.arange(len(lone)), labels))


def _obstacle(options: Options, ranks: Processes, *, small: bool) -> str | None:
    """The choice that needs the whole matrix in one place, if there is one."""
    method = METHODS[options.method]
    if options.side == "both":
        return option("method", options.method) if small or not method.large else None
    if ranks.count > 1 and options.blocks is None and not method.distributed:
        return option("method", options.method)
    return None


def _for_shell(mat: Mat, options: Options, ranks: Processes) -> Options:
    if options.side == "both":
        # Like a side that was chosen, it then comes down to Jacobi, with a warning.
        options = replace(options, chosen_for=options.chosen_for or "scaling")
    if options.side in ("symmetric", "both") and options.diagonal is None and is_square(mat):
        return replace(options, diagonal=offered_diagonal(mat, ranks))
    return options


def _for_this_rank(options: Options, ranks: Processes) -> Options:
    callback = options.callback

    def observe(step: Step) -> None:
        stop = False
        with ranks.failing_together():
            try:
                if callback is not None:
                    callback(step)
            except StopIteration:
                stop = True
        if stop:
            raise StopIteration

    if ranks.count == 1:
        return options
    return replace(
        options,
        callback=observe if ranks.any(callback is not None) else None,
        progress=options.progress and ranks.rank == 0,
    )


def _read_off(mat: Mat, ranks: Processes) -> DenseOrSparse:
    """This rank's rows of a small shell, from its products with the identity."""
    first, last = mat.getOwnershipRangeColumn()
    return sp.csr_array(
        ShellMatrix(mat, ranks).multiply(np.eye(last - first, mat.getSize()[1], first))
    )


def _gathered(mat: Mat, options: Options, ranks: Processes) -> Scaling:
    """The first rank does the work, so that all agree on one answer."""
    rows = _read(mat, options, ranks)
    rows = _read_off(mat, ranks) if rows is None else rows
    whole = sp.vstack(ranks.gather(rows), format="csr")
    keywords = as_keywords(replace(options, diagonal=None))
    for name, value in keywords.items():
        if isinstance(value, Scaling):
            keywords[name] = _joined(ranks.gather(value))
        elif name == "start" and _is_pair(value):
            keywords[name] = tuple(np.concatenate(ranks.gather(scales)) for scales in value)
        elif sp.issparse(value):
            keywords[name] = sp.vstack(ranks.gather(value))
        elif isinstance(value, np.ndarray | list | tuple):
            keywords[name] = np.concatenate(ranks.gather(value))
    scaling = None
    with ranks.failing_together():
        if ranks.rank == 0:
            scaling = cached_scaling(as_matrix(whole), Options(**keywords))
    return _sliced(ranks.gather(scaling)[0], mat)


def _is_pair(start: Any) -> bool:
    return isinstance(start, tuple | list) and len(start) == 2 and np.ndim(start[0]) == 1


def _joined(parts: list[Scaling]) -> Scaling:
    def join(name: str, owners: list[Any]) -> Array:
        return np.concatenate([getattr(owner, name) for owner in owners])

    proofs = [part.certificate for part in parts]
    proof = Certificate(join("low", proofs), join("high", proofs)) if proofs[0] else None
    row, col = join("row", parts), join("col", parts)
    phases = None if parts[0].phases is None else join("phases", parts)
    return replace(parts[0], row=row, col=col, phases=phases, certificate=proof)


def _sliced(scaling: Scaling, mat: Mat) -> Scaling:
    rows, columns = slice(*mat.getOwnershipRange()), slice(*mat.getOwnershipRangeColumn())
    if scaling.phases is not None:
        scaling = replace(scaling, phases=scaling.phases[rows])
    if isinstance(scaling, BlockScaling):
        return _sliced_blocks(scaling, rows if scaling.side == "left" else columns, mat)
    if (proof := scaling.certificate) is not None:
        own = columns if len(proof.low) == len(scaling.col) else rows
        proof = Certificate(proof.low[own], proof.high[own])
    return replace(scaling, row=scaling.row[rows], col=scaling.col[columns], certificate=proof)


def _sliced_blocks(scaling: BlockScaling, own: slice, mat: Mat) -> Scaling:
    kept, labels = np.unique(scaling.blocks[own], return_inverse=True)
    if scaling.factor.groups.sizes[kept].sum() != len(labels):
        raise ValueError(
            "a block of the Scaling that was passed lies on several ranks. Pass labels that keep "
            f"each block on one rank, or let {option('blocks')} group the unknowns."
        )
    factor, proof = scaling.factor.tocsr()[own, own], scaling.certificate
    return replace(
        scaling,
        matrix_shape=mat.getLocalSize(),
        labels=labels.astype(np.int32),
        block_values=diagonal_blocks(factor, Groups(labels)).values,
        certificate=proof and Certificate(proof.low[own], proof.high[own]),
    )


def local_part(scaling: Scaling, mat: Mat, ranks: Processes) -> Scaling:
    """This rank's rows of a finished scaling, which may be whole or those rows already."""
    shape = scaling.shape
    if not ranks.any(shape != mat.getLocalSize()):
        return scaling
    if not ranks.any(shape != mat.getSize()):
        with ranks.failing_together():
            return _sliced(scaling, mat)
    raise ValueError(
        "the Scaling that was passed does not fit the {} x {} matrix. ".format(*mat.getSize())
        + "Pass the whole of it on every rank, or on each rank its own rows."
    )
