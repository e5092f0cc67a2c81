"""Singular matrices by the low-rank method, against dense eigenvalues and CVXPY."""

import tracemalloc
import warnings
from dataclasses import replace

import numpy as np
import oracle
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse.linalg import LinearOperator, aslinearoperator, splu
from scipy.spatial import Delaunay

import optpc
from optpc.certificate import Certificate
from optpc.methods.support.run import STALLED


@pytest.fixture(autouse=True)
def small_counts_as_large(monkeypatch):
    monkeypatch.setattr("optpc.reductions.deflate.MOST_RANK", 0)
    monkeypatch.setattr("optpc.reductions.deflate._QUICK_RANK", 0)
    monkeypatch.setattr("optpc.matrices.operator._MOST_COLUMNS_READ", 0)


def scaled(A, side="symmetric", **options):
    with pytest.warns(optpc.ScalingWarning, match="rank-deficient") as caught:
        scaling = optpc.optimal_scaling(A, side, **options)
    assert len(caught) == 1
    return scaling


def certified(A, scaling):
    """What the certificate proves over the nonzero singular values, from its definition."""
    if scaling.certificate is None:
        return 1.0
    A, U, V = oracle.dense(A).astype(complex), scaling.certificate.low, scaling.certificate.high
    B = A.conj().T if scaling.side == "right" else A
    above, below = np.linalg.norm(B @ V, axis=1), np.linalg.norm(B @ U, axis=1)
    least = min(above[below > 0] / below[below > 0])
    if scaling.side == "symmetric":
        return least**2 * np.vdot(U, A @ U).real / np.vdot(V, A @ V).real
    rows = np.linalg.svd(B, full_matrices=False)[2][: scaling.rank]
    return least * np.linalg.norm(rows @ U) / np.linalg.norm(V)


def assert_proven(A, scaling, rank, rtol=1e-2, given_as=None):
    assert (scaling.rank, scaling.method, scaling.converged) == (rank, "low-rank", True)
    cond, bound = oracle.effective_cond(A, scaling, rank), max(1, certified(A, scaling))
    assert scaling.cond == pytest.approx(cond, rel=rtol / 5)
    assert scaling.lower_bound <= bound * (1 + 1e-8)
    assert bound / (1 + 1e-8) <= cond <= (1 + rtol) * bound
    assert optpc.verify(A if given_as is None else given_as, scaling)


def gram(B):
    return sp.csr_array(B.conj().T @ B)


def graph(rng, nodes, edges):
    ends = rng.integers(0, nodes, (2, edges))
    W = sp.coo_array(
        (np.exp(rng.standard_normal(edges)) * (ends[0] != ends[1]), ends), (nodes,) * 2
    )
    W = sp.csr_array(W + W.T)
    return sp.csr_array(sp.diags_array(W.sum(axis=1)) - W)


def truss(rng, joints, dimensions=2):
    """The stretch of each bar of a floating frame. Its rigid motions stretch none."""
    points = rng.random((joints, dimensions))
    corners = Delaunay(points).simplices
    pairs = [corners[:, [a, b]] for a in range(dimensions + 1) for b in range(a)]
    bars = np.unique(np.sort(np.vstack(pairs)), axis=0)
    along = points[bars[:, 0]] - points[bars[:, 1]]
    along /= np.linalg.norm(along, axis=1)[:, None]
    rows = np.repeat(np.arange(len(bars)), 2 * dimensions)
    columns = (dimensions * bars[:, :, None] + np.arange(dimensions)).ravel()
    return sp.csr_array((np.hstack([along, -along]).ravel(), (rows, columns)))


