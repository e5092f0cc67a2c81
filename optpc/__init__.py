"""Optimal diagonal preconditioning, with a proof."""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from optpc.auto import AutoPreconditioner as AutoPreconditioner
    from optpc.config import show_config as show_config
    from optpc.errors import ScalingWarning as ScalingWarning
    from optpc.io import read_matrix as read_matrix
    from optpc.optimize import optimal_scaling as optimal_scaling
    from optpc.plot import plot_scaling as plot_scaling
    from optpc.preconditioners import LeastSquaresPreconditioner as LeastSquaresPreconditioner
    from optpc.preconditioners import OptimalPreconditioner as OptimalPreconditioner
    from optpc.scaling import Scaling as Scaling
    from optpc.solvers.least_squares import lsmr as lsmr
    from optpc.solvers.least_squares import lsqr as lsqr
    from optpc.solvers.solver import Solver as Solver
    from optpc.verification import verify as verify

# Loaded on first use, so that the command line answers --help without waiting for SciPy.
_HOMES = {
    "Scaling": "scaling",
    "ScalingWarning": "errors",
    "optimal_scaling": "optimize",
    "verify": "verification",
    "AutoPreconditioner": "auto",
    "OptimalPreconditioner": "preconditioners",
    "LeastSquaresPreconditioner": "preconditioners",
    "lsqr": "solvers.least_squares",
    "lsmr": "solvers.least_squares",
    "Solver": "solvers.solver",
    "read_matrix": "io",
    "plot_scaling": "plot",
    "show_config": "config",
}
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'optpc' has no attribute {name!r}")
    globals()[name] = value = getattr(import_module(f"optpc.{_HOMES[name]}"), name)
    return value


def __dir__() -> list[str]:
    return sorted({*globals(), *_HOMES})
