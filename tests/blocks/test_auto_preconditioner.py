"""AutoPreconditioner in SciPy's solvers, judged by true residuals and beside Jacobi."""

import copy
import pickle
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import scipy
import scipy.sparse as sp
import scipy.sparse.linalg as sla
from numpy.linalg import norm
from numpy.testing import assert_allclose, assert_array_equal

import optpc
from optpc import AutoPreconditioner, gallery
from optpc.linalg import kernels

DATA = Path(__file__).parent.parent / "data"


def network(edge=20, spread=2.0, wind=0.0, leak=1e-3):
    """A square of resistors with log-normal conductances. Without a leak it is singular."""
    step = sp.eye_array(edge - 1, edge, k=1) - sp.eye_array(edge - 1, edge)
    G = sp.vstack([sp.kron(step, sp.eye_array(edge)), sp.kron(sp.eye_array(edge), step)]).tocsr()
    conductance = np.exp(spread * np.random.default_rng(3).standard_normal(G.shape[0]))
    A = G.T @ sp.diags_array(conductance) @ G + wind * G.maximum(0).T @ G
    return sp.csr_array(A + leak * sp.eye_array(edge * edge))


def with_phases(A):
    phases = sp.diags_array(np.exp(1j * np.arange(A.shape[0])))
    return sp.csr_array(phases @ A @ phases.conj())


def every_seventh(value, otherwise=0.0):
    return sp.diags_array(np.where(np.arange(400) % 7, otherwise, value))


def saddle():
    C = sp.eye_array(60, 400) - sp.eye_array(60, 400, k=200)
    return sp.csr_array(sp.bmat([[network(), C.T], [C, None]]))


def iterations(solver, A, M, rtol=1e-8):
    b = A @ np.cos(np.arange(A.shape[0])).astype(A.dtype)
    steps, extra = [], {"callback_type": "pr_norm"} if solver is sla.gmres else {}
    x, info = solver(A, b, M=M, rtol=rtol, maxiter=3000, callback=steps.append, **extra)
    assert info == 0
    assert norm(b - A @ x) <= (1e-4 if solver is sla.minres else 30 * rtol) * norm(b)
    return len(steps)


def jacobi(A):
    return sp.diags_array(1 / np.where(A.diagonal() == 0, 1, A.diagonal()))


@pytest.mark.parametrize("form", [sp.csr_array, np.array])
@pytest.mark.skipif(kernels.native is None, reason="blocks do not pay in NumPy")
def test_dirichlet_rows_whose_columns_were_left_keep_it_definite(form):
    A, fixed = network(12).toarray(), np.arange(0, 144, 12)
    A[fixed] = np.eye(144)[fixed]
    M = AutoPreconditioner(form(A), solves=10)
    dense = M @ np.eye(144)
    assert_array_equal(dense[fixed], np.eye(144)[fixed])
    assert_allclose(dense, dense.T, rtol=1e-13)
    assert np.linalg.eigvalsh(dense)[0] > 0
    assert iterations(sla.gmres, A, M) < 0.5 * iterations(sla.gmres, A, jacobi(A))


SYSTEMS = {
    "definite": (network, [sla.cg, sla.minres, sla.bicgstab]),
    "negative definite": (lambda: -network(), [sla.cg, sla.bicgstab]),
    "complex Hermitian": (lambda: with_phases(network()), [sla.cg, sla.bicgstab]),
    "complex symmetric": (lambda: network() + 0.3j * sp.eye_array(400), [sla.gmres, sla.bicgstab]),
    "singular": (lambda: network(leak=0), [sla.cg, sla.minres]),
    "isolated node": (lambda: sp.block_diag([network(leak=0), [[0.0]]], "csr"), [sla.cg]),
    "convection": (lambda: network(wind=1.0, leak=0.05), [sla.gmres, sla.bicgstab]),
    "rows of either sign": (lambda: every_seventh(-1.0, 1.0) @ network(leak=0.1), [sla.gmres]),
    "boundary rows": (
        lambda: every_seventh(0.0, 1.0) @ network() + every_seventh(1.0),
        [sla.gmres, sla.bicgstab],
    ),
    "indefinite": (lambda: network(spread=1.5, leak=-0.03), [sla.minres]),
    "zeros on the diagonal": (saddle, [sla.minres]),
}


