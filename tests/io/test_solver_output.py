"""The text of PETSc and of Octave. tests/petsc holds the reader against PETSc itself."""

import shutil
import subprocess

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import optpc
from optpc.io.reading import read_system

K = np.array([[2, -1, 0], [0.5, 3, 0], [0, 0, 1e-7]])
MAT = "Mat Object: 2 MPI processes\n  type: mpiaij\n"
ROWS = "row 0: (0, 2.)  (1, -1.) \nrow 1: (0, 0.5)  (1, 3.) \nrow 2: (2, 1e-07) \n"
VEC = "Vec Object: b 2 MPI processes\n  type: mpi\nProcess [0]\n1.\n2.\nProcess [1]\n3.\n"
SCRIPT = (
    "%Mat Object: 1 MPI process\n%  type: seqaij\n% Size = 3 3 \n% Nonzeros = 5 \n"
    "zzz = zeros(5,3);\nzzz = [\n1 1  2\n1 2  -1\n2 1  0.5\n2 2  3\n3 3  1e-07\n];\n"
    " Mat_0 = spconvert(zzz);\n"
)
DENSE = "2 -1 0\n0.5 3 0\n0 0 1e-07\n"
SPARSE = (
    "# name: K\n# type: sparse matrix\n# nnz: 5\n# rows: 3\n# columns: 3\n"
    "1 1 2\n2 1 0.5\n1 2 -1\n2 2 3\n3 3 1e-07\n\n\n"
)


@pytest.mark.parametrize(
    "text",
    [
        MAT + ROWS,
        ROWS,
        SCRIPT,
        MAT.replace("aij", "dense") + DENSE,
        f"%Mat Object: 1 MPI process\n% Size = 3 3 \nM = zeros(3,3);\nM = [\n{DENSE}];\n",
        f"Assembling 3 rows\n{MAT}{ROWS}  0 KSP Residual norm 1.5\nKSP Object: 1 MPI process\n"
        f"  type: cg\n  {MAT}    rows=3, cols=3\n12 iterations\n",
        "# Created by Octave\n" + SPARSE,
        "# name: s\n# type: string\n# elements: 1\n# length: 3\n1 x\n\n" + SPARSE,
        "# name: model\n# type: scalar struct\n# ndims: 2\n 1 1\n# length: 1\n" + SPARSE,
        "# name: K\n# type: global matrix\n# rows: 3\n# columns: 3\n" + DENSE,
    ],
)
def test_the_matrix_needs_no_keyword(read, text):
    for spelling in (text, text.replace("\n", " \r\n\r\n"), "A title\n" + text, text.upper()):
        assert_array_equal(read(spelling), K)


def test_several_objects_of_petsc(read):
    assert_array_equal(read(MAT + ROWS + VEC, return_rhs=True)[1], [[1], [2], [3]])
    assert_array_equal(read(VEC), [[1], [2], [3]])
    twice = MAT + ROWS + MAT + ROWS.replace("2.)", "7.)")
    with pytest.raises(ValueError, match='name="Mat1"'):
        read(twice)
    assert read(twice, name="Mat2")[0, 0] == 7


def test_petsc_prints_one_triangle_of_sbaij(read):
    top, rows = MAT.replace("aij", "sbaij"), "row 0: (0, 2.)  (1, 1. - 3. i)\nrow 1: (1, 4.)\n"
    assert_array_equal(read(top + rows.replace(" - 3. i", "")), [[2, 1], [1, 4]])
    with pytest.warns(optpc.ScalingWarning, match='symmetry="hermitian"'):
        assert_array_equal(read(top + rows), [[2, 1 - 3j], [1 - 3j, 4]])
    assert_array_equal(read(top + rows, symmetry="hermitian"), [[2, 1 - 3j], [1 + 3j, 4]])
    with pytest.warns(optpc.ScalingWarning, match="one triangle"):
        read(rows)


def test_petsc_does_not_print_the_number_of_columns(read):
    assert_array_equal(read(MAT + ROWS + "row 3:\n"), np.pad(K, (0, 1)))
    tall = MAT + ROWS + "row 3: (0, 1.) \n"
    with pytest.warns(optpc.ScalingWarning, match="n_columns=3"):
        assert read(tall).shape == (4, 3)
    assert read(tall, n_columns=4).shape == (4, 4)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (MAT + ROWS[:-4], "line 5: the file is truncated"),
        (MAT + ROWS.replace("row 1", "row 2", 1), "line 4: expected row 1"),
        (MAT + ROWS.replace("  (1, 3.)", "\n(1, 3.)"), "line 5"),
        (MAT + "row 0: (0)  (1) \n", "structure alone"),
        (MAT + "  rows=3, cols=3\n", "no entries"),
        (MAT + DENSE.replace("0 0 ", "done\n0 0 "), "line 5 stands between"),
        (SCRIPT.partition("];")[0], "truncated"),
        (SCRIPT.replace("2 2  3\n", ""), "truncated"),
        (SPARSE.replace("2 2 3\n", ""), "truncated"),
        (SPARSE.replace("3 3 1e", "4 3 1e"), "outside its size"),
        (SPARSE.replace("0.5", "0.5x"), 'line 7: "0.5x"'),
        (SPARSE.replace("rows: 3", "rows: 3000000000"), "max_bytes="),
        (SPARSE + SPARSE.replace("K", "M"), 'name="K"'),
    ],
)
def test_refusals(read, text, message):
    with pytest.raises(ValueError, match=message):
        read(text)


@pytest.mark.skipif(not shutil.which("octave-cli"), reason="needs Octave")
def test_octave_itself_writes_the_same_as_text_and_as_a_mat_file(tmp_path):
    names = ["A", "Z", "S", "SZ", "F", "I", "L", "SL", "D", "DZ", "P", "Q", "R", "u", "model.K"]
    script = (
        "A = [pi -1 0; 1e-300 Inf 2]; Z = A + 2i; S = sparse(A); SZ = S * (1 - 1i); F = single(A);"
        "I = int32([1 2 3; 4 5 6]); L = A > 0; SL = S > 0; D = 2 * eye(3, 4); DZ = 1i * eye(2);"
        "P = eye(3)(:, [2 3 1]); Q = eye(3)([2 3 1], :); R = 0:0.1:0.3; u = uint8(7);"
        "c = {1, 'a', {eye(2)}}; model.c = c; model.K = A'; pairs = struct('p', {1, 2});"
        "save a.txt; SL = double(SL); save -v7 a.mat"
    )
    subprocess.run(["octave-cli", "-q", "--eval", script], cwd=tmp_path, capture_output=True)
    for name in names:
        text, binary = (read_system(tmp_path / file, name=name) for file in ("a.txt", "a.mat"))
        assert text.matrix.shape == binary.matrix.shape
        assert not (text.matrix != binary.matrix).sum(), name
        assert (text.stored_as == np.float32) == (name == "F")
