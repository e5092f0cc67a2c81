import numpy as np
import oracle
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

from optpc.linalg import cholesky, kernels
from optpc.linalg.arrays import LANES, empty_block
from optpc.linalg.cholesky import sparse_inverse
from optpc.linalg.lanczos import HIGH, LOW, Lanczos
from optpc.linalg.operators import ProductOperator
from optpc.linalg.rows import mix_rows, row_squares
from optpc.matrices.sparse import SparseMatrix

pytestmark = pytest.mark.skipif(kernels.native is None, reason="installed without a C compiler")
TOLERANCES = {"float64": 1e-12, "float32": 1e-4, "complex128": 1e-12, "complex64": 1e-4}
each_type = pytest.mark.parametrize("dtype", TOLERANCES)
each_field = pytest.mark.parametrize("dtype", ["float64", "complex128"])


@pytest.fixture(autouse=True, params=getattr(kernels.native, "variants", [None]))
def each_set_of_instructions(request, monkeypatch):
    monkeypatch.setattr(kernels, "native", kernels.native.variants[request.param])


def normal(rng, shape, dtype):
    real, imaginary = rng.standard_normal((2, *shape))
    return (real + 1j * imaginary if "complex" in dtype else real).astype(dtype)


def random_sparse(rng, shape, density, dtype):
    entries = normal(rng, shape, "complex" if "complex" in dtype else "float")
    return sp.csr_array(entries * (rng.random(shape) < density))


def twins(rng, dtype, n=300):
    """One matrix on the compiled kernels, and on the NumPy path. Its last row is zero."""
    B = random_sparse(rng, (n - 1, n - 1), 0.05, dtype) / 2
    A = sp.csr_array(sp.block_diag([B + B.conj().T, sp.csr_array((1, 1))]))
    compiled = SparseMatrix(A)
    assert compiled.takes(np.empty(n, dtype))
    return compiled, ProductOperator(A.toarray().__matmul__, np.ones(n), A.dtype)


@each_type
def test_product_matches_dense_at_every_width(rng, dtype):
    for width in range(76):
        m, n = rng.integers(1, 41, 2)
        A = random_sparse(rng, (m, n), 0.3, dtype)
        block = np.asfortranarray(normal(rng, (n, width), dtype))
        image = SparseMatrix(A).multiply(block)
        assert image.dtype == dtype
        np.testing.assert_allclose(image, A.toarray() @ block, atol=TOLERANCES[dtype])


@each_field
@given(
    st.sampled_from(["?", "i4", "f2", "f4", "f8", ">f8", "c8", "c16", ">c16"]),
    st.sampled_from([(), (1,), (9,)]),
)
def test_a_block_of_any_type_is_multiplied(dtype, block_type, columns):
    rng = np.random.default_rng(0)
    A = random_sparse(rng, (12, 10), 0.4, dtype)
    block = normal(rng, (10, *columns), "complex" if "c" in block_type else "float")
    block = block.astype(block_type)
    np.testing.assert_allclose(SparseMatrix(A).multiply(block), A.toarray() @ block, atol=1e-5)


@each_type
def test_sweep_matches_numpy(rng, dtype):
    source, block = normal(rng, (2, 300, LANES), dtype)
    radii, tolerance = rng.uniform(0.5, 2, 300).astype(block.real.dtype), TOLERANCES[dtype]
    results = []
    for operator in twins(rng, dtype):
        new, ahead = block.copy(), np.empty_like(block)
        results.append((operator.sweep(source, radii, new, ahead, 0.6), new, ahead))
    for compiled, plain in zip(*results, strict=True):
        np.testing.assert_allclose(compiled, plain, atol=tolerance)
    np.testing.assert_allclose(np.linalg.norm(results[0][1], axis=1)[:-1], radii[:-1], tolerance)


@pytest.mark.parametrize("width", [LANES, 3 * LANES, 5])
@each_type
def test_relax_matches_its_formula(rng, dtype, width):
    block, rhs, other = normal(rng, (3, 300, width), dtype)
    compiled, plain = twins(rng, dtype)
    expected = 1.5 * block - 0.5 * other + 0.3 * (rhs - compiled.entries.toarray() @ block)
    for operator in (compiled, plain):
        operator.relax(block, rhs, result := other.copy(), 1.5, 0.3)
        np.testing.assert_allclose(result, expected, atol=TOLERANCES[dtype])


