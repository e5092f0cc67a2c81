"""With no side given, a preconditioner takes what Jacobi takes, and says what it chose."""

import pickle

import numpy as np
import oracle
import pytest
import scipy.sparse as sp
import scipy.sparse.linalg as sla
from hypothesis import given, settings
from hypothesis import strategies as st

import optpc

pytestmark = pytest.mark.filterwarnings("ignore::optpc.ScalingWarning")
diagonal = sp.diags_array


def diffusion(rng, n=9, wind=0.0, absorption=0.05):
    """A grid with a varying conductivity, in unlike units."""
    step = diagonal([-1.0, 1.0], offsets=[0, 1], shape=(n - 1, n))
    G = sp.csr_array(sp.vstack([sp.kron(step, sp.eye_array(n)), sp.kron(sp.eye_array(n), step)]))
    K = G.T @ diagonal(10 ** rng.uniform(-1, 1, G.shape[0])) @ G + wind * (G > 0).T @ G
    return sp.csr_array(K + absorption * sp.eye_array(n * n))


def in_units(rng, A):
    units = diagonal(10 ** rng.uniform(-1, 1, A.shape[0]))
    return units @ A @ units


def with_dirichlet_rows(A, value=1.0):
    fixed = np.arange(A.shape[0]) % 7 == 0
    return diagonal(1.0 * ~fixed) @ A + diagonal(value * fixed)


def indefinite(rng):
    A = diffusion(rng)
    return A - 1.3 * np.linalg.eigvalsh(A.toarray())[1] * sp.eye_array(81)


def quasi_definite(rng):
    coupling = 0.3 * sp.eye_array(81, 36)
    blocks = [[diffusion(rng, absorption=2), coupling], [coupling.T, -diffusion(rng, 6, 0, 2)]]
    return sp.bmat(blocks)


def computed_inverse(rng):
    Q = np.linalg.qr(rng.standard_normal((30, 30)))[0]
    return np.linalg.inv(Q * np.r_[np.linspace(1, 9, 28), 1e10, 2e10] @ Q.T)


# Each family has the side that it must get, and whether M has the signs of the diagonal.
FAMILIES = {
    "definite": (lambda rng: in_units(rng, diffusion(rng)), "symmetric", True),
    "single": (lambda rng: diffusion(rng).astype(np.float32), "symmetric", True),
    "semidefinite": (lambda rng: diffusion(rng, absorption=0), "symmetric", True),
    "negative": (lambda rng: -in_units(rng, diffusion(rng)), "symmetric", True),
    "dirichlet": (lambda rng: with_dirichlet_rows(diffusion(rng)), "symmetric", True),
    "negative dirichlet": (lambda rng: with_dirichlet_rows(-diffusion(rng)), "symmetric", True),
    "computed inverse": (computed_inverse, "symmetric", True),
    "indefinite": (indefinite, "both", False),
    "quasi-definite": (quasi_definite, "both", False),
    "convection": (lambda rng: in_units(rng, diffusion(rng, wind=2)), "both", True),
    "either sign": (lambda rng: diagonal(rng.choice([-1, 3.0], 81)) @ diffusion(rng), "both", True),
    "phases": (lambda rng: diagonal(np.exp(6j * rng.random(81))) @ diffusion(rng), "both", True),
    "helmholtz": (lambda rng: diffusion(rng) - (0.3 + 1j) * sp.eye_array(81), "both", True),
    "triangular": (lambda rng: sp.tril(in_units(rng, diffusion(rng))), "both", True),
}


def make(family, seed=0):
    return sp.csr_array(FAMILIES[family][0](np.random.default_rng(seed)))


def converges(solve, A, b, M, maxiter):
    limit = maxiter // 20 if solve is sla.gmres else maxiter
    try:
        with np.errstate(all="ignore"):
            x, info = solve(A, b, M=M, rtol=1e-11 if solve is sla.minres else 1e-7, maxiter=limit)
    except ValueError:  # MINRES refuses an M that is not positive.
        return False
    return info == 0 and np.linalg.norm(b - A @ x) <= 1e-5 * np.linalg.norm(b)


@pytest.mark.parametrize("family", FAMILIES)
@settings(max_examples=4)
@given(seed=st.integers(0, 10**6))
def test_where_jacobi_converges_so_do_ours(family, seed):
    A = make(family, seed)
    b = A @ np.random.default_rng(seed).standard_normal(A.shape[0])
    ours = optpc.OptimalPreconditioner(A), optpc.AutoPreconditioner(A)
    solvers = [sla.cg, sla.gmres, sla.bicgstab] + [sla.minres] * (A.dtype.kind != "c")
    served = [s for s in solvers if converges(s, A, b, diagonal(1 / A.diagonal()), 1000)]
    assert served
    for solve in served:
        assert [converges(solve, A, b, M, 4000) for M in ours] == [True, True], solve.__name__


