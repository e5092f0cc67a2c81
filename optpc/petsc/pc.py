"""The context that PETSc's Python PC calls."""

from __future__ import annotations

import sys
from collections.abc import Callable
from dataclasses import replace
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from optpc.errors import held_warnings, warn
from optpc.linalg.arrays import scale_rows
from optpc.petsc import ksp_requirements, settings
from optpc.petsc.matrices import is_nonsymmetric, is_normal, is_square, null_space
from optpc.petsc.ranks import Ranks, ranks_of
from optpc.petsc.scale_mat import local_part, scale_mat
from optpc.scaling import Scaling, Step

_RECORD = "optpc"
_STALE = (
    "A has changed, but PETSc ran no new set-up, so the scaling is that of the old A. Assemble "
    'the normal matrix after each change of A, or choose update="keep" if this is meant.'
)


class _Record(NamedTuple):
    """The last set-up. It is kept on the PC, since each setFromOptions makes a new context."""

    scaling: Scaling
    subject: tuple[int, ...]
    """The identity and the state of the Mat that was scaled, and the state of Pmat."""
    keywords: dict[str, Any]
    setups: int
    of_pmat: bool | None
    """Whether Pmat was scaled, or Amat. None for the user's own scaling, which is not doubted."""


class OptimalPC:
    """The optimal diagonal preconditioner, as a context for PETSc's ``-pc_type python``.

    Select it with ``-pc_python_type optpc.petsc.OptimalPC``, or build it and pass it to
    ``pc.setPythonContext``. It runs on any number of ranks.

    Parameters
    ----------
    scaling : Scaling, optional
        A finished scaling of the first matrix: all of it, or this rank's rows.
    **keywords
        Those of `optpc.optimal_scaling`. By default `side` is "right" under LSQR and CGNE,
        and "symmetric" otherwise. ``-pc_optpc_*`` options override the keywords.
        There are two more. `update` says what to do when the matrix changes: "warm" starts
        from the last scaling, "scratch" starts afresh, and "keep" keeps the last one.
        ``monitor=True`` prints a line for each round.

    Attributes
    ----------
    scaling : Scaling or None
        This rank's rows of the scaling, once the PC is set up.
    """

    def __init__(self, scaling: Scaling | None = None, **keywords: Any) -> None:
        if scaling is not None:
            if not isinstance(scaling, Scaling):
                raise TypeError(
                    f"OptimalPC takes a Scaling, not a {type(scaling).__name__}. "
                    "The matrix goes to ksp.setOperators."
                )
            keywords.setdefault("side", scaling.side)
        settings.core_options(keywords)
        self.scaling: Scaling | None = None
        self._given, self._keywords = scaling, keywords
        self._ksp: str | None = None
        """The type of the KSP that the factors have been checked for."""
        self._factors: tuple[Any, ...] = ()
        """Vecs for the whole preconditioner, its left half and its right half."""

    def setFromOptions(self, pc: Any) -> None:
        try:
            self._read_options(pc)
        except ValueError as error:
            raise ValueError(settings.in_petsc_terms(str(error), _prefix(pc))) from None
        self._ksp = None

    def setUp(self, pc: Any) -> None:
        ksp, self._ksp = self._ksp or settings.ksp_type_option(_prefix(pc)), None
        self._prepare(pc, ksp, solving=False)

    def preSolve(self, pc: Any, ksp: Any, b: Any, x: Any) -> None:
        # Only here does PETSc tell a PC which KSP it serves.
        if (kind := ksp.getType()) != self._ksp and not (self._factors and pc.getFailedReason()):
            self._prepare(pc, kind, solving=True)
            self._ksp = kind
        if kind in ksp_requirements.NORMAL_EQUATIONS and self._is_stale(pc):
            with ranks_of(pc.comm) as ranks:
                _reissue([_STALE], _prefix(pc), ranks)

    def apply(self, pc: Any, x: Any, y: Any) -> None:
        y.pointwiseMult((self._factors or self._late(pc))[0], x)

    applyTranspose = apply

    def applySymmetricLeft(self, pc: Any, x: Any, y: Any) -> None:
        y.pointwiseMult((self._factors or self._late(pc))[1], x)

    def applySymmetricRight(self, pc: Any, x: Any, y: Any) -> None:
        y.pointwiseMult((self._factors or self._late(pc))[2], x)

    def matApply(self, pc: Any, X: Any, Y: Any) -> None:
        diagonal = (self._factors or self._late(pc))[0].array_r
        Y.getDenseArray()[...] = scale_rows(diagonal, X.getDenseArray(readonly=True))

    matApplyTranspose = matApply

    def view(self, pc: Any, viewer: Any) -> None:
        if viewer.getType() != "ascii":
            return
        scaling, record = self.scaling, pc.getAttr(_RECORD)
        if scaling is None or record is None:
            viewer.printfASCII("  optimal diagonal scaling: not computed\n")
            return
        for line in (
            f"optimal diagonal scaling: side {scaling.side}, method {scaling.method}",
            f"condition number {scaling.cond:.6g} (baseline {scaling.cond_baseline:.6g})",
            f"proven lower bound {scaling.lower_bound:.6g}, gap {100 * scaling.gap:.3g}%",
            scaling.status,
            f"set-ups {record.setups}, the last with {scaling.iterations} rounds "
            f"in {scaling.seconds:.3g} s",
        ):
            viewer.printfASCII(f"  {line}\n")

    def reset(self, pc: Any) -> None:
        pc.setAttr(_RECORD, None)
        self.scaling = None
        self.destroy(pc)

    def destroy(self, pc: Any) -> None:
        for vector in self._factors:
            vector.destroy()
        self._factors, self._ksp = (), None

    def _read_options(self, pc: Any) -> None:
        keywords = {**self._keywords, **settings.read_database(_prefix(pc))}
        settings.core_options(keywords)
        self._keywords = keywords

    def _is_stale(self, pc: Any) -> bool:
        """Whether A has changed behind a normal Pmat, whose state does not show that."""
        last: _Record | None = pc.getAttr(_RECORD)
        amat, pmat = pc.getOperators()
        if last is None or last.of_pmat or self._keywords.get("update") == "keep":
            return False
        *before, pmat_state = last.subject
        changed = before != [amat.getId(), amat.stateGet()]
        return (
            changed
            and before[0] != pmat.getId()
            and is_normal(pmat)
            and pmat_state == pmat.stateGet()
        )

    def _late(self, pc: Any) -> tuple[Any, ...]:
        """The factors for a context that is applied before any setUp or solve reached it."""
        self._prepare(pc, None, solving=True)
        return self._factors

    def _prepare(self, pc: Any, ksp: str | None, *, solving: bool) -> None:
        """`_renew`, with errors and warnings in the PC's options, and no rank left waiting."""
        prefix = _prefix(pc)
        with ranks_of(pc.comm) as ranks:
            try:
                with held_warnings() as messages:
                    self._renew(pc, ksp, ranks, solving=solving)
            except ValueError as error:
                message = settings.in_petsc_terms(str(error), prefix)
                if not _is_one_block_of_many(pc):
                    raise ValueError(message).with_traceback(
                        error.__traceback__
                    ) from error.__cause__
                self._fail_as_block(pc, message)
            _reissue(messages, prefix, ranks)

    def _renew(self, pc: Any, ksp: str | None, ranks: Ranks, *, solving: bool) -> None:
        """Get the factors ready. Unless `solving`, the KSP is a guess."""
        amat, pmat = pc.getOperators()
        if not solving:
            self.destroy(pc)
            self.scaling = None
        self._read_options(pc)
        side = self._keywords.get("side")
        role = ksp_requirements.choose(amat, pmat, side, ksp, ranks)
        if solving and ksp is not None:
            ksp_requirements.check(role, amat, pmat, ksp, ranks)
        if 0 in role.mat.getSize():
            self._install(pc, np.ones(0), np.ones(0))
            return
        try:
            self.scaling = self._scaling_for(pc, role, ranks)
        except ValueError:
            undecided = not solving and ksp is None and side is None and is_square(pmat)
            if undecided and role.side == "symmetric" and is_nonsymmetric(pmat, ranks):
                return  # The solve will show whether this is LSQR or CGNE, or an error.
            raise
        self._install(pc, *role.factors(self.scaling))
        pc.setFailedReason(pc.FailedReason.NOERROR)

    def _scaling_for(self, pc: Any, role: ksp_requirements.Role, ranks: Ranks) -> Scaling:
        amat, pmat = pc.getOperators()
        last: _Record | None = pc.getAttr(_RECORD)
        keywords = {**self._keywords, "side": role.side}
        subject = (role.mat.getId(), role.mat.stateGet(), pmat.stateGet())
        setups, of_pmat = last.setups if last else 0, role.mat.getId() == pmat.getId()
        if (given := self._given) is not None:
            if given.side != role.side:
                raise ValueError(
                    f"the Scaling that was passed is for the side {given.side}, but the options "
                    f'ask for side="{role.side}". Drop one of the two.'
                )
            scaling = local_part(given, role.mat, ranks)
            pc.setAttr(_RECORD, _Record(scaling, subject, keywords, setups, None))
            self._given = None
            return scaling
        options = settings.core_options(keywords)
        start = options.start
        if not ranks.any(not (isinstance(start, Scaling) and _shape(start) == role.mat.getSize())):
            options = replace(options, start=local_part(start, role.mat, ranks))
        # A set-up that had to guess the KSP may have scaled the other matrix.
        if last is not None and not ranks.any(
            last.of_pmat not in (None, of_pmat) or not _fits(last.scaling, role)
        ):
            update = keywords.get("update", "warm")
            # Once the factors are there, only setUp may renew them: the user may reuse the PC.
            current = self.scaling is not None or subject == last.subject or update == "keep"
            if not ranks.any(not (current and _same(keywords, last.keywords))):
                return last.scaling
            if update != "scratch":
                options = replace(options, start=last.scaling)
        if role.side == "symmetric" and options.nullspace is None and not options.shift:
            same_space = amat.getSizes() == pmat.getSizes() and not role.squared
            options = replace(options, nullspace=null_space(pmat, *[amat] * same_space))
        observer = _observer(pc, options.callback, keywords.get("monitor", False))
        scaling = scale_mat(role.mat, replace(options, callback=observer), ranks)
        pc.setAttr(_RECORD, _Record(scaling, subject, keywords, setups + 1, of_pmat))
        return scaling

    def _install(self, pc: Any, left: Any, right: Any) -> None:
        self.destroy(pc)
        pmat = pc.getOperators()[1]
        self._factors = tuple(pmat.createVecRight() for _ in range(3))
        for vector, values in zip(self._factors, (left * right, left, right), strict=True):
            vector.array_w[:] = values

    def _fail_as_block(self, pc: Any, message: str) -> None:
        # The other blocks cannot be told. So fail as PETSc's own PCs do: the infinities
        # reach every rank with the next norm, and the outer KSP stops with PC_FAILED.
        print(f"optpc: the set-up of a block failed: {message}", file=sys.stderr, flush=True)
        pc.setFailedReason(pc.FailedReason.FACTOR_OTHER)
        spoilt = np.full(pc.getOperators()[1].getLocalSize()[1], np.inf)
        self._install(pc, spoilt, spoilt)


def _reissue(messages: list[str], prefix: str, ranks: Ranks) -> None:
    """The first rank issues each warning once. If a filter makes it an error, all raise that."""
    if ranks.any(bool(messages)):
        distinct = dict.fromkeys(chain.from_iterable(ranks.everyones(messages)))
        with ranks.failing_together():
            for message in distinct if ranks.rank == 0 else ():
                warn(settings.in_petsc_terms(message, prefix))


def _prefix(pc: Any) -> str:
    return pc.getOptionsPrefix() or ""


def _is_one_block_of_many(pc: Any) -> bool:
    from petsc4py import PETSc

    return "sub_" in _prefix(pc) and pc.comm.size < PETSc.COMM_WORLD.size


def _shape(scaling: Scaling) -> tuple[int, int]:
    return len(scaling.row), len(scaling.col)


def _fits(scaling: Scaling, role: ksp_requirements.Role) -> bool:
    return scaling.side == role.side and _shape(scaling) == role.mat.getLocalSize()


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
                f"{step.iteration:3d} {_prefix(pc)}optpc cond {step.cond:.6e} "
                f"lower bound {step.lower_bound:.6e}",
                comm=PETSc.COMM_SELF,
            )
        if callback is not None:
            callback(step)

    return observe if monitor else callback