@pytest.mark.usefixtures("compiled")
@pytest.mark.parametrize("solves", [1, 30])
@pytest.mark.parametrize("name", SYSTEMS)
def test_it_takes_fewer_iterations_than_jacobi(name, solves):
    build, solvers = SYSTEMS[name]
    A = sp.csr_array(build())
    before, M = A.copy(), AutoPreconditioner(A, solves=solves)
    assert (before != A).nnz == 0
    for solver in solvers:
        assert iterations(solver, A, M) <= 0.7 * iterations(solver, A, jacobi(A))


@pytest.mark.usefixtures("each_path")
@pytest.mark.parametrize("name", SYSTEMS)
def test_all_its_products_agree(name, rng):
    A = SYSTEMS[name][0]()
    M, n = AutoPreconditioner(A, blocks=6), A.shape[0]
    full, X = M @ np.eye(n), rng.standard_normal((n, 3)) + 1j * rng.standard_normal((n, 3))
    for operator, matrix in [(M, full), (M.H, full.conj().T), (M.T, full.T)]:
        for x in (X, X.real, X[:, 0], X.real[:, 0], X.real[:, 0].copy(), X[:, :1]):
            assert_allclose(operator @ x, matrix @ x, rtol=1e-9)
    assert_allclose(M.rmatvec(X[:, 0]), full.conj().T @ X[:, 0], rtol=1e-9)
    assert_allclose(M.rmatmat(X), full.conj().T @ X, rtol=1e-9)
    assert_allclose(M.matmat(sp.eye_array(n, 2, format="csr")), full[:, :2], rtol=1e-12)
    assert str(M).isascii()
    with pytest.raises(ValueError, match="imension"):
        M.matvec(np.ones(2 * n))


@pytest.mark.skipif(np.lib.NumpyVersion(scipy.__version__) < "1.18.0", reason="no stacks yet")
@pytest.mark.parametrize("shape", [(9, 9), (2, 9), (2, 3, 9)])
def test_stacks_of_vectors(rng, shape):
    M = AutoPreconditioner(network(3, wind=1.0), blocks=4)
    full, X = M @ np.eye(9), rng.standard_normal(shape)
    assert_allclose(M.matvec(X), X @ full.T)
    assert_allclose(M.rmatvec(X), X @ full)
    assert_allclose(M.matmat(X.swapaxes(-1, -2)), full @ X.swapaxes(-1, -2))


@pytest.mark.usefixtures("compiled")
def test_penalty_rows_change_nothing_for_the_others():
    A, free = network(), np.arange(400) % 7 > 0
    b = np.where(free, 1.0, 0.0)
    stiff = A + every_seventh(1e30)
    x, info = sla.cg(stiff, b, M=AutoPreconditioner(stiff), rtol=1e-10, maxiter=60)
    assert info == 0
    assert_allclose(x[free], sla.spsolve(A[free][:, free], b[free]), rtol=1e-6)


@pytest.mark.parametrize("form", ["csr", "csc", "coo", "bsr", "dia", "lil", "dok", "dense", "list"])
def test_every_format_and_integers(form):
    A = np.kron(np.eye(5, dtype=int), [[10, 9], [9, 10]])
    given = {"dense": A, "list": A.tolist()}.get(form)
    M = AutoPreconditioner(sp.coo_matrix(A).asformat(form) if given is None else given, blocks=2)
    assert_allclose(M @ A, np.eye(10), atol=1e-13)


@pytest.mark.parametrize("dtype", [np.float32, np.complex64])
def test_single_precision_stays_single(dtype):
    A = network(leak=0)
    A = (with_phases(A) if dtype is np.complex64 else A).astype(dtype)
    M = AutoPreconditioner(A, blocks=400)
    assert (M @ np.ones(400, dtype)).dtype == M.dtype == dtype
    assert "left to Jacobi: 1 " in str(M)
    assert iterations(sla.cg, A, M, rtol=1e-4) <= 6


