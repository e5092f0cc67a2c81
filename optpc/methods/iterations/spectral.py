"""Scalings that reshape the spectrum in favour of CG, found with random vectors.

For B = S M S, raising log sⱼ² moves log λᵢ by |vᵢⱼ|². So the gradient of Σ f(log λᵢ) is the
diagonal of a function of B, which is the mean square of the rows of filtered random vectors.
CG depends on the largest eigenvalues and on all the small ones, not on the smallest alone. The
mass of some eigenvectors (modes) on row j is their Σ |vᵢⱼ|², and a scaling is stationary where
the high and the low modes have equal mass on every row.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from optpc.linalg.arrays import LANES, Array, row_norms, squared_row_norms
from optpc.linalg.cg import ConjugateGradients
from optpc.linalg.operators import Operator, sweep_momenta

_WIDTH = 4 * LANES
# Rows with less than this share of the mean mass, both high and low, are left as they are.
_FLOOR = 0.05
_BALANCING_STEPS = 12
_FLATTENING_STEPS = 6
_SWEEPS = 24
_SWEEP_MOMENTUM = 0.6


def _signs(operator: Operator, rng: np.random.Generator, *, single: bool) -> Array:
    """Random signs, which estimate a diagonal with less variance than Gaussians do."""
    dtype = operator.single_dtype if single and operator.has_single_precision else operator.dtype
    return (2 * rng.integers(2, size=(operator.rows, _WIDTH), dtype=np.int8) - 1).astype(dtype)


def _unit_mean(operator: Operator, mass: Array) -> Array:
    mass = mass.astype(float)
    return mass * (operator.size / max(operator.processes.sum(float(mass.sum())), 1e-300))


def _low_pass(
    operator: Operator, logs: Array, block: Array, degrees: Sequence[int]
) -> Iterator[Array]:
    """The residuals of the minimal residual method on B X = block, after each of these steps.

    After j steps they hold the modes that a polynomial of degree j cannot tell from zero. They
    are the averages of CG's residuals, weighted by their inverse squared norms (L. Zhou and
    H. F. Walker, Residual smoothing techniques for iterative methods, 1994).
    """
    # CG on B is CG on M with the preconditioner S², where the residuals are divided by S.
    diagonal = np.exp(logs)[:, None]
    scale = np.sqrt(diagonal)
    cg = ConjugateGradients(operator, block / scale, lambda r: diagonal * r, keep_solution=False)
    rho = cg.precondition()
    average, weight, enough, running = cg.residual.copy(), 1 / rho, 1e-24 * rho, True
    for step in range(1, max(degrees) + 1):
        running = running and (rho > enough).all() and (cg.new_direction() > 0).all()
        if running:
            cg.advance()
            rho = np.maximum(cg.precondition(), enough)
            weight += 1 / rho
            change = cg.residual - average
            change *= 1 / (rho * weight)
            average += change
        if step in degrees:
            yield scale * average


def low_masses(
    operator: Operator, logs: Array, degrees: Sequence[int], rng: np.random.Generator
) -> list[Array]:
    """For each degree, the mass of the modes that so many steps leave, in the units of M."""
    block = _signs(operator, rng, single=False)
    residuals = _low_pass(operator, logs, block, degrees)
    return [squared_row_norms(residual) * np.exp(logs) for residual in residuals]


def balance(
    operator: Operator, logs: Array, mass: Array, power: int, rng: np.random.Generator
) -> Array:
    """Lower the Schatten norm of B with an even `power`, relative to the modes of this mass."""
    mean, kept = np.zeros_like(logs), _BALANCING_STEPS // 2
    for remaining in reversed(range(_BALANCING_STEPS)):
        block = _signs(operator, rng, single=True)
        # With a largest scale of one, the powers of B stay in the range of single precision.
        top = operator.processes.max(float(logs.max(initial=-np.inf)))
        scale = np.exp((logs - top) / 2).astype(block.real.dtype)[:, None]
        for _ in range(power // 2):
            block *= scale
            block = operator.multiply(block)
            block *= scale
        high = _unit_mean(operator, squared_row_norms(block))
        low = _unit_mean(operator, mass * np.exp(-logs))
        logs = logs + np.clip(np.log((low + _FLOOR) / (high + _FLOOR)), -3, 3) / (power + 1)
        if remaining < kept:
            mean += logs / kept
    return mean


def dominate(operator: Operator, mass: Array, rng: np.random.Generator) -> Array:
    """`balance` for an infinite power: the D ⪰ M with the least Σ massⱼ dⱼ.

    The dⱼ are the multipliers of a max-cut relaxation, as in the low-rank method.
    """
    block = operator.random(rng, LANES)
    radii = np.sqrt(_unit_mean(operator, mass) + _FLOOR)
    block *= (radii / row_norms(block))[:, None]
    if operator.has_single_precision:
        block, radii = block.astype(operator.single_dtype), radii.astype(np.float32)
    momenta = sweep_momenta(_SWEEPS, _SWEEP_MOMENTUM)
    norms = operator.sweeps(block.copy(), radii, block, np.empty_like(block), momenta)
    return -np.log(np.maximum(np.divide(norms, radii, dtype=float), 1e-6))


def flatten(operator: Operator, logs: Array, degree: int, rng: np.random.Generator) -> Array:
    """Give every row the same share of the modes that `degree` steps remove.

    This is Jacobi for a matrix whose large eigenvalues are all cut down to one. It pays where
    those are outliers, which cost CG little however large they are.
    """
    for _ in range(_FLATTENING_STEPS):
        block = _signs(operator, rng, single=False)
        (left,) = _low_pass(operator, logs, block, [degree])
        share = _unit_mean(operator, squared_row_norms(block - left))
        logs = logs - np.log(np.maximum(share, _FLOOR)) / 2
    return logs
