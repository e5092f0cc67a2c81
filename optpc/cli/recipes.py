"""A row of ``optpc compare`` as a line of Python, and as PETSc's options."""

from __future__ import annotations

from dataclasses import dataclass
from math import inf, sqrt
from typing import Any

import scipy.sparse as sp

from optpc.scaling import Scaling
from optpc.solvers.monitored_solve import MonitoredSolve

_SCIPY = "scipy.sparse.linalg"
# The optimiser's flags that change its result, with their names in PETSc.
_STEERING = {
    "blocks": "blocks",
    "objective": "objective",
    "rtol": "rtol",
    "method": "method",
    "max_spread": "max_spread",
    "maxiter": "max_it",
    "time_limit": "time_limit",
    "sample": None,
    "rng": None,
}


@dataclass(frozen=True)
class Recipes:
    """The Python finds x from A and b, and needs `import numpy, scipy, optpc`."""

    monitored: MonitoredSolve
    scaling: Scaling
    options: dict[str, Any]
    solves: int
    tolerance: float

    def python(self, row: str) -> str:
        steps = self._direct() if row == "direct" else self._iterative(row)
        if self.scaling.shift and self.scaling.side == "symmetric":
            steps.insert(0, f"A = A + {self.scaling.shift!r} * scipy.sparse.eye_array(len(b))")
        return "; ".join(steps)

    def petsc(self, row: str) -> str | None:
        """None where PETSc would need more than options: a shifted matrix, labels or Aᴴ A."""
        side, solver = self.scaling.side, self.monitored.solver
        if self.scaling.shift or self.monitored.least_squares or side == "left":
            return None
        if row == "direct":
            return f"-ksp_type preonly -pc_type {'cholesky' if side == 'symmetric' else 'lu'}"
        keywords = self._keywords(row)
        names = [_STEERING.get(keyword, keyword) for keyword in keywords]
        if solver == "cgnr" or None in names or isinstance(keywords.get("blocks"), str):
            return None
        if solver == "minres" and side != "symmetric" and row != "none":
            return None
        words = [f"-ksp_type {'bcgs' if solver == 'bicgstab' else solver}"]
        if row == "none" or (row in ("jacobi", "ruiz") and side == "symmetric"):
            return f"{words[0]} -pc_type {'none' if row == 'none' else 'jacobi'}"
        context = "AutoPC" if row == "blocks" else "OptimalPC"
        words.append(f"-pc_type python -pc_python_type optpc.petsc.{context}")
        words += (f"-pc_optpc_{name} {v}" for name, v in zip(names, keywords.values(), strict=True))
        return " ".join(words)

    def _keywords(self, row: str) -> dict[str, Any]:
        if row == "blocks":
            given = {"solves": self.solves} if self.solves > 1 else {}
            return given | {key: self.options[key] for key in ["blocks"] if key in self.options}
        side = {} if self.scaling.side == "symmetric" else {"side": self.scaling.side}
        if row in ("none", "jacobi", "ruiz"):
            return {**side, "method": row}
        given = {key: self.options[key] for key in _STEERING if key in self.options}
        return {**side, **given, **({"objective": "iterations"} if row == "tuned" else {})}

    def _call(self, function: str, row: str, **more: Any) -> str:
        def spelled(key: str, value: Any) -> str:
            if key == "blocks" and isinstance(value, str):
                return f"blocks=optpc.read_matrix({value!r}).ravel().astype(int)"
            return f'{key}="{value}"' if isinstance(value, str) else f"{key}={value!r}"

        keywords = (spelled(*each) for each in {**self._keywords(row), **more}.items())
        return f"optpc.{function}({', '.join(['A', *keywords])})"

    def _iterative(self, row: str) -> list[str]:
        side, solver = self.scaling.side, self.monitored.solver
        if solver == "cgnr":
            return self._least_squares(row)
        tolerance = f"rtol={self.tolerance:g}"
        if solver == "minres" and self.monitored.matrix.dtype.kind == "c":
            # SciPy's MINRES takes only real numbers.
            solver, tolerance = "gmres", f"{tolerance}, restart=len(b)"
        if row == "none":
            return [f"x, info = {_SCIPY}.{solver}(A, b, {tolerance})"]
        if row == "blocks":
            steps = [f"M = {self._call('AutoPreconditioner', row)}"]
        elif row in ("jacobi", "ruiz") and side == "symmetric":
            is_safe = self.monitored.matrix.diagonal().all()
            jacobi = "scipy.sparse.diags_array(1 / A.diagonal())"
            steps = [f"M = {jacobi if is_safe else 'optpc.AutoPreconditioner(A, blocks=1)'}"]
        elif self.monitored.solver == "minres" and side == "both":
            scaling = self._call("optimal_scaling", row)
            steps = [f"s = {scaling}", "M = scipy.sparse.diags_array(s.row * s.col)"]
        else:
            steps = [f"M = {self._call('OptimalPreconditioner', row)}"]
        return [*steps, f"x, info = {_SCIPY}.{solver}(A, b, M=M, {tolerance})"]

    def _least_squares(self, row: str) -> list[str]:
        side, shift = self.scaling.side, self.scaling.shift
        damp = {"damp": sqrt(shift)} if shift and side != "symmetric" else {}
        limits = "".join(f"damp={value!r}, " for value in damp.values())
        limits += f"atol={self.tolerance:g}, btol={self.tolerance:g}"
        # LSQR's own limit, of two steps for each unknown, is far below the one that was used here.
        limits += f", iter_lim={self.monitored.limit(inf)}"
        if row == "none":
            return [f"x = optpc.lsqr(A, b, {limits})[0]"]
        if row == "blocks":
            M = self._call("AutoPreconditioner", row, least_squares=True, **damp)
        elif side == "right" or (side == "left" and damp):
            M = self._call("LeastSquaresPreconditioner", row, **damp, side="right")
        else:
            return [
                f"s = {self._call('optimal_scaling', row)}",
                f"x = s.right @ optpc.lsqr(s.left @ A @ s.right, s.left @ b, {limits})[0]",
            ]
        return [f"M = {M}", f"x = optpc.lsqr(A, b, M=M, {limits})[0]"]

    def _direct(self) -> list[str]:
        (m, n), is_sparse = self.monitored.matrix.shape, sp.issparse(self.monitored.matrix)
        if m == n and is_sparse:
            return [f"lu = {_SCIPY}.splu(scipy.sparse.csc_array(A))", "x = lu.solve(b)"]
        if m == n:
            return ["lu = scipy.linalg.lu_factor(A)", "x = scipy.linalg.lu_solve(lu, b)"]
        dense, top = "A.toarray()" if is_sparse else "A", "Q"
        if self.scaling.shift:
            dense = f"numpy.vstack([{dense}, {sqrt(self.scaling.shift)!r} * numpy.eye({n})])"
            top = "Q[: len(b)]"
        return [
            f"Q, R = numpy.linalg.qr({dense})",
            f"x = scipy.linalg.solve_triangular(R, {top}.conj().T @ b)",
        ]
