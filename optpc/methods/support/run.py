"""What every method takes and gives: ``solve(problem, run) -> Candidate``.

A method calls `run.record` once a round, and stops when `run.exhausted` gives a reason.
"""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from math import inf

import numpy as np

from optpc.certificate import Certificate
from optpc.linalg.arrays import Array
from optpc.linalg.operators import ALONE, Processes
from optpc.linalg.pencil import Spectrum
from optpc.linalg.speed import seconds_for
from optpc.scaling import Step
from optpc.spelling import option

ROUNDING = "rounding errors allow no more"
STALLED = "the method stopped making progress"
CAPPED = "max_spread binds"

# A step may start if it is due to end within this share of the time limit, and so many seconds,
# after it.
_OVERRUN_SHARE, _OVERRUN_SECONDS = 0.05, 0.5


@dataclass(frozen=True)
class Candidate:
    """Scales in a problem's coordinates. Nothing is taken on trust: `final_check` checks them."""

    row: Array
    col: Array
    certificate: Certificate | None = None
    reason: str = ""
    """Why the method stopped, in plain words, in case that was short of `rtol`."""
    spectrum: Spectrum | None = None
    """What `Problem.spectrum` gave for these very scales, to save measuring them twice."""
    method: str = ""
    """The method that found them, if the one that was called delegated the work."""
    in_range: bool = False
    """Whether the certificate has a row for each row of the matrix, not for each column."""


@dataclass(frozen=True)
class SpreadCap:
    """`max_spread`: on each scaled side, the user's largest scale is at most `limit` times the
    smallest. The user's scales are the problem's times `row` and `col`."""

    limit: float
    row: Array
    col: Array


@dataclass
class Run:
    """One optimisation's tolerance, budget and record."""

    rtol: float
    rng: np.random.Generator
    start: Candidate | None = None
    cap: SpreadCap | None = None
    units: tuple[Array, Array] | None = None
    """The row and column scales that turned the user's matrix into the problem's."""
    maxiter: int | None = None
    time_limit: float | None = None
    hurried: bool = False
    """Whether side "both" was chosen for the user, who then expects a set-up of a second or two.
    A matrix whose optimum takes more work than that gets the best scaling that is cheap."""
    observers: list[Callable[[Step], object]] = field(default_factory=list)
    processes: Processes = ALONE
    history: list[Step] = field(default_factory=list)
    _began: float = field(default_factory=time.perf_counter)
    _interrupted: bool = False
    _round_began: float | None = None
    _round_seconds: float = 0.0

    def __post_init__(self) -> None:
        # The user's limits may be NumPy scalars, whose arithmetic is coarse or wraps around.
        # An infinite one becomes None, because outside solvers take only finite limits.
        if self.maxiter is not None:
            self.maxiter = int(self.maxiter)
        try:
            seconds = inf if self.time_limit is None else float(self.time_limit)
        except OverflowError:
            seconds = inf
        self.time_limit = seconds if seconds < inf else None

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self._began

    def record(self, cond: float, lower_bound: float) -> None:
        """Count one round. Both figures are condition numbers, not their squares."""
        step = Step(len(self.history) + 1, float(cond), float(lower_bound), self.seconds)
        self.history.append(step)
        if self._round_began is not None:
            self._round_seconds, self._round_began = step.seconds - self._round_began, None
        for observe in self.observers:
            try:
                observe(step)
            except StopIteration:
                self._interrupted = True

    def out_of_time(self, grace: float = 0.0) -> bool:
        limit = self.time_limit
        return limit is not None and self.processes.any(self.seconds >= limit + grace)

    def has_time_for(self, flops: float) -> bool:
        """Whether a dense step of so many operations would end near the time limit, or before."""
        return self.time_limit is None or not self._would_overrun(seconds_for(flops))

    def _would_overrun(self, seconds: float) -> bool:
        overrun = _OVERRUN_SHARE * (self.time_limit or 0) + _OVERRUN_SECONDS
        return self.out_of_time(overrun - seconds)

    @property
    def time_ran_out(self) -> str:
        """The reason to give for a step that the time limit has ruled out."""
        # `option` quotes text, but this text is a number.
        return option("time_limit", f"{self.time_limit:g}").replace('"', "") + " s ran out"

    def exhausted(self, reserve: float = 0.0) -> str:
        """Why no further round may start, or "" if one may. `reserve` seconds are held back.

        The round is expected to take as long as the last one.
        """
        if self.processes.any(self._interrupted):
            return "the callback stopped it"
        if self.maxiter is not None and len(self.history) >= self.maxiter:
            return f"{option('maxiter', self.maxiter)} ran out"
        if self.out_of_time(-reserve) or self._would_overrun(self._round_seconds):
            return self.time_ran_out
        self._round_began = self.seconds
        return ""


@contextmanager
def overridden(run: Run, **changes: object) -> Iterator[None]:
    """Change the run for a while. A copy would not share its record of an interruption."""
    before = {name: getattr(run, name) for name in changes}
    vars(run).update(changes)
    try:
        yield
    finally:
        vars(run).update(before)
