"""How a Mat gets its block Jacobi: each rank chooses, or keeps its groups and refactors."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from optpc.blocks import Choice, block_jacobi, choose
from optpc.blocks.factoring import jacobi
from optpc.blocks.rows import Rows
from optpc.blocks.symmetry import hermitian_stand_in
from optpc.errors import warn
from optpc.linalg.arrays import Array
from optpc.linalg.operators import Processes
from optpc.matrices.base import noise_of
from optpc.petsc.c_api import factor_of_normal
from optpc.petsc.distributed import as_distributed
from optpc.petsc.ksp_requirements import Target
from optpc.petsc.reading import (
    is_normal,
    local_rows,
    offered_diagonal,
    own_block,
)
from optpc.petsc.records import fingerprint, recall, remember, same_keywords, states_of
from optpc.petsc.shell import Mat, ShellMatrix, destroying
from optpc.spelling import option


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
    with ExitStack() as loans:
        part = _columns(mat, ranks) if least_squares else _square_part(mat, ranks, loans)
        if part is None:
            choice = _without_entries(mat, least_squares, keywords["blocks"], ranks)
            pattern, kept = None, False
        else:
            pattern = _pattern(part.rows)
            warm = last.choice if last and last.pattern == pattern and update == "warm" else None
            with ranks.failing_together():
                choice, kept = _from_entries(part, warm, keywords, alone=ranks.count == 1)
    counts = choices + (not kept), refactorings + kept
    remember(pc, setup := Setup(choice, least_squares, states, pattern, keywords, *counts))
    return setup


def _columns(mat: Mat, ranks: Processes) -> _Part | None:
    if (rows := local_rows(mat, ranks)) is None:
        return None
    return _Part(Rows(as_distributed(rows, mat, ranks).own_columns()), 0.0)


def _square_part(mat: Mat, ranks: Processes, loans: ExitStack) -> _Part | None:
    if not is_normal(mat):
        block = own_block(mat, ranks, loans)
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


def _from_entries(
    part: _Part, last: Choice | None, keywords: dict[str, Any], *, alone: bool
) -> tuple[Choice, bool]:
    """This rank's choice, made without the others, and whether it kept the `last` groups."""
    rows, solves, blocks = part.rows, keywords["solves"], keywords["blocks"]
    kind: dict[str, Any] = {"least_squares": True, "shift": part.shift}
    if part.shift is None:
        hermitian = hermitian_stand_in(rows, noise_of(rows.epsilon), exact=blocks is not None)
        rows, kind = hermitian or rows, {"hermitian": hermitian is not None}
    if last and (choice := _refactored(last, rows, kind, exact=blocks is not None)):
        return choice, True
    choice = choose(rows, solves=solves, blocks=blocks, caller="compiled", trials=alone, **kind)
    return choice, False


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
