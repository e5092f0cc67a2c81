"""Rank is decided at the precision of the user's data, and only where it is deficient there."""

import warnings

import numpy as np
import oracle
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse.linalg import aslinearoperator

import optpc


def quietly(A, side="symmetric", **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", optpc.ScalingWarning)
        return optpc.optimal_scaling(A, side, **options)


def in_double(A):
    return A.astype(np.result_type(A.dtype, float))


def assert_as_in_double(A, side, **options):
    single, double = quietly(A, side, **options), quietly(in_double(A), side, **options)
    assert (single.rank, single.shift, single.cond) == (double.rank, double.shift, double.cond)
    assert single.rank == min(A.shape)


def assert_deficient(A, side, rank, given_as=None):
    scaling = quietly(A if given_as is None else given_as, side)
    assert scaling.rank == rank
    assert "rank-deficient" in scaling.status
    assert scaling.cond == pytest.approx(oracle.effective_cond(A, scaling, rank), rel=2e-3)
    assert scaling.converged or side == "both"
    assert optpc.verify(A, scaling)


@given(
    st.sampled_from([(30, 8), (8, 30), (12, 12)]),
    st.sampled_from(["right", "left", "both"]),
    st.sampled_from([np.float32, np.complex64]),
    st.integers(1, 3),
    st.booleans(),
    st.integers(0, 10**6),
)
def test_a_product_of_thin_factors_has_their_rank(shape, side, dtype, lost, sparse, seed):
    rng, rank = np.random.default_rng(seed), min(shape) - lost
    left = oracle.gaussian(rng, shape[0], rank, complex_entries=dtype is np.complex64)
    left /= np.linalg.norm(left, axis=0)
    right = rng.standard_normal((rank, shape[1])) * np.exp(rng.standard_normal(shape[1]))
    A = left.astype(dtype) @ right.astype(dtype)
    assert_deficient(sp.csr_array(A) if sparse else A, side, rank)


@pytest.mark.parametrize("shape", [(20, 60), (200, 300)])
def test_centred_rows_are_dependent(rng, shape):
    A = rng.standard_normal(shape).astype(np.float32)
    A -= A.mean(axis=0)
    assert quietly(A, "left", method="jacobi").rank == shape[0] - 1


@pytest.mark.parametrize("kind", ["tall", "wide", "stream", "short stream", "operator"])
def test_a_sum_of_columns_in_every_kind_of_input(rng, kind):
    rows = {"short stream": 500, "operator": 500, "stream": 500_000}.get(kind, 200_000)
    A = (rng.standard_normal((rows, 5)) * [1, 10, 1e-3, 1, 1]).astype(np.float32)
    A[:, 4] = A[:, 0] + A[:, 1]
    if kind == "wide":
        assert_deficient(A.T, "left", 4)
    else:
        forms = {"tall": A, "operator": aslinearoperator(A)}
        assert_deficient(A, "right", 4, forms.get(kind, np.array_split(A, 7)))


@pytest.mark.parametrize("side", ["right", "left", "both"])
@pytest.mark.parametrize("shape", [(9, 9), (14, 9), (9, 14)])
def test_unlike_units_are_no_loss_of_rank(rng, side, shape):
    rows, columns = (np.where(np.arange(n) < 3, 1, 1e-7) for n in shape)
    A = rows[:, None] * rng.standard_normal(shape) * columns
    assert_as_in_double(A.astype(np.float32), side)


def test_a_few_heavy_rows_in_tall_data_are_no_loss_of_rank(rng):
    A = rng.standard_normal((200_000, 5)).astype(np.float32)
    A[-2:] *= 1e10
    assert_as_in_double(A, "right")


def test_exact_columns_keep_their_rank_beside_rounded_ones(rng):
    year = rng.integers(3000, 3004, 50)
    A = np.column_stack([year**0, year, year**2, rng.standard_normal(50)]).astype(np.float32)
    assert np.linalg.cond(in_double(A) / np.linalg.norm(A, axis=0)) > 1e7
    assert_as_in_double(A, "right")


@pytest.mark.parametrize("side", ["symmetric", "right", "both"])
def test_an_exact_matrix_may_be_closer_to_singular_than_its_precision(side):
    A = np.array([[2**23 + 1, 2**23 - 1], [2**23 - 1, 2**23 - 1]], np.float32)
    assert_as_in_double(A, side)


def test_a_fine_mesh_is_ill_conditioned_but_not_singular():
    bending = oracle.laplacian(120) @ oracle.laplacian(120)
    assert_as_in_double(bending.astype(np.float32) * np.float32(0.7), "symmetric")


def test_nearly_dependent_columns_above_the_noise_are_kept(rng):
    A = rng.standard_normal((100, 4))
    A[:, 3] = A[:, 0] + 3e-6 * A[:, 3]
    assert_as_in_double(A.astype(np.float32), "right")


@given(st.integers(3, 9), st.sampled_from([np.float32, np.float16]), st.integers(0, 10**6))
def test_a_neumann_problem_is_singular_whichever_way_it_was_rounded(n, dtype, seed):
    rng = np.random.default_rng(seed)
    A = oracle.diffusion(rng, *((n, n) if dtype is np.float32 else (2, 3))).toarray().astype(dtype)
    scaling = quietly(A)
    assert scaling.rank == len(A) - 1
    assert scaling.cond == pytest.approx(oracle.effective_cond(A, scaling, len(A) - 1), rel=1e-2)
    assert optpc.verify(A, scaling) or dtype is np.float16


@pytest.mark.parametrize("seed", range(8))
def test_the_automatic_shift_rises_above_the_noise(seed):
    A = oracle.diffusion(np.random.default_rng(seed), 3, 3).astype(np.float32)
    scaling = optpc.optimal_scaling(A, shift="auto")
    shifted = A.toarray() + np.float32(scaling.shift) * np.eye(9, dtype=np.float32)
    values = np.linalg.eigvalsh(in_double(shifted))
    assert 1e-8 < values[0] / values[-1] < 1e-6
    assert (scaling.rank, scaling.converged) == (9, True)
    assert optpc.verify(A, scaling)


def test_the_automatic_shift_does_not_take_units_for_noise(rng):
    units = np.geomspace(1, 1e6, 6)
    A = (units[:, None] * (0.3 * oracle.laplacian(6).toarray()) * units).astype(np.float32)
    shifts = [quietly(B, shift="auto").shift for B in (A, in_double(A))]
    assert shifts[0] == pytest.approx(shifts[1], rel=1e-3)
