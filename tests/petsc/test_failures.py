"""What goes wrong on one rank raises the same error on all, and leaves PETSc usable."""

import gc
from contextlib import suppress

import numpy as np
import oracle
import pytest
from petsc_support import (
    AUTO,
    OURS,
    PC_FAILED,
    WORLD,
    PETSc,
    Products,
    assert_solves,
    database,
    definite,
    general,
    make_ksp,
    refused,
    solve,
    to_mat,
    to_shell,
    viewed,
    warns_on_first_rank,
    whole_scaling,
)

from optpc import ScalingWarning
from optpc.petsc import OptimalPC

BOTH = pytest.mark.parametrize("pc", [AUTO, OURS], ids=["auto", "optimal"])
NAN = PETSc.ScalarType(np.nan)
LAST = WORLD.rank == WORLD.size - 1


def spoilt(i, j, value):
    A = definite().toarray()
    A[i, j] = value
    return A


@pytest.mark.parametrize(
    ("A", "words"),
    [
        (spoilt(22, 21, np.nan), f"A[22, 21] is {NAN}"),
        (spoilt(1, 1, np.inf), f"A[1, 1] is {PETSc.ScalarType(np.inf)}"),
        (spoilt(20, 20, 0), "A[20, 20] is 0"),
        (spoilt(3, 3, -2), "A[3, 3] is -2"),
        (definite().toarray() - 0.9 * np.diag(definite().diagonal()), "not positive definite"),
    ],
)
def test_bad_entries_fail_the_set_up(A, words):
    with refused(words):
        make_ksp("cg", to_mat(A), pc_optpc_side="symmetric").setUp()


@pytest.mark.parametrize("make", [to_mat, to_shell])
def test_a_nonsymmetric_matrix_names_the_option(make):
    with refused("Use -pc_optpc_side both"):
        solve(make_ksp("gmres", make(general()), pc_optpc_side="symmetric"), np.ones(20))


def test_a_caught_error_keeps_no_hold_on_the_matrix():
    """What a collection frees on one rank alone would hang PetscFinalize."""
    mat = to_mat(spoilt(22, 21, np.nan))
    ksp = make_ksp("cg", mat)
    gc.disable()
    try:
        with suppress(PETSc.Error, ValueError):
            ksp.setUp()
        ksp.destroy()
        holders = mat.getRefCount()
    finally:
        gc.enable()
    assert WORLD.allgather(holders) == [1] * WORLD.size


def test_a_mended_matrix_works_with_the_same_ksp():
    ksp = make_ksp("cg", to_mat(spoilt(20, 20, np.nan)))
    with refused("A[20, 20]"):
        ksp.setUp()
    ksp.setOperators(to_mat(definite()))
    assert_solves(ksp, definite())


@pytest.mark.parametrize("good_products", [0, 300])
@pytest.mark.parametrize(("fault", "words"), [("raise", "out of luck"), ("nan", "NaN")])
def test_a_shell_that_fails_on_one_rank(good_products, fault, words):
    class Failing(Products):
        count = 0

        def mult(self, shell, x, y):
            super().mult(shell, x, y)
            self.count += 1
            if LAST and self.count > good_products:
                if fault == "raise":
                    raise RuntimeError("out of luck")
                y.array[-1] = np.nan

    with refused(words):
        make_ksp("cg", to_shell(definite(), Failing), pc_optpc_rtol=1e-4).setUp()


def test_a_callback_that_raises_on_one_rank():
    def callback(step):
        if LAST:
            raise ValueError("enough")

    with refused("enough"):
        make_ksp("cg", to_mat(definite()), context=OptimalPC(callback=callback)).setUp()


def test_a_callback_that_stops_on_one_rank():
    def callback(step):
        if LAST:
            raise StopIteration

    ksp = make_ksp("cg", to_mat(definite()), context=OptimalPC(callback=callback, rtol=1e-6))
    with warns_on_first_rank("the callback stopped it"):
        ksp.setUp()
    assert whole_scaling(ksp.pc).iterations == 1


