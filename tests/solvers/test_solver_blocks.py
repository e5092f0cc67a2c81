"""Solver with blocks: its own, and those of a scaling."""

import numpy as np
import oracle
import pytest
import scipy.sparse as sp
from numpy.linalg import norm
from numpy.polynomial import Chebyshev
from scipy.sparse.linalg import aslinearoperator

import optpc
from optpc.blocks import Groups, block_jacobi
from optpc.linalg import kernels
from optpc.matrices import from_entries
from optpc.solvers.block_preconditioner import BlockPreconditioner
from optpc.solvers.chebyshev import Polynomial, panel_operator


def layered(rng, complex_entries=False):
    """Diffusion that is a thousand times stronger across 8 layers, in a shuffled order."""
    across = oracle.laplacian(8).toarray()
    across[0, 0] = across[-1, -1] = 1
    A = 1e3 * sp.kron(sp.eye_array(100), across) + sp.kron(oracle.laplacian(100), sp.eye_array(8))
    units = sp.diags_array(rng.uniform(1, 3, 800) * np.exp(6j * rng.random(800)) ** complex_entries)
    A, order = sp.csr_array(units @ A @ units.conj()), rng.permutation(800)
    return (A if complex_entries else A.real)[order][:, order]


@pytest.mark.parametrize("degree", [1, 2, 7])
@pytest.mark.parametrize("columns", [(), (5,), (41,)])
@pytest.mark.parametrize("complex_entries", [False, True])
@pytest.mark.parametrize("inverts", [False, True])
def test_the_polynomial_against_its_closed_form(
    rng, monkeypatch, degree, columns, complex_entries, inverts
):
    A, B = oracle.laplacian(9, 7), rng.standard_normal((63, *columns))
    if complex_entries:
        phases = sp.diags_array(np.exp(6j * rng.random(63)))
        A, B = sp.csr_array(phases @ A @ phases.conj()), B + 1j * B[::-1]
    labels = rng.permutation(np.repeat(np.arange(9), [1, 1, 2, 3, 5, 8, 9, 16, 18]))
    factor = block_jacobi(A, Groups(labels), exact=True).blocks
    W = factor.tocsr().toarray()
    values, vectors = np.linalg.eigh(W.conj().T @ A @ W)
    T, vectors = Chebyshev.basis(degree, domain=[0.1, 2.5]), W @ vectors
    exact = vectors * ((1 - T(values) / T(0)) / values) @ vectors.conj().T @ B

    def polynomial(M, single):
        blocks = BlockPreconditioner(M, factor, inverts=inverts)
        return Polynomial(M, 0.1, 2.5, degree, single, blocks)(B)

    assert abs(polynomial(from_entries(A), False) - exact).max() < 1e-12
    if kernels.native is None:
        return
    alone = [polynomial(panel_operator(A), single) for single in (False, True)]
    assert abs(alone[0] - exact).max() < 1e-12
    assert abs(alone[1] - exact).max() < 2e-5
    monkeypatch.setattr("optpc.matrices.sparse._ENTRIES_PER_THREAD", 10)
    monkeypatch.setattr("optpc.matrices.sparse.thread_count", lambda: 3)
    for single in (False, True):
        assert np.array_equal(polynomial(panel_operator(A), single), alone[single])


@pytest.mark.skipif(kernels.native is None, reason="without the kernels blocks seldom pay")
@pytest.mark.parametrize("complex_entries", [False, True])
@pytest.mark.parametrize("columns", [1, 12])
def test_blocks_are_used_where_they_pay(rng, complex_entries, columns):
    A, B = layered(rng, complex_entries), rng.standard_normal((800, columns))
    solver = optpc.Solver(A)
    ours, jacobi = solver.solve(B, rtol=1e-7), optpc.Solver(A, "jacobi").solve(B, rtol=1e-7)
    assert (norm(B - A @ ours.x, axis=0) <= 1e-7 * norm(B, axis=0)).all()
    assert ours.iterations.max() < jacobi.iterations.max() / 2
    assert "blocks of" in repr(solver)
    for b in rng.standard_normal((12, 800)):
        assert norm(b - A @ solver.solve(b, rtol=1e-7).x) <= 1e-7 * norm(b)


@pytest.mark.parametrize("columns", [1, 12])
def test_an_easy_system_stays_with_jacobi(rng, columns):
    solver = optpc.Solver(oracle.laplacian(400) + sp.eye_array(400))
    solver.solve(rng.standard_normal((400, columns)))
    assert "Jacobi" in repr(solver)


@pytest.mark.parametrize("method", ["cg", "block-cg", "chebyshev"])
@pytest.mark.parametrize("form", [sp.csr_array, oracle.dense, aslinearoperator])
@pytest.mark.parametrize(
    ("shape", "damp"), [((24, 24), 0), ((40, 24), 0), ((24, 40), 0), ((40, 24), 1)]
)
def test_a_scaling_with_blocks(rng, method, form, shape, damp):
    m, n = shape
    A = oracle.gaussian(rng, m, n, complex_entries=method == "cg")
    A = sp.csr_array(A @ A.conj().T + np.eye(m) if m == n else A)
    side = "symmetric" if m == n else "right" if m > n else "left"
    scaling = optpc.optimal_scaling(A, side, blocks=4, rtol=0.2, shift=damp**2 or None)
    B = rng.standard_normal((m, 4))
    exact = np.linalg.pinv(np.vstack([A.toarray(), damp * np.eye(n)]))[:, :m] @ B
    x = optpc.Solver(form(A), scaling, damp=damp).solve(B, rtol=1e-11, method=method).x
    assert norm(x - exact) <= 1e-7 * norm(exact)


def test_chebyshev_gains_what_the_blocks_promise(rng):
    A, B = layered(rng), rng.standard_normal((800, 4))
    solver = optpc.Solver(A, blocks=8, rtol=0.1)
    result = solver.solve(B, rtol=1e-6, method="chebyshev")
    assert (norm(B - A @ result.x, axis=0) <= 1e-6 * norm(B, axis=0)).all()
    assert solver.scaling.cond < solver.scaling.cond_baseline / 100
    assert result.iterations.max() < 15 * solver.scaling.cond**0.5


def test_blocks_do_not_lengthen_the_solution_of_a_rank_deficient_fit(rng):
    A, B = rng.standard_normal((150, 6)) @ rng.standard_normal((6, 12)), rng.random((150, 8))
    lengths = np.linalg.norm(A, axis=0)
    with_jacobi = np.linalg.lstsq(A / lengths, B, rcond=1e-10)[0] / lengths[:, None]
    np.testing.assert_allclose(optpc.Solver(A).solve(B).x, with_jacobi, atol=1e-6)
    M = optpc.AutoPreconditioner(A, least_squares=True)
    np.testing.assert_allclose(optpc.lsqr(A, B[:, 0], M=M)[0], with_jacobi[:, 0], atol=1e-5)
    assert ("rank-deficient" if kernels.native else "without the compiled kernels") in str(M)
