"""AutoPC against the inverses of dense blocks, and against PETSc's Jacobi."""

import numpy as np
import oracle
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from petsc_support import (
    AUTO,
    COMPLEX,
    JACOBI,
    STORED_TYPES,
    WORLD,
    PETSc,
    WithDiagonal,
    applied,
    as_array,
    assert_solves,
    database,
    definite,
    general,
    make_ksp,
    own,
    refused,
    root,
    solve,
    to_mat,
    to_shell,
    viewed,
    warns_on_first_rank,
    whole,
)

from optpc.linalg import kernels
from optpc.petsc import AutoPC

NEEDS_KERNELS = pytest.mark.skipif(kernels.native is None, reason="blocks do not pay in NumPy")


def labels_of(ksp):
    """Labels for the whole matrix."""
    return whole(ksp.pc.getPythonContext().blocks + 10**6 * WORLD.rank)


def assert_inverts_its_blocks(ksp, A, largest):
    M, labels = as_array(ksp.pc), labels_of(ksp)
    assert np.unique(labels, return_counts=True)[1].max() == largest
    blocks = sp.csr_array(A).toarray() * (labels[:, None] == labels)
    np.testing.assert_allclose(M, np.linalg.inv(blocks), 1e-7, 1e-11)


def coupled(n=1200, seed=0):
    """A chain with a few very weak links, so that small blocks hold nearly all of it."""
    rng = np.random.default_rng(seed)
    links = np.where(rng.random(n + 1) < 0.3, 1e-3, 1.0) * rng.uniform(1, 2, n + 1)
    diagonals = [-links[1:-1], links[:-1] + links[1:] + 1e-3, -links[1:-1]]
    return sp.csr_array(sp.diags_array(diagonals, offsets=[-1, 0, 1]))


def iterations(kind, A, mat, pmat=None, **options):
    ksp = make_ksp(kind, mat, pmat, **options)
    assert_solves(ksp, A)
    return ksp.getIterationNumber()


def hermitian():
    phases = sp.diags_array(np.exp(1j * np.arange(24)) if COMPLEX else np.ones(24))
    return sp.csr_array(phases @ definite() @ phases.conj())


@pytest.mark.parametrize("kind", STORED_TYPES)
def test_it_is_the_inverse_of_the_blocks(kind):
    A = definite()
    mat = STORED_TYPES[kind](A)
    before = mat.getType(), mat.stateGet()
    ksp = make_ksp("cg", mat, **AUTO, pc_optpc_blocks=3)
    assert_solves(ksp, A)
    assert_inverts_its_blocks(ksp, A, 3)
    assert (mat.getType(), mat.stateGet()) == before


def test_a_hermitian_matrix_of_which_one_triangle_is_stored():
    A = hermitian()
    mat = PETSc.Mat().createSBAIJ(to_mat(A).getSizes(), 1, nnz=(24, 24))
    mat.setOption(PETSc.Mat.Option.IGNORE_LOWER_TRIANGULAR, True)
    for i in range(24)[own(24)]:
        mat.setValues([i], range(24), A.toarray()[i])
    mat.assemble()
    mat.setOption(PETSc.Mat.Option.HERMITIAN, True)
    ksp = make_ksp("cg", mat, **AUTO, pc_optpc_blocks=3)
    assert_solves(ksp, A)
    assert_inverts_its_blocks(ksp, A, 3)


MATRICES = {
    "definite": hermitian,
    "negative": lambda: -hermitian(),
    "general": lambda: general(24, 24) @ sp.diags_array(hermitian().toarray()[0] - 0.1),
}


