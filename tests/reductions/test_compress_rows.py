import tracemalloc
from itertools import pairwise

import numpy as np
import oracle
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

import optpc


def data(rng, m=110_000, n=10):
    return rng.random((m, n)) @ (np.eye(n) + rng.random((n, n)) / 2) * 10.0 ** rng.uniform(-3, 3, n)


def pieces(A, count=7):
    edges = np.linspace(0, A.shape[0], count + 1).astype(int)
    return (A[begin:end] for begin, end in pairwise(edges))


FORMS = {
    "dense": lambda A: A,
    "by columns": np.asfortranarray,
    "sparse": sp.csc_array,
    "blocks": pieces,
    "a list of sparse blocks": lambda A: list(pieces(sp.csr_array(A))),
}


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    """So that data of a modest size take the paths of huge ones."""
    monkeypatch.setattr("optpc.linalg.arrays._ENTRIES_IN_A_ROW_BLOCK", 20_000)
    monkeypatch.setattr("optpc.reductions.compress_rows._LEAST_ENTRIES", 20_000)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("phase", [1, 1j])
def test_every_form_is_proven_against_the_whole_matrix(rng, form, phase):
    A = data(rng, 9000) + phase * data(rng, 9000)
    scaling = optpc.optimal_scaling(FORMS[form](A), "right")
    oracle.assert_proven(A, scaling)
    assert optpc.verify(FORMS[form](A), scaling)
    wide = optpc.optimal_scaling(A.T, "left")
    oracle.assert_proven(A.T, wide)
    assert optpc.verify(A.T, wide)


@given(st.integers(1, 30), st.integers(1, 6), st.integers(1, 5))
def test_a_short_stream_is_the_matrix_itself(m, n, count):
    A = oracle.gaussian(np.random.default_rng(m), m, n)
    oracle.assert_proven(A, optpc.optimal_scaling(pieces(A, count), "right"))


def test_a_memory_mapped_file_is_never_copied(rng, tmp_path):
    A = data(rng).astype(np.float32)
    np.save(tmp_path / "A.npy", A)
    mapped = np.load(tmp_path / "A.npy", mmap_mode="r")
    optpc.optimal_scaling(A[:100], "right")
    tracemalloc.start()
    scaling = optpc.optimal_scaling(mapped, "right")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * len(A)
    oracle.assert_proven(A.astype(float), scaling)


def test_a_reader_may_reuse_its_buffer(rng):
    A, buffer = data(rng, 5000), np.empty((100, 10))

    def read():
        for block in pieces(A, 50):
            buffer[...] = block
            yield buffer

    oracle.assert_proven(A, optpc.optimal_scaling(read(), "right"))


@pytest.mark.parametrize("factor", [1e-200, 1e200])
def test_squares_out_of_range_do_no_harm(rng, factor):
    A = data(rng, 5000)
    expected = optpc.optimal_scaling(A, "right").cond
    assert optpc.optimal_scaling(A * factor, "right").cond == pytest.approx(expected, rel=0.01)


def test_a_cond_whose_square_is_lost_to_rounding(rng):
    A = np.vander(rng.random(5000), 13)
    scaling = optpc.optimal_scaling(A, "right")
    assert scaling.cond > 1e8
    assert scaling.cond == pytest.approx(oracle.scaled_cond(A, scaling), rel=1e-5)


@pytest.mark.parametrize("form", ["dense", "blocks"])
def test_empty_and_dependent_columns(rng, form):
    A = data(rng, 5000)
    A[:, 2] = 0
    scaling = optpc.optimal_scaling(FORMS[form](A), "right")
    assert scaling.col[2] == 1
    assert scaling.cond == pytest.approx(np.linalg.cond(np.delete(A * scaling.col, 2, 1)))
    A[:, 5] = A[:, 0] / A[:, 0].max() + A[:, 1] / A[:, 1].max()
    with pytest.warns(optpc.ScalingWarning, match="rank 8"):
        scaling = optpc.optimal_scaling(FORMS[form](A), "right")
    values = np.linalg.svd(A * scaling.col, compute_uv=False)
    assert scaling.cond == pytest.approx(values[0] / values[7])
    assert scaling.converged
    assert optpc.verify(A, scaling)


@pytest.mark.parametrize(
    ("form", "sample"), [("dense", 0.05), ("sparse", 4000), ("dense", "auto"), ("blocks", 0.1)]
)
def test_a_sample_is_near_the_optimum_and_says_what_it_is(rng, form, sample):
    A = data(rng, 50_000)
    scaling = optpc.optimal_scaling(FORMS[form](A), "right", sample=sample)
    whole = optpc.verify(A, scaling)
    assert 0 < scaling.sampled <= 20_000
    assert "sample" in scaling.status
    assert whole.cond == pytest.approx(oracle.scaled_cond(A, scaling))
    assert whole.cond < 1.05 * optpc.optimal_scaling(A, "right").lower_bound
    assert np.linalg.norm(A * scaling.col, 2) == pytest.approx(1, rel=0.05)


def test_columns_are_sampled_for_the_left_side(rng):
    A = data(rng, 50_000).T
    scaling = optpc.optimal_scaling(A, "left", sample=3000)
    assert scaling.sampled == 3000
    assert oracle.scaled_cond(A, scaling) < 1.05 * optpc.optimal_scaling(A, "left").lower_bound


@pytest.mark.parametrize("form", ["dense", "sparse", "blocks"])
def test_a_column_that_the_sample_misses_keeps_its_norm(rng, form):
    A = data(rng, 50_000)
    A[:, 3] = 0
    A[[17, 40_000], 3] = 1e6
    scaling = optpc.optimal_scaling(FORMS[form](A), "right", sample=0.05)
    assert scaling.sampled
    assert oracle.scaled_cond(A, scaling) < 1.1 * optpc.optimal_scaling(A, "right").cond


def test_a_singular_sample_gives_way_to_all_rows(rng):
    A = data(rng, 50_000)
    A[:, 0] = A[:, 1]
    A[123, 0] *= 1e3
    scaling = optpc.optimal_scaling(A, "right", sample=200)
    assert scaling.sampled is None
    oracle.assert_proven(A, scaling)


def test_a_nan_is_placed_in_the_whole_matrix(rng):
    A = data(rng, 9000)
    A[8000, 4] = np.nan
    with pytest.raises(ValueError, match=r"A\[8000, 4\] is nan"):
        optpc.optimal_scaling(A, "right")
    with pytest.raises(ValueError, match=r"block 8 of A\)\[0, 4\] is nan"):
        optpc.optimal_scaling(pieces(A, 9), "right")


@pytest.mark.parametrize(
    ("A", "options", "message"),
    [
        (iter([]), {}, "read only once"),
        ([np.eye(2), np.eye(3)], {}, "block 1 of A has 3 columns"),
        ([np.eye(2), np.eye(2)], {"side": "both"}, 'only side="right"'),
        ([np.eye(2), np.eye(2)], {"sample": 4}, "Pass a fraction"),
        (np.ones((99, 5)), {"sample": 3}, "too few for 5 columns"),
        (np.ones((99, 5)), {"sample": 1.5}, "not understood"),
        (np.ones((99, 5)), {"sample": True}, "not understood"),
        (np.ones((99, 5)), {"sample": 0.5, "side": "left"}, "sample= is for"),
    ],
)
def test_bad_input(A, options, message):
    with pytest.raises(ValueError, match=message):
        optpc.optimal_scaling(A, **{"side": "right", **options})
