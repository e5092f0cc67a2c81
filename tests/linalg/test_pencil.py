import numpy as np
import oracle
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import chi2

from optpc.errors import NotPositiveDefiniteError
from optpc.linalg import kernels
from optpc.linalg.diagonal import estimate_diagonal
from optpc.linalg.iterative import chebyshev, solve_columns
from optpc.linalg.lanczos import HIGH, RISK, Lanczos, unlucky_weight
from optpc.linalg.operators import ProductOperator
from optpc.linalg.pencil import Pencil
from optpc.linalg.singular_pencil import SingularPencil
from optpc.linalg.subspace import Subspace
from optpc.matrices.sparse import SparseMatrix


def by_products(A):
    return ProductOperator(A.__matmul__, np.ones(A.shape[0]), A.dtype)


@pytest.mark.parametrize("starts", [1, 2, 4, 8])
def test_a_start_is_unlucky_no_more_often_than_the_risk(starts):
    assert 0.5 * RISK < chi2.cdf(unlucky_weight(starts), starts) <= RISK


def test_the_margin_fails_no_more_often_than_the_risk(rng, monkeypatch):
    """With a risk that is large enough to be seen, for an eigenvalue just past the margin."""
    monkeypatch.setattr("optpc.linalg.lanczos.RISK", 0.1)
    M = SparseMatrix(sp.csr_array(sp.diags_array(np.r_[np.linspace(0, 1, 2000), 1.01])))
    failures = 0
    for _ in range(200):
        lanczos, missed = Lanczos(M, np.ones(2001), rng), False
        for _ in range(12):
            lanczos.advance(3)
            missed |= lanczos.ritz_value(HIGH) * (1 + lanczos.margin(HIGH)) < 1.01
        failures += missed
    assert 0 < failures <= 25


@pytest.mark.parametrize("wrap", [SparseMatrix, by_products])
@given(seed=st.integers(0, 1000), distance=st.floats(1.5e-3, 0.05))
def test_an_eigenvalue_just_beyond_a_cluster_is_found(wrap, seed, distance):
    values = np.concatenate([[1 - distance], np.linspace(1, 30, 5000), [30 * (1 + distance)]])
    pencil = Pencil(wrap(sp.csr_array(sp.diags_array(values))), np.random.default_rng(seed))
    spectrum = pencil.measure(np.ones(len(values)), 1e-3)
    assert spectrum.converged
    np.testing.assert_allclose([spectrum.smallest, spectrum.largest], values[[0, -1]], rtol=1e-3)


@pytest.mark.parametrize("complex_entries", [False, True])
@pytest.mark.parametrize("wrap", [SparseMatrix, by_products])
def test_both_ends_match_a_dense_eigensolver(rng, wrap, complex_entries):
    A = oracle.sparse_positive_definite(rng, 200, complex_entries=complex_entries)
    jacobi = sp.diags_array(A.diagonal().real ** -0.5)
    M = sp.csr_array(jacobi @ A @ jacobi)
    pencil = Pencil(wrap(M), rng)
    for scale in (np.ones(200), rng.uniform(0.5, 2, 200)):
        spectrum = pencil.measure(scale, 1e-6)
        truth = np.linalg.eigvalsh(scale[:, None] * M.toarray() * scale)[[0, -1]]
        np.testing.assert_allclose([spectrum.smallest, spectrum.largest], truth, rtol=1e-6)


def test_giving_up_is_marked_and_errs_inward(rng):
    A = oracle.laplacian(500)
    pencil = Pencil(by_products(A), rng)
    cond = pencil.measure(np.ones(500), 1e-3).cond
    early = pencil.measure(np.ones(500), 1e-3, give_up_above=50)
    assert cond == pytest.approx(np.tan(np.pi / 1002) ** -2, rel=1e-3)
    assert not early.converged
    assert 50 < early.cond < cond


@pytest.mark.parametrize("wrap", [SparseMatrix, by_products])
def test_one_slightly_negative_eigenvalue_is_an_error(rng, wrap):
    lowest = 4 * np.sin(np.pi / 802) ** 2
    A = sp.csr_array(oracle.laplacian(400) - 1.01 * lowest * sp.eye_array(400))
    with pytest.raises(NotPositiveDefiniteError):
        Pencil(wrap(A), rng).measure(np.ones(400), 1e-3)


def test_chebyshev_meets_its_error_bound(rng):
    values = np.linspace(1, 100, 50)
    rhs = rng.standard_normal((50, 8))
    solution = chebyshev(by_products(sp.diags_array(values)), rhs, 1, 100, 30)
    worst = np.abs(1 - values[:, None] * solution / rhs).max()
    assert worst == pytest.approx(1 / np.cosh(30 * np.arccosh(101 / 99)))


def test_conjugate_gradients_survive_a_zero_column(rng):
    A = oracle.laplacian(30)
    rhs = rng.standard_normal((30, 3)) * [1, 0, 1e-20]
    solution = solve_columns(by_products(A), rhs, steps=100)
    np.testing.assert_allclose(A @ solution, rhs, rtol=1e-6)


def test_the_diagonal_of_a_small_operator_is_exact(rng):
    A = oracle.positive_definite(rng, 70, complex_entries=True)
    diagonal = estimate_diagonal(A.__matmul__, 70, complex, rng)
    np.testing.assert_allclose(diagonal, A.diagonal().real)


