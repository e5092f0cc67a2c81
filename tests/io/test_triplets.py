"""Lists of entries, as programs print them."""

import warnings

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import optpc

K = np.array([[2.5, 0, -1, 0], [0.25, 3, 0, 0], [0, 7, 6, -2], [1, 0, 0, 8]])
Z = K + 1j * (K != 0) * [1, -2, 0.5, 3]


def listed(line, base=1, matrix=K):
    places = zip(*matrix.nonzero(), strict=True)
    return "".join(line.format(i + base, j + base, matrix[i, j]) + "\n" for i, j in places)


@pytest.mark.parametrize("base", [0, 1])
@pytest.mark.parametrize(
    ("top", "line"),
    [
        ("row,col,value", "{},{},{}"),
        ('"I";"J";"X"', "{};{};{}"),
        ("val\tcolumn_index\trow_index", "{2}\t{1}\t{0}"),
        ("row,column,value,note", "{},{},{},ok"),
        ("# i j v", "{:.18e} {:.18e} {:.18e}"),
        ("4 4 9", "{} {} {}"),
        ("4 4 9", "{},{},{}"),
        ("Mesh of 2 x 2\n% comment\n4 4 9 ! size\n", "{:6}{:6}{:12.4E}"),
        ("4 4 9", "{:3}{:3}{:11.4E}"),
        ("4 4 9\nrow col value", "{} {} {}"),
        ("rows cols nnz\n4 4 9", "{} {} {}"),
        ("Stiffness,final\n4,4,9", "{},{},{}"),
        ("4 4", "{} {} {}"),
        ("4 9", "{} {} {}"),
        ("4\n4\n9", "{} {} {}"),
        ("4", "{} {} {}"),
        ("9", "{} {} {}"),
        ("n = 4\nnnz = 9", "{} {} {}"),
        ("# 4 4 9", "{} {} {}"),
        ("# shape: (4, 4)", "{} {} {}"),
        ("", "({},{}) {}"),
        ("A =\n", "   ({},{})       {:.4f}"),
        ("4 4 9", "({}, {}): {}"),
        ("", "K1({}, {}) = {};"),
        ("", "a[{}][{}] = {};"),
        ("", "{{{}, {}, {}}},"),
        ("", "(np.int32({}), np.int32({}), np.float64({}))"),
        ("", "i={} j={} v={}"),
        ("", "row {} col {} value {}"),
        ("", "{} {} {};"),
    ],
)
def test_a_list_that_says_what_it_is_needs_no_keyword(read, top, line, base):
    text = f"{top}\n{listed(line, base)}"
    assert_array_equal(read(text), K)
    assert_array_equal(read(text, format="triplets"), K)


@pytest.mark.parametrize(
    "text",
    [
        "Compressed Column Sparse (rows = 5, cols = 6, nnz = 9 [30%])\n"
        + listed(" ({}, {}) -> {}"),
        "5×6 SparseMatrixCSC{Float64,Int64} with 9 stored entries:\n" + listed("  [{}, {}]  =  {}"),
        "  5×6 sparse double matrix (9 nonzeros)\n\n" + listed("   ({},{})   {}"),
        '5 x 6 sparse Matrix of class "dgCMatrix", with 9 entries\n  i j x\n'
        + "".join(f"{k} {s}\n" for k, s in enumerate(listed("{} {} {}").splitlines(), 1)),
        "0 4 0 5\n" + listed("{} {} {}", 0),
        "5 6 9\n" + listed("{} {} {}", 0),
    ],
    ids=["Octave", "Julia", "MATLAB", "R", "hypre", "size line"],
)
def test_a_declared_size_keeps_the_empty_rows_and_columns(read, text):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # MATLAB's heading does not say where it counts from.
        assert_array_equal(read(text), np.pad(K, ((0, 1), (0, 2))))
    with pytest.raises(ValueError, match=r"truncated|is not the size"):
        read(text.replace("0 4 0 5", "0 2 0 5").rstrip().rpartition("\n")[0], format="triplets")


@pytest.mark.parametrize(
    "text",
    [
        "4 4 9\n" + listed("{0} {1} {2.real} {2.imag}", 1, Z),
        "4 4 9\n" + listed(" {0} {1} ({2.real:.6f},{2.imag:.6f})", 1, Z),
        "i,j,re,im\n" + listed("{0},{1},{2.real},{2.imag}", 0, Z),
        "row,col,data\n" + listed("{},{},{}", 0, Z),
        listed("({0}, {1}) {2.real} + {2.imag}i", 1, Z).replace("+ -", "- "),
    ],
)
def test_complex_entries(read, text):
    assert_array_equal(read(text), Z)


def test_what_scipy_prints(read):
    for matrix in (K, Z):
        assert_array_equal(read(str(sp.csr_array(matrix))), matrix)
    with pytest.raises(ValueError, match="left some out"):
        read(str(sp.csr_array(np.ones((9, 9)))))


@pytest.mark.parametrize("top", ["", "a b c\n", "row col yield\n", "4 4 10\n"])
def test_a_list_that_could_be_a_table_is_one_and_names_the_keyword(read, top):
    text = top + listed("{} {} {}")
    with pytest.warns(optpc.ScalingWarning, match='format="triplets"'):
        assert read(text).shape[1] == 3
    assert read(text, format="table").shape[1] == 3
    if "10" in top:
        with pytest.raises(ValueError, match="declare 10 entries, and there are 9"):
            read(text, format="triplets")
    else:
        assert_array_equal(read(text, format="triplets"), K)