@pytest.mark.parametrize("method", ["auto", "interior-point"])
def test_a_callback_on_the_first_rank_alone(method):
    steps = []
    context = OptimalPC(callback=steps.append if WORLD.rank == 0 else None, method=method)
    make_ksp("cg", to_mat(definite()), context=context).setUp()
    assert WORLD.bcast(len(steps)) == context.scaling.iterations > 0


def test_a_warning_that_is_an_error_reaches_every_rank():
    with refused("ran out", ScalingWarning):
        make_ksp("cg", to_mat(definite()), pc_optpc_max_it=0).setUp()


def nested(outer, pc, **options):
    """Our PC under GMRES, as the PC of an inner solver on a part of the ranks."""
    prefix = {"bjacobi": "sub_"}.get(outer, f"{outer}_")
    inner = {prefix + name: value for name, value in {**pc, **options}.items()}
    return {"pc_type": outer, "pc_telescope_reduction_factor": WORLD.size, **inner}


@BOTH
@pytest.mark.parametrize("outer", ["bjacobi", "telescope", "redundant"])
def test_an_inner_pc_works_and_its_failure_stops_the_outer_solve(outer, pc, capfd):
    options = nested(outer, pc, ksp_type="preonly", pc_optpc_on_failure="raise")
    with database(options):
        assert_solves(make_ksp("gmres", to_mat(definite()), pc_type=outer), definite())
    with database(options):
        ksp = make_ksp("gmres", to_mat(spoilt(20, 20, np.nan)), pc_type=outer)
        if WORLD.size == 1:
            with refused(f"A[20, 20] is {NAN}"):
                solve(ksp, np.ones(24))
            return
        solve(ksp, np.ones(24))
    assert WORLD.allgather(ksp.getConvergedReason()) == [PC_FAILED] * WORLD.size
    reports = WORLD.allreduce(capfd.readouterr().err.count(f"is {NAN}"))
    assert reports == (WORLD.size if outer == "redundant" else 1)


def test_a_bad_option_under_telescope_leaves_no_rank_waiting(capfd):
    if WORLD.size > 1:
        with database(nested("telescope", AUTO, pc_optpc_blocks="many")):
            solve(ksp := make_ksp("gmres", to_mat(definite()), pc_type="telescope"), np.ones(24))
        assert ksp.getConvergedReason() == PC_FAILED
        assert WORLD.allreduce(capfd.readouterr().err.count("blocks cannot be 'many'")) == 1


@pytest.mark.parametrize("pc", [AUTO, {**OURS, "pc_optpc_on_failure": "diverge"}])
@pytest.mark.parametrize("kind", ["cg", "gmres", "preonly"])
def test_a_failure_can_end_the_solve_and_the_next_one_works(kind, pc, capfd, tmp_path):
    ksp = make_ksp(kind, mat := to_mat(spoilt(22, 22, np.nan)), **pc)
    for _ in range(2):
        solve(ksp, np.ones(24))
        assert WORLD.allgather(ksp.getConvergedReason()) == [PC_FAILED] * WORLD.size
    assert WORLD.allreduce(capfd.readouterr().err.count("A[22, 22] is")) == 1
    assert "the set-up failed: A[22, 22] is" in viewed(ksp, tmp_path)
    to_mat(definite()).copy(mat)
    assert np.isfinite(solve(ksp, np.ones(24))).all()
    assert ksp.getConvergedReason() > 0


@BOTH
def test_a_mistake_in_the_program_raises_even_so(pc):
    ksp = make_ksp("lsqr", to_mat(general(35)), **pc, pc_optpc_on_failure="diverge")
    with refused("createNormalHermitian"):
        solve(ksp, np.ones(35))
    with refused("-pc_optpc_on_failure ignore is unknown"):
        make_ksp("cg", to_mat(definite()), **pc, pc_optpc_on_failure="ignore")


def test_what_needs_the_whole_of_a_large_shell_is_refused_by_name():
    shell = to_shell(oracle.laplacian(2001))
    for side in ("both", "symmetric")[: min(WORLD.size, 2)]:
        with refused("-pc_optpc_method interior-point cannot run"):
            make_ksp("cg", shell, pc_optpc_method="interior-point", pc_optpc_side=side).setUp()