def test_the_diagonal_of_a_badly_scaled_operator_is_estimated_closely(rng):
    units = sp.diags_array(10.0 ** rng.uniform(-6, 6, 3600))
    A = units @ oracle.laplacian(60, 60) @ units
    ratios = estimate_diagonal(A.__matmul__, 3600, float, rng) / A.diagonal()
    assert np.median(abs(ratios - 1)) < 0.1
    assert ratios.min() > 0.3
    assert ratios.max() < 3


def test_a_low_end_out_of_reach_ends_unconverged(rng, monkeypatch):
    monkeypatch.setattr("optpc.linalg.pencil._MOST_STEPS", 0)
    A = sp.diags_array(np.geomspace(1e-12, 1, 200))
    spectrum = Pencil(by_products(A), rng).measure(np.ones(200), 1e-3)
    assert not spectrum.converged
    assert spectrum.cond < 1e12


@pytest.fixture
def beyond_the_caches(monkeypatch):
    """Every sparse matrix counts as large, and none is factorised. Lists the runs' precisions."""
    if kernels.native is None:
        pytest.skip("installed without a C compiler")
    monkeypatch.setattr("optpc.matrices.sparse._ENTRIES_BEYOND_CACHES", 0)
    monkeypatch.setattr(SparseMatrix, "factorization_pays", lambda *_: False)
    runs = []

    def noted(*arguments, rounded):
        runs.append(rounded)
        return Lanczos(*arguments, rounded=rounded)

    monkeypatch.setattr("optpc.linalg.pencil.Lanczos", noted)
    return runs


@pytest.mark.parametrize("phase", [1, np.exp(0.7j)])
@pytest.mark.parametrize("cond", [30, 3000, 8000, 20_000])
@pytest.mark.parametrize("unit", [1.0, 0.7, 1.9])
def test_rounded_entries_keep_within_the_tolerance(rng, beyond_the_caches, phase, cond, unit):
    """Equal entries all round the same way, which moves the smallest eigenvalue the most."""
    n, coupling = 5000, unit * (cond - 1) / (cond + 1) / 2
    bands = [-coupling * np.conj(phase), unit, -coupling * phase]
    M = sp.csr_array(sp.diags_array(bands, offsets=[-1, 0, 1], shape=(n, n)))
    spectrum = Pencil(SparseMatrix(M), rng).measure(np.ones(n), 1e-3)
    reach = 2 * coupling * np.cos(np.pi / (n + 1))
    assert spectrum.converged
    assert spectrum.cond == pytest.approx((unit + reach) / (unit - reach), rel=2e-3)
    assert beyond_the_caches == ([True] if cond < 10_000 else [True, False])


@pytest.mark.parametrize("cond", [2000, 8000])
@pytest.mark.parametrize("size", [2, 30, 100])
@pytest.mark.parametrize("spread", [0, 0.5])
def test_structured_rounding_errors_do_not_add_up(rng, beyond_the_caches, cond, size, spread):
    """Equal dense blocks have few distinct eigenvalues, whose Ritz values repeat and drift."""
    block = np.eye(size) - (1 - 1 / cond) / size
    M = sp.csr_array(sp.kron(sp.diags_array(np.linspace(1 - spread, 1, 60)), block))
    spectrum = Pencil(SparseMatrix(M), rng).measure(np.ones(60 * size), 1e-3)
    assert spectrum.converged
    assert spectrum.cond == pytest.approx(cond / (1 - spread), rel=2e-3)
    assert beyond_the_caches[0]


@pytest.mark.parametrize(("spread", "tolerance"), [(2e4, 1e-3), (1, 1e-6)])
def test_wide_scales_and_fine_tolerances_take_double(rng, beyond_the_caches, spread, tolerance):
    M = sp.csr_array(sp.diags_array(np.linspace(1, 9, 300)))
    spectrum = Pencil(SparseMatrix(M), rng).measure(np.r_[spread, np.ones(299)], tolerance)
    assert spectrum.cond == pytest.approx(max(9, spread**2 / (1 + 8 / 299)), rel=2 * tolerance)
    assert beyond_the_caches == [False]


@pytest.mark.usefixtures("beyond_the_caches")
def test_entries_beyond_single_precision_are_found_indefinite(rng):
    M = sp.csr_array(sp.diags_array([1e50, 1.0, 1e50], offsets=[-1, 0, 1], shape=(300, 300)))
    with pytest.raises(NotPositiveDefiniteError):
        Pencil(SparseMatrix(M), rng).measure(np.ones(300), 1e-3)


@pytest.mark.parametrize(
    "values",
    [
        np.full(399, 3.0),
        np.resize([1.0, 2, 7], 399),
        *(np.linspace(1, k, 399) for k in (2, 50, 1e4)),
    ],
)
@pytest.mark.parametrize("error", [0, 1e-7])
def test_the_null_space_stays_out_of_the_fused_steps(rng, monkeypatch, values, error):
    monkeypatch.setattr(SparseMatrix, "factorization_pays", lambda *_: False)
    basis = np.linalg.qr(rng.standard_normal((400, 400)))[0]
    M = basis[:, 1:] * values @ basis[:, 1:].T
    null = Subspace(basis[:, :1] + error * basis[:, -1:]).orthonormal()
    pencil = SingularPencil(SparseMatrix(sp.csr_array(M)), null, None, rng)
    for scale in (np.ones(400), rng.uniform(0.9, 1.1, 400)):
        spectrum = pencil.measure(scale, 1e-5)
        truth = np.linalg.eigvalsh(scale[:, None] * M * scale)[[1, -1]]
        np.testing.assert_allclose([spectrum.smallest, spectrum.largest], truth, rtol=2e-5)
