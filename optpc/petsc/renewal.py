"""Whether a set-up keeps the last scaling, starts from it, or starts afresh."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

from optpc.errors import warn
from optpc.linalg.arrays import Array
from optpc.linalg.operators import Processes
from optpc.options import Options
from optpc.petsc import settings
from optpc.petsc.c_api import object_id
from optpc.petsc.ksp_requirements import Target
from optpc.petsc.reading import is_normal, local_rows, null_space
from optpc.petsc.records import fingerprint, recall, remember, same_keywords, states_of
from optpc.petsc.reporting import prefix_of, speaking_for
from optpc.petsc.scale_mat import local_part, scale_mat
from optpc.petsc.shell import Mat, annihilates, is_nonsymmetric
from optpc.scaling import Scaling, Step
from optpc.side_choice import scale_on_suitable_side
from optpc.spelling import option


class Setup(NamedTuple):
    """The last set-up on this rank."""

    scaling: Scaling
    states: tuple[int, int, int]
    entries: bytes | None
    """A fingerprint of this rank's rows. A shell has none."""
    keywords: dict[str, Any]
    setups: int
    of_pmat: bool | None
    """Whether Pmat was scaled, or Amat. None for the user's own scaling, which is not doubted."""


class _WaitForSolveError(Exception):
    """Only the KSP can tell whether a nonsymmetric matrix is for least squares."""


def fitted(given: Scaling, target: Target, keywords: dict[str, Any], ranks: Processes) -> Scaling:
    """This rank's rows of the user's own scaling."""
    if target.side not in (None, given.side):
        raise ValueError(
            f"the Scaling that was passed is for the side {given.side}, but the options ask for "
            f"{option('side', target.side)}. Drop one of the two."
        )
    if given.blocks is None and keywords.get("blocks") is not None:
        raise ValueError(
            f"the Scaling that was passed is diagonal, but the options ask for {option('blocks')}. "
            "Drop one of the two."
        )
    return local_part(given, target.mat, ranks)


def adopt(
    pc: Any, scaling: Scaling, target: Target, keywords: dict[str, Any], ranks: Processes
) -> None:
    last, states, entries = (
        recall(pc, Setup),
        states_of(pc, target.mat),
        _entries(target.mat, ranks),
    )
    keywords = {**keywords, "side": target.side}
    remember(pc, Setup(scaling, states, entries, keywords, last.setups if last else 0, None))


def current_scaling(
    pc: Any,
    target: Target,
    keywords: dict[str, Any],
    ranks: Processes,
    *,
    in_use: bool,
    may_wait: bool,
) -> Scaling | None:
    """The scaling of the target, or None if it `may_wait` for the solve and had better.

    One that is `in_use` stays: the user may be reusing the PC.
    """
    mat, keywords = target.mat, {**keywords, "side": target.side}
    last, states, of_pmat = recall(pc, Setup), states_of(pc, mat), mat == pc.getOperators()[1]
    setups, update = last.setups if last else 0, keywords.get("update", "warm")
    # A set-up that had to guess the KSP may have scaled the other matrix.
    if last is not None and ranks.any(
        last.of_pmat not in (None, of_pmat) or last.scaling.shape != mat.getLocalSize()
    ):
        last = None
    alike = last is not None and not ranks.any(not same_keywords(keywords, last.keywords))
    if last and alike and not ranks.any(not (in_use or states == last.states or update == "keep")):
        return last.scaling
    entries = _entries(mat, ranks)
    if last and alike and not ranks.any(entries is None or entries != last.entries):
        remember(pc, last._replace(states=states))
        return last.scaling
    warm = last.scaling if last and update != "scratch" else None
    try:
        scaling = _compute(pc, target, keywords, ranks, warm, may_wait=may_wait)
    except _WaitForSolveError:
        return None
    remember(pc, Setup(scaling, states, entries, keywords, setups + 1, of_pmat))
    return scaling


def _entries(mat: Mat, ranks: Processes) -> bytes | None:
    rows = local_rows(mat, ranks)
    return None if rows is None else fingerprint(rows.indptr, rows.indices, rows.data)


def _compute(
    pc: Any,
    target: Target,
    keywords: dict[str, Any],
    ranks: Processes,
    warm: Scaling | None,
    *,
    may_wait: bool,
) -> Scaling:
    mat = target.mat
    options = settings.core_options({**keywords, "side": target.side or "symmetric"})
    start = options.start
    if not ranks.any(not (isinstance(start, Scaling) and start.shape == mat.getSize())):
        start = local_part(start, mat, ranks)
    observer = _observer(pc, options.callback, keywords.get("monitor", False))
    options = replace(options, start=start, callback=observer)

    def scale(options: Options) -> Scaling:
        if options.side != "symmetric":
            if may_wait and target.side is None and is_nonsymmetric(mat, ranks):
                raise _WaitForSolveError
        elif options.nullspace is None and not options.shift:
            options = replace(options, nullspace=_null_space(pc, ranks))
        if (
            warm
            and warm.side == options.side
            and (warm.blocks is None or options.blocks is not None)
        ):
            options = replace(options, start=warm)
        return scale_mat(mat, options, ranks)

    if target.side is not None:
        return scale(options)
    return scale_on_suitable_side(mat.getSize(), options, scale, "solving")


def _null_space(pc: Any, ranks: Processes) -> Array | None:
    """That of Pmat. PETSc uses only Amat's, so for another Pmat what is attached is a hint."""
    amat, pmat = pc.getOperators()
    if pmat == amat:
        return null_space(pmat)
    for mat in (pmat, amat) if not ranks.any(amat.getSizes() != pmat.getSizes()) else (pmat,):
        if (basis := null_space(mat)) is not None and annihilates(pmat, basis, ranks):
            return basis
    return None


def warn_if_stale(pc: Any, keywords: dict[str, Any]) -> None:
    """Warn if A has changed behind a normal Pmat, whose state does not show that."""
    (amat, pmat), last = pc.getOperators(), recall(pc, Setup)
    if last is None or last.of_pmat or keywords.get("update") == "keep":
        return
    *before, pmat_state = last.states
    changed = before != [object_id(amat), amat.stateGet()] and before[0] != object_id(pmat)
    if changed and is_normal(pmat) and pmat_state == pmat.stateGet():
        with speaking_for(pc):
            warn(
                "A has changed, but PETSc ran no new set-up, so the scaling is that of the old A. "
                "Assemble the normal matrix after each change of A, or choose "
                f"{option('update', 'keep')} if this is meant."
            )


def _observer(
    pc: Any, callback: Callable[[Step], object] | None, monitor: bool
) -> Callable[[Step], object] | None:
    from petsc4py import PETSc

    def observe(step: Step) -> None:
        if pc.comm.rank == 0:
            PETSc.Sys.Print(
                f"{step.iteration:3d} {prefix_of(pc)}optpc cond {step.cond:.6e} "
                f"lower bound {step.lower_bound:.6e}",
                comm=PETSc.COMM_SELF,
            )
        if callback is not None:
            callback(step)

    return observe if monitor else callback
