"""The calls that PETSc's Python PC makes of its context, for both preconditioners."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from typing import Any, ClassVar

import numpy as np

from optpc.linalg.operators import Processes
from optpc.petsc import c_api, settings, shutdown
from optpc.petsc.applying import Preconditioner, from_scales
from optpc.petsc.ksp_requirements import Target
from optpc.petsc.records import forget
from optpc.petsc.reporting import prefix_of, report_failure, serves_some_ranks, speaking_for
from optpc.petsc.shell import is_double


class Context(ABC):
    """A subclass says what to precondition, builds the preconditioner, and describes it."""

    _options: ClassVar[dict[str, str]]
    """The names of its options in the database, and their defaults."""

    def __init__(self, keywords: dict[str, Any]) -> None:
        self._check(keywords)
        self._keywords = keywords
        self._ksp: str | None = None
        """The type of the KSP that the preconditioner has been checked for."""
        self._failure: str | None = None
        self._preconditioner: Preconditioner | None = None
        self._diagonal: Any = None
        self._on_vecs: Callable[[Any, Any], object] | None = None

    @abstractmethod
    def _check(self, keywords: dict[str, Any]) -> None: ...

    @abstractmethod
    def _target(self, pc: Any, ksp: str | None, ranks: Processes, *, solving: bool) -> Target:
        """What to precondition. An error here is a mistake in the program, not in its numbers."""

    @abstractmethod
    def _build(
        self, pc: Any, target: Target, ranks: Processes, *, solving: bool
    ) -> Preconditioner | None:
        """None puts the work off until a solve starts."""

    @abstractmethod
    def _describe(self, pc: Any) -> Iterable[str]: ...

    def _serves(self, ksp: str) -> bool:
        """Whether the set-up, which had to guess the KSP, needs no second look under this one."""
        return False

    def create(self, pc: Any) -> None:
        shutdown.watch(pc)

    def setFromOptions(self, pc: Any) -> None:
        prefix = prefix_of(pc)
        if c_api.wants_help():
            settings.print_help(pc.comm, prefix, self._options, type(self).__name__)
        try:
            with settings.petsc_spelling(prefix):
                self._read_options(prefix)
        except ValueError:
            # The set-up meets the same error, and can tell the other ranks.
            if not serves_some_ranks(pc):
                raise
        self._ksp = self._failure = None

    def setUp(self, pc: Any) -> None:
        ksp = self._ksp or settings.ksp_type_option(prefix_of(pc))
        self._clear(pc)
        self._prepare(pc, ksp, solving=False)

    def preSolve(self, pc: Any, ksp: Any, b: Any, x: Any) -> None:
        if self._failure is not None:
            # Version 3.18 gives up on the last failure before it notices that Pmat has changed.
            pc.setUp()
            if self._failure is None:
                ksp.setConvergedReason(ksp.ConvergedReason.ITERATING)
        # Only here does PETSc tell a PC which KSP it serves.
        if (kind := ksp.getType()) != self._ksp:
            has_just_failed = self._failure is not None and self._ksp is None
            if not (has_just_failed or self._serves(kind)):
                self._prepare(pc, kind, solving=True)
            self._ksp = kind

    def apply(self, pc: Any, x: Any, y: Any) -> None:
        if self._on_vecs is None:
            self._ready(pc)
        self._on_vecs(x, y)  # type: ignore[misc]

    def applyTranspose(self, pc: Any, x: Any, y: Any) -> None:
        transposed = self._ready(pc).transposed
        if self._diagonal is None:
            transposed(x.array_r, y.array_w)
        else:
            self.apply(pc, x, y)

    def applySymmetricLeft(self, pc: Any, x: Any, y: Any) -> None:
        self._ready(pc).left(x.array_r, y.array_w)

    def applySymmetricRight(self, pc: Any, x: Any, y: Any) -> None:
        self._ready(pc).right(x.array_r, y.array_w)

    def matApply(self, pc: Any, X: Any, Y: Any) -> None:
        self._ready(pc).whole(X.getDenseArray(readonly=True), Y.getDenseArray())

    def matApplyTranspose(self, pc: Any, X: Any, Y: Any) -> None:
        self._ready(pc).transposed(X.getDenseArray(readonly=True), Y.getDenseArray())

    def view(self, pc: Any, viewer: Any) -> None:
        if viewer.getType() == "ascii":
            failure = self._failure and [f"the set-up failed: {self._failure}"]
            for line in failure or self._describe(pc):
                viewer.printfASCII(f"  {line}\n")

    def reset(self, pc: Any) -> None:
        forget(pc)
        self._clear(pc)

    def destroy(self, pc: Any) -> None:
        shutdown.release(pc)
        self._clear(pc)

    def _clear(self, pc: Any) -> None:
        self._install(pc, None)
        self._ksp = self._failure = None

    def _read_options(self, prefix: str) -> None:
        if found := settings.read_database(prefix, self._options):
            self._check(keywords := {**self._keywords, **found})
            self._keywords = keywords

    def _ready(self, pc: Any) -> Preconditioner:
        """A context can be applied before any set-up or solve has reached it."""
        if self._preconditioner is None:
            self._prepare(pc, None, solving=True)
        assert self._preconditioner is not None
        return self._preconditioner

    def _prepare(self, pc: Any, ksp: str | None, *, solving: bool) -> None:
        """Build the preconditioner, or fail on all ranks. Unless `solving`, `ksp` is a guess."""
        may_diverge = False
        try:
            with speaking_for(pc) as ranks:
                self._read_options(prefix_of(pc))
                target = self._target(pc, ksp, ranks, solving=solving)
                on_failure = self._keywords.get("on_failure", self._options["on_failure"])
                may_diverge = on_failure == "diverge"
                built: Preconditioner | None = from_scales(np.ones(0), np.ones(0))
                if 0 not in target.mat.getSize():
                    built = self._build(pc, target, ranks, solving=solving)
                if built is not None and ranks.any(built.diagonal is None):
                    built = built._replace(diagonal=None)
            self._failure = None
        except Exception as error:
            if not ((may_diverge and isinstance(error, ValueError)) or serves_some_ranks(pc)):
                raise
            report_failure(pc, error)
            # NaN reaches every rank with the next norm, and ends the solves that surround this one.
            spoilt = np.full(pc.getOperators()[1].getLocalSize()[1], np.nan)
            built, self._failure = from_scales(spoilt, spoilt), str(error)
        self._install(pc, built)
        c_api.set_failed(pc, self._failure is not None)

    def _install(self, pc: Any, M: Preconditioner | None) -> None:
        if self._diagonal is not None:
            self._diagonal.destroy()
        self._preconditioner, self._diagonal, self._on_vecs = M, None, None
        if M is None:
            return
        if M.diagonal is not None:
            # PETSc multiplies two Vecs wherever they lie, and with the least overhead.
            self._diagonal = diagonal = pc.getOperators()[1].createVecRight()
            diagonal.array_w[:] = M.diagonal
            self._on_vecs = lambda x, y: y.pointwiseMult(diagonal, x)
        elif (kernel := M.kernel) is not None and is_double():
            # A view holds a Vec's memory as an array does, and is quicker to make.
            self._on_vecs = lambda x, y: kernel(memoryview(x.getBuffer(True)), memoryview(y))
        else:
            self._on_vecs = lambda x, y: M.whole(x.array_r, y.array_w)
