import csv
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp

import optpc


def true_cond(A, row, col):
    return np.linalg.cond(np.asarray(row)[:, None] * A * np.asarray(col))


@pytest.mark.parametrize(
    ("kind", "side"),
    [
        ("definite", "symmetric"),
        ("complex", "symmetric"),
        ("tall", "right"),
        ("wide", "left"),
        ("square", "both"),
        ("indefinite", "both"),
    ],
)
def test_the_side_suits_the_matrix(run, matrices, kind, side):
    done = run("scale", f"{kind}.mtx", "--json")
    report = done.json
    assert (done.code, done.err, report["side"]) == (0, "", side)
    cond = true_cond(matrices[kind], report["row"], report["col"])
    assert report["cond"] == pytest.approx(cond, rel=3e-3)
    assert f"side {side}: {report['side_reason']}" in run("scale", f"{kind}.mtx").text


@pytest.mark.parametrize(
    ("flags", "side"),
    [
        ("--side left", "left"),
        ("--shift 0.1", "right"),
        ("--method dual-scaling", "right"),
        ("--objective iterations", "right"),
    ],
)
def test_flags_steer_the_side(run, matrices, flags, side):
    assert run("scale", "square.mtx", "--json", *flags.split()).json["side"] == side


def test_a_large_square_matrix_stays_sparse(run):
    scipy.io.mmwrite("a.mtx", sp.diags_array([4.0, 1.0], offsets=[0, 1], shape=(400, 400)))
    assert "side right" in run("scale", "a.mtx", "--rtol", 0.5).out


def test_a_missed_gap_still_writes(run, matrices):
    done = run("scale", "definite.mtx", "--maxiter", 1, "--rtol", 1e-9, "-o", "s.npz")
    assert done.code == 3
    assert done.err.startswith("optpc: warning: ")
    assert done.err.count("\n") == 1
    assert "--maxiter 1" in done.err
    assert not optpc.Scaling.load("s.npz").converged


def test_falling_back_on_jacobi_is_a_miss(run, matrices, monkeypatch):
    fallback = optpc.optimal_scaling(matrices["definite"], method="jacobi")
    monkeypatch.setattr("optpc.cli.matrices.cached_scaling", lambda *_, **__: fallback)
    assert run("scale", "definite.mtx").code == 3


def test_a_singular_matrix_warns_and_succeeds(run, matrices):
    done = run("scale", "singular.mtx", "--json")
    assert (done.code, done.json["rank"]) == (0, 6)
    assert done.err == f"optpc: warning: {done.json['warnings'][0]}\n"


def test_start_and_cache(run, matrices):
    first = run("scale", "square.mtx", "--side", "left", "-o", "s.mtx", "--json").json
    flags = ("scale", "square.mtx", "--start", "s.mtx", "--cache", "kept", "--json")
    warm = run(*flags).json
    assert warm["side"] == "left"
    assert warm["cond"] <= first["cond"] * 1.003
    assert run(*flags).json["seconds"] == warm["seconds"]


def test_exports_read_back_in_other_tools(run, matrices):
    run("scale", "tall.mtx", *(f"-os.{end}" for end in ("npz", "mtx", "mat", "csv", "petsc")))
    col = np.load("s.npz")["col"]
    assert np.array_equal(scipy.io.mmread("s.mtx")[:6, 1], col)
    assert np.array_equal(scipy.io.loadmat("s.mat")["col"].ravel(), col)
    assert np.array_equal(np.genfromtxt("s.csv", delimiter=",", names=True)["col"][:6], col)
    assert np.array_equal(np.frombuffer(Path("s.petsc").read_bytes()[-48:], ">f8"), col)


@pytest.mark.parametrize("kind", ["definite", "tall", "wide", "indefinite"])
def test_every_format_verifies(run, matrices, kind):
    names = [f"s.{ending}" for ending in ("npz", "mtx", "mat", "csv", "petsc", "npy")]
    assert run("scale", f"{kind}.mtx", *(f"-o{name}" for name in names)).code == 0
    saved = optpc.Scaling.load("s.npz")
    for name in names:
        done = run("verify", f"{kind}.mtx", name, "--json")
        assert (done.code, done.err, done.json["side"]) == (0, "", saved.side)
        assert done.json["proof"] == (name == "s.npz")
        assert done.json["cond"] == pytest.approx(true_cond(matrices[kind], saved.row, saved.col))
    assert "no proof" in run("verify", f"{kind}.mtx", "s.mat").text
    assert "The proof holds" in run("verify", f"{kind}.mtx", "s.npz").text


def test_false_claims_fail(run, matrices):
    scaling = optpc.optimal_scaling(matrices["definite"])
    replace(scaling, lower_bound=2 * scaling.lower_bound).save("boast.npz")
    done = run("verify", "definite.mtx", "boast.npz")
    assert done.code == 4
    assert "lower_bound is claimed" in done.text
    scaling.save("s.npz")
    np.save("other.npy", -matrices["definite"])
    done = run("verify", "other.npy", "s.npz", "--json")
    assert (done.code, done.json["holds"], done.json["cond"]) == (4, False, None)


def test_plain_scales_of_another_matrix_raise_doubt(run, matrices):
    run("scale", "tall.mtx", "-o", "s.csv")
    np.save("other.npy", matrices["tall"][:, ::-1])
    assert "another matrix" in run("verify", "other.npy", "s.csv").err


def test_a_baseline_is_no_failure_and_no_proof(run, matrices):
    assert run("scale", "square.mtx", "--method", "ruiz", "-o", "s.npz").code == 0
    done = run("verify", "square.mtx", "s.npz")
    assert done.code == 0
    assert "no proof" in done.text


def test_names_stay_text(run):
    Path("t.csv").write_text("=SUM(A1),b\x1b[2Jc,y\n1,2,3\n4,1,2\n2,7,1\n3,3,9\n")
    assert run("scale", "t.csv", "--target", "y", "-o", "s.csv").code == 0
    names = [line["name"] for line in csv.DictReader(Path("s.csv").read_text().splitlines())]
    assert names[:2] == ["'=SUM(A1)", "b [2Jc"]
    assert run("verify", "t.csv", "s.csv", "--target", "y").code == 0
    assert "b\\x1b[2Jc" in run("solve", "t.csv", "--target", "y").out
