"""The algorithms that find a scaling, and `METHODS`, the table behind ``method=``.

Defaults    `auto` chooses among `low_rank`, `two_sided/` and `interior_point/`.
            `iterations/` serves ``objective="iterations"``, and is not in the table.
The paper   `paper/` has the algorithms of Qu et al., for comparison. They are dense and slower.
Baselines   `baselines/` has Jacobi, Ruiz and the like, which prove nothing.
Helpers     `support/` has what the methods share.

To add a method, write a module with ``solve(problem, run) -> Candidate`` (see `support.run`) and
give it a line in `METHODS`. That offers it to SciPy, PETSc and the command line.
"""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from importlib import import_module
from typing import cast

import numpy as np

from optpc.certificate import SIDES, Side
from optpc.linalg.threads import single_blas_thread
from optpc.methods.support.run import Candidate, Run
from optpc.problem import Problem
from optpc.spelling import option


@dataclass(frozen=True)
class Method:
    module: str
    sides: tuple[Side, ...]
    distributed: bool = False
    """Whether it runs on an operator whose rows are spread over several processes."""
    heuristic: bool = False
    """Whether it is a baseline: it claims no optimum, so its scales come back as they are."""
    large: bool = False
    """Whether it takes side "both" without a dense copy of the matrix, on any processes."""
    threaded: bool = False
    """Whether it sets the number of BLAS threads itself. Other methods get one thread, because
    many small calls are far slower when NumPy's thread pool competes with SciPy's."""
    keywords: Mapping[str, object] = field(default_factory=dict)
    """Further arguments of `solve`, where one module has several variants."""
    inverting: str | None = None
    """The module that takes side "both" instead. It needs a square matrix with an inverse."""

    def solve(self, problem: Problem, run: Run) -> Candidate:
        if not (self.distributed or self.heuristic or _has_time_for_dense_step(problem, run)):
            m, n = problem.shape
            return Candidate(np.ones(m), np.ones(n), None, run.time_ran_out, problem.baseline)
        module = self.inverting if self.inverting and problem.side == "both" else self.module
        solve = import_module(f"optpc.methods.{module}").solve
        with nullcontext() if self.threaded else single_blas_thread():
            return cast(Candidate, solve(problem, run, **self.keywords))


def _has_time_for_dense_step(problem: Problem, run: Run) -> bool:
    """A step of any dense method costs about as much as one of the interior-point method."""
    if run.time_limit is None:
        return True
    from optpc.methods.interior_point import has_time

    return has_time(problem, run)


class _Table(dict[str, Method]):
    """The listed names, and "cvxpy:SOLVER" for whatever solver CVXPY has."""

    def __contains__(self, name: object) -> bool:
        return super().__contains__(name) or (isinstance(name, str) and name.startswith("cvxpy:"))

    def __missing__(self, name: str) -> Method:
        if name not in self:
            raise KeyError(name)
        return replace(self["cvxpy"], keywords={"solver": name.partition(":")[2].upper()})


_COLUMNS: tuple[Side, ...] = ("symmetric", "right")
_ONE_SIDED: tuple[Side, ...] = (*_COLUMNS, "left")

METHODS = _Table(
    {
        # The defaults.
        "auto": Method("auto", SIDES, distributed=True, large=True, threaded=True),
        "low-rank": Method(
            "low_rank",
            (*_COLUMNS, "both"),
            distributed=True,
            large=True,
            inverting="two_sided.square",
        ),
        "interior-point": Method("interior_point", SIDES, threaded=True),
        # The paper's.
        "dual-scaling": Method("paper.dual_scaling", _ONE_SIDED),
        "dual-scaling-cg": Method("paper.dual_scaling", _ONE_SIDED, keywords={"iterative": True}),
        "potential-reduction": Method("paper.potential_reduction", SIDES),
        "potential-reduction-approximate": Method(
            "paper.potential_reduction", SIDES, keywords={"exact": False}
        ),
        "bisection": Method("paper.bisection", SIDES),
        "alternating": Method("paper.alternating", ("both",)),
        "subgradient": Method("paper.subgradient", _COLUMNS),
        "first-order": Method("paper.first_order", _COLUMNS),
        "cvxpy": Method("paper.cvxpy_models", SIDES),
        # The baselines.
        "jacobi": Method("baselines.jacobi", SIDES, heuristic=True, large=True),
        "ruiz": Method("baselines.ruiz", SIDES, heuristic=True, large=True),
        "sinkhorn": Method("baselines.sinkhorn", SIDES, heuristic=True, large=True),
        "frobenius": Method("baselines.frobenius", SIDES, heuristic=True),
    }
)


def require_method(name: str, side: Side, subject: str) -> None:
    """Refuse a method that cannot take this side, before any set-up has been paid for."""
    if side not in METHODS[name].sides:
        fitting = ", ".join(f'"{k}"' for k, other in METHODS.items() if side in other.sides)
        raise ValueError(
            f"{option('method', name)} does not apply to {subject}. Use one of {fitting}."
        )


def choose(name: str, problem: Problem) -> Method:
    """The method of that name, or an error that names one that applies."""
    method = METHODS[name]
    require_method(name, problem.side, "this side and shape of matrix")
    if problem.processes.count > 1 and not method.distributed:
        raise ValueError(
            f'{option("method", name)} cannot run on several processes. Use "low-rank".'
        )
    return method
