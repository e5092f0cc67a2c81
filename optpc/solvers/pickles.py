"""What a pickle of a `Solver` holds, and how those of release 0.1.0 are read."""

from __future__ import annotations

import sys
from importlib import import_module
from importlib.util import find_spec
from types import ModuleType
from typing import Any

# Release 0.1.0 pickled all its parts. These classes have gone since, and only their data is read.
_RETIRED = {
    "optpc.linalg.kernels": ["CsrKernel"],
    "optpc.linalg.dense": ["DenseOperator"],
    "optpc.linalg.sparse": ["SparseOperator"],
    "optpc.solvers.chebyshev": ["ComplexPanelOperator"],
    "optpc.solvers.ends": ["Ends"],
    "optpc.solvers.systems": ["Factor"],
}


class _Retired:
    """Takes the attributes of an object whose class no longer exists."""


def provide_retired_classes() -> None:
    """A pickle names `Solver` before its parts, so it is early enough to call this on import."""
    for name, classes in _RETIRED.items():
        if name not in sys.modules and find_spec(name) is None:
            sys.modules[name] = ModuleType(name)
        for retired in classes:
            vars(import_module(name)).setdefault(retired, _Retired)


def from_first_release(state: dict[str, Any]) -> dict[str, Any]:
    """The state of today, from the attributes that release 0.1.0 pickled."""
    system, strategy = state["_system"], state["_strategy"]
    parts, options = vars(system), dict(state["_options"])
    side = options.pop("side")
    diagonal = None
    if parts.get("knows_diagonal") and not system.A.stored:
        diagonal = parts["jacobi"] ** -2 if side == "symmetric" else parts["_lengths"] ** 2
    deflation = strategy._deflation
    return {
        "A": system.A.matrix,
        "least_squares": None if side == "left" else side == "right",
        "damp": parts.get("damp", 0.0),
        "diagonal": diagonal,
        "scaling": strategy.scaling,
        "is_automatic": state["_may_optimize"],
        "columns_seen": state["_columns_seen"],
        "modes": deflation and strategy.scale[:, None] * deflation.modes,
    }
