"""What goes wrong on one rank raises the same error on all, and leaves PETSc usable."""

import gc
from contextlib import suppress

import numpy as np
import oracle
import pytest
from petsc_support import (
    OURS,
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
    warns_on_first_rank,
    whole_scaling,
)

from optpc.petsc import OptimalPC

LAST = WORLD.rank == WORLD.size - 1


def spoilt(i, j, value):
    A = definite().toarray()
    A[i, j] = value
    return A


@pytest.mark.parametrize(
    ("A", "words"),
    [
        (spoilt(22, 21, np.nan), "A[22, 21] is nan"),
        (spoilt(1, 1, np.inf), "A[1, 1] is inf"),
        (spoilt(20, 20, 0), "A[20, 20] is 0"),
        (spoilt(3, 3, -2), "A[3, 3] is -2"),
        (definite().toarray() - 0.9 * np.diag(definite().diagonal()), "not positive definite"),
    ],
)
def test_bad_entries_fail_the_set_up(A, words):
    with refused(words):
        make_ksp("cg", to_mat(A)).setUp()


@pytest.mark.parametrize("make", [to_mat, to_shell])
def test_a_nonsymmetric_matrix_names_the_option(make):
    with refused("Use -pc_optpc_side both"):
        solve(make_ksp("gmres", make(general())), np.ones(20))


def test_a_caught_error_keeps_no_hold_on_the_matrix():
    """What a collection frees on one rank alone would hang PetscFinalize."""
    mat = to_mat(spoilt(22, 21, np.nan))
    ksp = make_ksp("cg", mat)
    gc.disable()
    try:
        with suppress(PETSc.Error):
            ksp.setUp()
        ksp.destroy()
        holders = mat.getRefCount()
    finally:
        gc.enable()
    assert WORLD.allgather(holders) == [1] * WORLD.size


def test_a_mended_matrix_works_with_the_same_ksp():
    ksp = make_ksp("cg", to_mat(spoilt(20, 20, 0)))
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


def test_a_warning_that_is_an_error_reaches_every_rank():
    with pytest.raises(PETSc.Error) as caught:
        make_ksp("cg", to_mat(definite()), pc_optpc_max_it=0).setUp()
    assert "ran out" in str(caught.value.__cause__)


def test_a_block_that_fails_stops_the_outer_solve(capfd):
    ksp = make_ksp("gmres", to_mat(spoilt(20, 20, 0)), pc_type="bjacobi")
    with database({f"sub_{name}": value for name, value in OURS.items()}):
        if WORLD.size == 1:
            with refused("Use -sub_pc_optpc_side both"):
                solve(ksp, np.ones(24))
            return
        solve(ksp, np.ones(24))
    assert ksp.getConvergedReason() == ksp.ConvergedReason.DIVERGED_PCSETUP_FAILED
    assert WORLD.allreduce(capfd.readouterr().err.count("is 0, so A is not positive")) == 1


def test_what_needs_the_whole_of_a_large_shell_is_refused_by_name():
    shell = to_shell(oracle.laplacian(2001))
    with refused("-pc_optpc_side both cannot run"):
        make_ksp("gmres", shell, pc_optpc_side="both").setUp()
    if WORLD.size > 1:
        with refused("-pc_optpc_method interior-point cannot run on several ranks"):
            make_ksp("cg", shell, pc_optpc_method="interior-point").setUp()
