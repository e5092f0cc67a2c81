"""The verdict of ``optpc compare``, from nothing but the figures in its table."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from optpc.cli.break_even import Cost, fastest, leaders, pays_after, wins_after
from optpc.cli.console import counted

BASELINES = ("jacobi", "ruiz", "none")
LABELS = {"none": "no scaling", "jacobi": "Jacobi", "ruiz": "Ruiz", "direct": "direct solve"}
_PHRASES = {
    "blocks": "blocks",
    "optimal": "the optimal scaling",
    "tuned": "the tuned scaling",
    "direct": "a direct solve",
}


@dataclass
class Measurement:
    """A line of the table. `solve_seconds` is None if the solver failed."""

    name: str
    cond: float | None
    setup_seconds: float
    iterations: float = 0.0
    converged: bool = False
    solve_seconds: float | None = None
    pays_after: int | None = None


class Verdict:
    """It fills in `pays_after` of our lines. `direct` has the two times of a direct solve."""

    def __init__(self, lines: Sequence[Measurement], direct: dict[str, float], solves: int) -> None:
        costs = {
            line.name: Cost.of(line.name, line.setup_seconds, line.solve_seconds)
            for line in lines
            if line.solve_seconds is not None
        }
        baselines = [costs[name] for name in BASELINES if name in costs]
        ours = [line for line in lines if line.name not in BASELINES]
        for line in ours:
            line.pays_after = (
                pays_after(costs[line.name], baselines) if line.name in costs else None
            )
        usable = [*baselines, *(costs[line.name] for line in ours if line.pays_after)]
        self.solves, self.stages = solves, leaders(usable)
        self.optimum_pays = any(line.pays_after for line in ours if line.name != "blocks")
        self.best = self.stages[-1][1].name if usable else None
        """The fastest iterative line in the long run."""
        self.iterative = fastest(usable, solves).name if usable else None
        self.recommended = self.iterative
        self.direct_wins_after = None
        if direct:
            cost = Cost.of("direct", direct["setup_seconds"], direct["solve_seconds"])
            self.direct_wins_after = wins_after(cost, list(costs.values()))
            self.recommended = fastest([*usable, cost], solves).name

    def __str__(self) -> str:
        if not self.stages:
            text = (
                "This solver converged under none of them. Try another --solver or a higher "
                "--solve-maxiter, or a stronger preconditioner."
            )
            return text + " A direct solve works here." * (self.recommended == "direct")
        text = f"Use {phrase(str(self.recommended))} for {counted(self.solves, 'solve')}. "
        text += f"With this iterative solver, the fastest is {self._stages_in_words()}."
        if not self.optimum_pays:
            text += " Optimal scaling never pays."
        elif all(cost.name in (*BASELINES, "blocks") for _, cost in self.stages):
            text += " Optimal scaling pays only against the cheap scalings, and not against blocks."
        if after := self.direct_wins_after:
            when = f"from {after:,} solves on" if after > 1 else "from the first solve"
            text += f" A direct solve beats them all {when}."
        return text

    def _stages_in_words(self) -> str:
        if len(self.stages) == 1:
            return f"{phrase(self.stages[0][1].name)} for any number of solves"
        (_, first), (second_start, _) = self.stages[:2]
        parts = [f"{phrase(first.name)} for up to {counted(second_start - 1, 'solve')}"]
        parts += [f"{phrase(cost.name)} from {start:,} on" for start, cost in self.stages[1:]]
        return ", then ".join(parts)


def phrase(name: str) -> str:
    return _PHRASES.get(name) or LABELS[name]
