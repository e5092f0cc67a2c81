"""When the scaling is computed, and how the options and keywords reach it."""

import warnings

import numpy as np
import oracle
import pytest
import scipy.sparse as sp
from petsc_support import (
    OURS,
    WORLD,
    PETSc,
    applied,
    assert_solves,
    converted,
    database,
    definite,
    general,
    make_ksp,
    own,
    refused,
    solve,
    to_mat,
    viewed,
    warns_on_first_rank,
    whole_scaling,
)

import optpc
from optpc.petsc import AutoPC, OptimalPC


def change_values(mat, A):
    changed = sp.csr_array(A + 0.01 * sp.diags_array(A.diagonal() * np.sin(np.arange(24)) ** 2))
    to_mat(changed).copy(mat)
    return changed


def test_one_set_up_serves_a_hundred_solves():
    A, steps = definite(), []
    ksp = make_ksp("cg", to_mat(A), context=OptimalPC(callback=steps.append))
    ksp.setUp()
    assert steps
    for _ in range(100):
        assert_solves(ksp, A)
    assert sum(step.iteration == 1 for step in steps) == 1


def test_a_warm_start_takes_fewer_rounds(tmp_path):
    A, rounds = definite(), {}
    for update in ("warm", "scratch"):
        mat = to_mat(A)
        chosen = {"pc_optpc_update": update} if update == "scratch" else {}
        ksp = make_ksp("cg", mat, pc_optpc_rtol=1e-3, **chosen)
        assert_solves(ksp, A)
        rounds["first"] = whole_scaling(ksp.pc).iterations
        changed = change_values(mat, A)
        assert_solves(ksp, changed)
        oracle.assert_proven(changed, scaling := whole_scaling(ksp.pc), 1e-3)
        rounds[update] = scaling.iterations
        assert "set-ups 2," in viewed(ksp, tmp_path)
    assert rounds["warm"] < min(rounds["first"], rounds["scratch"])


@pytest.mark.parametrize("kind", ["aij", "baij", "sbaij", "dense"])
def test_the_same_entries_cost_no_new_optimisation(kind, tmp_path):
    A, steps = definite(), []
    mat = converted(kind)(A)
    ksp = make_ksp("cg", mat, context=OptimalPC(callback=steps.append, update="scratch"))
    assert_solves(ksp, A)
    count = len(steps)
    mat.scale(1 / 2)
    mat.scale(2)
    assert_solves(ksp, A)
    ksp.setOperators(converted(kind)(A))
    assert_solves(ksp, A)
    assert len(steps) == count > 0
    assert "set-ups 1," in viewed(ksp, tmp_path)


@pytest.mark.parametrize("make", [AutoPC, OptimalPC])
@pytest.mark.parametrize("kind", ["aij", "baij", "sbaij", "dense"])
def test_reading_the_matrix_causes_no_further_set_up(kind, make):
    class Counting(make):
        count = 0

        def setUp(self, pc):
            self.count += 1
            super().setUp(pc)

    A = definite()
    ksp = make_ksp("cg", converted(kind)(A), context=(context := Counting()))
    for _ in range(2):
        assert_solves(ksp, A)
    assert context.count == 1


def test_a_pair_of_scales_as_the_start_of_a_gathered_matrix():
    A = general()
    best = optpc.optimal_scaling(A, side="both")
    start = best.row[own(20)], best.col[own(20)]
    ksp = make_ksp("gmres", to_mat(A), context=OptimalPC(side="both", start=start, maxiter=0))
    with warns_on_first_rank("", optional=True):
        ksp.setUp()
    assert oracle.scaled_cond(A, whole_scaling(ksp.pc)) <= 1.001 * best.cond < best.cond_baseline


@pytest.mark.parametrize("how", ["option", "reuse"])
def test_the_scaling_can_be_kept(how):
    A = definite()
    mat = to_mat(A)
    ksp = make_ksp("cg", mat, **({"pc_optpc_update": "keep"} if how == "option" else {}))
    assert_solves(ksp, A)
    before = applied(ksp.pc)
    ksp.pc.setReusePreconditioner(how == "reuse")
    changed = change_values(mat, A)
    ksp.setType("minres")
    assert_solves(ksp, changed)
    assert (applied(ksp.pc) == before).all()


def test_a_second_set_from_options_does_not_recompute(tmp_path):
    A = definite()
    ksp = make_ksp("cg", to_mat(A))
    assert_solves(ksp, A)
    before = applied(ksp.pc)
    with database(OURS):
        ksp.setFromOptions()
    assert (applied(ksp.pc) == before).all()
    assert_solves(ksp, A)
    assert "set-ups 1," in viewed(ksp, tmp_path)
    with database({**OURS, "pc_optpc_rtol": 1e-4}):
        ksp.setFromOptions()
    assert_solves(ksp, A)
    oracle.assert_proven(A, whole_scaling(ksp.pc), 1e-4)


def test_a_matrix_of_another_size_after_a_reset():
    ksp = make_ksp("cg", to_mat(definite()), pc_optpc_update="keep")
    assert_solves(ksp, definite())
    ksp.reset()
    A = definite(31)
    ksp.setOperators(to_mat(A))
    assert_solves(ksp, A)
    oracle.assert_proven(A, whole_scaling(ksp.pc))


def test_a_finished_scaling_whole_or_in_parts():
    A = definite()
    scaling = optpc.optimal_scaling(A, rtol=0.2)
    first = make_ksp("cg", to_mat(A), context=OptimalPC(scaling))
    assert_solves(first, A)
    second = make_ksp("cg", to_mat(A), context=OptimalPC(first.pc.getPythonContext().scaling))
    assert_solves(second, A)
    for ksp in (first, second):
        assert (applied(ksp.pc) == scaling.col**2).all()
    with refused("does not fit the 31 x 31 matrix"):
        make_ksp("cg", to_mat(definite(31)), context=OptimalPC(scaling)).setUp()


