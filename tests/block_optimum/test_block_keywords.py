"""`blocks=` with every other keyword and kind of matrix: it works, or says why it cannot."""

import block_oracle
import numpy as np
import oracle
import pytest
import scipy.linalg as sl
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator, cg

import optpc
from optpc import ScalingWarning, optimal_scaling


@pytest.fixture
def A(rng):
    return oracle.sparse_positive_definite(rng, 60)


def neumann(n):
    """A weighted path graph, whose null space is the constants."""
    B = sp.diags_array([1.0, -1.0], offsets=[0, 1], shape=(n - 1, n))
    return sp.csr_array(B.T @ sp.diags_array(np.exp(2 * np.sin(np.arange(n - 1) ** 2))) @ B)


def test_the_result_and_its_baseline(A):
    before = A.copy()
    scaling, diagonal = optimal_scaling(A, blocks=4), optimal_scaling(A)
    assert (before != A).nnz == 0
    assert scaling.cond_baseline == pytest.approx(diagonal.cond_baseline, rel=2e-3)
    assert scaling.cond < diagonal.lower_bound / 2
    assert np.linalg.cond((scaling.left @ A @ scaling.right).toarray()) == pytest.approx(
        scaling.cond, rel=2e-3
    )
    assert "blocks of up to 4" in repr(scaling)
    for name in ("row", "col"):
        with pytest.raises(ValueError, match=r"scaling\.left @ A @ scaling\.right"):
            getattr(scaling, name)
    assert diagonal.blocks is None
    np.testing.assert_array_equal(diagonal.left.toarray(), np.diag(diagonal.row))
    np.testing.assert_array_equal(diagonal.right.toarray(), np.diag(diagonal.col))
    np.testing.assert_array_equal(optimal_scaling(A, blocks=4).block_values, scaling.block_values)


@pytest.mark.parametrize("side", ["right", "left"])
def test_a_square_matrix_that_is_not_symmetric(rng, side):
    A = oracle.gaussian(rng, 12, 12, complex_entries=True)
    scaling = optimal_scaling(A, side, blocks=3)
    block_oracle.assert_proven(A, scaling)
    assert optpc.verify(A, scaling)


@pytest.mark.parametrize(
    ("side", "shape"), [("symmetric", None), ("right", (9, 14)), ("left", (14, 9))]
)
@pytest.mark.parametrize("shift", [0.05, "auto"])
def test_a_shift_makes_a_singular_matrix_provable(rng, side, shape, shift):
    A = rng.standard_normal(shape) if shape else neumann(30)
    scaling = optimal_scaling(A, side, blocks=4, shift=shift)
    assert scaling.shift > 0
    block_oracle.assert_proven(A, scaling)
    assert optpc.verify(A, scaling)


