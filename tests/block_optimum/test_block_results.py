"""What is done with a block scaling: applied, verified, saved, cached and drawn."""

import io
import json
import pickle
import zipfile
from dataclasses import fields, replace
from pathlib import Path

import block_oracle
import numpy as np
import oracle
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import cg

import optpc
from optpc import optimal_scaling
from optpc.solvers.monitored_solve import MonitoredSolve

FIXTURE = Path(__file__).parents[1] / "data" / "scaling-version-2.npz"
FIXTURE_MATRIX = np.array([[4, 2, 1, 1j], [2, 5, 1, 2], [1, 1, 3, 1], [-1j, 2, 1, 6]])


def matrix(rng, side, is_complex=True):
    A = oracle.gaussian(rng, 24, 12, complex_entries=is_complex)
    return {"symmetric": A.conj().T @ A, "right": A, "left": A.T}[side]


def assert_same(first, second):
    assert type(first) is type(second)
    for field in fields(first):
        a, b = getattr(first, field.name), getattr(second, field.name)
        if field.name == "certificate" and a is not None:
            a, b = [a.low, a.high], [b.low, b.high]
        np.testing.assert_equal(b, a, err_msg=field.name)


@pytest.mark.parametrize("side", ["symmetric", "right", "left"])
def test_the_preconditioner_is_the_product_of_the_factors(rng, side):
    A = matrix(rng, side)[:12, :12]
    M = optpc.OptimalPreconditioner(A, side, blocks=3)
    left, right = M.scaling.left.toarray(), M.scaling.right.toarray()
    if side != "symmetric":
        left = left * abs(A.diagonal()) / A.diagonal()
    x, restored = rng.standard_normal((12, 2)), pickle.loads(pickle.dumps(M))
    for ours, dense in (
        (M, right @ left),
        (restored, right @ left),
        (M.left, left),
        (M.right, right),
    ):
        for operator, truth in ((ours, dense), (ours.H, dense.conj().T), (ours.T, dense.T)):
            for given in (x, x[:, 0], x[:, :1]):
                np.testing.assert_allclose(operator @ given, truth @ given, atol=1e-12)
        np.testing.assert_allclose(ours.rmatvec(x[:, 0]), dense.conj().T @ x[:, 0], atol=1e-12)
        np.testing.assert_allclose(ours.diagonal(), dense.diagonal(), atol=1e-12)


def test_cg_takes_fewer_iterations(rng):
    A, b = oracle.sparse_positive_definite(rng, 400), rng.standard_normal(400)
    counts = []
    for blocks in (None, 8):
        steps = []
        x, _ = cg(A, b, M=optpc.OptimalPreconditioner(A, blocks=blocks), callback=steps.append)
        assert np.linalg.norm(A @ x - b) <= 2e-5 * np.linalg.norm(b)
        counts.append(len(steps))
    assert counts[1] < counts[0] / 2


@pytest.mark.parametrize("solve", [optpc.lsqr, optpc.lsmr])
@pytest.mark.parametrize(("wide", "damp"), [(False, 0), (False, 0.3), (True, 0), (True, 0.3)])
@pytest.mark.parametrize("is_complex", [False, True])
def test_least_squares_keeps_its_solution(rng, solve, wide, damp, is_complex):
    A = matrix(rng, "left" if wide else "right", is_complex)
    (m, n), b = A.shape, rng.standard_normal(len(A))
    M = optpc.LeastSquaresPreconditioner(A, damp=damp, blocks=4)
    truth = np.linalg.lstsq(np.vstack([A, damp * np.eye(n)]), np.pad(b, (0, n)), rcond=None)[0]
    assert M.shape[0] == (m if wide and not damp else n)
    for given in (M, M.scaling):
        x = solve(A, b, damp, 1e-12, 1e-12, 1e12, 2000, M=given)[0]
        assert np.linalg.norm(x - truth) <= 1e-6 * np.linalg.norm(truth)


