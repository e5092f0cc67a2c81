"""With no side given, both PCs take what Jacobi takes, alike on any number of ranks."""

import numpy as np
import oracle
import pytest
from petsc_support import (
    AUTO,
    COMPLEX,
    JACOBI,
    OURS,
    PETSc,
    WithDiagonal,
    applied,
    as_array,
    assert_solves,
    definite,
    general,
    make_ksp,
    to_mat,
    to_shell,
    viewed,
    whole_scaling,
)

import optpc
from optpc.petsc import OptimalPC, scale_mat

pytestmark = pytest.mark.filterwarnings("ignore::optpc.ScalingWarning")
N = 24
SIGNS = np.exp(1j * np.arange(N)) if COMPLEX else np.where(np.arange(N) % 3, 1.0, -1.0)


def with_dirichlet_rows(A):
    A[[0, 13]] = np.eye(N)[[0, 13]]
    return A


def saddle_point():
    A = oracle.laplacian(N).toarray()
    A[-1, -1] = A[5, 5] = 0
    return A


def computed_inverse():
    """Its asymmetry is that of rounding, and well above that of one operation."""
    vectors = np.linalg.qr(np.random.default_rng(0).standard_normal((N, N)))[0]
    A = (vectors * np.repeat([1, 1e-8], N // 2)) @ vectors.T
    A[0, -1] += 2e-9
    return A


def isolated_node():
    A = definite().toarray()
    A[7] = A[:, 7] = 0
    return A


# The matrix, a KSP for it, and the side that it should get.
KINDS = {
    "nonsymmetric": (lambda: general(N, N).toarray(), "gmres", "both"),
    "negative": (lambda: -definite().toarray(), "cg", "symmetric"),
    "signed equations": (lambda: SIGNS[:, None] * definite().toarray(), "gmres", "both"),
    "indefinite": (lambda: oracle.laplacian(N).toarray() - 0.3 * np.eye(N), "minres", "both"),
    "saddle point": (saddle_point, "minres", "both"),
    "Dirichlet rows": (lambda: with_dirichlet_rows(definite().toarray()), "bcgs", "symmetric"),
    "negative, Dirichlet": (
        lambda: with_dirichlet_rows(-definite().toarray()),
        "bcgs",
        "symmetric",
    ),
    "computed inverse": (computed_inverse, "gmres", "symmetric"),
    "isolated node": (isolated_node, "cg", "symmetric"),
}


@pytest.fixture(params=["small", "large"])
def _size(request, monkeypatch):
    if request.param == "large":
        monkeypatch.setattr(scale_mat, "GATHER_LIMIT", 0)


def keeps_up(kind, A, mat, pc, pmat=None):
    # At this size GMRES ends with the last unknown, unless it has lost orthogonality by then.
    exact = {"ksp_gmres_cgs_refinement_type": "refine_always"} if kind == "gmres" else {}
    jacobi, ours = (make_ksp(kind, mat, pmat, **each, **exact) for each in (JACOBI, pc))
    assert_solves(jacobi, A)
    assert_solves(ours, A)
    assert ours.getIterationNumber() <= 1.5 * jacobi.getIterationNumber() + 2
    return ours


@pytest.mark.parametrize("name", KINDS)
def test_the_automatic_pc(name):
    make, kind, _ = KINDS[name]
    keeps_up(kind, make(), to_mat(make()), AUTO)


@pytest.mark.usefixtures("_size")
@pytest.mark.parametrize("name", KINDS)
def test_the_optimal_pc_chooses_the_side_that_scipy_gets(name, tmp_path):
    make, kind, side = KINDS[name]
    ksp = keeps_up(kind, A := make(), to_mat(A), {**OURS, "pc_optpc_rtol": 0.1})
    assert whole_scaling(ksp.pc).side == side
    assert f"side {side} was chosen" in viewed(ksp, tmp_path)
    ours, scipys = applied(ksp.pc), optpc.OptimalPreconditioner(A, rtol=0.1).diagonal()
    np.testing.assert_allclose(ours / abs(ours), scipys / abs(scipys))


@pytest.mark.usefixtures("_size")
@pytest.mark.parametrize("pc", [AUTO, OURS], ids=["auto", "optimal"])
@pytest.mark.parametrize("name", ["negative", "signed equations", "indefinite"])
def test_shells(name, pc):
    make, kind, _ = KINDS[name]
    keeps_up(kind, A := make(), to_shell(A, WithDiagonal), pc)


@pytest.mark.usefixtures("_size")
@pytest.mark.parametrize("make", [to_mat, to_shell])
def test_the_side_that_errors_recommend_is_never_refused(make):
    A = SIGNS[:, None] * general(N, N).toarray()
    ksp = make_ksp("gmres", make(A), pc_optpc_side="both")
    assert_solves(ksp, A)
    assert ((applied(ksp.pc) * A.diagonal()).real > 0).all()


@pytest.mark.parametrize("blocks", [None, 3])
def test_the_signs_are_in_every_way_to_apply_it(blocks):
    A = with_dirichlet_rows(-definite().toarray())
    ksp = make_ksp("gmres", to_mat(A), context=OptimalPC(blocks=blocks))
    assert_solves(ksp, A)
    M = as_array(ksp.pc)
    assert (np.linalg.eigvals(M @ A).real > 0).all()
    left, right = (as_array(ksp.pc, f"applySymmetric{half}") for half in ("Left", "Right"))
    np.testing.assert_allclose(right @ left, M, atol=1e-12)
    np.testing.assert_allclose(as_array(ksp.pc, "applyTranspose"), M.T, atol=1e-12)


@pytest.mark.parametrize("blocks", [None, 3])
@pytest.mark.parametrize("name", ["negative", "indefinite"])
def test_minres_gets_a_positive_preconditioner(name, blocks):
    ksp = make_ksp("minres", to_mat(A := KINDS[name][0]()), context=OptimalPC(blocks=blocks))
    assert_solves(ksp, A)
    M = as_array(ksp.pc)
    np.testing.assert_allclose(M, M.conj().T, atol=1e-12)
    assert np.linalg.eigvalsh(M)[0] > 0


def test_a_finished_scaling_keeps_its_signs_and_then_starts_the_next():
    A = KINDS["signed equations"][0]()
    M = optpc.OptimalPreconditioner(A)
    ksp = make_ksp("gmres", mat := to_mat(A), context=OptimalPC(M.scaling))
    np.testing.assert_allclose(applied(ksp.pc), M.diagonal())
    mat.scale(-2)
    assert_solves(ksp, -2 * A)
    np.testing.assert_allclose(whole_scaling(ksp.pc).phases, -M.scaling.phases)


def test_the_side_follows_the_matrix():
    ksp = make_ksp("gmres", to_mat(definite()))
    for A, side in ((definite(), "symmetric"), (general(N, N), "both"), (definite(), "symmetric")):
        ksp.setOperators(to_mat(A))
        assert_solves(ksp, A)
        assert whole_scaling(ksp.pc).side == side


def laplacian_with_null_space(drift=0.0):
    A = oracle.laplacian(N).toarray() + drift * np.eye(N, k=1)
    A -= np.diag(A.sum(axis=1))
    mat = to_mat(A)
    mat.setNullSpace(PETSc.NullSpace().create(constant=True))
    return A, mat


@pytest.mark.parametrize("pc", [AUTO, OURS], ids=["auto", "optimal"])
@pytest.mark.parametrize("attached", [False, True])
def test_a_null_space_is_not_demanded_of_another_pmat(attached, pc):
    A, mat = laplacian_with_null_space()
    pmat = to_mat(P := A + 1e-3 * np.eye(N))
    if attached:
        pmat.setNullSpace(mat.getNullSpace())
    ksp = keeps_up("cg", A, mat, pc, pmat)
    if pc is OURS:
        oracle.assert_proven(P, whole_scaling(ksp.pc))


def test_it_is_used_for_a_pmat_that_has_it(monkeypatch):
    given, scale = [], scale_mat.scale_mat
    monkeypatch.setattr(
        "optpc.petsc.renewal.scale_mat", lambda *call: given.append(call[1]) or scale(*call)
    )
    A, mat = laplacian_with_null_space()
    keeps_up("cg", A, mat, OURS, to_mat(2 * A))
    assert [options.nullspace is not None for options in given] == [True]


@pytest.mark.parametrize("pc", [AUTO, OURS], ids=["auto", "optimal"])
def test_a_nonsymmetric_matrix_with_a_null_space(pc):
    keeps_up("gmres", *laplacian_with_null_space(drift=0.2), pc)
