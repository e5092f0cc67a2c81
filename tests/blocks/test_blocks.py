"""Groups, block-diagonal matrices and block Jacobi, against dense arithmetic."""

import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import block_diag

from optpc.blocks import (
    BlockDiagonal,
    Groups,
    block_jacobi,
    checked_groups,
    choose,
    diagonal_blocks,
    gram_blocks,
)
from optpc.blocks.rows import Rows
from optpc.linalg import kernels

pytestmark = pytest.mark.usefixtures("each_path")
SEEDS = st.integers(0, 10**6)


def random(rng, shape, is_complex, density=1.0):
    values = rng.standard_normal(shape) + (1j * rng.standard_normal(shape) if is_complex else 0)
    return values * (rng.random(shape) < density)


def random_groups(rng, n):
    labels = rng.integers(0, rng.integers(1, n + 1), n)
    return Groups(np.unique(labels, return_inverse=True)[1])


def inside(A, groups):
    return A * (groups.labels[:, None] == groups.labels)


def dense(M):
    return M.apply(np.eye(M.groups.unknowns))


@given(SEEDS, st.integers(1, 70), st.sampled_from([None, 0, 1, 2, 3, 8, 13, 41]))
def test_products_at_every_width(seed, n, width):
    rng = np.random.default_rng(seed)
    groups, triangular = random_groups(rng, n), bool(seed % 2)
    B = inside(random(rng, (n, n), seed & 2), groups)
    B = np.triu(B) if triangular else B
    stacks = [B[members[:, :, None], members[:, None]] for _, members in groups.by_size]
    blocks = BlockDiagonal.from_stacks(groups, stacks, triangular=triangular)
    x = random(rng, n if width is None else (n, width), seed & 4)
    x = np.asfortranarray(x) if seed & 8 else x
    assert_array_equal(blocks.tocsr().toarray(), B)
    assert_allclose(blocks.apply(x), B @ x, atol=1e-11)
    assert_allclose(blocks.apply_adjoint(x), B.conj().T @ x, atol=1e-11)
    assert_allclose(blocks.apply_gram(x, sign=-1), -B @ B.conj().T @ x, atol=1e-10)
    assert_array_equal(pickle.loads(pickle.dumps(blocks)).apply(x), blocks.apply(x))


@pytest.mark.parametrize("size", [1, 7])
@pytest.mark.parametrize("shape", [(30,), (30, 2), (30, 11)])
def test_products_into_any_output(rng, size, shape):
    B = rng.standard_normal((30, 30))
    M = block_jacobi(B @ B.T, checked_groups(size, B @ B.T))
    x = rng.standard_normal(shape)
    expected, own = dense(M) @ x, x.copy()
    shifted = np.concatenate([x, x[:1]])
    for source, out in [
        (x, np.empty(shape)),
        (x, np.empty(shape, np.float32)),
        (x, np.empty((60, *shape[1:]))[::2]),
        (own, own),
        (shifted[:-1], shifted[1:]),
    ]:
        assert np.shares_memory(M.apply(source, out), out)
        assert_allclose(out, expected, rtol=1e-6)


def test_a_vector_of_another_length_is_refused():
    with pytest.raises(ValueError, match="4 unknowns"):
        diagonal_blocks(np.eye(4), Groups(np.array([0, 0, 1, 1]))).apply(np.ones(8))
    with pytest.raises(ValueError, match="do not fit"):
        block_jacobi(np.eye(5), Groups(np.array([0, 0, 1, 1])))


@given(SEEDS, st.integers(1, 40), st.integers(1, 40))
def test_blocks_of_a_and_of_its_gram_matrix(seed, m, n):
    rng = np.random.default_rng(seed)
    stored, groups = sp.csr_array if seed % 3 else np.asfortranarray, random_groups(rng, n)
    A, B = random(rng, (n, n), seed & 1, 0.3), random(rng, (m, n), seed & 1, 0.3)
    assert_array_equal(diagonal_blocks(stored(A), groups).tocsr().toarray(), inside(A, groups))
    gram = inside(B.conj().T @ B, groups) + 0.5 * np.eye(n)
    assert_allclose(gram_blocks(stored(B), groups, 0.5).tocsr().toarray(), gram, atol=1e-12)


def test_duplicates_are_summed_in_a_copy():
    A = sp.csr_array(([1.0, 2, 3, 1, 4], [1, 0, 0, 0, 1], [0, 3, 5]), shape=(2, 2))
    found = diagonal_blocks(A, Groups(np.zeros(2, int)))
    assert found.values.tolist() == [5, 1, 1, 4]
    assert A.indices.tolist() == [1, 0, 0, 0, 1]


@given(SEEDS, st.integers(1, 60), st.sampled_from([1, -1, 0]), st.booleans())
def test_block_jacobi_inverts_the_blocks_in_any_units(seed, n, sign, exact):
    rng = np.random.default_rng(seed)
    B, groups = random(rng, (n, n), seed & 1, 0.2), random_groups(rng, n)
    unit = sign * (B @ B.conj().T + np.eye(n)) if sign else B + 12 * np.eye(n)
    scale = 10 ** rng.uniform(-100, 100, n)
    A = sp.csr_array(scale[:, None] * unit * scale)
    M = block_jacobi(A, groups, hermitian=bool(sign), exact=exact)
    assert (M.sign, M.split) == (sign, 0)
    inverse = np.linalg.inv(inside(unit, groups))
    assert_allclose(scale[:, None] * dense(M) * scale, inverse, atol=1e-11 if exact else 1e-5)
    adjoint = M.apply_adjoint(np.eye(n))
    assert_allclose(scale[:, None] * (adjoint - dense(M).conj().T) * scale, 0, atol=1e-13)


