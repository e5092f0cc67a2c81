import numpy as np
import oracle
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, aslinearoperator, cg, splu

import optpc


@pytest.fixture
def never_read(monkeypatch):
    monkeypatch.setattr("optpc.matrices.operator._MOST_COLUMNS_READ", 0)


@pytest.mark.usefixtures("never_read")
@pytest.mark.parametrize("complex_entries", [False, True])
@pytest.mark.parametrize("diagonal", ["given", "read", "estimated"])
def test_an_operator_gets_the_optimum_of_its_entries(rng, monkeypatch, complex_entries, diagonal):
    A = oracle.sparse_positive_definite(rng, 150, complex_entries=complex_entries, shift=0.3)
    if diagonal == "estimated":
        monkeypatch.setattr("optpc.linalg.diagonal._EXACT", 0)
    given = A.diagonal() if diagonal == "given" else None
    scaling = optpc.optimal_scaling(aslinearoperator(A), diagonal=given)
    oracle.assert_proven(A, scaling)
    assert scaling.cond == pytest.approx(optpc.optimal_scaling(A).cond, rel=0.01)
    assert optpc.verify(aslinearoperator(A), scaling)
    assert not optpc.verify(aslinearoperator(A + sp.diags_array(A.diagonal())), scaling)


@pytest.mark.usefixtures("never_read")
@pytest.mark.parametrize("side", ["right", "left"])
def test_least_squares_with_an_empty_column(rng, side):
    A = oracle.gaussian(rng, 90, 30, complex_entries=True)
    A[:, 4] = 0
    flip = np.transpose if side == "left" else np.asarray
    scaling = optpc.optimal_scaling(aslinearoperator(flip(A)), side)
    scales = scaling.row if side == "left" else scaling.col
    assert scales[4] == 1
    assert scaling.cond == pytest.approx(np.linalg.cond(np.delete(A * scales, 4, 1)))
    assert scaling.cond <= 1.01 * oracle.proven_bound(flip(A), side, scaling.certificate)


def test_a_small_operator_takes_every_side(rng):
    A = oracle.gaussian(rng, 8, 8)
    oracle.assert_proven(A, optpc.optimal_scaling(aslinearoperator(A), "both"))


@pytest.mark.usefixtures("never_read")
def test_matmat_is_used_and_a_bare_matvec_gets_only_vectors(rng):
    A = oracle.sparse_positive_definite(rng, 60, shift=1.0)
    seen = []

    def product(x):
        seen.append(x.ndim)
        x[...] = A @ x
        return x

    for matmat, dimensions in ((None, {1}), (product, {1, 2})):
        seen.clear()
        operator = LinearOperator(A.shape, product, matmat=matmat, dtype=float)
        oracle.assert_proven(A, optpc.optimal_scaling(operator))
        assert set(seen) == dimensions


def test_an_approximate_inverse_saves_products():
    A = oracle.laplacian(2000)
    products = []

    def product(x):
        products.append(1)
        return A @ x

    operator = LinearOperator(A.shape, product, matmat=product, dtype=float)
    counts = []
    for inverse in (None, splu(sp.csc_matrix(A + 1e-6 * sp.eye_array(2000))).solve):
        products.clear()
        scaling = optpc.optimal_scaling(operator, diagonal=A.diagonal(), inverse=inverse)
        assert scaling.converged
        assert scaling.cond == pytest.approx(np.tan(np.pi / 4002) ** -2, rel=1e-3)
        counts.append(len(products))
    assert counts[1] < counts[0] / 2


def test_a_multigrid_cycle_serves_a_sparse_matrix():
    pyamg = pytest.importorskip("pyamg")
    A = sp.csr_matrix(oracle.laplacian(600, 3) - 0.5857 * sp.eye_array(1800))
    cycle = pyamg.smoothed_aggregation_solver(A).aspreconditioner()
    scaling = optpc.optimal_scaling(A, inverse=cycle)
    lowest, highest = (
        4 * np.sin(np.pi * k / 1202) ** 2 + 4 * np.sin(np.pi * j / 8) ** 2 - 0.5857
        for k, j in ((1, 1), (600, 3))
    )
    assert scaling.converged
    assert scaling.cond == pytest.approx(highest / lowest, rel=1e-3)


