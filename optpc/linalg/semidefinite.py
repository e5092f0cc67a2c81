"""The extreme nonzero eigenvalues of a singular operator whose null space is not known."""

from __future__ import annotations

import numpy as np
import scipy.linalg as sl

from optpc.errors import NotPositiveDefiniteError
from optpc.linalg.operators import Operator
from optpc.linalg.pencil import Deadline, no_deadline

_STEPS_ALWAYS_GRANTED = 400


def nonzero_ritz_values(
    operator: Operator,
    rng: np.random.Generator,
    steps: int,
    noise: float,
    out_of_time: Deadline = no_deadline,
) -> tuple[float, float]:
    """The extreme Ritz values of CG on a consistent system. Both lie within the nonzero spectrum.

    Raises `NotPositiveDefiniteError` if it meets curvature more negative than `noise` explains.
    """
    residual = operator.multiply(operator.random(rng))
    direction = residual.copy()
    size = operator.inner(residual, residual)
    # Stopping here keeps the rounding errors that lie in the null space from surfacing.
    enough = (noise / 10) ** 2 * size
    diagonal, beside, carried, scale = [], [], 0.0, 0.0
    for step in range(min(steps, 10 * operator.size)):
        image = operator.multiply(direction)
        curvature, length = operator.inner(direction, image), operator.inner(direction, direction)
        scale = max(scale, abs(curvature) / length)
        if not curvature >= -noise * scale * length:
            raise NotPositiveDefiniteError("it has a direction of negative curvature")
        if curvature <= 1e-14 * scale * length:
            break
        pivot = curvature / size
        residual -= image / pivot
        shrink = operator.inner(residual, residual) / size
        size *= shrink
        diagonal.append(pivot + carried)
        beside.append(pivot * shrink**0.5)
        carried = pivot * shrink
        direction *= shrink
        direction += residual
        if size <= enough or (step > _STEPS_ALWAYS_GRANTED and out_of_time()):
            break
    if not diagonal:
        raise NotPositiveDefiniteError("it has no direction of positive curvature")
    values = sl.eigvalsh_tridiagonal(np.array(diagonal), np.array(beside[:-1]))
    return max(float(values[0]), 1e-15 * float(values[-1])), float(values[-1])