@given(SEEDS, st.integers(2, 40), st.sampled_from(["singular", "indefinite", "zeros", "huge"]))
def test_bad_blocks_leave_it_definite(seed, n, fault):
    rng = np.random.default_rng(seed)
    B = random(rng, (n, n // 2), seed & 1)
    A = B @ B.conj().T
    if fault != "singular":
        diagonal = {"indefinite": 0.5, "zeros": np.arange(n) % 2, "huge": 1e-200}[fault]
        np.fill_diagonal(A, A.diagonal() * diagonal)
    M = block_jacobi(A, Groups(np.zeros(n, int)))
    W = M.factor.tocsr().toarray()
    assert np.isfinite(W).all()
    assert not np.tril(W, -1).any()
    assert (W.diagonal().real > 0).all()
    assert (np.abs(W) ** 2 * A.diagonal().real[:, None]).sum(axis=0).max() <= 1.01e11
    if fault == "singular":
        assert M.split == n - n // 2
        assert not M.indefinite
    if fault == "huge":
        assert M.indefinite


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_singular_is_judged_at_the_precision_of_the_data(dtype):
    A = np.array([[1, 1 - 1e-6], [1 - 1e-6, 1]], dtype)
    assert block_jacobi(A, Groups(np.zeros(2, int))).split == (dtype is np.float32)


@pytest.mark.parametrize("cond", [1e4, 1e8, 1e10])
def test_rounding_does_not_spoil_an_ill_conditioned_block(rng, cond):
    Q = np.linalg.qr(rng.standard_normal((48, 48)))[0]
    A = Q * np.geomspace(1, cond, 48) @ Q.T
    W = block_jacobi(A, Groups(np.zeros(48, int))).factor.tocsr().toarray()
    assert np.linalg.cond(W.T @ A @ W) < 1.2


def test_a_block_that_needs_row_exchanges_or_has_no_inverse():
    A = sp.csr_array(block_diag([[0, 2.0], [4, 0]], [[-1, 2.0], [-2, 4]]))
    M = block_jacobi(A, Groups(np.array([0, 0, 1, 1])), hermitian=False, exact=True)
    expected = block_diag([[0, 0.25], [0.5, 0]], [[-1, 0], [0, 0.25]])
    assert_allclose(dense(M), expected, atol=1e-15)
    assert M.split == 2


def test_chosen_blocks_keep_the_signs_of_jacobi():
    A, groups = np.array([[1, 3.0], [1, 1]]), Groups(np.zeros(2, int))
    assert_allclose(dense(block_jacobi(A, groups, hermitian=False)), np.eye(2))
    assert_allclose(dense(block_jacobi(A, groups, hermitian=False, exact=True)), np.linalg.inv(A))


@pytest.mark.parametrize("size", [2, 5, 16, 40])
@pytest.mark.parametrize("kind", ["hermitian", "rows scaled", "least squares"])
def test_planted_groups_are_found_in_any_order_and_units(rng, size, kind):
    labels = rng.permutation(np.arange(6 * size) // size)
    noise = 1e-3 * rng.standard_normal((6 * size, 6 * size))
    A = 0.6 * (labels[:, None] == labels) + 0.4 * np.eye(6 * size) + noise + noise.T
    units = 10 ** rng.uniform(-5, 5, 6 * size)
    rows = {"hermitian": units, "rows scaled": units[::-1], "least squares": 0 * units + 1}[kind]
    keywords = {"hermitian": kind == "hermitian", "least_squares": kind == "least squares"}
    found = checked_groups(size, rows[:, None] * A * units, **keywords).labels
    assert_array_equal(found[:, None] == found, labels[:, None] == labels)


@given(SEEDS, st.integers(1, 150), st.integers(1, 200))
def test_groups_keep_their_limit_and_are_the_same_without_a_compiler(seed, n, size):
    B = random(np.random.default_rng(seed), (n, n), seed & 1, 0.5 if seed & 2 else 3 / n)
    A = (np.asarray if seed & 2 else sp.csr_array)(B + B.conj().T + 9 * np.eye(n))
    groups = checked_groups(size, A)
    assert groups.largest <= size
    assert_array_equal(np.sort(groups.order), np.arange(n))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(kernels, "native", None)
        assert_array_equal(checked_groups(size, A).labels, groups.labels)


def test_an_unsymmetric_pattern_finds_room_for_its_edges():
    A = sp.csr_array(np.tril(np.ones((40, 40))))
    assert checked_groups(40, A).count == 1


@given(SEEDS, st.integers(2, 50), st.booleans())
def test_one_entry_breaks_symmetry_in_any_units(seed, n, sparse):
    rng = np.random.default_rng(seed)
    B, scale = random(rng, (n, n), seed & 1, 0.2), 10 ** rng.uniform(-15, 15, n)
    unit, stored = B + B.conj().T + 20 * np.eye(n), sp.csr_array if sparse else np.array
    assert Rows(stored(scale[:, None] * unit * scale)).is_hermitian(1e-10)
    unit[0, -1] += 1e-3j if seed & 1 else 1e-3
    assert not Rows(stored(scale[:, None] * unit * scale)).is_hermitian(1e-10)


@pytest.mark.parametrize("blocks", [None, 4, []])
def test_a_process_may_have_no_unknowns(blocks):
    M = choose(sp.csr_array((0, 0)), blocks=blocks, caller="compiled").inverse
    assert M.apply(np.empty(0)).shape == (0,)
