"""The fast parsers agree with the careful ones, and text is read as a stream."""

import gzip
import io
import os
import re
import threading
import tracemalloc

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import optpc
from optpc.io import containers, matrix_market, plain_numbers, table_columns
from optpc.io.line_syntax import count_plain_lines
from optpc.linalg import kernels

BANNER = "%%MatrixMarket matrix coordinate real general\n"
# Halfway cases, the ends of the range, and more digits than a double has.
HARD = [
    "9007199254740993", "1.00000000000000011102230246251565404236316680908203126", "0.1",
    "2.2250738585072011e-308", "4.9e-324", "2.4703282292062328e-324", "1.7976931348623157E+308",
    "8.41e21", "1e23", "123456789012345678901234567890", "-.5", "5.",
]  # fmt: skip


def forbid(monkeypatch, module, name):
    monkeypatch.setattr(module, name, lambda *_: pytest.fail(f"{name} was needed"))


def test_every_digit_of_matrix_market_is_read_by_scipy(read, monkeypatch):
    forbid(monkeypatch, matrix_market, "_by_own_parser")
    body = "".join(f" 1\t{k}  {word} \r\n\r\n" for k, word in enumerate(HARD, 1))
    text = f"{BANNER}1 {len(HARD)} {len(HARD)}\n{body}"
    for spelling in (text, text.rstrip(), text.replace("e-", "D-")):
        assert read(spelling).tolist() == [list(map(float, HARD))]


@pytest.mark.parametrize(
    ("line", "mark"),
    [("{},0", "."), ("0 {}", "."), ("{};0", ","), ("{},0,", "."), ('"a, b",{},True', ".")],
)
def test_every_digit_of_a_table_is_read_by_a_library(read, monkeypatch, either_parser, line, mark):
    forbid(monkeypatch, table_columns, "_split_table")
    if either_parser == "PyArrow":
        forbid(monkeypatch, np, "loadtxt")
    text = "".join(line.format(word.replace(".", mark)) + "\r\n" for word in HARD)
    column = 1 if line[0] == "{" else 2
    assert read(text, columns=column)[:, 0].tolist() == list(map(float, HARD))


NUMBER = r"-?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?"
WORDS = st.one_of(
    st.from_regex("[0-9]{1,9}", fullmatch=True),
    st.floats(allow_nan=False, allow_infinity=False).map(repr),
    st.text("01.eE+-/:x, ", max_size=5),
)


@pytest.mark.parametrize("compiled", [True, False])
@settings(max_examples=200)
@given(st.integers(0, 70), st.sampled_from([(2, 1), (0, 1), (2, 2), (0, 2), (2, 0)]), st.data())
def test_the_check_of_lines_is_its_grammar(compiled, offset, layout, data):
    indices, numbers = layout
    sound = ["12"] * indices + ["-1.5e+3"] * numbers
    words = list(sound)
    words[data.draw(st.integers(0, len(words) - 1))] = data.draw(WORDS)
    line = data.draw(st.sampled_from([" ", "\t", "   "])).join(words)
    text = "\n" * offset + f"{' '.join(sound)}\n{line}\n  {' '.join(sound)} \r\n"
    grammar = r"\s*" + r"\s+".join(["[0-9]+"] * indices + [NUMBER] * numbers) + r"\s*"
    expected = 3 if re.fullmatch(grammar, line) else None if line.strip() else 2
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(kernels, "native", kernels.native if compiled else None)
        assert count_plain_lines(text.encode(), indices, numbers) == expected


@pytest.mark.parametrize("word", ["1.5.2", "1e", "1e5e5", "1 7", "1,5", "1x", "0x10", "1-", "1_0"])
@pytest.mark.parametrize("end", ["", "\n"])
def test_what_scipy_would_misread_is_refused(read, word, end):
    with pytest.raises(ValueError, match="line 4"):
        read(f"{BANNER}2 2 2\n1 1 1\n2 2 {word}{end}")


@pytest.mark.parametrize("symmetry", ["symmetric", "skew-symmetric", "hermitian"])
@pytest.mark.parametrize("is_lower", [True, False])
def test_a_mirrored_triangle_keeps_its_stored_zeros(save, rng, symmetry, is_lower):
    A = sp.tril(sp.random(30, 30, 0.2, random_state=rng), -(symmetry[1] == "k")) * (1 + 2j)
    A.data[::3] = 0
    A.data[A.row == A.col] = 2
    places = zip(*((A.row, A.col) if is_lower else (A.col, A.row)), A.data, strict=True)
    body = "".join(f"{i + 1} {j + 1} {z.real} {z.imag}\n" for i, j, z in places)
    text = f"%%MatrixMarket matrix coordinate complex {symmetry}\n30 30 {A.nnz}\n{body}"
    found, expected = optpc.read_matrix(save(text)), scipy.io.mminfo(io.StringIO(text))
    assert found.nnz == 2 * expected[2] - (A.row == A.col).sum()
    half = A.toarray() if is_lower else A.toarray().T
    other = (half - np.diag(half.diagonal())).T
    image = {"symmetric": other, "skew-symmetric": -other, "hermitian": other.conj()}[symmetry]
    assert_array_equal(found.toarray(), half + image)
    assert sp.csr_array((found.data, found.indices, found.indptr)).has_canonical_format