@pytest.mark.parametrize(
    "table",
    [
        [[4, 2, 2], [2, 2, 1], [2, 1, 3]],
        [[70, 3, 210.5], [95, 4, 265], [50, 1, 160], [80, 3, 330]],
        [[2019, 1, 3.5], [2019, 2, 4], [2020, 1, 2], [2020, 2, 1]],
        [[1, 0, 0.1 * k] for k in range(12)] + [[0, 1, 0.3 * k] for k in range(12)],
    ],
)
def test_a_plain_table_of_three_columns_stays_a_table(read, table):
    assert_array_equal(read("".join(" ".join(map(str, row)) + "\n" for row in table)), table)


def test_keywords_of_a_table_make_it_one(read):
    assert read("row,col,value\n" + listed("{},{},{}"), target="value").shape == (9, 2)


def test_one_triangle_is_not_mirrored_or_left_in_silence(read):
    text = "4 4 7\n" + listed("{} {} {}", 1, np.tril(K))
    with pytest.warns(optpc.ScalingWarning, match='symmetry="symmetric"'):
        assert_array_equal(read(text), np.tril(K))
    assert_array_equal(read(text, symmetry="general"), np.tril(K))
    assert_array_equal(read(text, symmetry="symmetric"), np.tril(K) + np.tril(K, -1).T)


def test_an_open_first_index_is_not_guessed_in_silence(read):
    text = "5 5 9\n" + listed("{} {} {}")
    with pytest.warns(optpc.ScalingWarning, match="index_base=0"):
        assert_array_equal(read(text), np.pad(K, (0, 1)))
    assert_array_equal(read(text, index_base=0), np.pad(K, (1, 0)))


def test_repeated_positions_add_up(read):
    assert_array_equal(read("i j v\n" + 2 * listed("{} {} {}")), 2 * K)
    with pytest.warns(optpc.ScalingWarning, match="added up"):
        read(2 * listed("A({},{}) = {}"))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1 1 2\n1.5 2 3\n", "line 2: the row is 1.5"),
        ("1 1 2\n2 -2 3\n", "line 2: the column is -2"),
        ("1,1,2\n2,2,\n3,3,1\n4,4,1\n", "line 2, column 3"),
        ("2 2 2\n0 0 1\n2 1 1\n", r"line 3: the position \(2, 1\) lies outside"),
        ("(1,1) 2\n(2,2) x\n(3,3) 1\n(4,4) 1\n", "line 2: expected"),
        ("/1,1) 2\n(2,2) 1\n(3,3) 1\n(4,4) 1\n", "line 1: expected"),
        ("(1,1) 2,5\n(2,2) 3,5\n", 'decimal=","'),
        ("0,1,1,2\n1,1,2,3\n2,2,2,4\n", "count the lines"),
        ("1 1 1 1 1\n", "not 5 columns"),
        ("1 1 1\n3000000000 1 1\n", "max_bytes="),
    ],
)
def test_refusals(read, text, message):
    with pytest.raises(ValueError, match=message):
        read(text, format="triplets")


@settings(max_examples=150)
@given(
    st.tuples(st.integers(2, 9), st.integers(2, 9), st.integers(0, 2**31)),
    st.sampled_from(["{} {} {}", "{},{},{}", "{}\t{}\t{}", "({}, {}) {}"]),
    st.sampled_from(["", "row col value\n", "{} {} {}\n"]),
    st.tuples(st.integers(0, 1), st.booleans(), st.booleans()),
)
def test_a_list_is_read_rightly_or_not_in_silence(save, size, line, top, manner):
    (m, n, seed), (base, is_whole, is_shuffled) = size, manner
    rng = np.random.default_rng(seed)
    A = rng.integers(1, 9, (m, n)) * (rng.random((m, n)) < 0.4) + 9 * np.eye(m, n, dtype=int)
    A[-1, -1] = A[0, -1] = A[-1, 0] = 5
    A = A if is_whole else A / 7
    lines = listed(line, base, A).splitlines(keepends=True)
    top = top.replace(" ", "," if line[2] == "," else " ").format(m, n, len(lines))
    text = top + "".join(rng.permutation(lines) if is_shuffled else lines)
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        found = optpc.read_matrix(save(text))
    assert said or np.array_equal(sp.csr_array(found).toarray(), A)


@pytest.mark.parametrize(
    ("top", "line", "keywords"),
    [
        ("", "{} {} {}", {"format": "triplets"}),
        ("", "{} {} {}", {"format": "triplets", "index_base": 1}),
        ("i,j,v\n", "{},{},{}", {}),
        ("4 4\n", "{} {} {}", {}),
        ("4 4 9\n", "{} {} {}", {}),
        ("4 4 10\n", "{} {} {}", {}),
        ("", "({}, {}) {}", {}),
    ],
)
def test_a_last_line_of_zeros_ends_a_list_counted_from_1(read, top, line, keywords):
    assert_array_equal(read(top + listed(line) + line.format(0, 0, 0) + "\n", **keywords), K)


def test_a_last_line_of_zeros_can_be_an_entry(read):
    top, line = "i j v\n", "{} {} {}"
    assert_array_equal(read(top + listed(line, 0) + "0 0 0\n"), K)
    assert_array_equal(read(top + listed(line) + "0 0 0\n", index_base=0), np.pad(K, (1, 0)))
    assert read(top + listed(line) + "0 0 2\n")[0, 0] == 2
