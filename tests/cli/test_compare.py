from math import ceil

import numpy as np
import pytest
from scipy.sparse.linalg import cg

import optpc
from optpc import gallery


def test_counts_and_conds_are_scipys_and_numpys(run, rng):
    units = np.logspace(0, 1, 40)
    A = units[:, None] * (gallery.radial_basis(40) + 0.1 * np.eye(40)) * units
    b = rng.standard_normal(40)
    np.savez("system.npz", A=A, b=b)
    (result,) = run("compare", "system.npz", "--json").json["results"]
    assert (result["solver"], result["rhs"]) == ("cg", "file")
    assert list(result["scalings"]) == ["none", "jacobi", "ruiz", "optimal", "tuned"]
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
    assert "never pays" in done.text
    assert "Use Jacobi" in done.text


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
    ours, *rivals = reversed(result["scalings"].values())
    saved = min(rival["solve_seconds"] for rival in rivals) - ours["solve_seconds"]
    assert (result["solver"], result["best"]) == ("cgnr", "optimal")
    assert result["pays_after"] == pytest.approx(ceil(ours["setup_seconds"] / saved), abs=1)


@pytest.mark.parametrize("kind", ["complex", "tall", "wide", "square", "indefinite", "singular"])
def test_every_kind_is_solved(run, matrices, kind):
    done = run("compare", f"{kind}.mtx", "--objective", "condition", "--json")
    (result,) = done.json["results"]
    assert done.code == 0
    assert all(entry["converged"] for entry in result["scalings"].values())
    assert (result["direct"] is None) == (kind in ("wide", "singular"))


def test_no_convergence_is_no_win(run, matrices):
    done = run("compare", "square.mtx", "--solve-maxiter", 2)
    assert done.out.count("failed at 2") == 4
    assert "converged under none of them" in done.text


def test_a_bad_file_does_not_end_it(run, matrices):
    done = run("compare", "absent.mtx", "indefinite.mtx", ".", "--json")
    assert done.code == 2
    assert ["error" in result for result in done.json["results"]] == [True, False, True]
    assert done.err.count("optpc: error: ") == done.err.count("\n") == 2
    assert "Summary" in run("compare", "absent.mtx", "indefinite.mtx").out
