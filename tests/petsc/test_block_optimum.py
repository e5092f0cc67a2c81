"""`-pc_optpc_blocks` on OptimalPC. Each rank groups its own unknowns."""

from dataclasses import replace

import block_oracle
import numpy as np
import oracle
import pytest
import scipy.sparse as sp
from petsc_support import (
    WORLD,
    PETSc,
    assert_solves,
    database,
    definite,
    general,
    make_ksp,
    own,
    refused,
    solve,
    to_mat,
    to_shell,
    warns_on_first_rank,
    whole,
)

import optpc
from optpc.petsc import OptimalPC


def joined(pc):
    """The scaling of the whole matrix, from each rank's blocks."""
    part = pc.getPythonContext().scaling
    counts = WORLD.allgather(len(np.unique(part.blocks)))
    proof = part.certificate
    return replace(
        part,
        matrix_shape=tuple(map(sum, zip(*WORLD.allgather(part.shape), strict=True))),
        labels=whole(part.blocks + sum(counts[: WORLD.rank])),
        block_values=whole(part.block_values),
        certificate=proof and replace(proof, low=whole(proof.low), high=whole(proof.high)),
    )


def image(pc, method, x):
    source, target = (pc.getOperators()[1].createVecRight() for _ in range(2))
    source.array[:] = x[own(len(x))]
    getattr(pc, method)(source, target)
    return whole(target.array_r)


@pytest.mark.parametrize("side", ["symmetric", "right", "left"])
def test_each_rank_groups_and_the_whole_is_proven(side):
    A = definite() if side == "symmetric" else general()
    ksp = make_ksp("gmres", to_mat(A), pc_optpc_blocks=3, pc_optpc_side=side)
    assert_solves(ksp, A)
    scaling, x = joined(ksp.pc), np.cos(np.arange(A.shape[0]))
    block_oracle.assert_proven(A, scaling)
    assert np.bincount(scaling.blocks).max() == 3
    M = scaling.right @ scaling.left
    for method, matrix in [
        ("apply", M),
        ("applyTranspose", M.T),
        ("applySymmetricLeft", scaling.left),
        ("applySymmetricRight", scaling.right),
    ]:
        np.testing.assert_allclose(image(ksp.pc, method, x), matrix @ x, atol=1e-12)


def test_many_columns_at_once():
    A = definite()
    ksp = make_ksp("cg", to_mat(A), pc_optpc_blocks=4)
    ksp.setUp()
    X = np.cos(np.arange(72.0)).reshape(24, 3)
    source = to_mat(X).convert("dense")
    target = source.duplicate()
    ksp.pc.matApply(source, target)
    scaling = joined(ksp.pc)
    np.testing.assert_allclose(whole(target.getDenseArray()), scaling.right @ (scaling.left @ X))


@pytest.mark.parametrize("kind", ["lsqr", "cgne"])
def test_least_squares_takes_fewer_iterations(kind):
    rng = np.random.default_rng(3)
    pairs = sp.kron(sp.eye_array(12), [[1, 1], [0, 0.01]])
    m = 60 if kind == "lsqr" else 24
    A = sp.csr_array((rng.standard_normal((m, 24)) + 20 * np.eye(m, 24)) @ pairs)
    counts = []
    for options in ({}, {"pc_optpc_blocks": 2}):
        mat = to_mat(A)
        ksp = make_ksp(kind, mat, PETSc.Mat().createNormal(mat), **options)
        assert_solves(ksp, A)
        counts.append(ksp.getIterationNumber())
    block_oracle.assert_proven(A, joined(ksp.pc))
    assert counts[1] < 0.7 * counts[0]


def test_new_values_keep_the_groups():
    A = definite()
    ksp = make_ksp("cg", mat := to_mat(A), pc_optpc_blocks=4)
    assert_solves(ksp, A)
    first = joined(ksp.pc)
    mat.scale(3)
    assert_solves(ksp, 3 * A)
    np.testing.assert_array_equal(joined(ksp.pc).blocks, first.blocks)
    assert joined(ksp.pc).iterations == 0 < first.iterations
    block_oracle.assert_proven(3 * A, joined(ksp.pc))


def test_a_shell_takes_labels_but_no_size():
    A = definite()
    ksp = make_ksp("cg", to_shell(A), context=OptimalPC(blocks=np.arange(24)[own(24)] // 3))
    assert_solves(ksp, A)
    block_oracle.assert_proven(A, joined(ksp.pc))
    with refused("a label for each unknown"):
        solve(make_ksp("cg", to_shell(A), pc_optpc_blocks=3), np.ones(24))


def test_labels_that_are_wrong_on_one_rank_fail_on_all():
    labels = np.arange(24)[own(24)][: -1 if WORLD.rank == WORLD.size - 1 else None]
    with refused("labels, and there are"):
        solve(make_ksp("cg", to_mat(definite()), context=OptimalPC(blocks=labels)), np.ones(24))


def test_a_finished_scaling_is_split_between_its_blocks():
    A = definite()
    given = optpc.optimal_scaling(A, blocks=np.arange(24) // 4)
    ksp = make_ksp("cg", to_mat(A), context=OptimalPC(given))
    assert_solves(ksp, A)
    np.testing.assert_array_equal(joined(ksp.pc).block_values, given.block_values)
    if WORLD.size > 1:
        crossing = optpc.optimal_scaling(A, blocks=np.arange(24) % 8)
        with refused("lies on several ranks"):
            solve(make_ksp("cg", to_mat(A), context=OptimalPC(crossing)), np.ones(24))
    with refused("is diagonal"), database({"pc_optpc_blocks": 2}):
        solve(make_ksp("cg", to_mat(A), context=OptimalPC(optpc.optimal_scaling(A))), np.ones(24))


def test_dirichlet_rows_stay_out_of_labelled_blocks():
    A, fixed = sp.lil_array(definite()), [0, 13]
    A[fixed] = np.eye(24)[fixed]
    ksp = make_ksp("gmres", to_mat(A), context=OptimalPC(blocks=np.arange(24)[own(24)] // 3))
    assert_solves(ksp, A)
    labels = joined(ksp.pc).blocks
    assert np.bincount(labels)[labels[fixed]].tolist() == [1, 1]


def test_a_singular_matrix_with_its_null_space():
    A = oracle.laplacian(6, 5)
    A = sp.csr_array(A - sp.diags_array(A.sum(axis=1)))
    mat = to_mat(A)
    mat.setNullSpace(PETSc.NullSpace().create(constant=True))
    ksp = make_ksp("cg", mat, pc_optpc_blocks=4)
    with warns_on_first_rank("no bound is proven"):
        assert_solves(ksp, A)
    scaling = joined(ksp.pc)
    assert scaling.cond == pytest.approx(block_oracle.cond(A, scaling), rel=2e-3)
    assert scaling.cond < scaling.cond_baseline


@pytest.mark.parametrize(
    "options", [{"pc_optpc_objective": "iterations"}, {"pc_optpc_method": "jacobi"}]
)
def test_the_other_objective_block_jacobi_and_the_cache(options, tmp_path):
    A, folder, found = definite(), WORLD.bcast(str(tmp_path)), []
    for _ in range(2):
        ksp = make_ksp("cg", to_mat(A), pc_optpc_blocks=4, pc_optpc_cache=folder, **options)
        assert_solves(ksp, A)
        found.append(joined(ksp.pc))
    assert found[0].seconds == found[1].seconds
    assert found[1].cond == pytest.approx(block_oracle.cond(A, found[1]), rel=2e-3)
