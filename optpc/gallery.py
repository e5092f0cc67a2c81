"""Example problems, for the demo, the manual and the tests.

`breast_cancer`, `breast_cancer_gram` and `elastic_ball` need the ``gallery`` extra. The others
need only NumPy and SciPy. None downloads anything, and each call returns the same new matrix.
"""

from __future__ import annotations

from math import inf
from numbers import Integral

import numpy as np
import scipy.sparse as sp

from optpc.extras import require
from optpc.linalg.blocks import Array, Matrix
from optpc.options import require_number

__all__ = [
    "breast_cancer",
    "breast_cancer_gram",
    "convection_diffusion",
    "elastic_ball",
    "polynomial_fit",
    "saddle_point",
    "spline_mass",
]


def breast_cancer() -> tuple[Array, Array]:
    """The Wisconsin diagnostic breast-cancer data, unscaled, as scikit-learn ships it.

    The data are by W. Wolberg, W. Street and O. Mangasarian (UCI repository).

    Returns
    -------
    A : ndarray
        30 measurements, in their own units, of each of 569 tumours.
    b : ndarray
        1 for a benign tumour, 0 for a malignant one.
    """
    A, b = require("sklearn.datasets", "gallery").load_breast_cancer(return_X_y=True)
    return A, b.astype(float)


def breast_cancer_gram() -> Array:
    """The 30 x 30 Gram matrix of `breast_cancer`: positive definite, with Jacobi far from best."""
    A, _ = breast_cancer()
    return A.T @ A


def elastic_ball(refinements: int = 2, *, poisson_ratio: float = 0.45) -> Matrix:
    """The stiffness matrix of an elastic unit ball, from quadratic tetrahedra in scikit-fem.

    Sparse and positive definite. The ball is clamped on its surface below z = -1/2.

    Parameters
    ----------
    refinements : int
        Each one makes about eight times as many elements.
    poisson_ratio : float
        The nearer to 1/2, the less compressible, and the worse conditioned.
    """
    _require_count("refinements", refinements, 1)
    require_number(
        "poisson_ratio", poisson_ratio, "a number between -1 and 0.5", lambda x: -1 < x < 0.5
    )
    fem, models = require("skfem", "gallery"), require("skfem.models.elasticity", "gallery")
    basis = fem.Basis(fem.MeshTet.init_ball(refinements), fem.ElementVector(fem.ElementTetP2()))
    form = models.linear_elasticity(*models.lame_parameters(1.0, poisson_ratio))
    clamped = basis.mesh.facets_satisfying(lambda x: x[2] < -0.5, boundaries_only=True)
    A = fem.condense(form.assemble(basis), D=basis.get_dofs(clamped), expand=False)
    return sp.csr_array((A + A.T) / 2)


def spline_mass(cells: int = 12, *, degree: int = 3) -> Matrix:
    """The mass matrix of tensor-product B-splines on the unit square, graded toward a corner.

    Sparse and positive definite, with ``(cells + degree) ** 2`` rows.

    Examples
    --------
    >>> import optpc
    >>> from optpc import gallery
    >>> scaling = optpc.optimal_scaling(gallery.spline_mass(6))
    >>> scaling.converged and scaling.cond < scaling.cond_baseline
    True
    """
    from scipy.interpolate import BSpline

    _require_count("cells", cells, 1)
    _require_count("degree", degree, 1)
    edges = np.linspace(0, 1, cells + 1) ** 2
    nodes, weights = np.polynomial.legendre.leggauss(degree + 1)
    halves = np.diff(edges)[:, None] / 2
    points = (edges[:-1, None] + halves * (nodes + 1)).ravel()
    values = BSpline.design_matrix(points, np.pad(edges, degree, mode="edge"), degree)
    weighted = sp.diags_array(np.sqrt(halves * weights).ravel()) @ values
    line = weighted.T @ weighted
    return sp.csr_array(sp.kron(line, line, format="csr"))


def polynomial_fit(points: int = 200, *, degree: int = 5) -> tuple[Array, Array]:
    """Fitting a polynomial to sin(t) on [0, 10]: tall least squares, with unequal columns.

    Returns
    -------
    A : ndarray
        The powers of t from 0 to `degree`, a row for each point.
    b : ndarray
        The values of sin(t).
    """
    _require_count("points", points, 1)
    _require_count("degree", degree, 0)
    t = np.linspace(0, 10, points)
    return np.vander(t, degree + 1, increasing=True), np.sin(t)


def convection_diffusion(points: int = 8, *, velocity: float = 20.0) -> Matrix:
    """Upwind differences for ``-Δu + velocity (∂u/∂x + ∂u/∂y)`` on the unit square.

    Sparse and nonsymmetric, with ``points ** 2`` rows. The grid is graded toward the outflow.
    """
    _require_count("points", points, 1)
    require_number("velocity", velocity, "zero or a positive number", lambda x: 0 <= x < inf)
    steps = np.diff(1 - np.linspace(1, 0, points + 2) ** 3)
    behind, ahead = steps[:-1], steps[1:]
    lower = -2 / (behind * (behind + ahead)) - velocity / behind
    upper = -2 / (ahead * (behind + ahead))
    line = sp.diags_array([lower[1:], -lower - upper, upper[:-1]], offsets=[-1, 0, 1])
    return sp.csr_array(sp.kronsum(line, line, format="csr"))


def saddle_point(cells: int = 30) -> Matrix:
    """Mixed finite elements for flow through a layered porous rod: ``[[K, Bᵀ], [B, 0]]``.

    Sparse, symmetric and indefinite, with ``2 * cells + 1`` rows and zeros on the diagonal.
    """
    _require_count("cells", cells, 1)
    resistance = 10 ** (2 * np.sin(np.linspace(0, 2 * np.pi, cells))) / cells
    sums = np.pad(resistance, (0, 1)) + np.pad(resistance, (1, 0))
    mass = sp.diags_array([resistance / 6, sums / 3, resistance / 6], offsets=[-1, 0, 1])
    divergence = sp.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(cells, cells + 1))
    return sp.csr_array(sp.bmat([[mass, divergence.T], [divergence, None]], format="csr"))


def _require_count(name: str, value: int, least: int) -> None:
    require_number(
        name,
        value,
        f"a whole number, {least} or more",
        lambda x: isinstance(x, Integral) and int(x) >= least,
    )
