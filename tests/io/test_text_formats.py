"""Matrix Market, Harwell-Boeing and LIBSVM."""

import io

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal

import optpc


def market(kind, body):
    return f"%%MatrixMarket matrix {kind}\n{body}"


@pytest.mark.parametrize("layout", [np.asarray, sp.coo_array])
@pytest.mark.parametrize("field", ["real", "integer", "complex"])
@pytest.mark.parametrize("symmetry", ["general", "symmetric", "skew-symmetric", "hermitian"])
def test_every_field_and_symmetry(read, rng, layout, field, symmetry):
    A = rng.integers(-3, 4, (5, 5)) * {"real": 0.5, "integer": 1, "complex": 1}[field]
    A = A + 1j * A[::-1] if field == "complex" else A
    whole = {"symmetric": A + A.T, "skew-symmetric": A - A.T, "hermitian": A + A.conj().T}
    A = whole.get(symmetry, A[:3])
    stream = io.BytesIO()
    scipy.io.mmwrite(stream, layout(A), field=field, symmetry=symmetry)
    assert_array_equal(read(stream.getvalue()), A)


@pytest.mark.parametrize(
    ("kind", "body", "expected"),
    [
        ("coordinate real general", "1 2 2\n1 1 1.5D+02\n1 2 1.5-100\n", [[150, 1.5e-100]]),
        ("coordinate real general", "1 1 2\n1 1 +1 % one\n% two\n1.0 1e0 2\n", [[3]]),
        ("coordinate real general", "1 2 0\n", [[0, 0]]),
        ("coordinate integer general", "1 1 1\n1 1 1.5\n", [[1.5]]),
        ("coordinate pattern symmetric", "2 2 3\n2 1\n2 1\n1 1\n", [[1, 1], [1, 0]]),
        ("coordinate real symmetric", "2 2 1\n1 2 3\n", [[0, 3], [3, 0]]),
        ("coordinate real symmetric", "2 2 3\n1 2 3\n2 1 3\n1 1 1\n", [[1, 3], [3, 0]]),
        ("coordinate real skew-symmetric", "2 2 2\n1 2 3\n2 1 -3\n", [[0, 3], [-3, 0]]),
    ],
)
def test_matrix_market_as_it_is_written(read, kind, body, expected):
    assert_array_equal(read(market(kind, body)), expected)


def test_matrix_market_vectors_and_decimal_commas(read):
    assert_array_equal(
        read("%%MatrixMarket vector coordinate real general\n2 1\n2 5\n"), [[0], [5]]
    )
    text = "%%MatrixMarket vector array real general\n2\n1,5\n2\n"
    with pytest.raises(ValueError, match=r'line 3: .*decimal=","'):
        read(text)
    assert_array_equal(read(text, decimal=","), [[1.5], [2]])


@pytest.mark.parametrize(
    ("kind", "body", "message"),
    [
        ("array real symmetric", "2 2\n1\n2\n", "truncated"),
        ("array real general", "2 2\n1 2\n3 4\n", "line 3"),
        ("array pattern general", "1 1\n1\n", "line 1"),
        ("coordinate real general", "", "truncated"),
        ("coordinate real general", "2 2 2\n1 1 1\n2 2", "truncated"),
        ("coordinate real general", "2 2 1\n1 1 1\n\n2 2 1\n", "line 5: more entries"),
        ("coordinate real general", "2 2 1\n1 1 1 7\n", "line 3"),
        ("coordinate real general", "2 2 1\n1 1 1.5x\n", "line 3"),
        ("coordinate real general", "2 2 1\n0 1 1\n", "line 3: the row is 0"),
        ("coordinate real general", "2 2 1\n1 1.5 1\n", "line 3: the column"),
        ("coordinate real general", "2 -2 1\n1 1 1\n", "line 2"),
        ("coordinate real symmetric", "2 3 1\n1 1 1\n", "square"),
        ("coordinate real symmetric", "2 2 2\n1 2 3\n2 1 4\n", "disagree"),
        ("coordinate real skew-symmetric", "2 2 1\n1 1 3\n", "not zero"),
    ],
)
def test_matrix_market_refusals(read, kind, body, message):
    with pytest.raises(ValueError, match=message):
        read(market(kind, body))


def test_matrix_market_without_its_banner_is_not_a_table_of_indices(read):
    with pytest.raises(ValueError, match="MatrixMarket"):
        read("2 2 1\n1 1 1\n", "a.mtx")


def boeing(kind, sizes, formats, body, rhs=""):
    counts = "".join(f"{count:14}" for count in (3, 1, 1, 1, int(bool(rhs))))
    sizes = "".join(f"{size:14}" for size in sizes)
    return f"{'A title':72}KEY\n{counts}\n{kind:14}{sizes}\n{formats}\n{rhs}\n{body}"


