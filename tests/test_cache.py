import copy
import pickle
import shutil
import subprocess
import sys

import numpy as np
import oracle
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse.linalg import aslinearoperator

import optpc
from optpc import cache, storage
from optpc.options import Options


@pytest.fixture
def A(rng):
    return oracle.sparse_positive_definite(rng, 12)


def is_hit(A, folder, **keywords):
    """A hit repeats the stored time, which no second computation could."""
    before = {optpc.Scaling.load(path).seconds for path in folder.glob("*.optpc")}
    return optpc.optimal_scaling(A, cache=folder, **keywords).seconds in before


def test_a_hit_is_the_first_result(A, tmp_path):
    folder = tmp_path / "new" / "folder"
    first, second = (optpc.optimal_scaling(A, cache=str(folder)) for _ in range(2))
    assert (second.seconds, second.history) == (first.seconds, first.history)
    assert np.array_equal(second.col, optpc.optimal_scaling(A).col)
    oracle.assert_proven(A, second)


def test_the_storage_of_a_matrix_is_no_part_of_the_key(A, tmp_path):
    A.sort_indices()
    wide = A.copy()
    wide.indices, wide.indptr = A.indices.astype(np.int64), A.indptr.astype(np.int64)
    assert not is_hit(A, tmp_path)
    assert all(is_hit(B, tmp_path) for B in (A.tocsc(), A.tocoo(), sp.csr_matrix(A), wide))
    assert is_hit(A, tmp_path, callback=pytest.fail, rtol=np.float64(0.01))


@pytest.mark.parametrize("form", [sp.csr_array, np.array, np.asfortranarray, np.ndarray.tolist])
@given(row=st.integers(0, 3), column=st.integers(0, 2))
def test_the_last_bit_of_any_entry_changes_the_key(form, row, column):
    def name(matrix):
        return cache._entry_name(form(matrix), Options(), cache.ALONE)

    A = np.arange(12.0).reshape(4, 3)
    B = A.copy()
    assert name(A) == name(B)
    B[row, column] = np.nextafter(B[row, column], 99)
    assert len({name(A), name(B), name(A.T), name(A.reshape(3, 4))}) == 4


def test_a_matrix_changed_in_place_is_a_miss(A, tmp_path):
    is_hit(A, tmp_path)
    A.data[0] *= 2
    oracle.assert_proven(A, optpc.optimal_scaling(A, cache=tmp_path))


def test_each_option_has_its_own_entry(A, tmp_path):
    small = A[:4][:, :4]
    choices = [
        {},
        {"side": "right"},
        {"rtol": 0.02},
        {"method": "jacobi"},
        {"shift": 1.0},
        {"max_spread": 1e6},
        {"maxiter": 999},
        {"time_limit": 999},
        {"rng": 1},
        {"rng": None},
        {"start": np.ones(4)},
        {"start": np.arange(1.0, 5)},
        {"start": optpc.optimal_scaling(small)},
        {"objective": "iterations"},
        {"objective": "iterations", "rhs": np.ones(4)},
    ]
    assert not any(is_hit(small, tmp_path, **keywords) for keywords in choices)
    assert all(is_hit(small, tmp_path, **keywords) for keywords in choices)


def test_one_row_is_not_the_share_of_all_rows(rng, tmp_path):
    tall = rng.standard_normal((200, 3))
    optpc.optimal_scaling(tall, "right", sample=1.0, cache=tmp_path)
    with pytest.raises(ValueError, match="too few"):
        optpc.optimal_scaling(tall, "right", sample=1, cache=tmp_path)


def test_a_change_of_algorithm_is_a_miss(A, tmp_path, monkeypatch):
    is_hit(A, tmp_path)
    monkeypatch.setattr(cache, "REVISION", cache.REVISION + 1)
    assert not is_hit(A, tmp_path)
    monkeypatch.setattr(cache, "_release", lambda: "later")
    assert not is_hit(A, tmp_path)


@pytest.mark.parametrize("kind", [np.random.PCG64, np.random.MT19937, np.random.Philox])
def test_a_hit_leaves_a_generator_where_the_computation_would(A, tmp_path, kind):
    first, second = (np.random.Generator(kind(5)) for _ in range(2))
    assert not is_hit(A, tmp_path, rng=first)
    assert is_hit(A, tmp_path, rng=second)
    assert first.random() == second.random()
    assert not is_hit(A, tmp_path, rng=second)


def test_warnings_come_again(A, tmp_path):
    for hit in (False, True):
        with pytest.warns(optpc.ScalingWarning, match="maxiter=1 ran out") as caught:
            assert is_hit(A, tmp_path, maxiter=1) == hit
        assert [warning.filename for warning in caught] == [__file__]


def stop(step):
    raise StopIteration


@pytest.mark.parametrize("keywords", [{"time_limit": 0}, {"callback": stop}])
def test_an_interrupted_result_is_not_kept(A, tmp_path, keywords):
    with pytest.warns(optpc.ScalingWarning, match="not converged"):
        optpc.optimal_scaling(A, cache=tmp_path, **keywords)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("content", ["matrix.mtx", aslinearoperator(np.eye(2)), iter([np.eye(2)])])
def test_what_has_no_entries_is_computed_with_a_warning(tmp_path, content):
    with pytest.warns(optpc.ScalingWarning, match="cache= was not used: A has no entries"):
        assert cache.cached(lambda: "computed", content, Options(cache=tmp_path)) == "computed"