@pytest.mark.parametrize("A", [[[4.0]], [[0.0]], np.zeros((3, 3)), np.diag([2.0, -1, 0, 1e-320])])
def test_a_diagonal_matrix_gets_jacobi(A):
    d = np.diag(A)
    assert_allclose(AutoPreconditioner(A) @ np.ones(len(d)), 1 / np.where(abs(d) > 1e-300, d, 1))


@pytest.mark.usefixtures("compiled")
def test_a_uniform_grid_and_a_matrix_that_its_diagonal_does_not_lead_get_jacobi(rng):
    for A, why in [(network(100, spread=0), "not repay"), (rng.random((200, 200)), "may hurt")]:
        M = AutoPreconditioner(A)
        assert_allclose(M @ A.diagonal(), 1)
        assert "unknowns: Jacobi" in str(M)
        assert why in str(M)


@pytest.mark.usefixtures("compiled")
def test_more_solves_buy_fewer_iterations_and_the_choice_repeats():
    A = gallery.radial_basis(1000)
    one, many = AutoPreconditioner(A), AutoPreconditioner(A, solves=1000)
    assert 3 * iterations(sla.cg, A, many) < iterations(sla.cg, A, one)
    assert "trial" in str(many)
    assert "trial" not in str(one)
    assert_array_equal(AutoPreconditioner(A) @ np.ones(1000), one @ np.ones(1000))


def test_without_a_compiler_blocks_need_many_solves(monkeypatch):
    monkeypatch.setattr(kernels, "native", None)
    A = network()
    assert "without the compiled kernels" in str(AutoPreconditioner(A))
    M = AutoPreconditioner(A, solves=1000)
    assert iterations(sla.cg, A, M) < iterations(sla.cg, A, jacobi(A)) / 2


@pytest.mark.usefixtures("each_path")
def test_labels_give_exactly_those_blocks(rng):
    A, labels = network(6).toarray(), rng.choice([-7, 3, 10**12], 36)
    M = AutoPreconditioner(A, blocks=labels)
    assert_allclose(M @ (A * (labels[:, None] == labels)), np.eye(36), atol=1e-10)
    assert_array_equal(M.blocks, np.unique(labels, return_inverse=True)[1])
    assert_allclose(AutoPreconditioner(2 * A, blocks=M.blocks) @ A, M @ A / 2, atol=1e-10)


@pytest.mark.parametrize("edge", [10, 50])
@pytest.mark.parametrize("factor", [1, -1, 1j])
def test_an_operator_gets_jacobi_with_its_signs(edge, factor):
    A = factor * network(edge, spread=1.0)
    operator = sla.LinearOperator(A.shape, A.dot, dtype=A.dtype)
    given = AutoPreconditioner(operator, diagonal=A.diagonal())
    assert_allclose(given @ A.diagonal(), 1)
    assert_allclose(AutoPreconditioner(operator) @ A.diagonal(), 1, atol=0.5)


@pytest.mark.usefixtures("each_path")
def test_threads_may_share_it(rng):
    M, X = AutoPreconditioner(network(60), blocks=64), rng.standard_normal((64, 3600))
    with ThreadPoolExecutor(4) as pool:
        assert_array_equal(list(pool.map(M.matvec, X)), [M.matvec(x) for x in X])


@pytest.mark.usefixtures("each_path")
@pytest.mark.parametrize("name", ["definite", "negative definite", "complex symmetric"])
@pytest.mark.parametrize("again", [copy.deepcopy, lambda M: pickle.loads(pickle.dumps(M))])
def test_copies_are_the_same(name, again):
    M, x = AutoPreconditioner(SYSTEMS[name][0](), solves=5), np.cos(np.arange(400))
    assert_array_equal(again(M) @ x, M @ x)
    assert_array_equal(again(M.H) @ x, M.H @ x)
    assert str(again(M)) == str(M)


