"""Whether a set-up keeps the last scaling, starts from it, or starts afresh."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple, cast

import numpy as np

from optpc.errors import warn
from optpc.linalg.operators import Processes
from optpc.petsc import settings
from optpc.petsc.ksp_requirements import Target
from optpc.petsc.reading import is_normal, null_space
from optpc.petsc.reporting import prefix_of, speaking_for
from optpc.petsc.scale_mat import local_part, scale_mat
from optpc.scaling import Scaling, Step
from optpc.spelling import option

_ATTRIBUTE = "optpc"


class Setup(NamedTuple):
    """The last set-up. It is kept on the PC, since each setFromOptions makes a new context."""

    scaling: Scaling
    states: tuple[int, ...]
    """The identity and the state of the Mat that was scaled, and the state of Pmat."""
    keywords: dict[str, Any]
    setups: int
    of_pmat: bool | None
    """Whether Pmat was scaled, or Amat. None for the user's own scaling, which is not doubted."""


def last_setup(pc: Any) -> Setup | None:
    return cast("Setup | None", pc.getAttr(_ATTRIBUTE))


def forget(pc: Any) -> None:
    pc.setAttr(_ATTRIBUTE, None)


def _states(pc: Any, target: Target) -> tuple[int, ...]:
    return target.mat.getId(), target.mat.stateGet(), pc.getOperators()[1].stateGet()


def adopt(
    pc: Any, given: Scaling, target: Target, keywords: dict[str, Any], ranks: Processes
) -> Scaling:
    """This rank's rows of the user's own scaling."""
    if given.side != target.side:
        raise ValueError(
            f"the Scaling that was passed is for the side {given.side}, but the options ask for "
            f"{option('side', target.side)}. Drop one of the two."
        )
    if given.blocks is None and keywords.get("blocks") is not None:
        raise ValueError(
            f"the Scaling that was passed is diagonal, but the options ask for {option('blocks')}. "
            "Drop one of the two."
        )
    scaling, last = local_part(given, target.mat, ranks), last_setup(pc)
    setups = last.setups if last else 0
    pc.setAttr(_ATTRIBUTE, Setup(scaling, _states(pc, target), keywords, setups, None))
    return scaling


def current_scaling(
    pc: Any, target: Target, keywords: dict[str, Any], ranks: Processes, *, in_use: bool
) -> Scaling:
    """The scaling of the target. One that is `in_use` stays: the user may be reusing the PC."""
    (amat, pmat), last, states = pc.getOperators(), last_setup(pc), _states(pc, target)
    of_pmat = target.mat.getId() == pmat.getId()
    options = settings.core_options(keywords)
    start = options.start
    if not ranks.any(not (isinstance(start, Scaling) and start.shape == target.mat.getSize())):
        options = replace(options, start=local_part(start, target.mat, ranks))
    # A set-up that had to guess the KSP may have scaled the other matrix.
    if last is not None and not ranks.any(
        last.of_pmat not in (None, of_pmat) or not _fits(last.scaling, target)
    ):
        update = keywords.get("update", "warm")
        current = in_use or states == last.states or update == "keep"
        if not ranks.any(not (current and _same(keywords, last.keywords))):
            return last.scaling
        if update != "scratch" and (last.scaling.blocks is None or options.blocks is not None):
            options = replace(options, start=last.scaling)
    if target.side == "symmetric" and options.nullspace is None and not options.shift:
        same_space = amat.getSizes() == pmat.getSizes() and not target.squared
        options = replace(options, nullspace=null_space(pmat, *[amat] * same_space))
    observer = _observer(pc, options.callback, keywords.get("monitor", False))
    scaling = scale_mat(target.mat, replace(options, callback=observer), ranks)
    setups = 1 + (last.setups if last else 0)
    pc.setAttr(_ATTRIBUTE, Setup(scaling, states, keywords, setups, of_pmat))
    return scaling


def warn_if_stale(pc: Any, keywords: dict[str, Any]) -> None:
    """Warn if A has changed behind a normal Pmat, whose state does not show that."""
    (amat, pmat), last = pc.getOperators(), last_setup(pc)
    if last is None or last.of_pmat or keywords.get("update") == "keep":
        return
    *before, pmat_state = last.states
    changed = before != [amat.getId(), amat.stateGet()] and before[0] != pmat.getId()
    if changed and is_normal(pmat) and pmat_state == pmat.stateGet():
        with speaking_for(pc):
            warn(
                "A has changed, but PETSc ran no new set-up, so the scaling is that of the old A. "
                "Assemble the normal matrix after each change of A, or choose "
                f"{option('update', 'keep')} if this is meant."
            )


def _fits(scaling: Scaling, target: Target) -> bool:
    return scaling.side == target.side and scaling.shape == target.mat.getLocalSize()


def _same(keywords: dict[str, Any], others: dict[str, Any]) -> bool:
    return keywords.keys() == others.keys() and all(
        value is others[key] or (np.isscalar(value) and value == others[key])
        for key, value in keywords.items()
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
