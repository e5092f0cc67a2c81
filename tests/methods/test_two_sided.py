"""Side "both" where a part of the matrix decides: reducible, nearly reducible, and tall."""

import numpy as np
import oracle
import pytest
import scipy.linalg as sl
from hypothesis import given, settings
from hypothesis import strategies as st

import optpc
from optpc.methods.two_sided.block_triangular import diagonal_blocks


def shuffled(rng, A):
    return A[rng.permutation(len(A))][:, rng.permutation(A.shape[1])]


@given(st.integers(0, 2**32), st.integers(1, 12), st.integers(0, 5), st.floats(0, 0.4))
def test_the_blocks_are_triangular_and_cover_the_columns(seed, n, extra_rows, density):
    rng = np.random.default_rng(seed)
    shape = (n + extra_rows, n)
    A = shuffled(rng, (rng.random(shape) < density) + np.eye(*shape))
    seen = np.zeros(n, bool)
    for block in diagonal_blocks(A):
        assert len(block.rows) >= len(block.columns)
        assert not seen[block.columns].any()
        seen[block.columns] = True
        assert not A[block.rows][:, ~seen].any()
    assert seen.all()


@pytest.mark.parametrize("complex_entries", [False, True])
def test_a_triangular_matrix_has_the_infimum_one(rng, complex_entries):
    A = shuffled(rng, np.triu(oracle.gaussian(rng, 20, 20, complex_entries=complex_entries)))
    assert oracle.scaled_cond(A, optpc.optimal_scaling(A, "both")) <= 1.01


@pytest.mark.parametrize("wide", [False, True])
@pytest.mark.parametrize("complex_entries", [False, True])
def test_a_tall_block_among_square_ones_is_proven(rng, complex_entries, wide):
    shapes = [(1, 1), (1, 1), (13, 12), (2, 2), (3, 3)]
    blocks = [oracle.gaussian(rng, *s, complex_entries=complex_entries) for s in shapes]
    A = sl.block_diag(*blocks)
    A[1:, 0], A[15:, :14] = 1, rng.standard_normal((5, 14))
    A = shuffled(rng, A.T if wide else A)
    scaling = optpc.optimal_scaling(A, "both")
    oracle.assert_proven(A, scaling)
    worst = max(optpc.optimal_scaling(block, "both", rtol=1e-4).cond for block in blocks)
    assert scaling.cond == pytest.approx(worst, rel=1e-2)


def test_scales_stop_drifting_before_they_overflow():
    A = np.eye(60) + np.eye(60, k=1)
    with pytest.warns(optpc.ScalingWarning, match="1e100 apart"):
        scaling = optpc.optimal_scaling(A, "both")
    assert oracle.scaled_cond(A, scaling) == pytest.approx(scaling.cond)
    assert scaling.cond < 1.2


def test_the_budget_counts_the_rounds_of_all_blocks(rng):
    A = sl.block_diag(*(rng.standard_normal((8, 8)) for _ in range(3)))
    with pytest.warns(optpc.ScalingWarning, match="maxiter=3 "):
        assert optpc.optimal_scaling(A, "both", rtol=1e-6, maxiter=3).iterations == 3


@pytest.mark.parametrize("method", ["auto", "low-rank", "interior-point"])
@pytest.mark.parametrize("name", ["mesh3em5", "nos3"])
def test_rows_that_die_out_do_not_spoil_the_proof(suitesparse, name, method):
    A = oracle.dense(suitesparse(name))[:120, :120]
    oracle.assert_proven(A, optpc.optimal_scaling(A, "both", method=method))


def test_a_tall_path_goes_on_past_a_plateau(suitesparse):
    A = oracle.dense(suitesparse("lp_share1b"))
    with pytest.warns(optpc.ScalingWarning, match="not converged"):
        scaling = optpc.optimal_scaling(A, "both")
    # The first plateau is at 28.2.
    assert oracle.scaled_cond(A, scaling) < 15


@settings(max_examples=10)
@given(st.integers(0, 2**32), st.booleans(), st.booleans())
def test_low_rank_takes_a_square_matrix(seed, complex_entries, hermitian):
    A = oracle.gaussian(np.random.default_rng(seed), 12, 12, complex_entries=complex_entries)
    A = A + A.conj().T if hermitian else A
    scaling = optpc.optimal_scaling(A, "both", method="low-rank")
    oracle.assert_proven(A, scaling)
    assert scaling.method == "low-rank"
    assert np.array_equal(scaling.row, scaling.col) == hermitian


@pytest.mark.parametrize(
    ("side", "shape"),
    [("both", (9, 9)), ("both", (10, 9)), ("both", (9, 10)), ("left", (20, 6)), ("right", (6, 20))],
)
def test_a_restart_keeps_the_proof(rng, side, shape):
    A = oracle.gaussian(rng, *shape) * 10 ** rng.uniform(-2, 2, shape[1])
    again = optpc.optimal_scaling(A, side, start=optpc.optimal_scaling(A, side, rtol=1e-3))
    oracle.assert_proven(A, again)
    assert again.iterations == 0