@pytest.mark.parametrize(
    ("kind", "sizes", "formats", "body", "expected"),
    [
        (
            "RUA",
            (2, 2, 2),
            "(3I1)(2I1)(2D8.2)",
            "123\n21\n0.15D+01-.25D+00\n",
            [[0, -0.25], [1.5, 0]],
        ),
        ("rsa", (2, 2, 2, 0), "(3i2) (2i2) (2f4.1)", " 1 3 3\n 1 2\n 1.0 2.0\n", [[1, 2], [2, 0]]),
        ("RZA", (2, 2, 1, 0), "(3I2) (2I2) (2F4.1)", " 1 2 2\n 2\n 2.0\n", [[0, -2], [2, 0]]),
        (
            "CHA",
            (2, 2, 1, 0),
            "(3I2) (2I2) (2F4.1)",
            " 1 2 2\n 2\n 2.0 1.0\n",
            [[0, 2 - 1j], [2 + 1j, 0]],
        ),
        ("PSA", (2, 2, 1, 0), "(3I2) (2I2)", " 1 2 2\n 2\n", [[0, 1], [1, 0]]),
        ("IRA", (1, 2, 2, 0), "(3I2) (2I2) (2I3)", " 1 2 3\n 1 1\n-10-20\n", [[-10, -20]]),
        # A scale factor counts only where there is no exponent.
        (
            "RRA",
            (1, 2, 2, 0),
            "(3I2) (2I2) (1P,2E8.1)",
            " 1 2 3\n 1 1\n    15.0 2.0E+00\n",
            [[1.5, 2]],
        ),
        (
            "RRA",
            (1, 2, 2, 0),
            "(3I2) (2I2) (2E8.1)",
            " 1 2 3\n 1 1\n 1.0-100 2.0E 01  junk\n",
            [[1e-100, 20]],
        ),
        (
            "RSE",
            (3, 2, 4, 6),
            "(3I2) (4I2) (6F3.0)",
            " 1 3 5\n 1 2 3 2\n 1. 2. 3. 4. 5. 6.\n",
            [[1, 2, 0], [2, 9, 5], [0, 5, 4]],
        ),
        (
            "RUE",
            (2, 1, 2, 4),
            "(3I2) (4I2) (6F3.0)",
            " 1 3\n 2 1\n 1. 2. 3. 4.\n",
            [[4, 2], [3, 1]],
        ),
    ],
)
def test_harwell_boeing_types_and_fortran_fields(read, kind, sizes, formats, body, expected):
    assert_array_equal(read(boeing(kind, sizes, formats, body)), expected)


def test_harwell_boeing_as_scipy_writes_it(read, rng):
    A = rng.standard_normal((20, 20)) * (rng.random((20, 20)) < 0.3)
    stream = io.StringIO()
    scipy.io.hb_write(stream, sp.csc_matrix(A))
    assert_allclose(read(stream.getvalue()), A, rtol=1e-15)


@pytest.mark.parametrize(
    ("line", "cards"), [("FG   1  0", " 0.0 7.0\n 1.0 1.0\n"), ("M    1  1", " 1 2\n 2\n 7.0\n")]
)
def test_harwell_boeing_right_hand_sides(read, line, cards):
    body = " 1 2 3\n 1 2\n 1.0 2.0\n" + cards
    text = boeing("RUA", (2, 2, 2, 0), "(3I2) (2I2) (2F4.1) (2F4.1)", body, line)
    assert_array_equal(read(text, return_rhs=True)[1], [[0], [7]])
    with pytest.warns(optpc.ScalingWarning, match="return_rhs=True"):
        assert_array_equal(read(text), read(text, return_rhs=False))
    with pytest.raises(ValueError, match="truncated"):
        read(text[:-5])


def test_harwell_boeing_tells_of_what_it_assumes_or_leaves(read):
    text = boeing("RUA", (1, 1, 1, 0), "(3I2) (2I2) (2F4.1)", " 1 2\n 1\n")
    with pytest.warns(optpc.ScalingWarning, match="no decimal point"):
        assert read(text + "  15\n") == 1.5
    with pytest.warns(optpc.ScalingWarning, match="past its first matrix"):
        assert read(text + " 1.5\n" + text) == 1.5


def test_libsvm(read):
    text = "# rows\n+1 1:0.5 3:2D0 # first\n\n-1\n2.5\t2:-1\n"
    A, labels = read(text, return_rhs=True)
    assert_array_equal(A, [[0.5, 0, 2], [0, 0, 0], [0, -1, 0]])
    assert_array_equal(labels, [[1], [-1], [2.5]])
    with pytest.warns(optpc.ScalingWarning, match="labels.*return_rhs=True"):
        read(text)
    assert read(text, return_rhs=False, index_base=0).shape == (3, 4)
    assert read(text, return_rhs=False, n_columns=9).shape == (3, 9)
    assert_array_equal(read("0:1 2:3\n"), [[1, 0, 3]])
    assert_array_equal(read("1,3 1:1\n3 1:2\n", return_rhs=True)[1], [[1, 1], [0, 1]])
    with pytest.warns(optpc.ScalingWarning, match="qid"):
        assert read("1 qid:4 1:2\n", return_rhs=False) == 2


@pytest.mark.parametrize(
    ("text", "keywords", "message"),
    [
        ("1 1:1\n1 2:", {}, "line 2.*truncated"),
        ("1 1:1\n1 2:1 2:3\n", {}, "line 2: an index occurs twice"),
        ("1 1:1\n2:1\n", {}, "line 2: the label is missing"),
        ("1 1:1\n1 2:x\n", {}, "line 2: the value"),
        ("1 1:1\n1 5:1\n", {"n_columns": 3}, "line 2.*n_columns=5"),
        ("1 0:1\n", {"index_base": 1}, "index_base=0"),
    ],
)
def test_libsvm_refusals(read, text, keywords, message):
    with pytest.raises(ValueError, match=message):
        read(text, **keywords)
