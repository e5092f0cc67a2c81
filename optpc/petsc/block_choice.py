"""How a Mat gets its block Jacobi: each rank chooses, or keeps its groups and refactors."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from optpc.auto import _HARMLESS_ASYMMETRY
from optpc.blocks import Choice, block_jacobi, choose
from optpc.blocks.factoring import jacobi
from optpc.blocks.rows import Rows
from optpc.errors import warn
from optpc.linalg.arrays import Array
from optpc.linalg.operators import Processes
from optpc.petsc.c_api import factor_of_normal
from optpc.petsc.distributed import as_distributed
from optpc.petsc.ksp_requirements import Target
from optpc.petsc.reading import (
    clear_columns,
    dirichlet_rows,
    is_normal,
    local_rows,
    offered_diagonal,
    own_block,
)
from optpc.petsc.records import fingerprint, recall, remember, same_keywords, states_of
from optpc.petsc.shell import Mat, ShellMatrix, destroying
from optpc.spelling import option

# Blocks that the user asked for are inverted as they are, unless only rounding is asymmetric.
_ROUNDING = 1e-10


class Setup(NamedTuple):
    """The last set-up on this rank."""

    choice: Choice
    least_squares: bool
    states: tuple[int, int, int]
    pattern: bytes | None
    keywords: dict[str, Any]
    choices: int
    refactorings: int


class _Part(NamedTuple):
    """This rank's diagonal block, or with a `shift` the columns A of Aᴴ A + shift I."""

    rows: Rows
    shift: float | None = None


def current_setup(
    pc: Any, target: Target, keywords: dict[str, Any], ranks: Processes, *, in_use: bool
) -> Setup:
    """The blocks of the target. Those that are `in_use` stay: the user may be reusing the PC."""
    mat, least_squares = target.mat, target.side == "right"
    last, states = recall(pc, Setup), states_of(pc, mat)
    choices, refactorings = (last.choices, last.refactorings) if last else (0, 0)
    if last is not None and ranks.any(
        last.least_squares != least_squares
        or last.choice.inverse.groups.unknowns != mat.getLocalSize()[1]
        or not same_keywords(keywords, last.keywords)
    ):
        last = None
    update = keywords["update"]
    if last is not None and not ranks.any(
        not (in_use or states == last.states or update == "keep")
    ):
        return last
    part = _columns(mat, ranks) if least_squares else _square_part(mat, ranks)
    choice, pattern = None, None
    if part is None:
        choice = _without_entries(mat, least_squares, keywords["blocks"], ranks)
    # The ranks may now go different ways, so nothing below communicates.
    with ranks.failing_together():
        if part is not None:
            pattern = _pattern(part.rows)
            rows, kind = _classified(part, exact=keywords["blocks"] is not None)
            if last is not None and last.pattern == pattern and update == "warm":
                choice = _refactored(last.choice, rows, kind, exact=keywords["blocks"] is not None)
            if refactored := choice is not None:
                refactorings += 1
            else:
                solves, blocks, alone = keywords["solves"], keywords["blocks"], ranks.count == 1
                choice = choose(
                    rows, solves=solves, blocks=blocks, caller="compiled", trials=alone, **kind
                )
    assert choice is not None
    choices += part is None or not refactored
    setup = Setup(choice, least_squares, states, pattern, keywords, choices, refactorings)
    remember(pc, setup)
    return setup


def _columns(mat: Mat, ranks: Processes) -> _Part | None:
    if (rows := local_rows(mat, ranks)) is None:
        return None
    return _Part(Rows(as_distributed(rows, mat, ranks).own_columns()), 0.0)


