from pathlib import Path

import numpy as np
import pytest

import optpc


@pytest.mark.parametrize("kind", ["definite", "complex", "tall", "wide", "square", "indefinite"])
@pytest.mark.parametrize("count", [1, 5])
def test_solutions_are_numpys(run, matrices, rng, kind, count):
    A = matrices[kind]
    np.save("b.npy", B := rng.standard_normal((len(A), count)))
    done = run("solve", f"{kind}.mtx", "b.npy", "-o", "x.npy", "--rtol", 1e-11)
    assert (done.code, done.err) == (0, "")
    expected = np.linalg.pinv(A) @ B
    assert np.load("x.npy").reshape(-1, count) == pytest.approx(expected, rel=1e-5, abs=1e-8)


def test_json_holds_a_complex_solution(run, matrices):
    np.save("b.npy", np.ones(6))
    report = run("solve", "complex.mtx", "b.npy", "--json").json
    x = np.array(report["x"][0]) + 1j * np.array(report["x_imag"][0])
    assert matrices["complex"] @ x == pytest.approx(np.ones(6), abs=1e-7)


def test_a_regression_names_its_coefficients(run):
    Path("t.csv").write_text("u;v;y\n1;0;2\n0;1;0,5\n1;1;2,5\n")
    assert run("solve", "t.csv", "--target", "y").text.endswith("u 2 v 0.5")
    run("solve", "t.csv", "--target", "y", "--damp", 1, "-o", "x.csv")
    expected = np.linalg.solve([[3, 1], [1, 3]], [4.5, 3])
    assert optpc.read_matrix("x.csv", exclude="name").ravel() == pytest.approx(expected)


@pytest.mark.parametrize("scaling", ["jacobi", "optimal", "s.npz", "s.mat"])
def test_each_scaling_is_used(run, scaling):
    A = np.diag(np.logspace(0, 4, 12))
    np.savez("system.npz", A=A, b=np.ones(12))
    run("scale", "system.npz", "-o", "s.npz", "-o", "s.mat")
    report = run("solve", "system.npz", "--scaling", scaling, "--json").json
    assert report["iterations"][0] <= 2
    assert report["x"][0] == pytest.approx(1 / np.diag(A))


@pytest.mark.parametrize("kind", ["definite", "tall", "wide", "square", "indefinite"])
def test_what_scale_writes_solve_takes(run, matrices, rng, kind):
    A = matrices[kind]
    np.save("b.npy", B := rng.standard_normal((len(A), 8)))
    run("scale", f"{kind}.mtx", "-o", "s.npz", "-o", "s.csv")
    for scaling in ("s.npz", "s.csv"):
        done = run("solve", f"{kind}.mtx", "b.npy", "--scaling", scaling, "-o", "x.npy")
        assert (done.code, done.err) == (0, "")
        assert np.load("x.npy") == pytest.approx(np.linalg.pinv(A) @ B, rel=1e-4, abs=1e-6)


@pytest.mark.parametrize("kind", ["definite", "square"])
def test_a_missed_tolerance_has_its_own_code(run, matrices, kind):
    np.save("b.npy", np.ones(len(matrices[kind])))
    done = run("solve", f"{kind}.mtx", "b.npy", "--maxiter", 2, "-o", "x.mtx")
    assert done.code == 3
    assert done.err.count("\n") == 1
    assert "--maxiter" in done.err
    assert Path("x.mtx").exists()


def test_a_least_squares_answer_does_not_pass_for_a_solution(run):
    np.savez("system.npz", A=[[1.0, 2], [3, 6]], b=[1.0, 0])
    done = run("solve", "system.npz")
    assert done.code == 3
    assert "--least-squares" in done.err
    assert run("solve", "system.npz", "--least-squares").code == 0


def test_hints_for_the_right_hand_side_have_its_prefix(run, matrices):
    np.savez("b.npz", p=np.ones(3), q=np.zeros(3))
    assert "--rhs-name p" in run("solve", "indefinite.mtx", "b.npz").err
    done = run("solve", "indefinite.mtx", "b.npz", "--rhs-name", "q", "--json")
    assert done.json["x"] == [[0, 0, 0]]


def test_a_negative_definite_matrix_needs_no_normal_equations(run, matrices):
    A = -matrices["definite"]
    np.save("A.npy", A)
    np.save("b.npy", np.ones(len(A)))
    found = run("solve", "A.npy", "b.npy", "--json").json
    assert found["problem"] == "A x = b"
    np.testing.assert_allclose(A @ found["x"][0], 1, rtol=1e-6)


@pytest.mark.parametrize("kind", ["definite", "complex", "tall", "wide", "square"])
def test_a_scaling_with_blocks(run, matrices, rng, kind):
    A = matrices[kind]
    np.save("b.npy", B := rng.standard_normal((len(A), 4)))
    assert run("scale", f"{kind}.mtx", "--blocks", 2, "-o", "s.npz").code == 0
    done = run("solve", f"{kind}.mtx", "b.npy", "--scaling", "s.npz", "-o", "x.npy")
    assert (done.code, done.err) == (0, "")
    assert np.load("x.npy") == pytest.approx(np.linalg.pinv(A) @ B, rel=1e-4, abs=1e-6)


@pytest.mark.parametrize(
    ("A", "b", "x"),
    [
        ([[1, 0, 0], [-1, 2, -1], [0, -1, 2]], [1, 0, 1], [1, 1, 1]),
        ([[1e30, -1, 0], [-1, 2, -1], [0, -1, 2]], [1e30, 2, 2], [1, 8 / 3, 7 / 3]),
        ([[2, -1, 0], [-1, 2, 0], [0, 0, 0]], [1, 1, 0], [1, 1, 0]),
    ],
    ids=["dirichlet", "penalty", "isolated node"],
)
def test_boundary_conditions_are_solved_by_cg(run, A, b, x):
    np.savez("system.npz", A=np.array(A, float), b=np.array(b, float))
    report = run("solve", "system.npz", "--json").json
    assert report["method"] == "cg"
    assert report["x"][0] == pytest.approx(x)


def test_a_wide_system_without_a_solution_gets_its_best_fit(run):
    np.savez("system.npz", A=[[1.0, 2, 2], [-1, -2, -2]], b=[19.0, 1])
    for flags, code in ((["--least-squares"], 0), ([], 3)):
        done = run("solve", "system.npz", "--json", *flags)
        assert done.code == code
        assert done.json["x"][0] == pytest.approx([1, 2, 2])
