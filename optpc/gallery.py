"""Example problems, for the demo, the manual and the tests.

`breast_cancer`, `breast_cancer_gram` and `elastic_ball` need the ``gallery`` extra. The others
need only NumPy and SciPy. None downloads anything, and each call returns the same new matrix.

See Also
--------
optpc.read_matrix : Reads a problem of your own from a file.
"""

from __future__ import annotations

from math import inf
from numbers import Integral

import numpy as np
import scipy.sparse as sp

from optpc.extras import require
from optpc.linalg.arrays import Array, DenseOrSparse
from optpc.options import require_number

__all__ = [
    "breast_cancer",
    "breast_cancer_gram",
    "convection_diffusion",
    "elastic_ball",
    "polynomial_fit",
    "radial_basis",
    "saddle_point",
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

    See Also
    --------
    breast_cancer_gram : The matrix of its normal equations.

    Examples
    --------
    >>> A, b = breast_cancer()
    >>> A.shape, int(b.sum())
    ((569, 30), 357)
    """
    A, b = require("sklearn.datasets", "gallery").load_breast_cancer(return_X_y=True)
    return A, b.astype(float)


def breast_cancer_gram() -> Array:
    """The 30 x 30 Gram matrix of `breast_cancer`: positive definite, with Jacobi far from best.

    Examples
    --------
    >>> import optpc
    >>> scaling = optpc.optimal_scaling(breast_cancer_gram())
    >>> scaling.cond < scaling.cond_baseline / 2
    True
    """
    A, _ = breast_cancer()
    return A.T @ A


def elastic_ball(refinements: int = 2, *, poisson_ratio: float = 0.45) -> DenseOrSparse:
    """The stiffness matrix of an elastic unit ball, from quadratic tetrahedra in scikit-fem.

    Sparse and positive definite. The ball is clamped on its whole surface.

    Parameters
    ----------
    refinements : int
        Each one makes about eight times as many elements.
    poisson_ratio : float
        The nearer to 1/2, the less compressible, and the worse conditioned.

    Examples
    --------
    >>> A = elastic_ball(1)
    >>> bool(np.linalg.eigvalsh(A.toarray()).min() > 0)
    True
    """
    _require_count("refinements", refinements, 1)
    require_number(
        "poisson_ratio", poisson_ratio, "a number between -1 and 0.5", lambda x: -1 < x < 0.5
    )
    fem, models = require("skfem", "gallery"), require("skfem.models.elasticity", "gallery")
    basis = fem.Basis(fem.MeshTet.init_ball(refinements), fem.ElementVector(fem.ElementTetP2()))
    form = models.linear_elasticity(*models.lame_parameters(1.0, poisson_ratio))
    A = fem.condense(form.assemble(basis), D=basis.get_dofs(), expand=False)
    return sp.csr_array((A + A.T) / 2)


def radial_basis(points: int = 150) -> DenseOrSparse:
    """Interpolation at scattered points of the unit square, with Wendland's C² kernel.

    Sparse and positive definite. Its diagonal is all ones, so Jacobi does nothing for it.

    References
    ----------
    Wendland, Adv. Comput. Math. 4 (1995).

    Examples
    --------
    >>> import optpc
    >>> scaling = optpc.optimal_scaling(radial_basis())
    >>> scaling.cond < scaling.cond_baseline / 2
    True
    """
    from scipy.spatial import KDTree

    _require_count("points", points, 1)
    tree = KDTree(np.random.default_rng(0).random((points, 2)))
    # About 30 points lie within the support of each.
    radius = 3 / np.sqrt(points)
    pairs = tree.sparse_distance_matrix(tree, radius, output_type="ndarray")
    r = pairs["v"] / radius
    # 32-bit indices, as in the other problems: PETSc takes no others in its default build.
    where = pairs["i"].astype(np.int32), pairs["j"].astype(np.int32)
    return sp.csr_array(((1 - r) ** 4 * (4 * r + 1), where), (points, points))


def polynomial_fit(points: int = 200, *, degree: int = 5) -> tuple[Array, Array]:
    """Fitting a polynomial to sin(t) on [0, 10]: tall least squares, with unequal columns.

    Returns
    -------
    A : ndarray
        The powers of t from 0 to `degree`, a row for each point.
    b : ndarray
        The values of sin(t).

    See Also
    --------
    optpc.lsqr : Solves such a problem.

    Examples
    --------
    >>> polynomial_fit(3, degree=2)[0].tolist()
    [[1.0, 0.0, 0.0], [1.0, 5.0, 25.0], [1.0, 10.0, 100.0]]
    """
    _require_count("points", points, 1)
    _require_count("degree", degree, 0)
    t = np.linspace(0, 10, points)
    return np.vander(t, degree + 1, increasing=True), np.sin(t)


def convection_diffusion(points: int = 8, *, velocity: float = 20.0) -> DenseOrSparse:
    """Upwind differences for ``-Δu + velocity (∂u/∂x + ∂u/∂y)`` on the unit square.

    Sparse and nonsymmetric, with ``points ** 2`` rows. The grid is graded toward the outflow.

    Examples
    --------
    >>> import optpc
    >>> scaling = optpc.optimal_scaling(convection_diffusion(4), side="both")
    >>> scaling.cond < scaling.cond_baseline
    True
    """
    _require_count("points", points, 1)
    require_number("velocity", velocity, "zero or a positive number", lambda x: 0 <= x < inf)
    steps = np.diff(1 - np.linspace(1, 0, points + 2) ** 3)
    behind, ahead = steps[:-1], steps[1:]
    lower = -2 / (behind * (behind + ahead)) - velocity / behind
    upper = -2 / (ahead * (behind + ahead))
    line = sp.diags_array([lower[1:], -lower - upper, upper[:-1]], offsets=[-1, 0, 1])
    return sp.csr_array(sp.kronsum(line, line, format="csr"))


def saddle_point(cells: int = 30) -> DenseOrSparse:
    """Mixed finite elements for flow through a layered porous rod: ``[[K, Bᵀ], [B, 0]]``.

    Sparse, symmetric and indefinite, with ``2 * cells + 1`` rows and zeros on the diagonal.

    Examples
    --------
    >>> (saddle_point(2).diagonal() > 0).tolist()
    [True, True, True, False, False]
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