def fixed_effects(rng, rows, *levels):
    drawn = [rng.permutation(np.arange(rows) ** 2 * count // rows**2) for count in levels]
    return sp.hstack([sp.csr_array((np.ones(rows), (np.arange(rows), k))) for k in drawn], "csr")


def in_units(rng, B):
    return B @ sp.diags_array(np.exp(3 * rng.standard_normal(B.shape[1])))


def with_phases(rng, B):
    return B @ sp.diags_array(np.exp(6j * rng.random(B.shape[1])))


SEMIDEFINITE = {
    "neumann": (lambda rng: oracle.diffusion(rng, 6, 5, 4), 119),
    "floating in 2D": (lambda rng: gram(truss(rng, 60)), 117),
    "floating in 3D": (lambda rng: gram(truss(rng, 40, 3)), 114),
    "unlike units": (lambda rng: gram(in_units(rng, truss(rng, 60))), 117),
    "complex": (lambda rng: gram(with_phases(rng, truss(rng, 60))), 117),
    "dense": (lambda rng: gram(rng.standard_normal((50, 70))).toarray(), 50),
    "complete graph": (lambda rng: 40 * np.eye(40) - 1, 39),
    "bodies, a held one and a loose node": (
        lambda rng: sp.block_diag(
            [gram(truss(rng, 30)), [[0]], oracle.laplacian(9), gram(truss(rng, 20, 3))], "csr"
        ),
        57 + 9 + 54,
    ),
}


@pytest.mark.parametrize("dtype", ["double", "single"])
@pytest.mark.parametrize("name", SEMIDEFINITE)
def test_the_null_space_is_found(rng, name, dtype):
    make, rank = SEMIDEFINITE[name]
    A = make(rng)
    if dtype == "single":
        A = A.astype(np.complex64 if A.dtype.kind == "c" else np.float32)
    assert_proven(A, scaled(A), rank)


@pytest.mark.parametrize("name", ["neumann", "floating in 3D", "complex"])
def test_an_operator_needs_no_entries(rng, name):
    make, rank = SEMIDEFINITE[name]
    A = make(rng)
    operator = aslinearoperator(A)
    assert_proven(A, scaled(operator, diagonal=A.diagonal().real), rank, given_as=operator)


def test_an_approximate_inverse_saves_products(rng):
    A, counts = oracle.diffusion(rng, 400), []
    nearby = splu(sp.csc_array(A + 1e-5 * sp.eye_array(400)))
    operator = LinearOperator(A.shape, lambda x: counts.append(1) or A @ x, dtype=float)
    scaling = scaled(operator, diagonal=A.diagonal(), inverse=nearby.solve)
    assert_proven(A, scaling, 399)
    assert len(counts) < 20 * scaling.cond**0.5


@given(st.integers(8, 80), st.floats(0.5, 3), st.integers(0, 10**6))
def test_a_graph_loses_a_rank_for_each_component(nodes, density, seed):
    A = graph(np.random.default_rng(seed), nodes, int(density * nodes))
    rank = nodes - sp.csgraph.connected_components(A != 0)[0]
    assert_proven(A, scaled(A), rank)


@pytest.mark.parametrize("columns", [slice(None), slice(1), [0, 1, 2, 0]])
@pytest.mark.parametrize("dtype", [float, np.float32])
def test_a_given_null_space_may_be_rough_partial_or_redundant(rng, columns, dtype):
    A = gram(in_units(rng, truss(rng, 60)))
    unit = A.diagonal() ** -0.5
    null = unit[:, None] * np.linalg.eigh(unit[:, None] * A.toarray() * unit)[1][:, :3]
    assert_proven(A, scaled(A, nullspace=null[:, columns].astype(dtype)), 117)


@pytest.mark.parametrize("side", ["right", "left"])
@pytest.mark.parametrize("kind", ["sparse", "dense", "operator", "single", "complex"])
def test_fixed_effects(rng, side, kind):
    A = sp.hstack([fixed_effects(rng, 400, 40, 12, 5), rng.standard_normal((400, 2))], "csr")
    A = {"single": in_units(rng, A).astype(np.float32), "complex": with_phases(rng, A)}.get(kind, A)
    A = A if side == "right" else A.T
    given_as = {"dense": A.toarray(), "operator": aslinearoperator(A)}.get(kind, A)
    assert_proven(A, scaled(given_as, side), 57, given_as=given_as)


@pytest.mark.parametrize("as_operator", [False, True])
def test_a_given_null_space_of_fixed_effects_saves_the_search(rng, as_operator, monkeypatch):
    A, null = fixed_effects(rng, 400, 40, 12), np.repeat([1.0, -1.0], [40, 12])
    with monkeypatch.context() as patch:
        patch.delattr("optpc.linalg.null_search.NullSearch")
        scaling = scaled(aslinearoperator(A) if as_operator else A, "right", nullspace=null)
    assert_proven(A, scaling, 51)


def test_a_wide_basis_is_narrowed_to_the_pieces_or_gets_the_baseline(rng, monkeypatch):
    monkeypatch.setattr("optpc.linalg.null_search.MOST_FLOPS", 2e4)
    pieces = sp.block_diag([graph(rng, 5, 40) for _ in range(20)], "csr")
    assert_proven(pieces, scaled(pieces, nullspace=sp.kron(sp.eye_array(20), np.ones((5, 1)))), 80)
    B = rng.standard_normal((30, 60))
    scaling = scaled(gram(B), nullspace=np.linalg.svd(B)[2][30:].T)
    assert (scaling.rank, scaling.method) == (30, "jacobi")
    assert "null space is too large" in scaling.status
    assert scaling.cond == pytest.approx(oracle.effective_cond(gram(B), scaling, 30), rel=2e-3)


def test_tall_data_keep_a_certificate_for_their_columns(rng):
    A = fixed_effects(rng, 40_000, 20, 7).toarray()
    scaling = scaled(A, "right")
    assert len(scaling.certificate.low) == 27
    assert (scaling.rank, scaling.method, scaling.converged) == (26, "low-rank", True)
    assert scaling.cond == pytest.approx(oracle.effective_cond(A, scaling, 26), rel=2e-3)
    assert optpc.verify(A, scaling)


def test_what_only_the_gram_matrix_takes_for_zero_is_kept(rng):
    A = rng.standard_normal((60, 20))
    A[:, 0] = A[:, 1] + 1e-8 * A[:, 0]
    assert optpc.optimal_scaling(A, "right").rank == 20


@pytest.mark.parametrize("rtol", [1e-2, 1e-3])
@pytest.mark.parametrize("seed", range(3))
def test_the_optimum_is_that_of_cvxpy(seed, rtol):
    cp = pytest.importorskip("cvxpy")
    rng = np.random.default_rng(seed)
    A = [graph(rng, 14, 30), gram(truss(rng, 8)), gram(fixed_effects(rng, 40, 7, 5, 3))][seed]
    unit = A.diagonal() ** -0.5
    values, vectors = np.linalg.eigh(unit[:, None] * A.toarray() * unit)
    root = (vectors * np.sqrt(values.clip(0)))[:, values > 1e-10].T
    weights, optimum, identity = (
        cp.Variable(len(unit), nonneg=True),
        cp.Variable(),
        np.eye(len(root)),
    )
    inner = root @ cp.diag(weights) @ root.T
    cp.Problem(cp.Minimize(optimum), [inner >> identity, inner << optimum * identity]).solve(
        cp.CLARABEL
    )
    scaling = scaled(A, rtol=rtol)
    assert_proven(A, scaling, len(root), rtol)
    assert scaling.lower_bound / (1 + 1e-6) <= optimum.value <= scaling.cond * (1 + rtol / 5)


@given(st.integers(0, 10**6), st.sampled_from([1e-15, 1e-14]), st.integers(1, 8))
def test_no_scaling_beats_the_bound_of_a_run_that_was_cut_short(seed, noise, rounds):
    rng = np.random.default_rng(seed)
    G = rng.standard_normal((5, 7)) * np.geomspace(1, 1e-3, 5)[:, None]
    A = G.T @ G
    A += noise * np.diag(A.diagonal())
    short = scaled(A, maxiter=rounds)
    best = scaled(A, method="interior-point", rtol=1e-5)
    assert short.lower_bound <= oracle.effective_cond(A, best, 5) * (1 + 1e-8)
    assert short.cond <= short.cond_baseline


@pytest.mark.parametrize("as_operator", [False, True])
def test_verify_counts_only_the_part_of_a_certificate_in_the_range(rng, as_operator):
    A = fixed_effects(rng, 100, 12, 5, 3)
    given_as = aslinearoperator(A) if as_operator else A
    scaling = scaled(given_as, "right")
    low, high = scaling.certificate.low, scaling.certificate.high
    outside = np.linalg.svd(A.toarray())[0][:, -1:] * np.linalg.norm(low)
    forged = replace(scaling, certificate=Certificate(low + outside, high))
    assert optpc.verify(given_as, forged).lower_bound == pytest.approx(
        scaling.lower_bound, rel=1e-4
    )
    assert not optpc.verify(given_as, replace(scaling, lower_bound=1.02 * scaling.lower_bound))


@pytest.mark.parametrize("push", [-1e-6, -1.0])
def test_a_constant_null_vector_does_not_hide_a_negative_eigenvalue(rng, push):
    A = oracle.diffusion(rng, 8, 8).toarray()
    values, vectors = np.linalg.eigh(A)
    A += (push * values[1] - values[1]) * np.outer(vectors[:, 1], vectors[:, 1])
    with pytest.raises(ValueError, match="not positive definite"):
        optpc.optimal_scaling(A)


def test_a_start_and_a_cap_are_kept(rng):
    A = gram(truss(rng, 60))
    first = scaled(A)
    assert scaled(A, start=first, maxiter=0).cond <= 1.002 * first.cond
    wild = scaled(A, start=np.exp(30 * rng.standard_normal(120)))
    assert wild.cond <= wild.cond_baseline
    capped = scaled(A, max_spread=1.5)
    assert capped.col.max() <= 1.5 * capped.col.min()
    assert capped.cond == pytest.approx(oracle.effective_cond(A, capped, 117), rel=2e-3)


@pytest.mark.parametrize("side", ["symmetric", "right"])
def test_the_dense_method_finishes_what_stalls(rng, side, monkeypatch):
    monkeypatch.setattr("optpc.methods.low_rank._close_gap", lambda *_: STALLED)
    monkeypatch.setattr("optpc.reductions.deflate.MOST_RANK", 600)
    A = gram(truss(rng, 20)) if side == "symmetric" else truss(rng, 20)
    scaling = scaled(A, side)
    assert (scaling.rank, scaling.method, scaling.converged) == (37, "interior-point", True)
    assert oracle.effective_cond(A, scaling, 37) <= 1.01 * certified(A, scaling)


def test_nested_factors_have_a_large_null_space(rng):
    row = np.arange(1200)
    levels = row // 4, row // 12, rng.integers(0, 5, 1200)
    A = sp.hstack([sp.csr_array((np.ones(1200), (row, level))) for level in levels], "csr")
    assert_proven(A, scaled(A, "right"), 304)


def test_hundreds_of_components_take_no_square_array(rng):
    A = sp.csr_array(sp.kron(sp.eye_array(500), gram(truss(rng, 5))))
    tracemalloc.start()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", optpc.ScalingWarning)
        scaling = optpc.optimal_scaling(A, rtol=0.05)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (scaling.rank, scaling.converged) == (3500, True)
    assert peak < 400 * 8 * A.shape[0]


@given(st.integers(0, 10**6), st.sampled_from([0.3, 1, 2]), st.sampled_from(["sparse", "operator"]))
def test_the_cond_of_any_scaling_is_measured_with_its_own_null_space(seed, spread, kind):
    rng = np.random.default_rng(seed)
    A = sp.block_diag([gram(truss(rng, joints)) for joints in (6, 5, 9)], "csr")
    given_as = A if kind == "sparse" else aslinearoperator(A)
    scales = np.exp(spread * rng.standard_normal(40)) / np.sqrt(A.diagonal())
    claimed = replace(scaled(given_as, method="jacobi"), row=scales, col=scales)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("optpc.verification._DENSE_FLOPS", 0)
        measured = optpc.verify(given_as, claimed).cond
    assert measured == pytest.approx(oracle.effective_cond(A, claimed, 31), rel=2e-3)
