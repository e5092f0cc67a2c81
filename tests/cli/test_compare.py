import re
import sys

import numpy as np
import pytest
from scipy.sparse.linalg import cg

import optpc
from optpc import gallery
from optpc.cli.console import Console
from optpc.cli.verdict import LABELS
from optpc.linalg import kernels


def test_counts_and_conds_are_scipys_and_numpys(run, rng):
    units = np.logspace(0, 1, 40)
    A = units[:, None] * (gallery.radial_basis(40) + 0.1 * np.eye(40)) * units
    b = rng.standard_normal(40)
    np.savez("system.npz", A=A, b=b)
    (result,) = run("compare", "system.npz", "--json").json["results"]
    assert (result["solver"], result["rhs"]) == ("cg", "file")
    assert list(result["scalings"]) == ["none", "jacobi", "ruiz", "blocks", "optimal", "tuned"]
    best = optpc.optimal_scaling(A).col
    for name, s in (("none", np.ones(40)), ("jacobi", np.diag(A) ** -0.5), ("optimal", best)):
        # Rounding alone moves a count, so SciPy gets b with several last bits.
        runs = [[] for _ in range(12)]
        for k, steps in enumerate(runs):
            cg(A, b * (1 + k * 1e-15), M=np.diag(s**2), rtol=1e-6, callback=steps.append)
        counts = [len(steps) for steps in runs]
        entry = result["scalings"][name]
        assert min(counts) - 1 <= entry["iterations"] <= max(counts) + 1
        assert entry["cond"] == pytest.approx(np.linalg.cond(s[:, None] * A * s), rel=3e-3)


def test_it_says_when_it_never_pays(run):
    np.save("a.npy", np.diag([1.0, 10, 100, 1000]))
    done = run("compare", "a.npy")
    assert done.code == 0
    assert "Optimal scaling never pays" in done.text


def test_the_best_cheap_scaling_is_the_rival(run, rng):
    np.save(
        "a.npy", np.vstack([np.eye(60), rng.standard_normal((4, 60)) * np.geomspace(1, 50, 60)])
    )
    (result,) = run("compare", "a.npy", "--json").json["results"]
    # Here no scaling at all beats Jacobi, and ours must be held against that.
    counts = {name: entry["iterations"] for name, entry in result["scalings"].items()}
    assert counts["none"] < counts["jacobi"] / 2
    assert result["best"] == "none" or counts[result["best"]] < counts["none"]


def test_it_says_when_it_pays(run, rng):
    # The optimum makes this matrix orthogonal.
    Q = np.linalg.qr(rng.standard_normal((20, 20)))[0]
    np.save("b.npy", np.logspace(0, 2, 20)[:, None] * Q * np.logspace(0, 2, 20))
    (result,) = run("compare", "b.npy", "--json").json["results"]
    assert (result["solver"], result["best"]) == ("cgnr", "optimal")
    ours, solves = result["scalings"]["optimal"], result["pays_after"]
    rivals = [result["scalings"][name] for name in ("none", "jacobi", "ruiz")]
    assert total(ours, solves) < min(total(rival, solves) for rival in rivals)


def total(line, solves):
    return line["setup_seconds"] + solves * line["solve_seconds"]


def test_the_table_shows_the_figures_that_the_verdict_is_made_of(run, matrices, monkeypatch):
    reports = []
    monkeypatch.setattr(Console, "report", lambda _, report: reports.append(report))
    done = run("compare", "definite.mtx", "--solves", 40)
    (result,) = reports[0]["results"]
    lines = {**result["scalings"], "direct": result["direct"]}
    for name, line in lines.items():
        (row,) = re.findall(rf"(?m)^  {LABELS.get(name, name)}  .*", done.out)
        shown = re.findall(r"(\S+) (m?)s\b", row)
        seconds = [float(f"{number}e{-3 if milli else 0}") for number, milli in shown]
        assert seconds == [line[key] for key in ("setup_seconds", "solve_seconds") if line[key]]
    least = min(total(line, 40) for line in lines.values())
    assert 0.97 * total(lines[result["recommended"]["row"]], 40) <= least
    assert done.out.splitlines()[-1].strip() == result["recommended"]["python"]


