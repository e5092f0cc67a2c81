import csv
import os
import stat

import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_array_equal

import optpc
from optpc.io.atomic import atomic_write
from optpc.io.reading import read_rhs
from optpc.io.writing import write_arrays

ROW, COL = np.array([1 / 3, 1e-300, 7e300]), np.array([np.pi, 2.0])


@pytest.mark.parametrize("ending", [".mtx", ".mat", ".petsc", ".npy", ".CSV"])
@pytest.mark.parametrize("shape", [(1,), (5,), (5, 3), (2, 2)])
@pytest.mark.parametrize("unit", [1, 1 - 2j])
def test_solutions_come_back_to_the_last_bit(tmp_path, rng, ending, shape, unit):
    x, path = rng.standard_normal(shape) * unit, tmp_path / f"x{ending}"
    write_arrays(path, {"x": x})
    assert_array_equal(read_rhs(path, len(x)), x.reshape(len(x), -1))


def test_vectors_of_two_lengths_as_other_programs_see_them(tmp_path):
    for ending in ("mtx", "mat", "npy", "csv", "petsc"):
        write_arrays(tmp_path / f"s.{ending}", {"row": ROW, "col": COL})
    padded = np.column_stack([ROW, [*COL, 0]])
    assert_array_equal(scipy.io.mmread(tmp_path / "s.mtx"), padded)
    assert_array_equal(np.load(tmp_path / "s.npy"), padded)
    table = np.genfromtxt(tmp_path / "s.csv", delimiter=",", names=True)
    assert_array_equal(table["col"], [*COL, np.nan])
    assert_array_equal(scipy.io.loadmat(tmp_path / "s.mat")["col"][:, 0], COL)
    assert_array_equal(optpc.read_matrix(tmp_path / "s.petsc", name="Vec2")[:, 0], COL)


def test_labels_stay_text(tmp_path):
    labels = ["=1+1", " @a", "-x;+y", 'a,"b"\nc', "größe"]
    write_arrays(tmp_path / "s.csv", {"col": np.ones(5)}, labels=labels)
    with (tmp_path / "s.csv").open(encoding="utf-8") as file:
        names = [row[0] for row in csv.reader(file)]
    assert names == ["name", "'=1+1", "' @a", "'-x;'+y", 'a,"b" c', "größe"]


def test_bad_requests_write_nothing(tmp_path):
    with pytest.raises(ValueError, match=r"\.mtx, \.mat"):
        write_arrays(tmp_path / "s.xls", {"x": ROW})
    with pytest.raises(ValueError, match="only a CSV"):
        write_arrays(tmp_path / "s.mat", {"x": ROW}, labels="abc")
    with pytest.raises(FileNotFoundError, match=r"s\.csv'"):
        write_arrays(tmp_path / "absent" / "s.csv", {"x": ROW})
    assert not list(tmp_path.iterdir())


def test_a_failed_write_leaves_the_old_file_and_nothing_else(save, tmp_path):
    def interrupted():
        with atomic_write(path) as stream:
            stream.write(b"new")
            raise KeyboardInterrupt

    path = save(b"old")
    with pytest.raises(KeyboardInterrupt):
        interrupted()
    assert path.read_bytes() == b"old"
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.skipif(os.name != "posix", reason="POSIX permissions")
def test_permissions_and_links_are_as_with_open(save, tmp_path):
    old, new, link = save(b"old"), tmp_path / "new", tmp_path / "link"
    ordinary = old.stat().st_mode
    old.chmod(0o640)
    link.symlink_to(old)
    for path in (new, link):
        with atomic_write(path) as stream:
            stream.write(b"new")
    assert new.stat().st_mode == ordinary
    assert stat.S_IMODE(old.stat().st_mode) == 0o640
    assert link.is_symlink()
    assert old.read_bytes() == b"new"