@pytest.mark.parametrize("family", FAMILIES)
def test_the_side_the_signs_and_the_figures(family, tmp_path):
    A, (_, side, signed) = make(family), FAMILIES[family]
    M = optpc.OptimalPreconditioner(A)
    scaling, signs = M.scaling, np.abs(A.diagonal()) / A.diagonal()
    assert scaling.side == optpc.optimal_scaling(A, "auto").side == side
    assert f"side {side} was chosen: the matrix" in str(M)
    np.testing.assert_allclose(M.diagonal(), scaling.row * scaling.col * (signs if signed else 1))
    identity = np.eye(A.shape[0])
    np.testing.assert_allclose(M.right @ (M.left @ identity), M @ identity)
    np.testing.assert_allclose(M.H @ identity, (M @ identity).conj().T)
    np.testing.assert_allclose(M.rmatvec(identity[0]), (M @ identity)[0].conj())
    scaled = M.left @ A.toarray() * scaling.col
    if side == "symmetric":
        values = np.sort(np.linalg.eigvals(scaled).real)[-scaling.rank :]
        assert values[0] > 0
        assert scaling.cond == pytest.approx(values[-1] / values[0], rel=5e-3)
    else:
        assert scaling.cond == pytest.approx(np.linalg.cond(scaled), rel=3e-3)
    assert optpc.verify(A, scaling)
    scaling.save(tmp_path / "scaling")
    loaded = optpc.OptimalPreconditioner(optpc.Scaling.load(tmp_path / "scaling"))
    for twin in (loaded, pickle.loads(pickle.dumps(M))):
        np.testing.assert_array_equal(twin.diagonal(), M.diagonal())


@pytest.mark.parametrize("family", ["negative", "dirichlet", "convection", "indefinite"])
def test_a_side_that_was_asked_for_is_not_changed(family):
    for call in (optpc.optimal_scaling, lambda A: optpc.OptimalPreconditioner(A, "symmetric")):
        with pytest.raises(ValueError, match='side="both"'):
            call(make(family))


@pytest.mark.parametrize("side", ["both", "left", "right"])
def test_every_side_carries_the_signs_of_a_matrix_that_is_not_hermitian(side):
    A = make("either sign")
    M = optpc.OptimalPreconditioner(A, side)
    np.testing.assert_array_equal(np.sign(M.diagonal()), np.sign(A.diagonal()))
    assert (optpc.OptimalPreconditioner(make("negative"), side).diagonal() > 0).all()
    assert (optpc.LeastSquaresPreconditioner(A).diagonal() > 0).all()
    assert not optpc.verify(-A, M.scaling)


@pytest.mark.parametrize(("shape", "side"), [((9, 4), "right"), ((4, 9), "left")])
def test_the_shape_decides_where_it_is_not_square(rng, shape, side):
    A = oracle.gaussian(rng, *shape)
    scaling = optpc.optimal_scaling(A, "auto")
    assert scaling.side == side
    oracle.assert_proven(A, scaling)


def test_blocks_of_a_negative_matrix_are_those_of_its_negation():
    A = make("negative")
    M, twin = (optpc.OptimalPreconditioner(sign * A, blocks=4) for sign in (1, -1))
    np.testing.assert_allclose(M @ np.eye(81), -(twin @ np.eye(81)))
    np.testing.assert_allclose(M.H @ np.eye(81), M @ np.eye(81), atol=1e-9)
    assert optpc.verify(A, M.scaling)


@pytest.mark.parametrize("given_diagonal", [False, True])
@pytest.mark.parametrize(("sign", "wind", "side"), [(-1, 0, "symmetric"), (-1, 1, "both")])
def test_an_operator_that_is_too_large_to_read(rng, sign, wind, side, given_diagonal):
    A = sign * diffusion(rng, 25, wind, absorption=1)
    operator = sla.LinearOperator(A.shape, A.dot, dtype=float)
    M = optpc.OptimalPreconditioner(operator, diagonal=A.diagonal() if given_diagonal else None)
    assert M.scaling.side == side
    assert (M.diagonal() < 0).all()
    assert M.scaling.cond <= 1.001 * oracle.scaled_cond(A, M.scaling)
    assert converges(sla.bicgstab, A, np.ones(625), M, 100)


def test_jacobi_is_kept_where_a_lower_cond_is_slower():
    """A lower cond barely couples these rows, at the price of Jacobi's single eigenvalue."""
    A = sp.csr_array(
        np.eye(30) + 0.2 * np.tril(np.random.default_rng(0).standard_normal((30, 30)), -1)
    )
    A = A + sp.coo_array(([40.0], ([0], [29])), shape=(30, 30))
    M, optimum = optpc.OptimalPreconditioner(A), optpc.optimal_scaling(A, "auto")
    assert "Jacobi is used" in M.scaling.status
    np.testing.assert_allclose(M.diagonal() * A.diagonal(), M.diagonal()[0])
    assert optimum.cond < M.scaling.cond == pytest.approx(oracle.scaled_cond(A, M.scaling))


def test_a_true_asymmetry_is_not_taken_for_rounding(rng):
    A = diffusion(rng, wind=1e-6)
    with pytest.raises(ValueError, match="not Hermitian"):
        optpc.optimal_scaling(A)
    assert "Hermitian part" in optpc.optimal_scaling(computed_inverse(rng)).status


def test_jacobi_is_kept_where_gmres_starts_well_and_then_stalls(suitesparse):
    A = suitesparse("Pd")
    b = A @ np.random.default_rng(0).standard_normal(A.shape[0])
    for M in (diagonal(1 / A.diagonal()), optpc.OptimalPreconditioner(A)):
        assert sla.gmres(A, b, M=M, rtol=1e-6, maxiter=200)[1] == 0