CELLS = st.sampled_from(
    ["1", "2.5", "-3e2", "4D1", " 5", "6 ", "+7", "inf"] * 6
    + ["", "NA", "nan", "True", "x", '"8"', '"9"1', '"', "1,5", "1.234", "#", "# 1", "1_0", "0x1"]
)


@pytest.mark.usefixtures("either_parser")
@pytest.mark.filterwarnings("ignore::optpc.ScalingWarning")
@settings(max_examples=150)
@given(st.lists(st.lists(CELLS, min_size=3, max_size=3), min_size=1, max_size=4), st.data())
def test_the_libraries_agree_with_the_reader_of_cells(save, rows, data):
    delimiter = data.draw(st.sampled_from(",;\t "))
    keywords = data.draw(st.sampled_from([{}, {"missing": "zero"}, {"exclude": 1}]))
    path = save("".join(delimiter.join(row) + "\n" for row in [["a", "b", "c"], *rows]))

    def outcome():
        try:
            return optpc.read_matrix(path, **keywords).tolist()
        except ValueError as error:
            return str(error)

    fast = outcome()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(table_columns, "_plain_table", lambda *_: None)
        assert fast == outcome()


@pytest.mark.usefixtures("either_parser")
@pytest.mark.parametrize("chunk", [23, 500])
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_blocks_may_end_anywhere(read, rng, monkeypatch, chunk, end):
    monkeypatch.setattr(containers, "CHUNK", chunk)
    A = rng.standard_normal((12, 4))
    entries = [f"{i + 1} {j + 1} {value}" for (i, j), value in np.ndenumerate(A)]
    rows = [",".join(map(str, row)) for row in A]
    for lines in (
        [BANNER.strip(), "12 4 48", *entries],
        [BANNER.strip(), "12 4 48", *entries[:30], "% é", "", *entries[30:]],
        ["12 4 48", *entries],
        ["Title", "é,b,c,d", *rows[:7], "", "# note", *rows[7:]],
    ):
        text = end.join([*lines, ""])
        for data in (text.encode(), text.encode("utf-16"), gzip.compress(text.encode())):
            assert_array_equal(read(data), A)
        with pytest.raises(ValueError, match=f"line {len(lines)}"):
            read(text.rstrip() + "x" + end, format="triplets" if lines[0] == "12 4 48" else None)
    assert_array_equal(read(end.join([*rows, "sum", "end"]), skip_rows=3, skip_footer=2), A[3:])


def test_a_broken_pyarrow_is_no_error(read, monkeypatch):
    def fail(name):
        raise ImportError(name)

    monkeypatch.setattr(plain_numbers, "import_module", fail)
    monkeypatch.setattr(plain_numbers, "_WORTH_LOADING_ARROW", 0)
    assert read("1.5,2\n").tolist() == [[1.5, 2]]


def test_an_interrupt_passes_through_scipy(read, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(matrix_market, "count_plain_lines", interrupt)
    with pytest.raises(KeyboardInterrupt):
        read(f"{BANNER}1 1 1\n1 1 1\n")


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")
def test_a_pipe_is_read_once(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    threading.Thread(target=pipe.write_bytes, args=[gzip.compress(b"1.5,2\n")]).start()
    assert optpc.read_matrix(pipe).tolist() == [[1.5, 2]]


def padded(top, filler, bottom, megabytes=40):
    middle = gzip.compress(filler * (10**6 // len(filler)), 1) * megabytes
    return gzip.compress(top.encode()) + middle + gzip.compress(bottom.encode())


@pytest.mark.parametrize(
    ("top", "bottom"),
    [
        (f"{BANNER}2 2 2\n1 1 1.5\n", "2 2 3\n"),
        ("", f"{BANNER}2 2 2\n1 1 1.5\n2 2 +3\n"),
        ("a;b\n1,5;0\n", "0;3\n"),
        ("1 1:1.5\n", "1 2:3\n"),
        ("(0,0) 1.5\n", "(1,1) 3\n"),
        ("# name: A\n# type: matrix\n# rows: 2\n# columns: 2\n1.5 0\n", "0 3\n"),
    ],
)
def test_blank_lines_take_no_memory(read, top, bottom):
    data = padded(top, b"\n", bottom)
    tracemalloc.start()
    try:
        assert_array_equal(read(data, return_rhs=False), [[1.5, 0], [0, 3]])
        assert tracemalloc.get_traced_memory()[1] < 2e7
    finally:
        tracemalloc.stop()
    with pytest.raises(ValueError, match=f"line {4 * 10**7 + (top + bottom).count(chr(10))}"):
        read(padded(top, b"\n", bottom.replace("3\n", "3x\n")), return_rhs=False)


@pytest.mark.parametrize("filler", [b"% a\n", b",,\n", b" ", b"\n" * 999 + b"1,2\n"])
def test_other_padding_is_refused_past_a_limit(read, filler):
    with pytest.raises(ValueError, match=r"past the limit.*max_bytes="):
        read(padded("1,2\n", filler, "3,4\n", 5), max_bytes=1e8)
