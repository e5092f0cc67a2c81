import numpy as np
import oracle
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

from optpc.linalg import kernels
from optpc.linalg.arrays import LANES, empty_block
from optpc.linalg.operators import ProductOperator
from optpc.matrices.sparse import SparseMatrix

pytestmark = pytest.mark.skipif(kernels.native is None, reason="installed without a C compiler")
PRECISIONS = [(np.float64, 1e-12), (np.float32, 1e-4)]


def twins(rng, n=300):
    """One matrix on the compiled kernels, and on the NumPy path. Its last row is zero."""
    B = sp.random(n - 1, n - 1, 0.05, random_state=rng)
    A = sp.csr_array(sp.block_diag([B + B.T, sp.csr_array((1, 1))]))
    return SparseMatrix(A), ProductOperator(A.toarray().__matmul__, np.ones(n), float)


@given(st.integers(1, 40), st.integers(1, 40), st.integers(0, 75), st.sampled_from(PRECISIONS))
def test_product_matches_dense_at_every_width(m, n, width, precision):
    dtype, tolerance = precision
    rng = np.random.default_rng(width)
    A = sp.csr_array(sp.random(m, n, 0.3, random_state=rng))
    block = np.asfortranarray(rng.standard_normal((n, width)), dtype)
    image = SparseMatrix(A).multiply(block)
    assert image.dtype == dtype
    np.testing.assert_allclose(image, A.toarray() @ block, atol=tolerance)


@pytest.mark.parametrize(("dtype", "tolerance"), PRECISIONS)
def test_sweep_matches_numpy(rng, dtype, tolerance):
    source, block = rng.standard_normal((2, 300, LANES)).astype(dtype)
    radii = rng.uniform(0.5, 2, 300).astype(dtype)
    results = []
    for operator in twins(rng):
        new, ahead = block.copy(), np.empty_like(block)
        results.append((operator.sweep(source, radii, new, ahead, 0.6), new, ahead))
    for compiled, plain in zip(*results, strict=True):
        np.testing.assert_allclose(compiled, plain, atol=tolerance)
    np.testing.assert_allclose(np.linalg.norm(results[0][1], axis=1)[:-1], radii[:-1], tolerance)


@pytest.mark.parametrize("width", [LANES, 3 * LANES, 5])
@pytest.mark.parametrize(("dtype", "tolerance"), PRECISIONS)
def test_relax_matches_its_formula(rng, dtype, tolerance, width):
    block, rhs, other = rng.standard_normal((3, 300, width)).astype(dtype)
    compiled, plain = twins(rng)
    expected = 1.5 * block - 0.5 * other + 0.3 * (rhs - compiled.entries.toarray() @ block)
    for operator in (compiled, plain):
        operator.relax(block, rhs, result := other.copy(), 1.5, 0.3)
        np.testing.assert_allclose(result, expected, atol=tolerance)


def test_lanczos_steps_match_numpy(rng):
    scale, state = rng.uniform(0.5, 2, 300), np.zeros((4, 300))
    state[0] = 300**-0.5
    compiled, plain = (operator.lanczos(scale, state.copy(), 6) for operator in twins(rng))
    np.testing.assert_allclose(compiled, plain, atol=1e-9)


def test_threads_do_not_change_a_bit(rng):
    A = oracle.laplacian(300, 300)
    block = rng.standard_normal((A.shape[0], LANES))
    alone, shared = SparseMatrix(A, threads=1), SparseMatrix(A, threads=3)
    assert len(shared.row_ranges(LANES)) == 4
    np.testing.assert_array_equal(alone.multiply(block), shared.multiply(block))
    np.testing.assert_allclose(shared.multiply(block), A @ block, atol=1e-12)


def test_a_block_of_the_wrong_height_never_reaches_compiled_code():
    with pytest.raises(ValueError, match="cannot multiply 3 rows"):
        SparseMatrix(oracle.laplacian(4)).multiply(np.ones((3, LANES)))


def test_large_blocks_start_on_a_cache_line():
    assert all(empty_block((n, LANES), float).ctypes.data % 64 == 0 for n in range(2000, 2008))