def test_the_row_of_blocks_is_auto_preconditioners(run, rng):
    pairs = np.kron(np.eye(40), [[1, 0.99], [0.99, 1]]) + 1e-3 * gallery.radial_basis(80)
    A, b = pairs + np.diag(rng.uniform(0, 0.1, 80)), rng.standard_normal(80)
    np.savez("system.npz", A=A, b=b)
    (result,) = run("compare", "system.npz", "--objective", "condition", "--json").json["results"]
    steps = []
    cg(A, b, M=optpc.AutoPreconditioner(A), rtol=1e-6, callback=steps.append)
    counts = {name: line["iterations"] for name, line in result["scalings"].items()}
    assert counts["blocks"] == pytest.approx(len(steps), abs=1)
    if kernels.native is None:  # One solve then gets Jacobi.
        assert counts["blocks"] == pytest.approx(counts["jacobi"], abs=1)
    else:
        assert counts["blocks"] < counts["jacobi"] / 2


@pytest.mark.parametrize(
    ("kind", "flags"),
    [
        ("definite", "--shift 0.5 --rtol 0.1"),
        ("complex", "--blocks 2"),
        ("complex", "--solver minres"),
        ("complex", "--solver cgnr"),
        ("tall", ""),
        ("tall", "--shift 9"),
        ("wide", ""),
        ("wide", "--shift 9"),
        ("square", ""),
        ("square", "--solver bicgstab"),
        ("square", "--side right"),
        ("indefinite", ""),
    ],
)
def test_the_python_for_every_row_solves_the_problem(run, matrices, monkeypatch, rng, kind, flags):
    found = []
    monkeypatch.setattr(
        sys.modules["optpc.cli.compare"], "_recommend", lambda *a: found.append(a[2])
    )
    (result,) = run("compare", f"{kind}.mtx", *flags.split(), "--json").json["results"]
    A, shift = matrices[kind], result["optimizer"]["shift"]
    b, identity = rng.standard_normal(len(A)), np.eye(A.shape[1])
    if result["side"] == "symmetric":
        expected = np.linalg.solve(A + shift * identity, b)
    else:
        stacked = np.vstack([A, shift**0.5 * identity])
        expected = np.linalg.lstsq(stacked, np.pad(b, (0, len(identity))), rcond=None)[0]
    for row in [*result["scalings"], *["direct"] * bool(result["direct"])]:
        names = {"A": optpc.read_matrix(f"{kind}.mtx"), "b": b}
        exec(f"import numpy, scipy, optpc; {found[0].python(row)}", names)
        assert np.linalg.norm(names["x"] - expected) < 0.02 * np.linalg.norm(expected), row


@pytest.mark.parametrize("kind", ["complex", "tall", "wide", "square", "indefinite", "singular"])
def test_every_kind_is_solved(run, matrices, kind):
    done = run("compare", f"{kind}.mtx", "--objective", "condition", "--json")
    (result,) = done.json["results"]
    assert done.code == 0
    assert all(entry["converged"] for entry in result["scalings"].values())
    assert (result["direct"] is None) == (kind in ("wide", "singular"))


def test_no_convergence_is_no_win(run, matrices):
    done = run("compare", "square.mtx", "--solve-maxiter", 2)
    assert done.out.count("failed at 2") == 5
    assert "converged under none of them" in done.text


def test_a_bad_file_does_not_end_it(run, matrices):
    done = run("compare", "absent.mtx", "indefinite.mtx", ".", "--json")
    assert done.code == 2
    assert ["error" in result for result in done.json["results"]] == [True, False, True]
    assert done.err.count("optpc: error: ") == done.err.count("\n") == 2
    assert "Summary" in run("compare", "absent.mtx", "indefinite.mtx").out