@pytest.mark.parametrize("blocks", [1, 4])
@pytest.mark.parametrize("kind", MATRICES)
def test_all_the_ways_to_apply_it_agree(kind, blocks):
    A = MATRICES[kind]()
    ksp = make_ksp("gmres", to_mat(A), **AUTO, pc_optpc_blocks=blocks, ksp_pc_side="symmetric")
    assert_solves(ksp, A)
    assert_inverts_its_blocks(ksp, A, blocks)
    M, close = as_array(ksp.pc), {"rtol": 1e-9, "atol": 1e-13}
    left, right = (as_array(ksp.pc, f"applySymmetric{half}") for half in ("Left", "Right"))
    np.testing.assert_allclose(right @ left, M, **close)
    np.testing.assert_allclose(as_array(ksp.pc, "applyTranspose"), M.T, **close)
    if kind == "definite":
        np.testing.assert_allclose(left, right.conj().T, **close)
    X = np.cos(np.arange(72.0)).reshape(24, 3)
    source = to_mat(X).convert("dense")
    image, context = source.duplicate(), ksp.pc.getPythonContext()
    for product, matrix in ((context.matApply, M), (context.matApplyTranspose, M.T)):
        product(ksp.pc, source, image)
        np.testing.assert_allclose(whole(image.getDenseArray()), matrix @ X, **close)


@settings(max_examples=10)
@given(st.integers(0, 1000), st.sampled_from([1, -1]), st.integers(2, 8))
def test_it_is_definite_wherever_jacobi_is(seed, sign, size):
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((12, 12)) * (rng.random((12, 12)) < 0.3)
    A += A.T
    np.fill_diagonal(A, sign * rng.integers(1, 3, 12))
    ksp = make_ksp("cg", to_mat(A), context=AutoPC(blocks=size))
    M = as_array(ksp.pc)
    np.testing.assert_allclose(M, M.T, atol=1e-9)
    assert (sign * np.linalg.eigvalsh(M) > 0).all()


@NEEDS_KERNELS
@pytest.mark.parametrize("kind", ["cg", "minres", "gmres", "bcgs", "bicg"])
def test_it_finds_blocks_that_pay(kind):
    mat = to_mat(A := coupled())
    assert iterations(kind, A, mat, **AUTO) < 0.5 * iterations(kind, A, mat, **JACOBI)


@NEEDS_KERNELS
def test_dirichlet_rows_whose_columns_were_left():
    A = sp.lil_array(coupled())
    for i in range(25, 1200, 50):
        A[i, i - 1] = A[i, i + 1] = 0
    ksp = make_ksp("gmres", mat := to_mat(A), **AUTO, pc_optpc_solves=5)
    assert_solves(ksp, A)
    assert ksp.getIterationNumber() < 0.5 * iterations("gmres", A, mat, **JACOBI)
    x, y = mat.createVecs()
    x.array[:] = np.arange(1200)[own(1200)] % 50 != 25
    ksp.pc.apply(x, y)
    assert not whole(y.array_r)[25::50].any()


@NEEDS_KERNELS
def test_the_view_says_what_and_why(tmp_path):
    ksp = make_ksp("cg", to_mat(coupled()), **AUTO, pc_optpc_solves=50)
    assert "not chosen yet" in viewed(ksp, tmp_path)
    ksp.setUp()
    text = viewed(ksp, tmp_path)
    assert "block Jacobi, " in text
    assert "why: " in text
    assert "50 solves" in text


@NEEDS_KERNELS
def test_ranks_may_choose_differently(tmp_path):
    A = sp.block_diag([coupled(), sp.diags_array(np.arange(1.0, 1201))], "csr")
    ksp = make_ksp("cg", to_mat(A), **AUTO)
    assert_solves(ksp, A)
    if WORLD.size == 2:
        text = viewed(ksp, tmp_path)
        assert "blocks on 1 of 2 ranks; on rank 0" in text
        assert "Jacobi on 1 of 2 ranks; on rank 1" in text


def test_where_blocks_do_not_pay_it_is_petscs_jacobi(tmp_path):
    A = oracle.laplacian(10, 10) + sp.diags_array(np.arange(100.0) + 50)
    ours, jacobi = (make_ksp("cg", to_mat(A), **pc) for pc in (AUTO, JACOBI))
    np.testing.assert_allclose(applied(ours.pc), applied(jacobi.pc))
    assert "block Jacobi" not in viewed(ours, tmp_path)


