"""What needs a process of its own: several ranks, the demos, and imports."""

import re
import sys
from pathlib import Path

import pytest
from petsc_support import ROOT, run, run_tests_on, tool

HERE = Path(__file__).parent
COLLECTIVE = [
    HERE / f"test_{name}.py"
    for name in (
        "distributed",
        "auto_pc",
        "like_jacobi",
        "solvers",
        "matrices",
        "sides",
        "cache_and_objective",
        "block_optimum",
        "life_cycle",
        "failures",
    )
]
pytestmark = pytest.mark.timeout(400)


def test_everything_on_two_ranks():
    run_tests_on(2, *COLLECTIVE, seconds=300)


def test_a_rank_with_no_rows():
    # More ranks than cores are very slow, so these are few.
    chosen = (
        "sweep_and_relax or column_norms or (get_the_inverse and minres) or gathers_a_small "
        "or empty_column or each_rank_groups or (blocks and bjacobi) or (bad_entries and nan) "
        "or (inverse_of_the_blocks and aij) or says_what or (its_failure and auto)"
    )
    run_tests_on(3, *COLLECTIVE, "-k", chosen, seconds=300)


def test_a_program_ends_after_its_shell_failed_on_one_rank():
    output = run(sys.executable, HERE / "failing_shell.py", ranks=2, seconds=30)
    assert output.count("out of luck") == 2


def test_the_examples_in_the_docstrings():
    output = run(sys.executable, "-m", "pytest", "--doctest-modules", ROOT / "optpc" / "petsc")
    assert " passed" in output


def assert_demo_worked(output):
    residuals = re.findall(r"true residual (?:at most )?(\S+)", output)
    assert residuals, output
    assert max(map(float, residuals)) <= 1e-8
    assert "converged: proven within" in output
    assert "set-ups 1," in output


@pytest.mark.parametrize("ranks", [None, 2])
def test_the_python_demo(ranks):
    demo = ROOT / "demos" / "petsc_many_rhs.py"
    assert_demo_worked(run(sys.executable, demo, "-n", 5, "-rhs", 3, ranks=ranks))


@pytest.mark.parametrize(("name", "ranks"), [("AutoPC", None), ("OptimalPC", 2)])
def test_time_stepping_cuts_its_step_and_recovers(name, ranks):
    demo, pc = ROOT / "demos" / "petsc_time_stepping.py", f"optpc.petsc.{name}"
    output = run(sys.executable, demo, "-pc_python_type", pc, ranks=ranks)
    cuts, error = re.search(r"(\d+) cut after a failed solve, error (\S+)", output).groups()
    assert int(cuts) == output.count("the set-up of the PC failed") > 0
    assert float(error) < 1e-5


def test_the_c_demo(tmp_path):
    import petsc4py

    config = petsc4py.get_config()
    home = Path(config["PETSC_DIR"])
    built, program = home / config["PETSC_ARCH"], tmp_path / "from_c"
    # Debian gives each build's library a name of its own, and -lpetsc would find the real one.
    library = min((built / "lib").glob("libpetsc*.so"))
    run(
        *(tool("mpicc"), ROOT / "demos" / "petsc_from_c.c", "-o", program),
        *(f"-I{home}/include", f"-I{built}/include", f"-L{built}/lib", f"-Wl,-rpath,{built}/lib"),
        f"-l{library.stem.removeprefix('lib')}",
    )
    options = "-n 15 -ksp_view -pc_type python -pc_python_type"
    command = program, "-python", *options.split()
    for ranks in (None, 2):
        assert_demo_worked(run(*command, "optpc.petsc.OptimalPC", ranks=ranks, PETSC_DIR=str(home)))
    output = run(*command, "optpc.petsc.AutoPC", "-pc_optpc_blocks", 4, PETSC_DIR=str(home))
    assert float(re.search(r"true residual (\S+)", output)[1]) <= 1e-8
    assert "block Jacobi" in output


@pytest.mark.parametrize(("name", "option"), [("AutoPC", "solves"), ("OptimalPC", "rtol")])
def test_help_lists_the_options_once(name, option):
    script = (
        "import sys, petsc4py; petsc4py.init(sys.argv); from petsc4py import PETSc; "
        "pc = PETSc.PC().create(); pc.setOptionsPrefix('inner_'); pc.setFromOptions()"
    )
    options = "-help", "-inner_pc_type", "python", "-inner_pc_python_type", f"optpc.petsc.{name}"
    output = run(sys.executable, "-c", script, *options, ranks=2)
    for each in (option, "blocks", "on_failure"):
        assert output.count(f"  -inner_pc_optpc_{each} <") == 1
    assert ("pc_optpc_side" in output) == (name == "OptimalPC")


def test_importing_does_not_start_petsc_before_the_program_does():
    script = "import sys, optpc.petsc; print('petsc4py.PETSc' in sys.modules)"
    assert run(sys.executable, "-c", script).strip() == "False"