@pytest.mark.usefixtures("each_path")
def test_stored_pickles_open():
    """data/write_auto_pickle.py wrote the file."""
    stored = pickle.loads((DATA / "auto-preconditioner-1.pickle").read_bytes())
    assert len(stored) == 6
    for name, (inverted, M) in stored.items():
        same_block = M.blocks[:, None] == M.blocks
        assert_allclose(M @ (inverted * same_block), np.eye(len(inverted)), atol=1e-4, err_msg=name)
        assert "why:" in str(M)
    assert stored["least squares"][1].damp == 0.5


@pytest.mark.parametrize(
    ("keywords", "error", "text"),
    [
        ({"blocks": 0}, ValueError, "blocks=0 is below 1"),
        ({"blocks": 2.0}, TypeError, "not an integer"),
        ({"blocks": True}, TypeError, "not an integer"),
        ({"blocks": "8"}, TypeError, "not an integer"),
        ({"blocks": [0, 1]}, ValueError, "2 labels, and there are 3 unknowns"),
        ({"blocks": [[0, 1, 2]]}, ValueError, r"shape \(1, 3\)"),
        ({"blocks": [[0, 1], [2]]}, TypeError, "ragged"),
        ({"blocks": [0.0, 1.0, 1.0]}, TypeError, "type float64"),
        ({"blocks": np.ma.masked_equal([0, 1, 1], 0)}, ValueError, "masked"),
        ({"solves": 0}, ValueError, "solves=0"),
        ({"solves": np.nan}, ValueError, "solves=nan"),
        ({"solves": "many"}, TypeError, "not a number"),
        ({"damp": 0.1}, ValueError, "least_squares=True"),
        ({"damp": -1, "least_squares": True}, ValueError, "damp=-1"),
        ({"least_squares": "no"}, TypeError, "True or False"),
        ({"diagonal": np.ones(3)}, TypeError, "A has entries"),
    ],
)
def test_bad_keywords(keywords, error, text):
    with pytest.raises(error, match=text):
        AutoPreconditioner(np.eye(3), **keywords)


def test_bad_matrices():
    broken, operator = sp.csr_array(np.eye(3)), sla.aslinearoperator(np.eye(3))
    broken.indices[1] = 10**9
    for A, keywords, text in [
        (np.ones((3, 2)), {}, "least_squares=True"),
        ([[1, np.nan], [0, 1]], {}, r"A\[0, 1\] is nan"),
        (broken, {}, "malformed"),
        (np.full((3, 2), 1e200), {"least_squares": True}, "overflow"),
        (operator, {"blocks": 2}, "needs the entries"),
        (operator, {"diagonal": [1, 1]}, "Pass 3 numbers"),
        (operator, {"diagonal": [1, np.inf, 1]}, r"diagonal\[1\] is inf"),
        (operator, {"diagonal": [1, -1, 1], "least_squares": True}, "no negative entry"),
    ]:
        with pytest.raises(ValueError, match=text):
            AutoPreconditioner(A, **keywords)


def peak_bytes(function):
    tracemalloc.start()
    try:
        function()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def test_a_huge_block_is_refused_before_its_memory_is_taken():
    A = sp.eye_array(10**6, format="csr")

    def attempt():
        with pytest.raises(ValueError, match="1,000,000 unknowns needs about"):
            AutoPreconditioner(A, blocks=np.zeros(10**6, int))

    assert peak_bytes(attempt) < 2e8