@pytest.mark.parametrize("harm", ["empty", "cut", "flip", "swap", "newer"])
def test_a_bad_entry_is_recomputed_and_replaced(A, tmp_path, monkeypatch, harm):
    with monkeypatch.context() as patch:
        is_hit(A, tmp_path)
        (path,) = tmp_path.iterdir()
        data = bytearray(path.read_bytes())
        if harm == "swap":
            is_hit(2 * A, tmp_path / "other")
            shutil.copy(next((tmp_path / "other").iterdir()), path)
        elif harm == "newer":
            scaling = optpc.Scaling.load(path)
            patch.setattr(storage, "VERSION", storage.VERSION + 1)
            scaling.save(path)
        else:
            data[-600] ^= 1
            path.write_bytes({"empty": b"", "cut": data[:100], "flip": data}[harm])
    with pytest.warns(optpc.ScalingWarning, match="(damaged|newer format).* recomputed"):
        oracle.assert_proven(A, optpc.optimal_scaling(A, cache=tmp_path))
    assert is_hit(A, tmp_path)


def test_no_flipped_bit_of_an_entry_is_misread(tmp_path):
    first = optpc.optimal_scaling([[4.0, 1, 1], [1, 3, 2], [1, 2, 9]], cache=tmp_path)
    (path,) = tmp_path.iterdir()
    data = path.read_bytes()
    for position in range(0, len(data), 3):
        flipped = bytearray(data)
        flipped[position] ^= 1 << position % 8
        path.write_bytes(flipped)
        found, _, complaint = cache._look_up(path)
        if not complaint:
            assert (found.cond, found.history) == (first.cond, first.history)
            assert np.array_equal(found.col, first.col)
            assert np.array_equal(found.certificate.low, first.certificate.low)
            assert np.array_equal(found.certificate.high, first.certificate.high)


def test_a_folder_that_cannot_be_written_costs_one_warning(A, tmp_path):
    (tmp_path / "file").touch()
    with pytest.warns(optpc.ScalingWarning, match="cannot be written") as caught:
        oracle.assert_proven(A, optpc.optimal_scaling(A, cache=tmp_path / "file" / "folder"))
    assert len(caught) == 1


def test_true_is_the_platforms_folder(A, tmp_path, monkeypatch):
    monkeypatch.setattr("platformdirs.user_cache_path", lambda name, **_: tmp_path / name)
    optpc.optimal_scaling(A, cache=False)
    assert not list(tmp_path.iterdir())
    optpc.optimal_scaling(A, cache=True)
    assert is_hit(A, tmp_path / "optpc")


@pytest.mark.parametrize(("folder", "error"), [(3, TypeError), ("", ValueError)])
def test_a_bad_folder_is_an_error(A, folder, error):
    with pytest.raises(error, match="Pass a path"):
        optpc.optimal_scaling(A, cache=folder)


@pytest.fixture
def large(rng):
    """A matrix whose entry takes more than a megabyte."""
    return sp.block_diag([sp.csr_array(oracle.positive_definite(rng, 4))] * 2500, format="csr")


@pytest.mark.parametrize(
    "move", [copy.copy, copy.deepcopy, lambda s: pickle.loads(pickle.dumps(s))]
)
def test_a_hit_does_not_depend_on_its_file(large, tmp_path, move):
    first, hit = (optpc.optimal_scaling(large, cache=tmp_path) for _ in range(2))
    next(tmp_path.iterdir()).write_bytes(b"")
    assert np.array_equal(move(hit).certificate.high, first.certificate.high)
    assert not move(hit).certificate.low.flags.writeable


def test_damage_to_a_large_certificate_shows_at_once(large, tmp_path):
    first = optpc.optimal_scaling(large, cache=tmp_path)
    (path,) = tmp_path.iterdir()
    data = bytearray(path.read_bytes())
    data[-600] ^= 1
    path.write_bytes(data)
    with pytest.warns(optpc.ScalingWarning, match="damaged, so it was recomputed"):
        optpc.optimal_scaling(large, cache=tmp_path)
    assert np.array_equal(optpc.Scaling.load(path).certificate.high, first.certificate.high)


def test_two_processes_share_a_folder(tmp_path):
    script = """if True:
        import sys, optpc
        for k in range(1, 13):
            scaling = optpc.optimal_scaling([[k + 1.0, k], [k, k + 1.0]], cache=sys.argv[1])
            assert abs(scaling.cond - (2 * k + 1)) < 1e-9
    """
    command = [sys.executable, "-W", "error::UserWarning", "-c", script, str(tmp_path)]
    with subprocess.Popen(command) as first, subprocess.Popen(command) as second:
        assert first.wait(100) == second.wait(100) == 0
    assert len(list(tmp_path.iterdir())) == 12
    assert is_hit([[2.0, 1], [1, 2.0]], tmp_path)


def test_a_hit_through_a_preconditioner_warns_of_the_rank_again(rng, tmp_path):
    A = rng.standard_normal((12, 4))[:, [0, 1, 2, 3, 3]]
    for _ in range(2):
        with pytest.warns(optpc.ScalingWarning, match="rank 4 of 5"):
            optpc.LeastSquaresPreconditioner(A, cache=tmp_path)
