"""The progress bar: how many of the digits that `rtol` asks for are proven."""

from __future__ import annotations

from math import log

from tqdm.auto import tqdm

from optpc.scaling import Step


class ProgressBar:
    """A callback that shows on a log scale how far the gap has come from its start to `rtol`."""

    def __init__(self, rtol: float) -> None:
        self._rtol = rtol
        self._first_gap = 0.0
        self._bar = tqdm(total=100, desc="optpc", bar_format="{l_bar}{bar}| {elapsed}{postfix}")

    def __call__(self, step: Step) -> None:
        gap = max(step.cond / step.lower_bound - 1, self._rtol)
        self._first_gap = max(self._first_gap, min(gap, 1e3), 10 * self._rtol)
        share = log(self._first_gap / min(gap, self._first_gap)) / log(self._first_gap / self._rtol)
        self._bar.set_postfix_str(
            f"round {step.iteration}, cond ~{step.cond:.5g}, bound {step.lower_bound:.5g}",
            refresh=False,
        )
        self._bar.update(max(0, int(99 * share) - self._bar.n))

    def close(self, *, converged: bool) -> None:
        if converged:
            self._bar.update(100 - self._bar.n)
        self._bar.close()
