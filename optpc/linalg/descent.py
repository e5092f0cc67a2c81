"""The smallest eigenvalue of a pencil (M, D), with a preconditioner for M and no factor.

Conjugate gradients on the Rayleigh quotient bring it down to some θ (A. Perdon and G. Gambolati,
Extreme eigenvalues of large sparse matrices by Rayleigh quotient and modified conjugate gradients,
1986). A check then shows that no eigenvalue lies below t = θ / (1 + margin). It is CG on M - t D,
with a Gaussian right-hand side g. While all curvatures are positive, CG can only enlarge the part
of its residual along an eigenvector whose eigenvalue is not positive. So once the whole residual is
shorter than the part of g along any one vector plausibly is, there is no such eigenvector.

As the check has its own random vector, the descent may start from anything.
"""

from __future__ import annotations

from collections.abc import Iterator
from math import hypot, inf, isfinite

import numpy as np

from optpc.errors import nonfinite_product
from optpc.linalg.arrays import Array
from optpc.linalg.cg import ConjugateGradients, Preconditioner
from optpc.linalg.iterative import require_positive
from optpc.linalg.lanczos import unlucky_weight
from optpc.linalg.operators import Operator

# The check starts once the last eighth of the steps has lowered θ by less than an eighth of the
# margin. Even in a cluster, where the error falls only as steps⁻², half of the margin is then left.
_WINDOW, _LEAST_WINDOW = 8, 3


class Descent:
    """`smallest` is θ, the Rayleigh quotient of `vector`. Every method is collective."""

    def __init__(
        self,
        operator: Operator,
        diagonal: Array,
        preconditioner: Preconditioner,
        start: Array,
        rng: np.random.Generator,
    ) -> None:
        self._operator, self._diagonal, self._rng = operator, diagonal, rng
        self._preconditioner = preconditioner
        self.steps = self.steps_to_check = 0
        self.margin = inf
        """How far below `smallest`, relatively, an eigenvalue can lie."""
        self._wanted = 0.0
        self._move_to(start)
        self._work = self._descend_and_check()

    def advance(self, steps: int, margin: float) -> None:
        """Work towards this margin, until it is proven or the steps are used up."""
        self._wanted = margin
        for _ in zip(range(steps), self._work, strict=False):
            self.steps += 1

    def _move_to(self, vector: Array) -> None:
        inner = self._operator.inner
        self.vector = vector / inner(vector, self._diagonal * vector) ** 0.5
        self._image = self._operator.multiply(self.vector)
        self.smallest = _finite(inner(self.vector, self._image))

    def _descend_and_check(self) -> Iterator[None]:
        """It pauses after each product."""
        while self.margin == inf:
            yield from self._descend()
            # The image was updated step by step, and has gathered their rounding errors.
            self._move_to(self.vector)
            yield from self._check()

    def _descend(self) -> Iterator[None]:
        operator, diagonal, inner = self._operator, self._diagonal, self._operator.inner
        direction, last_residual, last_rho = np.zeros_like(self.vector), self.vector, inf
        values = [self.smallest]
        while not self._has_settled(values):
            x, weighted = self.vector, diagonal * self.vector
            residual = self._image - self.smallest * weighted
            steepest = self._preconditioner(residual)
            rho = require_positive(inner(residual, steepest))
            direction *= max(0.0, (rho - inner(last_residual, steepest)) / last_rho)
            direction += steepest
            direction -= inner(weighted, direction) * x
            if not (rho > 0 and (length := inner(direction, diagonal * direction) ** 0.5) > 0):
                return
            image = operator.multiply(direction)
            own, along = _lowest_mixture(
                self.smallest,
                inner(residual, direction) / length,
                _finite(inner(direction, image)) / length**2,
            )
            x *= own
            x += along / length * direction
            self._image *= own
            self._image += along / length * image
            self.smallest = inner(x, self._image)
            values.append(self.smallest)
            last_residual, last_rho = residual, rho
            yield

    def _has_settled(self, values: list[float]) -> bool:
        # The window also grows with the steps before a failed check, so that few checks fail.
        window = max(_LEAST_WINDOW, self.steps // _WINDOW)
        fall = values[-1 - window] - values[-1] if len(values) > window else inf
        return fall <= self._wanted / _WINDOW * values[-1]

    def _check(self) -> Iterator[None]:
        margin, operator = self._wanted, self._operator
        shifted = _Shifted(operator, self.smallest / (1 + margin) * self._diagonal)
        rhs, began = operator.random(self._rng), self.steps
        cg = ConjugateGradients(shifted, rhs, self._preconditioner, keep_solution=False)
        enough = unlucky_weight(2 if rhs.dtype.kind == "c" else 1)
        while operator.inner(cg.residual, cg.residual) >= enough:
            # The residual is not zero here, so neither may its weight be.
            require_positive(cg.precondition() or -1.0)
            if not _finite(cg.new_direction()) > 0:
                self._move_to(cg.direction)
                yield
                return
            cg.advance()
            yield
        self.margin, self.steps_to_check = margin, self.steps - began


class _Shifted(Operator):
    """M - diag(shifts), for vectors."""

    def __init__(self, operator: Operator, shifts: Array) -> None:
        super().__init__(operator.rows, operator.dtype, operator.processes)
        self._operator, self._shifts = operator, shifts

    def multiply(self, block: Array) -> Array:
        image = self._operator.multiply(block)
        image -= self._shifts * block
        return image


def _lowest_mixture(first: float, coupling: float, second: float) -> tuple[float, float]:
    """The unit eigenvector of the lower eigenvalue of [[first, coupling], [coupling, second]]."""
    half = (second - first) / 2
    reach = abs(half) + hypot(half, coupling)
    length = hypot(reach, coupling)
    if length == 0:
        return 1.0, 0.0
    large, small = reach / length, coupling / length
    return (large, -small) if half >= 0 else (abs(small), -large if small > 0 else large)


def _finite(number: float) -> float:
    if not isfinite(number):
        raise nonfinite_product()
    return number