def test_a_shell_gets_jacobi(tmp_path):
    A = definite()
    asked = make_ksp("cg", to_shell(A, WithDiagonal), **AUTO, pc_optpc_blocks=4)
    with warns_on_first_rank("-pc_optpc_blocks needs entries"):
        assert_solves(asked, A)
    np.testing.assert_allclose(applied(asked.pc), 1 / A.diagonal())
    probed = make_ksp("cg", to_shell(A), **AUTO)
    assert_solves(probed, A)
    np.testing.assert_allclose(applied(probed.pc), 1 / A.diagonal(), 0.5)
    assert "found from products" in viewed(probed, tmp_path)


def test_a_scaled_normal_matrix_gets_its_own_diagonal():
    A = definite()
    mat = PETSc.Mat().createNormal(to_mat(root(A)))
    mat.scale(3)
    ksp = make_ksp("cg", mat, **AUTO)
    assert_solves(ksp, 3 * A)
    np.testing.assert_allclose(np.diag(as_array(ksp.pc)), 1 / (3 * A.diagonal()))


@pytest.mark.parametrize("pmat", ["normal", "explicit", "itself", "explicit, of a shell"])
@pytest.mark.parametrize("early", [False, True])
def test_lsqr_gets_the_blocks_of_the_normal_equations(pmat, early):
    A = general(20 if pmat == "itself" else 35)
    mat = to_shell(A) if "shell" in pmat else to_mat(A)
    second = {"normal": PETSc.Mat().createNormal(mat), "itself": mat}.get(pmat, to_mat(A.T @ A))
    ksp = make_ksp("lsqr", mat, second, context=AutoPC(blocks=4))
    with database({"ksp_type": "lsqr"} if early else {}):
        assert_solves(ksp, A)
    assert_inverts_its_blocks(ksp, A.T @ A, 4)


def test_lsqr_on_a_shell_alone():
    A = general(35)
    ksp = make_ksp("lsqr", mat := to_shell(A), PETSc.Mat().createNormal(mat), **AUTO)
    assert_solves(ksp, A)
    np.testing.assert_allclose(applied(ksp.pc), 1 / (A.T @ A).diagonal(), 0.5)


@pytest.mark.parametrize("blocks", [1, 4])
def test_cgne_gets_the_root_of_them(blocks):
    A = general()
    ksp = make_ksp("cgne", to_mat(A), context=AutoPC(blocks=blocks))
    assert_solves(ksp, A)
    labels, M = labels_of(ksp), as_array(ksp.pc)
    gram = (A.T @ A).toarray() * (labels[:, None] == labels)
    np.testing.assert_allclose(M @ M @ gram, np.eye(20), atol=1e-9)


def test_cgls_takes_a_tall_pmat():
    assert_solves(make_ksp("cgls", to_mat(A := general(35)), **AUTO), A)


@pytest.mark.parametrize("blocks", [1, 3])
@pytest.mark.parametrize("signs", ["negative", "mixed"])
def test_minres_gets_a_positive_preconditioner(signs, blocks):
    A = definite().toarray()
    A = -A if signs == "negative" else A - 2 * np.diag(A.diagonal() * (np.arange(24) % 2))
    ksp = make_ksp("minres", to_mat(A), context=AutoPC(blocks=blocks))
    assert_solves(ksp, A)
    assert np.linalg.eigvalsh(as_array(ksp.pc))[0] > 0