def _square_part(mat: Mat, ranks: Processes) -> _Part | None:
    if not is_normal(mat):
        block = own_block(mat, ranks)
        return None if block is None else _Part(Rows(block))
    # Aᴴ A is not formed, since one dense row of A would fill it.
    with destroying(factor_of_normal(mat)) as (factor,):
        part = _columns(factor, ranks)
    if part is None or (diagonal := offered_diagonal(mat, ranks)) is None:
        return None
    # The Mat may have been shifted or scaled since it was made, and its diagonal tells.
    with ranks.failing_together():
        norms = part.rows.squared_column_norms
    shift = float(np.maximum(diagonal - norms, 0).real[norms.argmin()]) if len(norms) else 0.0
    if ranks.any(not np.allclose(norms + shift, diagonal, rtol=1e-6, atol=0)):
        return None
    return part._replace(shift=shift)


def _pattern(rows: Rows) -> bytes:
    return fingerprint(rows.matrix.indptr, rows.matrix.indices) if rows.sparse else b"dense"


def _classified(part: _Part, *, exact: bool) -> tuple[Rows, dict[str, Any]]:
    """The rows to take the blocks from, and the keywords that say what they are."""
    rows = part.rows
    if part.shift is not None:
        return rows, {"least_squares": True, "shift": part.shift}
    if rows.is_hermitian(_ROUNDING if exact else _HARMLESS_ASYMMETRY):
        return rows, {"hermitian": True}
    if rows.sparse and not exact:
        # With their columns cleared, Dirichlet rows leave the quicker, definite form of the blocks.
        cleared = sp.csr_array(rows.matrix, copy=True)
        cleared.eliminate_zeros()
        if len(fixed := dirichlet_rows(cleared, 0)):
            clear_columns(cleared, np.isin(cleared.indices, fixed, kind="table"), fixed)
            if (decoupled := Rows(cleared, epsilon=rows.epsilon)).is_hermitian(_HARMLESS_ASYMMETRY):
                return decoupled, {"hermitian": True}
    return rows, {"hermitian": False}


def _refactored(last: Choice, rows: Rows, kind: dict[str, Any], *, exact: bool) -> Choice | None:
    """None if there are no groups to keep, or if the new values spoil more of the blocks."""
    before = last.inverse
    if before.groups.largest <= 1:
        return None
    inverse = block_jacobi(rows, before.groups, exact=exact, **kind)
    is_worse = inverse.split > before.split or (before.sign and not inverse.sign)
    return None if is_worse and not exact else replace(last, inverse=inverse)


def _without_entries(mat: Mat, least_squares: bool, blocks: Any, ranks: Processes) -> Choice:
    if ranks.any(blocks is not None and not np.array_equal(blocks, 1)):
        warn(
            f"{option('blocks')} needs entries, which this {mat.getType()} matrix does not give, "
            "so it gets Jacobi. Pass an assembled Pmat."
        )
    diagonal: Array | None = None if least_squares else offered_diagonal(mat, ranks)
    source = "is its own"
    if diagonal is None:
        shell, source = ShellMatrix(mat, ranks), "was found from products"
        diagonal = shell.column_norms() ** 2 if least_squares else shell.signed_diagonal()
    is_real = not diagonal.imag.any()
    inverse = jacobi(diagonal.real if is_real else diagonal, hermitian=is_real)
    return Choice(inverse, f"a {mat.getType()} matrix gives no entries, and the diagonal {source}")


def describe(setup: Setup, ranks: Processes) -> Iterator[str]:
    """What was chosen and why: on the first rank that has blocks, and the first that has none."""
    groups = setup.choice.inverse.groups
    counts = f"  choices {setup.choices}, refactorings with the same groups {setup.refactorings}"
    target = " for A^H A" if setup.least_squares else ""
    first, *rest = str(setup.choice).splitlines()
    everyone = ranks.gather((groups.unknowns, groups.largest > 1, [first + target, *rest, counts]))
    if ranks.count == 1:
        yield from everyone[0][2]
        return
    for has_blocks, name in ((True, "blocks"), (False, "Jacobi")):
        alike = [rank for rank, (n, own, _) in enumerate(everyone) if n and own == has_blocks]
        if alike:
            yield f"{name} on {len(alike)} of {ranks.count} ranks; on rank {alike[0]}:"
            yield from (f"  {line}" for line in everyone[alike[0]][2])
