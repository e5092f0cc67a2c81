"""-pc_optpc_cache and -pc_optpc_objective."""

import numpy as np
import oracle
import pytest
from petsc_support import (
    WORLD,
    PETSc,
    applied,
    assert_solves,
    definite,
    general,
    make_ksp,
    own,
    solve,
    to_mat,
    to_shell,
    warns_on_first_rank,
    whole_scaling,
)

from optpc.methods.support.run import Run
from optpc.petsc import OptimalPC


@pytest.fixture
def folder(tmp_path):
    return WORLD.bcast(tmp_path / "cache")


@pytest.fixture
def set_up(folder, monkeypatch):
    """Set a new PC up with the cache. Returns its scaling, and which ranks had to compute it."""
    rounds, record = [], Run.record
    monkeypatch.setattr(Run, "record", lambda *given: (rounds.append(1), record(*given)))

    def set_up(mat, **options):
        rounds.clear()
        ksp = make_ksp("cg", mat, pc_optpc_cache=str(folder), **options)
        ksp.setUp()
        return whole_scaling(ksp.pc), set(WORLD.allgather(bool(rounds)))

    return set_up


def test_a_hit_and_what_misses(set_up):
    A = definite().toarray()
    first, computed = set_up(to_mat(A))
    assert computed == {True}
    again, computed = set_up(to_mat(A))
    assert computed == {False}
    assert (again.col == first.col).all()
    oracle.assert_proven(A, again)
    assert set_up(to_mat(A), pc_optpc_rtol=0.02)[1] == {True}
    # Only the last rank sees this change.
    A[23, 23] *= 1.5
    changed, computed = set_up(to_mat(A))
    assert computed == {True}
    oracle.assert_proven(A, changed)


def test_another_layout_gets_its_own_rows(set_up):
    A = definite()
    set_up(to_mat(A))
    oracle.assert_proven(A, set_up(to_mat(A, block=8))[0])


def test_one_damaged_part_makes_all_recompute(set_up, folder):
    A = definite()
    set_up(to_mat(A))
    if WORLD.rank == 0:
        max(folder.iterdir()).write_bytes(b"no scaling")
    WORLD.barrier()
    with warns_on_first_rank("is damaged"):
        scaling, computed = set_up(to_mat(A))
    assert computed == {True}
    oracle.assert_proven(A, scaling)
    assert set_up(to_mat(A))[1] == {False}


def test_a_shell_is_not_cached(set_up, folder):
    with warns_on_first_rank("-pc_optpc_cache was not used"):
        set_up(to_shell(definite(8)))
    assert not folder.exists()


def test_the_bare_option_takes_the_platforms_folder(folder, monkeypatch):
    monkeypatch.setattr("platformdirs.user_cache_path", lambda *_, **__: folder)
    make_ksp("cg", to_mat(definite()), pc_optpc_cache=None).setUp()
    WORLD.barrier()
    assert len(list(folder.iterdir())) == WORLD.size


def test_no_more_cg_iterations_than_jacobi_on_the_given_right_hand_side():
    A, b = definite(), np.sin(np.arange(24))
    ours = OptimalPC(objective="iterations", rhs=b[own(24)])
    counts = []
    for ksp in (
        make_ksp("cg", to_mat(A), context=ours),
        make_ksp("cg", to_mat(A), pc_type="jacobi"),
    ):
        ksp.setNormType(PETSc.KSP.NormType.UNPRECONDITIONED)
        ksp.setTolerances(rtol=1e-8)
        assert np.linalg.norm(b - A @ solve(ksp, b)) <= 1e-8 * np.linalg.norm(b)
        counts.append(ksp.getIterationNumber())
    assert counts[0] <= counts[1]
    assert ours.scaling.method == "trials"


def test_the_objective_under_lsqr():
    A = general(35, 8)
    mat = to_mat(A)
    ksp = make_ksp("lsqr", mat, PETSc.Mat().createNormal(mat), pc_optpc_objective="iterations")
    assert_solves(ksp, A)
    scaling = whole_scaling(ksp.pc)
    assert scaling.method == "trials"
    assert scaling.cond == pytest.approx(oracle.scaled_cond(A, scaling), rel=1e-3)
    np.testing.assert_allclose(applied(ksp.pc), scaling.col**2)