def test_under_minres_the_units_of_the_unknowns_do_not_matter():
    A = definite().toarray()
    A -= 2 * np.diag(A.diagonal() * (np.arange(24) % 2))
    units, found = np.outer(*[10.0 ** (np.arange(24) % 7 * 3)] * 2), []
    for matrix in (A, units * A):
        ksp = make_ksp("minres", to_mat(matrix), context=AutoPC(blocks=np.arange(24)[own(24)] // 3))
        solve(ksp, np.zeros(24))
        found.append(as_array(ksp.pc))
    np.testing.assert_allclose(units * found[1], found[0], atol=1e-10)


def changed_couplings(A):
    """The same pattern, in which other entries are the strong ones."""
    B = sp.coo_array(A)
    weights = 0.01 + np.cos(B.row - B.col) ** 2
    return sp.csr_array((B.data * weights, (B.row, B.col)))


@pytest.mark.parametrize("update", ["warm", "scratch", "keep"])
def test_new_values(update, tmp_path):
    A = definite()
    ksp = make_ksp("cg", mat := to_mat(A), **AUTO, pc_optpc_blocks=3, pc_optpc_update=update)
    assert_solves(ksp, A)
    before = labels_of(ksp)
    to_mat(B := changed_couplings(A)).copy(mat)
    assert_solves(ksp, B)
    assert np.array_equal(labels_of(ksp), before) == (update != "scratch")
    assert_inverts_its_blocks(ksp, A if update == "keep" else B, 3)
    assert f"with the same groups {int(update == 'warm')}" in viewed(ksp, tmp_path)


def test_a_new_pattern_gets_new_groups():
    ksp = make_ksp("cg", to_mat(definite()), **AUTO, pc_optpc_blocks=3)
    ksp.setUp()
    before, A = labels_of(ksp), coupled(24)
    ksp.setOperators(to_mat(A))
    assert_solves(ksp, A)
    assert not np.array_equal(labels_of(ksp), before)
    assert_inverts_its_blocks(ksp, A, 3)


@NEEDS_KERNELS
def test_jacobi_for_the_first_values_does_not_bind_the_next():
    A = coupled()
    ksp = make_ksp("cg", mat := to_mat(A), **AUTO)
    mat.shift(1e4)
    ksp.setUp()
    assert len(set(labels_of(ksp))) == 1200
    to_mat(A).copy(mat)
    assert_solves(ksp, A)
    assert len(set(labels_of(ksp))) < 400


def test_a_second_set_from_options_and_a_reset(tmp_path):
    A = definite()
    ksp = make_ksp("cg", to_mat(A), **AUTO, pc_optpc_blocks=3)
    assert_solves(ksp, A)
    for size, choices in ((3, 1), (2, 2)):
        with database({**AUTO, "pc_optpc_blocks": size}):
            ksp.setFromOptions()
        assert_inverts_its_blocks(ksp, A, size)
        assert f"choices {choices}," in viewed(ksp, tmp_path)
    ksp.reset()
    ksp.setOperators(to_mat(A := definite(31)))
    assert_solves(ksp, A)
    assert_inverts_its_blocks(ksp, A, 2)


def test_labels_of_each_ranks_own_unknowns():
    A, labels = definite(), np.arange(24)[own(24)] // 4
    ksp = make_ksp("cg", to_mat(A), context=AutoPC(blocks=labels))
    assert_solves(ksp, A)
    assert_inverts_its_blocks(ksp, A, 4)
    short = labels[: -1 if WORLD.rank == WORLD.size - 1 else None]
    with refused("labels, and there are"):
        solve(make_ksp("cg", to_mat(A), context=AutoPC(blocks=short)), np.ones(24))


@pytest.mark.parametrize(
    ("name", "value", "words"),
    [
        ("solves", 0, "-pc_optpc_solves 0.0 is out of range"),
        ("solves", "many", "-pc_optpc_solves cannot be 'many'"),
        ("blocks", 0, "-pc_optpc_blocks 0 is below 1"),
        ("blocks", 2.5, "the size of the largest block"),
    ],
)
def test_bad_options(name, value, words):
    with refused(words):
        make_ksp("cg", to_mat(definite()), **AUTO, **{f"pc_optpc_{name}": value})


def test_as_a_smoother_and_as_the_pc_of_fields():
    A = oracle.laplacian(12, 12)
    for outer, prefixes in (
        ("gamg", ["mg_levels"]),
        ("fieldsplit", ["fieldsplit_0", "fieldsplit_1"]),
    ):
        ksp = make_ksp("cg", to_mat(A, 1 if outer == "gamg" else 2), pc_type=outer)
        options = {**AUTO, "pc_optpc_blocks": 4}
        inner = {f"{prefix}_{name}": options[name] for prefix in prefixes for name in options}
        ksp.setType("fgmres")
        with database(inner):
            assert_solves(ksp, A)
        pc = ksp.pc
        last = (
            pc.getMGSmoother(pc.getMGLevels() - 1)
            if outer == "gamg"
            else pc.getFieldSplitSubKSP()[1]
        )
        assert np.unique(labels_of(last), return_counts=True)[1].max() == 4