def collinear(rng, m=600, n=90, is_complex=False):
    """Sparse columns in nearly parallel triples, in very different units."""
    shared = sp.random(m, n // 3, 0.05, random_state=rng).toarray().repeat(3, axis=1)
    A = shared * (1 + 0.02 * rng.standard_normal((m, n)))
    if is_complex:
        A = A * np.exp(1j * rng.random(n)) * np.exp(1j * rng.random((m, 1)))
    return A * 10 ** rng.uniform(-1, 1, n)


@pytest.mark.usefixtures("compiled")
@pytest.mark.parametrize("solver", [optpc.lsqr, optpc.lsmr])
@pytest.mark.parametrize("damp", [0.0, 0.01])
@pytest.mark.parametrize("kind", ["sparse", "dense", "complex", "wide"])
def test_least_squares(rng, solver, damp, kind):
    A = collinear(rng, is_complex=kind in ("complex", "wide"))
    A = A.T if kind == "wide" else A
    (m, n), given = A.shape, A if kind == "dense" else sp.csr_array(A)
    b = rng.standard_normal(m)
    truth = np.linalg.lstsq(np.vstack([A, damp * np.eye(n)]), np.pad(b, (0, n)), rcond=None)[0]
    steps = []
    for blocks in (None, 1):
        M = AutoPreconditioner(given, least_squares=True, damp=damp, blocks=blocks)
        x, _, count = solver(given, b, damp, 1e-11, 1e-11, 1e12, 20_000, M=M)[:3]
        assert norm(x - truth) <= 1e-4 * norm(truth)
        steps.append(count)
    if not (kind == "wide" and damp):
        assert steps[0] < steps[1] / 3


@pytest.mark.usefixtures("each_path")
def test_dependent_and_empty_columns_still_give_the_least_residual(rng):
    A = collinear(rng)
    A[:, 1], A[:, 5], b = 3 * A[:, 0], 0, rng.standard_normal(600)
    M = AutoPreconditioner(sp.csr_array(A), least_squares=True, blocks=8)
    x = optpc.lsqr(A, b, atol=1e-10, btol=1e-10, iter_lim=999, M=M)[0]
    assert_allclose(A @ x, A @ np.linalg.lstsq(A, b, rcond=1e-10)[0], atol=1e-6)


@pytest.mark.parametrize("is_complex", [False, True])
def test_variances_are_those_of_the_users_variables(rng, is_complex):
    A = rng.standard_normal((40, 6)) + (1j * rng.standard_normal((40, 6)) if is_complex else 0)
    A = A @ np.triu(np.ones((6, 6))) * np.geomspace(1, 100, 6)
    M = AutoPreconditioner(A, least_squares=True, blocks=[0, 0, 1, 1, 2, 2])
    var = optpc.lsqr(A, rng.standard_normal(40), atol=1e-9, btol=1e-9, calc_var=True, M=M)[-1]
    assert_allclose(var, np.linalg.inv(A.conj().T @ A).diagonal().real, rtol=1e-4)


def test_least_squares_with_an_operator_or_the_wrong_preconditioner(rng):
    A, b = rng.standard_normal((30, 5)) * np.geomspace(1, 1e4, 5), rng.standard_normal(30)
    M = AutoPreconditioner(sla.aslinearoperator(A), least_squares=True, damp=2.0)
    assert_allclose(M @ (norm(A, axis=0) ** 2 + 4), 1)
    with pytest.raises(ValueError, match="least_squares=True"):
        optpc.lsqr(A, b, M=AutoPreconditioner(A.T @ A[:, ::-1] + 1j))
    with pytest.raises(ValueError, match="another matrix"):
        optpc.lsqr(A[:, :4], b, damp=2.0, M=M)


@pytest.mark.usefixtures("each_path")
def test_a_dense_row_does_not_fill_the_gram_matrix():
    n = 20_000
    pairs = sp.kron(sp.eye_array(n // 2), [[1, 1], [0, 0.01]])
    A = sp.csr_array(sp.vstack([pairs, np.full((1, n), 0.01)]))
    found = []
    peak = peak_bytes(lambda: found.append(AutoPreconditioner(A, least_squares=True, blocks=4)))
    assert peak < 1000 * n
    assert_array_equal(found[0].blocks, np.arange(n) // 2)


@pytest.mark.usefixtures("compiled")
@pytest.mark.parametrize("name", ["494_bus", "bcsstk08", "bcsstk14", "nasa1824"])
def test_real_matrices_take_under_half_of_jacobis_iterations(suitesparse, name):
    A = suitesparse(name)
    assert iterations(sla.cg, A, AutoPreconditioner(A)) < iterations(sla.cg, A, jacobi(A)) / 2