@pytest.mark.usefixtures("never_read")
def test_a_singular_operator_still_preconditions_cg(rng):
    A = sp.lil_array(oracle.laplacian(80))
    A[0, 0] = A[-1, -1] = 1
    A = sp.csr_array(A)
    with pytest.warns(optpc.ScalingWarning, match="rank 79"):
        M = optpc.OptimalPreconditioner(aslinearoperator(A), nullspace=np.ones(80))
    b = A @ rng.standard_normal(80)
    np.testing.assert_allclose(A @ cg(A, b, M=M, rtol=1e-10)[0], b, atol=1e-8)


GRID = oracle.laplacian(40)
SKEW = aslinearoperator(GRID + sp.eye_array(40, k=1) / 100)


@pytest.mark.usefixtures("never_read")
@pytest.mark.parametrize(
    ("A", "options", "message"),
    [
        (SKEW, {}, "not Hermitian"),
        (SKEW, {"side": "both"}, "needs the entries"),
        (aslinearoperator(GRID - sp.eye_array(40)), {}, "not positive definite"),
        (aslinearoperator(-GRID), {}, r"A\[0, 0\] is -2"),
        (aslinearoperator(np.ones((3, 2))), {}, "not square"),
        (aslinearoperator(GRID * np.nan), {}, "NaN or inf in row 0"),
        (LinearOperator((40, 40), SKEW.matvec), {"side": "right"}, "Give it an rmatvec"),
        (LinearOperator((40, 40), SKEW.matvec, SKEW.matvec), {"side": "right"}, "not the adjoint"),
        (LinearOperator((4, 4), lambda x: 1j * x, dtype=float), {}, "returned complex128"),
        (aslinearoperator(GRID), {"diagonal": np.ones(3)}, "Pass 40 numbers"),
        (aslinearoperator(GRID), {"inverse": np.eye(3)}, "inverse= has the shape"),
        (GRID, {"inverse": "amg"}, "inverse= is a str"),
        (GRID, {"diagonal": np.ones(40)}, "is for a LinearOperator"),
        (oracle.laplacian(2000), {"inverse": lambda x: -x}, "inverse= is not positive definite"),
    ],
)
def test_bad_input(A, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        optpc.optimal_scaling(A, **options)


def test_a_smooth_low_end_costs_about_as_many_products_as_measuring_it():
    A = oracle.laplacian(80, 80)
    operator, widths = oracle.counted(A)
    optpc.optimal_scaling(operator, diagonal=A.diagonal(), method="jacobi")
    measuring = sum(widths)
    widths.clear()
    scaling = optpc.optimal_scaling(operator, diagonal=A.diagonal(), rtol=0.05)
    U, V = scaling.certificate.low, scaling.certificate.high
    least = ((U**2).sum(axis=1) / (V**2).sum(axis=1)).min()
    optimum = np.tan(np.pi / 162) ** -2
    assert U.shape == V.shape
    assert optimum / 1.05 < scaling.lower_bound <= least * np.vdot(V, A @ V) / np.vdot(U, A @ U)
    assert sum(widths) < 3 * measuring


@pytest.mark.parametrize("phase", [1, 1j])
def test_a_low_end_that_is_not_smooth_is_found_all_the_same(rng, phase):
    """Two bodies, with signs or phases at random."""
    B = sp.block_diag([oracle.laplacian(56, 56)] * 2)
    signs = sp.diags_array(phase ** rng.integers(0, 4, 6272) * rng.choice([-1.0, 1.0], 6272))
    A = sp.csr_array(signs.conj() @ B @ signs)
    scaling = optpc.optimal_scaling(oracle.counted(A)[0], diagonal=A.diagonal().real, rtol=0.02)
    optimum = np.tan(np.pi / 114) ** -2
    assert scaling.converged
    assert scaling.lower_bound <= optimum == pytest.approx(scaling.cond, rel=2e-3)
