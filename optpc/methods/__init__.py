"""The table of methods. Each lives in a module of its own, as ``solve(problem, run)``."""

from __future__ import annotations

from dataclasses import dataclass
from importlib import import_module

from optpc.certificate import SIDES, Side
from optpc.methods.run import Candidate, Run
from optpc.problem import Problem


@dataclass(frozen=True)
class Method:
    module: str
    sides: tuple[Side, ...]
    distributed: bool = False
    """Whether it runs on an operator whose rows are spread over several processes."""
    heuristic: bool = False
    """Whether it is a baseline: it claims no optimum, so its scales come back as they are."""

    def solve(self, problem: Problem, run: Run) -> Candidate:
        return import_module(f"optpc.methods.{self.module}").solve(problem, run)


METHODS = {
    "auto": Method("auto", SIDES, distributed=True),
    "low-rank": Method("low_rank", ("symmetric", "right"), distributed=True),
    "interior-point": Method("interior_point", SIDES),
    "jacobi": Method("jacobi", SIDES, heuristic=True),
    "ruiz": Method("ruiz", SIDES, heuristic=True),
    "sinkhorn": Method("sinkhorn", SIDES, heuristic=True),
    "frobenius": Method("frobenius", SIDES, heuristic=True),
}


def choose(name: str, problem: Problem) -> Method:
    """The method of that name, or an error that names one that applies."""
    method = METHODS[name]
    if problem.side not in method.sides:
        fitting = ", ".join(f'"{k}"' for k, other in METHODS.items() if problem.side in other.sides)
        raise ValueError(
            f'method="{name}" does not apply to this side and shape of matrix. '
            f"Use one of {fitting}."
        )
    if problem.processes.count > 1 and not method.distributed:
        raise ValueError(f'method="{name}" cannot run on several processes. Use "low-rank".')
    return method
