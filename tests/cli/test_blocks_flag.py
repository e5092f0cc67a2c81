import block_oracle
import numpy as np
import pytest

import optpc


@pytest.mark.parametrize(
    ("kind", "side"),
    [("definite", "symmetric"), ("complex", "symmetric"), ("wide", "left"), ("square", "right")],
)
def test_scale_then_verify(run, matrices, kind, side):
    assert run("scale", f"{kind}.mtx", "--blocks", 3, "-o", "s.npz").code == 0
    scaling = optpc.Scaling.load("s.npz")
    assert (scaling.side, np.bincount(scaling.blocks).max()) == (side, 3)
    block_oracle.assert_proven(matrices[kind], scaling)
    assert run("verify", f"{kind}.mtx", "s.npz", "--json").json["holds"]
    warm = run("scale", f"{kind}.mtx", "--blocks", 3, "--start", "s.npz", "--json").json
    assert (warm["iterations"], warm["blocks"]) == (0, scaling.blocks.tolist())
    assert len(warm["factor"]) == (np.bincount(scaling.blocks) ** 2).sum()


def test_labels_from_a_file(run, matrices):
    np.savetxt("nodes.txt", [5, 5, 2, 2, 5, 9], fmt="%d")
    report = run("scale", "tall.mtx", "--blocks", "nodes.txt", "--json").json
    assert report["blocks"] == [1, 1, 0, 0, 1, 2]


def test_compare_counts_the_blocks_iterations(run, matrices):
    lines = run("compare", "definite.mtx", "--blocks", 30, "--json").json["results"][0]["scalings"]
    assert lines["optimal"]["iterations"] == 1 < lines["jacobi"]["iterations"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--blocks", 0], "--blocks 0 is below 1"),
        (["--blocks", "2.5"], "neither a whole number nor a file"),
        (["--blocks", "tall.mtx"], "holds no labels"),
        (["--blocks", 2, "-o", "s.csv"], "only .npz"),
        (["--blocks", 2, "--side", "both"], "--side both has no blocks"),
        (["--blocks", 2, "--max-spread", 9], "blocks have none"),
    ],
)
def test_mistakes(run, matrices, arguments, message):
    result = run("scale", "definite.mtx", *arguments)
    assert result.code == 2
    assert message in " ".join(result.err.split())