@pytest.mark.parametrize("blocks", [3, np.arange(12) // 4])
def test_empty_columns_keep_the_scale_one(rng, blocks):
    A = oracle.gaussian(rng, 20, 12) * (np.arange(12) % 5 > 0)
    A[3] = 0
    scaling = optimal_scaling(A, "right", blocks=blocks)
    block_oracle.assert_proven(A, scaling)
    np.testing.assert_array_equal(scaling.right.toarray()[::5], np.eye(12)[::5])
    assert optpc.verify(A, scaling)
    assert optimal_scaling(A, "right", blocks=blocks, start=scaling).iterations == 0


@pytest.mark.parametrize("magnitude", [1e-150, 1e150])
@pytest.mark.parametrize("side", ["symmetric", "right"])
def test_the_units_do_not_matter(rng, side, magnitude):
    A = oracle.positive_definite(rng, 10) if side == "symmetric" else oracle.gaussian(rng, 15, 10)
    scaling = optimal_scaling(A * magnitude, side, blocks=3)
    assert scaling.cond == pytest.approx(optimal_scaling(A, side, blocks=3).cond, rel=0.01)
    assert scaling.converged
    assert optpc.verify(A * magnitude, scaling)


def singular_cases():
    rng = np.random.default_rng(5)
    tall = oracle.gaussian(rng, 20, 10)
    twins = np.column_stack([tall, 2 * tall[:, 0], tall[:, 1] - tall[:, 2]])
    yield neumann(40), "symmetric", 4, {}
    yield neumann(40), "symmetric", 4, {"nullspace": np.ones(40)}
    yield sp.block_diag([neumann(4), neumann(12)]), "symmetric", np.arange(16) // 4, {}
    yield twins.T @ twins, "symmetric", 3, {}
    yield twins, "right", 3, {}
    yield twins, "right", np.arange(12)[::-1], {}
    yield sp.csr_array(twins), "right", np.arange(12) % 2, {}
    yield tall.T, "right", 4, {}
    yield tall, "left", 4, {}


@pytest.mark.parametrize(("A", "side", "blocks", "keywords"), list(singular_cases()))
def test_a_singular_matrix_is_measured_and_not_proven(A, side, blocks, keywords):
    with pytest.warns(ScalingWarning, match="singular.*shift=.*no bound is proven"):
        scaling = optimal_scaling(A, side, blocks=blocks, **keywords)
    block_oracle.assert_within_blocks(scaling)
    assert scaling.rank == np.linalg.matrix_rank(oracle.dense(A))
    assert scaling.cond == pytest.approx(block_oracle.cond(A, scaling), rel=2e-3)
    assert scaling.cond <= scaling.cond_baseline
    assert (scaling.lower_bound, scaling.certificate, scaling.converged) == (1, None, False)
    assert all(step.lower_bound == 1 for step in scaling.history)
    assert optpc.verify(A, scaling)
    with pytest.warns(ScalingWarning):
        again = optimal_scaling(A, side, blocks=blocks, start=scaling, maxiter=0, **keywords)
    assert again.cond <= scaling.cond * 1.002


@pytest.mark.parametrize("told", [True, False])
def test_a_large_singular_matrix(told, monkeypatch):
    monkeypatch.setattr("optpc.reductions.posing.symmetric._MOST_EIGENVECTORS", 0)
    A = neumann(60)
    with pytest.warns(ScalingWarning, match="singular"):
        scaling = optimal_scaling(A, blocks=6, nullspace=np.ones(60) if told else None)
    values = np.linalg.eigvalsh((scaling.left @ A @ scaling.right).toarray())
    assert scaling.cond == pytest.approx(values[-1] / values[1], rel=0.01)
    assert scaling.cond < scaling.cond_baseline / 5
    assert scaling.rank == 59
    assert optpc.verify(A, scaling)


def test_a_start_keeps_its_groups_and_saves_rounds(A, rng):
    first = optimal_scaling(A, blocks=4)
    same = optimal_scaling(1e6 * A, blocks=4, start=first)
    assert same.iterations == 0
    changed = A + sp.diags_array(0.003 * rng.random(60) * A.diagonal())
    warm = optimal_scaling(changed, blocks=4, start=first)
    np.testing.assert_array_equal(warm.blocks, first.blocks)
    block_oracle.assert_proven(changed, warm)


def test_a_start_with_other_blocks_or_none(A, rng):
    order = rng.permutation(60)
    unrelated = optimal_scaling(A[order][:, order], blocks=4)
    cold = optimal_scaling(A, blocks=4)
    for start in (optimal_scaling(A), np.ones(60), optimal_scaling(A, blocks=2), unrelated):
        warm = optimal_scaling(A, blocks=4, start=start)
        np.testing.assert_array_equal(warm.blocks, cold.blocks)
        block_oracle.assert_proven(A, warm)


@pytest.mark.parametrize("limit", [{"maxiter": 0}, {"maxiter": 1}, {"time_limit": 0}])
def test_a_limit_gives_no_worse_than_block_jacobi(A, limit):
    with pytest.warns(ScalingWarning, match="ran out"):
        scaling = optimal_scaling(A, blocks=4, **limit)
    assert scaling.cond == pytest.approx(block_oracle.cond(A, scaling), rel=2e-3)
    assert scaling.cond <= optimal_scaling(A, blocks=4, method="jacobi").cond * 1.002
    assert optpc.verify(A, scaling)


def test_the_callback_sees_each_round_and_may_stop(A):
    steps = []
    scaling = optimal_scaling(A, blocks=4, callback=steps.append)
    assert tuple(steps) == scaling.history != ()
    with pytest.warns(ScalingWarning, match="callback"):
        assert optimal_scaling(A, blocks=4, callback=lambda _: next(iter(()))).iterations == 1


def test_jacobi_is_block_jacobi(A):
    labels = np.arange(60) // 3
    scaling, dense = optimal_scaling(A, blocks=labels, method="jacobi"), A.toarray()
    inverse = sl.block_diag(*(np.linalg.inv(dense[k : k + 3, k : k + 3]) for k in range(0, 60, 3)))
    M = (scaling.right @ scaling.left).toarray()
    np.testing.assert_allclose(M / M[0, 0], inverse / inverse[0, 0], rtol=1e-8)
    assert scaling.certificate is None


def cg_count(A, b, M):
    steps = []
    assert cg(A, b, M=M, rtol=1e-6, callback=steps.append)[1] == 0
    return len(steps)


@pytest.mark.parametrize("given", [True, False])
def test_the_fewest_iterations(rng, given):
    A, b = oracle.sparse_positive_definite(rng, 300), rng.standard_normal(300)
    scaling = optimal_scaling(A, blocks=4, objective="iterations", rhs=b if given else None)
    counts = [
        cg_count(A, b, optpc.OptimalPreconditioner(each))
        for each in (scaling, optimal_scaling(A, blocks=4), optimal_scaling(A, method="jacobi"))
    ]
    assert counts[0] <= counts[1] < counts[2]
    assert scaling.cg_iterations == pytest.approx(counts[0], rel=0.1)
    assert scaling.cg_iterations_baseline == pytest.approx(counts[2], rel=0.1)
    assert (scaling.objective, scaling.converged) == ("iterations", True)
    assert optpc.verify(A, scaling)


def test_the_fewest_iterations_for_least_squares_and_a_singular_matrix(rng):
    A = np.cumsum(rng.standard_normal((80, 40)), axis=1)
    scaling = optimal_scaling(A, "right", blocks=8, objective="iterations")
    assert scaling.cg_iterations < scaling.cg_iterations_baseline
    assert optpc.verify(A, scaling)
    with pytest.warns(ScalingWarning, match="rank 99 of 100"):
        scaling = optimal_scaling(neumann(100), blocks=8, objective="iterations")
    assert scaling.cg_iterations < scaling.cg_iterations_baseline / 2
    assert optpc.verify(neumann(100), scaling)


@pytest.mark.parametrize("side", ["symmetric", "right"])
def test_an_operator_takes_labels(rng, side):
    A = oracle.sparse_positive_definite(rng, 90, shift=1.0)
    diagonal = block_oracle.gram(A, side).diagonal()
    operator, labels = aslinearoperator(A), np.arange(90) // 3
    scaling = optimal_scaling(operator, side, blocks=labels, diagonal=diagonal)
    block_oracle.assert_proven(A, scaling)
    assert optpc.verify(operator, scaling)
    with pytest.raises(ValueError, match="Pass the matrix, or a label for each"):
        optimal_scaling(operator, side, blocks=3, diagonal=diagonal)
    block_oracle.assert_proven(A, optimal_scaling(operator, side, blocks=3))


def test_an_approximate_inverse(A):
    inverse = np.linalg.inv((A + 1e-3 * sp.diags_array(A.diagonal())).toarray())
    labels, operator = np.arange(60) // 4, aslinearoperator(A)
    block_oracle.assert_proven(A, optimal_scaling(operator, blocks=labels, inverse=inverse))


def test_tall_data_in_one_pass_and_from_a_sample(rng):
    A = np.cumsum(rng.standard_normal((3000, 9)), axis=1)
    block_oracle.assert_proven(A, optimal_scaling(iter(np.split(A, 6)), "right", blocks=3))
    for data, side in ((A, "right"), (A.T, "left")):
        sampled = optimal_scaling(data, side, blocks=3, sample=1000)
        whole = np.linalg.cond(sampled.left @ data @ sampled.right)
        assert optpc.verify(data, sampled).cond == pytest.approx(whole)
        assert sampled.sampled
        assert whole < 0.8 * sampled.cond_baseline


@pytest.mark.parametrize(
    ("keywords", "error", "message"),
    [
        ({"blocks": 0}, ValueError, "below 1"),
        ({"blocks": 2.0}, TypeError, "not an integer"),
        ({"blocks": True}, TypeError, "not an integer"),
        ({"blocks": "8"}, TypeError, "not an integer"),
        ({"blocks": [0, 1]}, ValueError, "2 labels, and there are 60"),
        ({"blocks": np.zeros(60)}, TypeError, "float64"),
        ({"blocks": 2, "side": "both"}, ValueError, "has no blocks"),
        ({"blocks": 2, "method": "ruiz"}, ValueError, "only diagonal"),
        ({"blocks": 2, "max_spread": 10}, ValueError, "blocks have none"),
        ({"blocks": 2, "start": np.ones(3)}, ValueError, "same size"),
    ],
)
def test_what_is_refused(A, keywords, error, message):
    with pytest.raises(error, match=message):
        optimal_scaling(A, **keywords)


def test_a_start_that_does_not_fit(A):
    start = optimal_scaling(A, blocks=2)
    with pytest.raises(ValueError, match="Pass blocks= too"):
        optimal_scaling(A, start=start)
    with pytest.raises(ValueError, match="of A's size"):
        optimal_scaling(A[:9, :9], blocks=2, start=start)


def test_an_indefinite_matrix_is_refused():
    with pytest.raises(ValueError, match="not positive definite"):
        optimal_scaling([[1.0, 2.0], [2.0, 1.0]], blocks=2)


def test_a_huge_block_is_refused_before_its_memory_is_taken():
    with pytest.raises((ValueError, MemoryError), match="fewer unknowns share"):
        optimal_scaling(sp.eye_array(10**6), blocks=np.zeros(10**6, int))
