"""Discretised operators, for the benchmarks that race solvers. Most need scikit-fem."""

import numpy as np
import scipy.sparse as sp


def cells(edge, log_spread):
    """Flow through a cube of cells with log-normal permeabilities, open on one face."""
    n = edge**3
    permeability = np.exp(log_spread * np.random.default_rng(0).standard_normal(n))
    numbers = np.arange(n, dtype=np.int32).reshape(edge, edge, edge)
    i = np.concatenate([np.delete(numbers, -1, axis).ravel() for axis in range(3)])
    j = np.concatenate([np.delete(numbers, 0, axis).ravel() for axis in range(3)])
    flow = 2 * permeability[i] * permeability[j] / (permeability[i] + permeability[j])
    diagonal = np.bincount(i, flow, n) + np.bincount(j, flow, n)
    diagonal[: edge * edge] += permeability[: edge * edge]
    upper = sp.csr_array((flow, (i, j)), shape=(n, n))
    return sp.csr_array(sp.diags_array(diagonal) - upper - upper.T)


def _elements(name):
    import skfem as fem
    from skfem import helpers as h
    from skfem.models import elasticity, poisson

    form, held, order = poisson.laplace, None, None
    if name == "elasticity":
        mesh, element = fem.MeshTet.init_ball(3), fem.ElementVector(fem.ElementTetP2())
        form = elasticity.linear_elasticity(*elasticity.lame_parameters(1, 0.45))
        held = mesh.facets_satisfying(lambda x: x[2] < -0.8)
    elif name == "quartic":
        mesh, element = fem.MeshTri.init_circle(5), fem.ElementTriP4()
    elif name == "plate":
        mesh, element = fem.MeshTri.init_circle(5), fem.ElementTriMorley()
        form = fem.BilinearForm(lambda u, v, _: h.ddot(h.dd(u), h.dd(v)))
    elif name == "edges":
        mesh, element = fem.MeshTet.init_ball(4), fem.ElementTetN0()
        form = fem.BilinearForm(lambda u, v, _: h.dot(u, v) + h.dot(h.curl(u), h.curl(v)))
    else:
        across, up = np.arange(41) / 40, np.append(0, np.logspace(-3, 0, 40))
        mesh, element, order = fem.MeshHex.init_tensor(across, across, up), fem.ElementHex1(), 2
        held = mesh.facets_satisfying(lambda x: x[0] == 0)
    basis = fem.Basis(mesh, element, intorder=order)
    K = fem.condense(form.assemble(basis), D=basis.get_dofs(held), expand=False)
    return sp.csr_array(0.5 * (K + K.T))


NAMES = ("elasticity", "quartic", "plate", "edges", "boundary_layer", "porous", "poisson")


def build(name):
    if name in ("porous", "poisson"):
        return cells(60, 2.5 if name == "porous" else 0.0)
    return _elements(name)