@each_type
@pytest.mark.parametrize("threads", [1, 3])
@pytest.mark.parametrize("steps", [1, 4, 5])
def test_runs_of_steps_match_numpy(rng, monkeypatch, dtype, threads, steps):
    monkeypatch.setattr("optpc.matrices.sparse._ENTRIES_PER_THREAD", 10)
    monkeypatch.setattr("optpc.matrices.sparse._ENTRIES_AT_ONCE", 40_000)
    compiled, plain = twins(rng, dtype)
    blocks, weights = normal(rng, (3, 300, LANES), dtype), rng.uniform(0.5, 1, steps)
    radii, results = rng.uniform(0.5, 2, 300).astype(blocks.real.dtype), []
    for operator in (SparseMatrix(compiled.entries, threads=threads), plain):
        ahead, block, spare = blocks.copy()
        norms = operator.sweeps(ahead, radii, block, spare, weights)
        relaxed = operator.relaxations(*blocks.copy(), weights, 0.1)
        results.append((norms, ahead, block, spare, relaxed, operator.energy(blocks[0]) / 300))
    for ours, expected in zip(*results, strict=True):
        np.testing.assert_allclose(ours, expected, atol=10 * TOLERANCES[dtype])


@each_field
@pytest.mark.parametrize("distance", [32_767, 32_768])
def test_short_offsets_are_used_as_far_as_they_reach(rng, monkeypatch, dtype, distance):
    monkeypatch.setattr("optpc.matrices.sparse._ENTRIES_BEYOND_CACHES", 0)
    n, places = 40_000, [1, 2, 5, distance]
    upper = sp.diags_array([normal(rng, (n - k,), dtype) for k in places], offsets=places)
    M, start = SparseMatrix(sp.csr_array(upper + upper.conj().T)), normal(rng, (n,), dtype)
    image = M.multiply(start.astype(M.single_dtype))
    assert (M._single.offsets is not None) == (distance < 2**15)
    np.testing.assert_allclose(image, M.entries @ start, atol=1e-4)
    start = M.lanczos_start(rng)
    half = start[:, : start.shape[1] // 2]
    runs = [Lanczos(M, np.ones(n), start, rounded=True), Lanczos(M, np.ones(n), half)]
    for run in runs:
        run.advance(6)
    np.testing.assert_allclose(runs[0].betas, runs[1].betas, rtol=1e-5)


@each_field
def test_entries_are_scaled_and_summed_like_numpy(rng, dtype):
    A, row, col = random_sparse(rng, (30, 20), 0.2, dtype), rng.random(30), rng.random(20)
    scaled = SparseMatrix(A).scaled(row, col).entries
    np.testing.assert_allclose(scaled.toarray(), row[:, None] * A.toarray() * col, rtol=1e-15)
    np.testing.assert_allclose(SparseMatrix(A).multiply_magnitudes(col), abs(A.toarray()) @ col)


@each_field
@given(seed=st.integers(0, 10_000), fault=st.sampled_from(["none", "value", "missing", "huge"]))
def test_the_symmetry_test_sees_any_one_fault(dtype, seed, fault):
    rng = np.random.default_rng(seed)
    B = random_sparse(rng, (8, 8), 0.2, dtype).toarray()
    B, (i, j) = B + B.conj().T, rng.choice(8, 2, replace=False)
    B[i, j], B[j, i] = {"none": (1, 1), "value": (1, 1 + 1e-9), "missing": (1, 0)}.get(
        fault, (99, 99)
    )
    arguments = kernels.csr_arrays(sp.csr_array(B)), 1e-15, 50.0, np.empty(8, np.int64)
    assert kernels.native.is_hermitian(*arguments) == (fault == "none")


@each_field
@pytest.mark.parametrize("inverted", [False, True])
def test_lanczos_steps_match_numpy(rng, dtype, inverted):
    operators = twins(rng, dtype, 301)
    if inverted:
        A = operators[0].shifted(20.0).entries
        dense = np.linalg.inv(A.toarray())
        operators = sparse_inverse(A), ProductOperator(dense.__matmul__, np.ones(301), dtype)
    scale, start = rng.uniform(0.5, 2, 301), operators[0].lanczos_start(rng)
    B = scale[:, None] * operators[1].to_dense() * scale
    current, last, expected = start / np.linalg.norm(start), 0, []
    for _ in range(7):
        image = B @ current - last
        alpha = np.vdot(current, image).real
        beta = np.linalg.norm(image - alpha * current)
        current, last = (image - alpha * current) / beta, beta * current
        expected.append((alpha, beta))
    for operator in operators:
        lanczos = Lanczos(operator, scale, start)
        lanczos.advance(3)
        lanczos.advance(4)
        np.testing.assert_allclose(np.c_[lanczos.alphas, lanczos.betas], expected, atol=1e-9)


def test_threads_do_not_change_a_lanczos_step(rng, monkeypatch):
    monkeypatch.setattr("optpc.matrices.sparse._ENTRIES_PER_THREAD", 300)
    A, start = oracle.laplacian(40, 41), rng.standard_normal((1640, 4))
    runs = [Lanczos(SparseMatrix(A, threads=k), np.ones(1640), start) for k in (1, 3)]
    for run in runs:
        run.advance(30)
    assert len(runs[1]._operator.shares(1, 30)) == 13
    np.testing.assert_array_equal(runs[0].betas, runs[1].betas)


@pytest.mark.parametrize("which", [LOW, HIGH])
def test_ritz_values_and_margins_match_lapack(rng, monkeypatch, which):
    M, start = SparseMatrix(oracle.laplacian(12, 13)), rng.standard_normal((156, 4))
    compiled, plain = (Lanczos(M, np.ones(156), start) for _ in range(2))
    for steps in (1, 1, 20, 10, 10, 200):
        compiled.advance(steps)
        plain.advance(steps)
        value, margin = compiled.ritz_value(which), compiled.margin(which)
        with monkeypatch.context() as patch:
            patch.setattr(kernels, "native", None)
            assert value == pytest.approx(plain.ritz_value(which), rel=1e-12)
            assert margin == pytest.approx(plain.margin(which), rel=0.07)
    assert margin < 1e-10


@each_type
@pytest.mark.parametrize("width", [2, 3, LANES, 12])
def test_rows_are_mixed_across_precisions(rng, dtype, width):
    block, scale = normal(rng, (50, width), dtype), rng.uniform(0.5, 2, 50)
    other = normal(rng, (50, width), "complex128" if "complex" in dtype else "float64")
    expected, squares = scale[:, None] * block - 0.3 * other, np.empty(50)
    np.testing.assert_allclose(mix_rows(scale, block, -0.3, other, squares=squares), expected)
    np.testing.assert_allclose(squares, np.linalg.norm(expected, axis=1) ** 2)
    np.testing.assert_allclose(row_squares(expected), squares)
    mix_rows(scale, block, -0.3, other, out=block)
    np.testing.assert_allclose(block, expected, atol=TOLERANCES[dtype])


@each_field
@pytest.mark.parametrize("columns", [(), (LANES,)])
def test_a_factor_solves_in_compiled_code(rng, monkeypatch, dtype, columns):
    A, rhs = twins(rng, dtype)[0].shifted(20.0).entries, normal(rng, (300, *columns), dtype)
    monkeypatch.delattr(cholesky, "_SuperLUInverse")
    np.testing.assert_allclose(A @ sparse_inverse(A).multiply(rhs), rhs, atol=1e-12)


@each_field
def test_threads_do_not_change_a_bit(rng, dtype):
    A = oracle.laplacian(300, 300) * normal(rng, (1,), dtype)[0]
    block = normal(rng, (A.shape[0], LANES), dtype)
    alone, shared = SparseMatrix(A, threads=1), SparseMatrix(A, threads=3)
    assert len(shared.shares(LANES)) == 13
    np.testing.assert_array_equal(alone.multiply(block), shared.multiply(block))
    np.testing.assert_allclose(shared.multiply(block), A @ block, atol=1e-12)


def test_a_block_of_the_wrong_height_never_reaches_compiled_code():
    with pytest.raises(ValueError, match="cannot multiply 3 rows"):
        SparseMatrix(oracle.laplacian(4)).multiply(np.ones((3, LANES)))


def test_large_blocks_start_on_a_cache_line():
    assert all(empty_block((n, LANES), float).ctypes.data % 64 == 0 for n in range(2000, 2008))