def test_options_under_a_prefix_override_keywords():
    A = definite()
    ksp = make_ksp("cg", to_mat(A), context=OptimalPC(rtol=0.5))
    ksp.setOptionsPrefix("mine_")
    with database({"mine_pc_optpc_rtol": 1e-4, "pc_optpc_rtol": "not for this PC"}):
        assert_solves(ksp, A)
    oracle.assert_proven(A, whole_scaling(ksp.pc), 1e-4)


@pytest.mark.parametrize(("option", "value", "rounds"), [("max_it", 2, 2), ("time_limit", 0, 0)])
def test_budgets(option, value, rounds):
    A = definite()
    ksp = make_ksp("cg", to_mat(A), pc_optpc_rtol=1e-6, **{f"pc_optpc_{option}": value})
    with warns_on_first_rank(f"-pc_optpc_{option} {value}"):
        assert_solves(ksp, A)
    scaling = whole_scaling(ksp.pc)
    assert (scaling.iterations, scaling.converged) == (rounds, False)
    assert oracle.scaled_cond(A, scaling) <= 1.001 * scaling.cond_baseline


def test_a_method_that_is_not_distributed_gathers_a_small_matrix():
    A = definite()
    mat = to_mat(A)
    ksp = make_ksp("cg", mat, pc_optpc_method="interior-point", pc_optpc_rtol=1e-5)
    for matrix in (A, None):
        matrix = change_values(mat, A) if matrix is None else matrix
        assert_solves(ksp, matrix)
        oracle.assert_proven(matrix, scaling := whole_scaling(ksp.pc), 1e-5)
        assert scaling.method == "interior-point"


def test_the_view_shows_the_proof(tmp_path):
    ksp = make_ksp("cg", to_mat(definite()))
    assert "not computed" in viewed(ksp, tmp_path)
    ksp.setUp()
    scaling, text = whole_scaling(ksp.pc), viewed(ksp, tmp_path)
    assert f"condition number {scaling.cond:.6g}" in text
    assert f"lower bound {scaling.lower_bound:.6g}, gap {100 * scaling.gap:.3g}%" in text


@pytest.mark.parametrize("flag", [None, "false"])
def test_the_monitor_prints_each_round_once(flag, capfd):
    ksp = make_ksp("cg", to_mat(definite()), pc_optpc_monitor=flag)
    ksp.setUp()
    lines = WORLD.allreduce(capfd.readouterr().out.count("optpc cond"))
    assert lines == (0 if flag else whole_scaling(ksp.pc).iterations)


@pytest.mark.parametrize(
    ("name", "value", "words"),
    [
        ("rtol", "tight", "-pc_optpc_rtol cannot be 'tight'"),
        ("rtol", -1, "-pc_optpc_rtol -1.0 is out of range"),
        ("max_it", 2.5, "a whole number"),
        ("side", "rihgt", 'did you mean "right"'),
        ("update", "never", "-pc_optpc_update never is unknown"),
        ("monitor", "maybe", "true or false"),
    ],
)
def test_bad_options(name, value, words):
    with refused(words):
        make_ksp("cg", to_mat(definite()), **{f"pc_optpc_{name}": value})


def test_bad_keywords():
    with pytest.raises(TypeError, match='did you mean "rtol"'):
        OptimalPC(tol=0.1)
    with pytest.raises(TypeError, match="setOperators"):
        OptimalPC(definite())


@pytest.mark.parametrize(("kind", "power"), [("lsqr", 0.5), ("cgne", 1)])
def test_a_square_matrix_is_scaled_and_not_its_explicit_normal_matrix(kind, power):
    A = general()
    ksp = make_ksp(kind, to_mat(A), to_mat(A.T @ A), pc_optpc_side="right")
    assert_solves(ksp, A)
    cond = np.linalg.cond(A.toarray() * applied(ksp.pc) ** power)
    assert cond <= 1.02 * optpc.optimal_scaling(A, side="right").lower_bound


def test_a_change_behind_a_normal_matrix_is_not_silent():
    mat, b = to_mat(general(30, 20)), np.ones(30)
    normal = PETSc.Mat().createNormal(mat)
    ksp = make_ksp("lsqr", mat, normal)
    solve(ksp, b)
    before = applied(ksp.pc)
    mat.scale(10)
    with warns_on_first_rank("Assemble the normal matrix"):
        solve(ksp, b)
    normal.assemble()
    solve(ksp, b)
    assert np.allclose(np.median(before / applied(ksp.pc)), 100, rtol=0.1)


def test_a_whole_scaling_as_the_start():
    A = definite()
    start = optpc.optimal_scaling(A, rtol=1e-4)
    ksp = make_ksp("cg", to_mat(A), context=OptimalPC(start=start, rtol=0.5))
    assert_solves(ksp, A)
    assert whole_scaling(ksp.pc).cond <= 1.001 * start.cond


def test_a_finished_scaling_that_does_not_fit_is_refused_every_time():
    ksp = make_ksp("cg", to_mat(definite(31)), context=OptimalPC(optpc.optimal_scaling(definite())))
    for _ in range(2):
        with refused("does not fit"):
            solve(ksp, np.ones(31))


def test_a_warning_points_at_the_program():
    ksp = make_ksp("cg", to_mat(definite()), pc_optpc_max_it=0)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        ksp.setUp()
    assert WORLD.bcast([warning.filename for warning in caught]) == [__file__]
