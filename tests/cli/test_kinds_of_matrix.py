"""The commands take every matrix that Jacobi takes, in the precision of its file."""

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp

import optpc


def chain(n):
    """A graph's Laplacian with uneven weights, which is singular."""
    difference = np.diff(np.eye(n), axis=0)
    return difference.T @ np.diag(1.1 + np.sin(np.arange(n - 1))) @ difference


def kinds(n):
    K = chain(n) + 0.1 * np.eye(n)
    return {
        "nonsymmetric": K + 0.3 * np.eye(n, k=1),
        "either sign": np.resize([1, 1, -1], n)[:, None] * K,
        "negative definite": -K,
        "indefinite": K - np.diag(np.resize([0, 9.0], n)),
        "Dirichlet rows": np.vstack([np.eye(n)[:1], K[1:-1], np.eye(n)[-1:]]),
        "isolated node": np.pad(chain(n - 1), (0, 1)),
    }


@pytest.mark.parametrize("kind", kinds(4))
@pytest.mark.parametrize(("n", "side"), [(12, "both"), (301, "right")])
def test_scale_verify_and_compare(run, kind, n, side):
    A = kinds(n)[kind]
    sp.save_npz("a.npz", sp.csr_array(A))
    done = run("scale", "a.npz", "--rtol", 0.2, "-os.npz", "-os.mtx", "--json")
    assert (done.code, done.json["side"]) == (0, "symmetric" if kind == "isolated node" else side)
    saved = optpc.Scaling.load("s.npz")
    sizes = np.linalg.svd(saved.row[:, None] * A * saved.col, compute_uv=False)
    for name in ("s.npz", "s.mtx"):
        checked = run("verify", "a.npz", name, "--json")
        assert checked.code == 0
        assert checked.json["cond"] == pytest.approx(sizes[0] / sizes[saved.rank - 1], rel=0.01)
    done = run("compare", "a.npz", "--rtol", 0.2, "--objective", "condition", "--json")
    assert done.code == 0
    assert all(line["converged"] for line in done.json["results"][0]["scalings"].values())


@pytest.mark.filterwarnings("ignore::optpc.ScalingWarning")
@pytest.mark.parametrize("kind", kinds(4))
def test_verify_takes_the_scaling_that_a_preconditioner_chose(run, kind):
    np.save("a.npy", A := kinds(12)[kind])
    optpc.OptimalPreconditioner(A).scaling.save("s.npz")
    assert run("verify", "a.npy", "s.npz").code == 0


def test_bicgstab_gets_the_signs_of_jacobi(run):
    counts, A = [], kinds(40)["either sign"]
    for matrix in (np.sign(np.diag(A))[:, None] * A, A):
        np.save("a.npy", matrix)
        flags = ("--solver", "bicgstab", "--side", "right", "--rtol", 0.2, "--json")
        counts.append(run("compare", "a.npy", *flags).json["results"][0]["scalings"]["jacobi"])
    assert counts[1]["iterations"] <= 1.3 * counts[0]["iterations"]


@pytest.mark.parametrize("name", ["a.npy", "a.npz", "a.mat", "a.petsc"])
def test_rank_is_decided_in_the_precision_of_the_file(run, tmp_path, rng, name):
    half = rng.standard_normal((30, 4)).astype("f")
    A = np.column_stack([half, half[:, 0] / 3 + half[:, 1] / 7])
    csr = sp.csr_array(A)
    np.save("a.npy", A)
    sp.save_npz("a.npz", csr)
    scipy.io.savemat("a.mat", {"A": A})
    head = np.array([1211216, *A.shape, csr.nnz, *np.diff(csr.indptr), *csr.indices], ">i4")
    (tmp_path / "a.petsc").write_bytes(head.tobytes() + csr.data.astype(">f4").tobytes())
    assert optpc.read_matrix(name).dtype == np.float64
    report = run("scale", name, "-o", "s.npz", "--json").json
    assert report["rank"] == 4
    assert report["cond"] < 10
    assert run("verify", name, "s.npz").code == 0
    assert run("compare", name, "--json").json["results"][0]["optimizer"]["rank"] == 4
    np.save("double.npy", A.astype(float))
    assert run("scale", "double.npy", "--rtol", 0.5, "--json").json["rank"] == 5
