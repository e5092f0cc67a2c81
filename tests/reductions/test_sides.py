import numpy as np
import oracle
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

import optpc

SIDES = ["symmetric", "right", "left", "both"]
SHAPES = [(7, 7), (11, 5), (5, 11)]


def matrix_for(side, rng, shape=(6, 6), **kind):
    if side == "symmetric":
        return oracle.positive_definite(rng, shape[1], **kind)
    return oracle.gaussian(rng, *shape, **kind)


def baseline_cond(A, side):
    if side == "symmetric":
        return np.linalg.cond(A / np.sqrt(np.outer(A.diagonal(), A.diagonal())))
    return np.linalg.cond(A / np.linalg.norm(A, axis=int(side == "left"), keepdims=True))


@pytest.mark.parametrize("complex_entries", [False, True])
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("side", SIDES[1:])
def test_every_side_and_shape_is_proven(rng, side, shape, complex_entries):
    A = oracle.gaussian(rng, *shape, complex_entries=complex_entries)
    scaling = optpc.optimal_scaling(A, side)
    oracle.assert_proven(A, scaling)
    assert (scaling.side, scaling.rank, scaling.shift) == (side, min(shape), 0)
    assert len(scaling.certificate.low) == len(scaling.certificate.high) == min(shape)
    assert scaling.cond_baseline == pytest.approx(baseline_cond(A, side))
    assert scaling.cond_before == pytest.approx(np.linalg.cond(A))
    assert np.linalg.norm(scaling.row[:, None] * A * scaling.col, 2) == pytest.approx(1)
    assert side != "right" or (scaling.row == 1).all()
    assert side != "left" or (scaling.col == 1).all()
    assert optpc.verify(A, scaling)


@pytest.mark.parametrize("complex_entries", [False, True])
def test_hermitian_matrix_gets_equal_scales_on_both_sides(rng, complex_entries):
    B = oracle.gaussian(rng, 8, 8, complex_entries=complex_entries)
    A = B + B.conj().T
    scaling = optpc.optimal_scaling(A, "both")
    assert np.array_equal(scaling.row, scaling.col)
    oracle.assert_proven(A, scaling)


def test_both_sides_undo_rows_in_unlike_units(rng):
    A = oracle.gaussian(rng, 6, 6)
    graded = np.logspace(-15, 15, 6)[:, None] * A
    scaling = optpc.optimal_scaling(graded, "both")
    assert scaling.rank == 6
    assert scaling.cond == pytest.approx(optpc.optimal_scaling(A, "both").cond, rel=0.011)
    oracle.assert_proven(graded, scaling)


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize(("rows", "columns"), [(1, 1), (0, 7), (7, 0)])
@pytest.mark.parametrize("shape", [(9, 4), (4, 9)])
@pytest.mark.parametrize("side", SIDES[1:])
def test_empty_rows_and_columns_are_left_out(rng, side, shape, rows, columns, sparse):
    core = oracle.gaussian(rng, *shape)
    A = np.pad(core, ((rows, 0), (columns, 0)))
    A = sp.csr_array(A) if sparse else A
    scaling = optpc.optimal_scaling(A, side)
    assert (scaling.row[:rows] == 1).all()
    assert (scaling.col[:columns] == 1).all()
    scaled = scaling.row[rows:, None] * core * scaling.col[columns:]
    assert scaling.cond == pytest.approx(np.linalg.cond(scaled))
    assert scaling.converged
    assert optpc.verify(A, scaling)


@pytest.mark.parametrize("factor", [1e-300, 1e-150, 1e150, 1e300])
@pytest.mark.parametrize("shape", [(5, 5), (7, 4)])
@pytest.mark.parametrize("side", SIDES)
def test_a_constant_factor_changes_nothing(rng, side, shape, factor):
    A = matrix_for(side, rng, shape)
    plain, scaling = optpc.optimal_scaling(A, side), optpc.optimal_scaling(factor * A, side)
    assert scaling.cond == pytest.approx(plain.cond, rel=1e-3)
    assert scaling.cond_before == pytest.approx(plain.cond_before, rel=1e-6)
    assert optpc.verify(factor * A, scaling).gap <= 0.01


@settings(max_examples=15)
@given(st.integers(0, 10**6), st.sampled_from(SIDES), st.integers(1, 6), st.integers(1, 6))
def test_the_optimum_ignores_order_signs_and_the_units_of_free_sides(seed, side, m, n):
    rng = np.random.default_rng(seed)
    A = matrix_for(side, rng, (m, n))
    m = len(A)
    row, col = (rng.choice([-1, 1], k) * np.exp(3 * rng.standard_normal(k)) for k in (m, n))
    rows, columns = rng.permutation(m), rng.permutation(n)
    if side == "symmetric":
        row, rows = col, columns
    row, col = np.sign(row) if side == "right" else row, np.sign(col) if side == "left" else col
    other = (row[:, None] * A * col)[rows][:, columns]
    first, second = (optpc.optimal_scaling(B, side) for B in (A, other))
    assert first.cond == pytest.approx(second.cond, rel=0.011)
    assert max(first.lower_bound, second.lower_bound) <= min(first.cond, second.cond) * (1 + 1e-9)


def test_large_sparse_left_stays_sparse_and_is_proven(rng):
    n = 1200
    bands = [3 + rng.random(n), rng.standard_normal(n - 1), rng.standard_normal(n - 30)]
    A = sp.csr_array(sp.diags_array(bands, offsets=[0, 1, -30]))
    checked = optpc.verify(A, optpc.optimal_scaling(A, "left"))
    assert checked
    assert checked.gap < 0.0105


def test_a_dense_row_forms_no_gram_matrix(rng):
    from optpc.matrices import as_matrix

    n = 100_000
    A = sp.csr_array(sp.vstack([sp.eye_array(n), sp.csr_array(np.ones((1, n)))]))
    gram, x = as_matrix(A).gram(), rng.standard_normal(n)
    assert not gram.has_entries
    np.testing.assert_allclose(gram.multiply(x), x + x.sum())


def test_what_cannot_work_is_refused_at_once():
    with pytest.raises(ValueError, match=r'tall matrix.*"interior-point"'):
        optpc.optimal_scaling(np.ones((5, 2)), "left", method="low-rank")
    for A, fault in [
        (np.ones((3, 2)), "3 x 2"),
        (np.ones((2, 3)), "2 x 3"),
        (np.ones((2, 2)), "singular"),
    ]:
        with pytest.raises(ValueError, match=rf'side="both".*A is {fault}.*"interior-point"'):
            optpc.optimal_scaling(A, "both", method="low-rank")
    with pytest.raises(ValueError, match=r'dense copy.*GB.*method="auto"'):
        optpc.optimal_scaling(sp.eye_array(300_000), "both", method="interior-point")


def test_both_sides_of_a_huge_diagonal_matrix_are_scaled(rng):
    diagonal = rng.lognormal(sigma=5, size=300_000)
    scaling = optpc.optimal_scaling(sp.diags_array(diagonal), "both")
    assert scaling.converged
    np.testing.assert_allclose(scaling.row * diagonal * scaling.col, 1)


@pytest.mark.parametrize("n", [30, 300])
def test_cond_before_is_a_bound_from_below(rng, n):
    A = oracle.sparse_positive_definite(rng, n)
    truth, scaling = np.linalg.cond(A.toarray()), optpc.optimal_scaling(A)
    assert truth / (1.0001 if n == 30 else 100) <= scaling.cond_before <= truth * (1 + 1e-7)