def test_dependent_rows_of_a_wide_matrix(rng):
    A = rng.standard_normal((6, 3)) @ rng.standard_normal((3, 10))
    for blocks in (2, np.arange(6) // 2):
        with pytest.warns(optpc.ScalingWarning, match="rank"):
            M = optpc.LeastSquaresPreconditioner(A, blocks=blocks)
        b = rng.standard_normal(6)
        x = optpc.lsqr(A, b, M=M, atol=1e-10, btol=1e-10)[0]
        np.testing.assert_allclose(x, np.linalg.pinv(A, 1e-10) @ b, atol=1e-7)


@pytest.mark.parametrize("n", [12, 1100])
def test_verify_finds_each_false_claim(rng, n):
    A = oracle.sparse_positive_definite(rng, n)
    scaling = optimal_scaling(A, blocks=3)
    found, proof = optpc.verify(A, scaling), scaling.certificate
    assert found
    assert found.cond == pytest.approx(block_oracle.cond(A, scaling), rel=1e-3)
    assert found.lower_bound == pytest.approx(
        block_oracle.bound(A.toarray(), scaling.blocks, proof.low, proof.high)
    )
    for changes, fault in [
        ({"cond": 0.9 * scaling.cond}, "cond is reported"),
        ({"cond_baseline": scaling.cond}, "cond_baseline"),
        ({"lower_bound": 1.01 * scaling.lower_bound}, "lower_bound"),
        ({"certificate": replace(proof, high=1.5 * proof.high)}, "lower_bound"),
        ({"certificate": replace(proof, low=proof.low[1:])}, "shape"),
        ({"certificate": optimal_scaling(A).certificate}, "lower_bound"),
        ({"block_values": scaling.block_values + 0.1}, "block"),
        ({"block_values": scaling.block_values * np.nan}, "NaN"),
    ]:
        assert fault in "".join(optpc.verify(A, replace(scaling, **changes)).faults)
    assert not optpc.verify(A + sp.diags_array(A.diagonal()), scaling)
    assert "blocks are for" in optpc.verify(A[1:, 1:], scaling).faults[0]


@pytest.mark.parametrize("side", ["symmetric", "right", "left"])
@pytest.mark.parametrize("keywords", [{}, {"method": "jacobi"}, {"objective": "iterations"}])
def test_every_field_comes_back(rng, tmp_path, side, keywords):
    scaling = optimal_scaling(matrix(rng, side, side != "left"), side, blocks=5, **keywords)
    scaling.save(tmp_path / "s.npz")
    for restored in (optpc.Scaling.load(tmp_path / "s.npz"), pickle.loads(pickle.dumps(scaling))):
        assert_same(scaling, restored)
        assert not restored.blocks.flags.writeable


def test_only_blocks_need_version_2(tmp_path):
    for blocks, version in ((None, 1), (2, 2)):
        optimal_scaling(FIXTURE_MATRIX, blocks=blocks).save(tmp_path / "s.npz")
        with zipfile.ZipFile(tmp_path / "s.npz") as archive:
            assert json.loads(archive.read("scaling.json"))["version"] == version


def test_the_fixture_opens_and_is_as_documented(tmp_path):
    scaling = optpc.Scaling.load(FIXTURE)
    block_oracle.assert_proven(FIXTURE_MATRIX, scaling)
    with np.load(FIXTURE) as archive:
        labels, values = archive["blocks"], archive["factor"]
    assert labels.tolist() == [0, 1, 2, 1]
    W, first = np.zeros((4, 4), complex), 0
    for label in range(3):
        rows = np.flatnonzero(labels == label)
        W[np.ix_(rows, rows)] = values[first : first + len(rows) ** 2].reshape(len(rows), -1)
        first += len(rows) ** 2
    np.testing.assert_array_equal(scaling.right.toarray(), W)
    scaling.save(tmp_path / "again.npz")
    assert (tmp_path / "again.npz").read_bytes() == FIXTURE.read_bytes()


@pytest.mark.parametrize(
    ("members", "changes", "message"),
    [
        ({"blocks": np.array([0, 1, 2])}, {}, "4 labels"),
        ({"blocks": np.array([0, 1, 2**40, 1])}, {}, "4 labels"),
        ({"blocks": np.array([0, 1, 3, 1])}, {}, "label 2"),
        ({"blocks": np.zeros(4)}, {}, "not integers"),
        ({"factor": np.ones(5)}, {}, "6 entries"),
        ({"factor": np.ones(6)}, {}, "not upper triangular"),
        ({"factor": np.zeros(6)}, {}, "not positive"),
        ({"factor": np.full(6, np.inf)}, {}, "NaN or inf"),
        ({}, {"side": "both"}, "no blocks"),
        ({}, {"shape": [5, 4]}, "no blocks"),
    ],
)
def test_a_damaged_file_is_refused(tmp_path, members, changes, message):
    with zipfile.ZipFile(FIXTURE) as archive:
        contents = {name: archive.read(name) for name in archive.namelist()}
    contents["scaling.json"] = json.dumps(json.loads(contents["scaling.json"]) | changes)
    for name, array in members.items():
        np.save(stream := io.BytesIO(), array)
        contents[f"{name}.npy"] = stream.getvalue()
    with zipfile.ZipFile(tmp_path / "s.npz", "w") as archive:
        for name, data in contents.items():
            archive.writestr(name, data)
    with pytest.raises(ValueError, match=f"damaged.*{message}"):
        optpc.Scaling.load(tmp_path / "s.npz")


def test_the_cache_tells_blocks_apart(rng, tmp_path):
    A, labels = matrix(rng, "symmetric"), np.arange(12) // 3
    start = optimal_scaling(A, blocks=2)
    calls = [{"blocks": each} for each in (None, 2, 3, labels, labels[::-1] % 2)]
    calls.append({"blocks": 2, "start": start})
    stored = [optimal_scaling(A, cache=tmp_path, **call) for call in calls]
    assert len(list(tmp_path.iterdir())) == len(calls)
    for call, scaling in zip(calls, stored, strict=True):
        assert_same(scaling, optimal_scaling(A, cache=tmp_path, **call))


@pytest.mark.parametrize("side", ["symmetric", "right", "left"])
def test_the_plot_shows_the_true_spectrum(rng, side):
    pytest.importorskip("matplotlib")
    A = matrix(rng, side)
    scaling = optimal_scaling(A, side, blocks=4)
    spectrum, _, scales, residuals = optpc.plot_scaling(scaling, A).axes
    after, solved = (
        next(line.get_ydata() for line in axes.lines if line.get_label().startswith("after"))
        for axes in (spectrum, residuals)
    )
    values = np.linalg.svd(scaling.left @ A @ scaling.right, compute_uv=False)
    assert after == pytest.approx(values / values[0])
    assert solved[-1] <= 1e-6
    lengths = np.linalg.norm(block_oracle.factor(scaling), axis=1)
    assert scales.lines[0].get_ydata() == pytest.approx(lengths)


@pytest.mark.parametrize(
    ("side", "solver"),
    [
        *(("symmetric", solver) for solver in ("cg", "minres", "cgnr", "bicgstab")),
        *((side, "cgnr") for side in ("right", "left")),
    ],
)
def test_one_block_solves_in_one_iteration(rng, side, solver):
    A = matrix(rng, side)
    scaling = optimal_scaling(A, side, blocks=12)
    monitored = MonitoredSolve(A, scaling, solver)
    assert monitored.run(scaling, monitored.random_rhs(1)[:, 0], 1e-6, 50).iterations == 1
