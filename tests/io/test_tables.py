import io
import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from numpy.testing import assert_array_equal

import optpc
from optpc.io.reading import read_rhs, read_system

TABLE = [[1.5, -2, 3], [4, 5.25, 6000]]


@pytest.mark.parametrize(
    "text",
    [
        "1.5,-2,3\n4,5.25,6000",
        "1.5, -2, 3\n\n4, 5.25, 6e3\n",
        "1.5,-2,3,\n4,5.25,6000,\n,,,\n",
        ",a,b,c\n,1.5,-2,3\n,4,5.25,6000\n",
        "1.5\t-2\t3\n4\t5.25\t6000\n",
        "\t1.5\t-2\t3\n\t4\t5.25\t6000\n",
        "  1.5 \t -2   3\n 4  5.25\t6000\n",
        "1.5|-2|3\n4|5.25|6000\n",
        "1,5;-2;3\n4;5,25;6000\n",
        "1,5;-2;3\n4;5,25;6.000,0\n",
        "1,5;-2;3\n4;5,25;6\u00a0000\n",
        "1.5;-2;3\n4;5.25;6000\n",
        "1,5\t-2\t3\n4\t5,25\t6000\n",
        "1,5 -2 3\n4 5,25 6000\n",
        '"1,5","-2","3"\n"4","5,25","6000"\n',
        '1.5,-2,3\n4,5.25,"6,000.00"\n',
        "sep=;\n1,5;-2;3\n4;5,25;6000\n",
        "0.15D+01 -2d0 3\n4 5.25 6D3\n",
        "1.5,\u22122,３\n4,5.25,6000\n",
        "a,b,c\n1.5,-2,3\n4,5.25,6000\n",
        '"a, b","c\nd",e\n1.5,-2,3\n4,5.25,6000\n',
        "size, in m;b;c\n1,5;-2;3\n4;5,25;6000\n",
        "Results of 2024\n\na,b,c\n(m),(s),(kg)\n1.5,-2,3\n4,5.25,6000\n",
        "Results, final,\n,,\na,b,c\n1.5,-2,3\n4,5.25,6000\n",
        "Table 1: results, final\n1.5 -2 3\n4 5.25 6000\n",
        "Table 1\n1.5 -2 3\n4 5.25 6000\n",
        "first name  second name  third\n1.5 -2 3\n4 5.25 6000\n",
        "# a,b,c\n1.5,-2,3\n% more\n4,5.25,6000\n",
        "```csv\n1.5,-2,3\n4,5.25,6000\n```\n",
    ],
)
def test_spellings_of_one_table(read, text):
    assert_array_equal(read(text), TABLE)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("4,1\n1,3\n", [[4, 1], [1, 3]]),
        ("x,y\n1,05\n2,5\n", [[1, 5], [2, 5]]),
        ("1,234,567\n2,345,678\n", [[1, 234, 567], [2, 345, 678]]),
        ("1 234\n2 345\n", [[1, 234], [2, 345]]),
        ("0,1,2\n3,4,5\n", [[0, 1, 2], [3, 4, 5]]),
        ("1,234;2,345\n", [[1.234, 2.345]]),
        ("Report, 1 May 2024\n\nb\n1.5\n2\n", [[1.5], [2]]),
        ("Load case 1\n1.5\n2\n", [[1.5], [2]]),
        ("7\n", [[7]]),
        ("0\n1.5\n", [[0], [1.5]]),
        ("########\n#### Run 2 ####\n1 2\n########\n3 4\n", [[1, 2], [3, 4]]),
        ("********\n1 2\n", [[1, 2]]),
        (
            " 0.10E+01-0.20E+01-0.3D+00\n-0.30E-01-0.40E+00 0.1D+00\n",
            [[1, -2, -0.3], [-0.03, -0.4, 0.1]],
        ),
        ("1.0E+00-2.0E+00i,3\n", [[1 - 2j, 3]]),
        (
            " (1.0,-2.0) ( 3.0E-01, 4.0)\n (5.0,6.0)(-7.0,8.0)\n",
            [[1 - 2j, 0.3 + 4j], [5 + 6j, -7 + 8j]],
        ),
        ("Table 3\na b\n1 2\n", [[1, 2]]),
        ("Results, final\n1,2,3\n", [[1, 2, 3]]),
        ('A title\n""\nb\n1.5\n', [[1.5]]),
        ("1+2i,3\n-1.5e-1j,(4-1e+1j)\n", [[1 + 2j, 3], [-0.15j, 4 - 10j]]),
        (" (1e+00+-2e+00j)  (3+0j)\n", [[1 - 2j, 3]]),
        ("1.0 + 2.0im\t3.0 - 1.0im\n", [[1 + 2j, 3 - 1j]]),
    ],
)
def test_small_tables(read, text, expected):
    assert_array_equal(read(text), expected)


@pytest.mark.parametrize(
    ("text", "place", "keywords", "expected"),
    [
        ("M,1\nF,2\n", "column 1", {"exclude": 1}, [[1], [2]]),
        ("s,x\nM,1\nF,2\n", 'column 1 ("s")', {"categorical": 1}, [[0, 1, 1], [1, 0, 2]]),
        ("a,1,x\nb,2,y\n", "column 1", {"exclude": "1,3"}, [[1], [2]]),
        ("#1,5\n#2,6\n", "column 1", {"exclude": 1}, [[5], [6]]),
        ("1,2\n3,\n5,6\n", "line 2, column 2", {"missing": "drop"}, [[1, 2], [5, 6]]),
        ("1,2\n3,NA\n5,6\n", "line 2, column 2", {"missing": "mean"}, [[1, 2], [3, 4], [5, 6]]),
        ("#N/A,2\n3,4\n", "line 1, column 1", {"missing": "zero"}, [[0, 2], [3, 4]]),
        ("nan nan\n3 4\n", "line 1, column 1", {"missing": "drop"}, [[3, 4]]),
        ("1\t\t3\n4\t5\t6\n", "line 1, column 2", {"missing": "zero"}, [[1, 0, 3], [4, 5, 6]]),
        ('b\n""\n2\n', "line 2", {"missing": "zero"}, [[0], [2]]),
        ("a,b\n1,5,2,5\n", "line 1 has 2 names", {"skip_rows": 1}, [[1, 5, 2, 5]]),
        ("1\t\t2\n3\t4\n", "line 2", {"delimiter": "space"}, [[1, 2], [3, 4]]),
        ("a,b\n1,\n2,\n", 'column 2 ("b")', {"exclude": 2}, [[1], [2]]),
        ("1,2\n3,1_0\n5,6\n", "line 2, column 2", {"exclude": 2}, [[1], [3], [5]]),
        ("1,5\n2\n3,25\n", "line 1", {"decimal": ","}, [[1.5], [2], [3.25]]),
        ("x\n1,5\n3,25\n", "line 2", {"decimal": ","}, [[1.5], [3.25]]),
        ("1,05\n3,25\n", "line 1", {"delimiter": ","}, [[1, 5], [3, 25]]),
        ("1.234;5\n6;7\n", "line 1", {"decimal": ","}, [[1234, 5], [6, 7]]),
        ("1,234\t5\n6\t7\n", "line 1", {"decimal": "."}, [[1234, 5], [6, 7]]),
        ("1 000\n12\n", "line 1", {"delimiter": ";"}, [[1000], [12]]),
        ("id,2020\n1,2\n3,4\n", "line 1", {"header": True}, [[1, 2], [3, 4]]),
        ("0,1,2\n1.5,2,3\n", "line 1", {"header": True}, [[1.5, 2, 3]]),
        ("b\nabout 1.5\n2\n", "line 2", {"skip_rows": 2}, [[2]]),
        ("0,1\n1.5,2.5\n", "line 1", {"header": True}, [[1.5, 2.5]]),
        ("a,b\n1,3\n########,5\n2,4\n", "line 3", {"exclude": 1}, [[3], [5], [4]]),
        ("1 3\n#SPILL! 5\n2 4\n", "line 2", {"exclude": 1}, [[3], [5], [4]]),
        ("****** ******\n3.0 4.0\n", "line 1", {"skip_rows": 1}, [[3, 4]]),
        ("$10,$20\n3,4\n", "line 1", {"skip_rows": 1}, [[3, 4]]),
        ("2 3\n1 2 3\n4 5 6\n", "line 1", {"skip_rows": 1}, [[1, 2, 3], [4, 5, 6]]),
        ("1,2\n3,4\nTotal,6\n", "line 3", {"skip_footer": 1}, [[1, 2], [3, 4]]),
        ("1,2,3\n4,5,6\nend\n\n", "line 3", {"skip_footer": 1}, [[1, 2, 3], [4, 5, 6]]),
    ],
)
def test_the_message_names_the_place_and_a_keyword_that_works(
    read, text, place, keywords, expected
):
    with pytest.raises(ValueError, match=re.escape(place)) as error:
        read(text)
    ((key, value),) = keywords.items()
    assert f"{key}={value!r}".replace("'", '"') in str(error.value)
    assert_array_equal(read(text, **keywords), expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1,2,3\n4,5\n7,8,9\n", "line 2 has 2 cells"),
        ("1,2,3\n4,5,6\n7,8", "truncated"),
        ("1.5;2,5\n1;2\n", "mixes decimal points"),
        ('1,2\n3,"4\n5,6\n', "line 2: a quotation mark"),
        ("a,b\n", "no rows"),
        ("a\n1\n#NV\n2\n", "line 3"),
        ("\n\n", "no rows"),
        ("1.250000e+00\n" * 4 + "1.250000e+0", "truncated"),
        ("A =\n\n   1.0e+03 *\n\n   1.5000   2.0000\n   3.0000   4.0000\n", "line 3.*factor"),
        ("<!DOCTYPE html>\n", "web page"),
    ],
)
def test_refusals(read, text, message):
    with pytest.raises(ValueError, match=message):
        read(text)


def test_a_second_row_of_words_is_not_dropped_in_silence(read):
    with pytest.warns(optpc.ScalingWarning, match="line 2"):
        assert_array_equal(read("a,b\nfail,fail\n1,2\n"), [[1, 2]])


@pytest.mark.parametrize("top", ["", "s,x\n", "Title,\ns,x\n", "Title\nSubtitle\ns,x\n"])
def test_a_first_row_with_only_its_label_is_data(read, top):
    assert_array_equal(read(top + "M,\nF,2\n", exclude=1, missing="zero"), [[0], [2]])


def test_columns_by_name_number_and_range(save):
    path = save("kind,Age,w,y\nb,1,2,3\na,4,5,6\n")
    contents = read_system(path, categorical="kind", target=-1, exclude=["age"])
    assert_array_equal(contents.matrix, [[0, 1, 2], [1, 0, 5]])
    assert_array_equal(contents.rhs, [[3], [6]])
    assert contents.column_names == ("kind: a", "kind: b", "w")
    assert_array_equal(optpc.read_matrix(path, columns="y,2-3"), [[3, 1, 2], [6, 4, 5]])
    for columns, message in [(0, "counted from 1"), ("z", '"kind", "Age"'), ([], "no column")]:
        with pytest.raises(ValueError, match=message):
            optpc.read_matrix(path, columns=columns)


def test_a_right_hand_side_with_decimal_commas_is_not_taken_for_two(save):
    path = save("1,5\n2,25\n")
    with pytest.raises(ValueError, match='decimal=","'):
        read_rhs(path, 2)
    assert_array_equal(read_rhs(path, 2, decimal=","), [[1.5], [2.25]])


def test_control_codes_do_not_reach_the_terminal(read):
    with pytest.raises(ValueError, match="is text") as error:
        read("\x1b[2J\x9b,x\n\x07a\u202e,1\nb,2\n")
    assert str(error.value).isprintable()


@settings(max_examples=100)
@given(
    arrays(float, array_shapes(min_dims=2, max_dims=2), elements=st.floats(allow_nan=False)),
    st.sampled_from([",", ";", "\t", " ", "|", ", "]),
    st.sampled_from(["", "A title\n", "Run 7 of the study, final\n\n"]),
    st.booleans(),
    st.booleans(),
)
def test_what_numpy_writes_reads_back(save, table, delimiter, title, header, commas):
    stream = io.StringIO()
    names = delimiter.join(f"x{k}" for k in range(table.shape[1])) * header
    np.savetxt(stream, table, delimiter=delimiter, header=names, comments="")
    text = stream.getvalue()
    if commas and "," not in delimiter and table.shape[1] > 1:
        text = text.replace(".", ",")
    assert_array_equal(optpc.read_matrix(save(title + text)), table)


def test_row_names_of_r_cost_no_row(read):
    text = '"a" "b"\n"p" 1 2\n"q" 3 4\n'
    assert_array_equal(read(text, header=True, columns="b,a"), [[2, 1], [4, 3]])


@pytest.mark.parametrize(
    ("text", "doubt", "keywords"),
    [
        ("0\n1.5\n2.0\n", "header of pandas", {"header": False}),
        ("0,1,2\n4,1,0\n1,4,1\n0,1,4\n", "header of pandas", {"header": False}),
        ("1,1,4.5\n2,1,1\n1,2,1\n2,2,3\n3,3,1\n", "sparse matrix", {"columns": "1-3"}),
        ("1,2,2,3\n1,1,2,3\n4.5,1,3,1\n", "one entry on each line", {"format": "table"}),
        ("\n".join("3012301245") + "\n6\n", "compressed sparse", {"format": "table"}),
        ("3\n1.5\n2.5\n7\n", "give the size", {"header": False}),
        ("3,2\n1.5,1\n2.5,1\n7,0.5\n", "give the size", {"header": False}),
        ("\n".join("410151014"), "in rows of 3 numbers", {"format": "table"}),
        ("0.5,1.5,2.5\n4,1,0.5\n1,5,1\n0.5,1,4\n", "below its first", {"format": "table"}),
        ("7,4,1,0.5\n3,1,5,1\n9,0.5,1,4\n", "beside its first", {"format": "table"}),
        ("2019,2020\n1.5,2\n3,4\n", "header of years", {"header": False}),
        ("400,410,450\n0.1,0.2,0.4\n0.3,0.5,0.6\n", "in order", {"header": False}),
        ("400.5,401.5,402.5\n4.5,1,0\n2,5,1\n", "evenly.*header=True", {"header": False}),
        ("400,410,420\n4,1,0\n2,5,1\n", "evenly", {"header": False}),
        ("0.1,0.2,0.3,0.4,0.5\n4,1,0,2,1\n2,5,1,0,3\n", "evenly", {"header": False}),
        ("1,0.5\n2,0.25\n3,7\n", "only counts the rows", {"columns": "1-2"}),
    ],
)
def test_a_table_that_looks_like_something_else_is_read_with_a_warning(read, text, doubt, keywords):
    expected = np.loadtxt(io.StringIO(text), delimiter=",", ndmin=2)
    with pytest.warns(optpc.ScalingWarning, match=doubt):
        assert_array_equal(read(text), expected)
    assert_array_equal(read(text, **keywords), expected)


@pytest.mark.parametrize(
    "title", ["   1.0e+03 *", "K1 = 1.0e+03 *", "Stiffness 1.0e-04 *", "Common scale factor 1e+03"]
)
def test_a_common_factor_is_not_dropped(read, title):
    text = f"A =\n{title}\n\n1.5 -2 3\n4 5.25 6000\n"
    with pytest.raises(ValueError, match=r"factor of all.*skip_rows=2"):
        read(text)
    assert_array_equal(read(text, skip_rows=2), TABLE)


def test_complex_numbers_with_a_blank_inside(read):
    text = "4.5 -1.0i  2 +3e-1i\n0 +0i  -7 -2i\n"
    assert_array_equal(read(text), [[4.5 - 1j, 2 + 0.3j], [0, -7 - 2j]])
    apart = [[4.5, -1j, 2, 0.3j], [0, 0, -7, -2j]]
    assert_array_equal(read(text, delimiter="space"), apart)
    with pytest.warns(optpc.ScalingWarning, match='imaginary parts.*format="table"'):
        assert_array_equal(read(text.replace("+", "")), apart)
    assert_array_equal(read(text.replace("+", ""), format="table"), apart)
    assert_array_equal(read("1 -2i\n3i 4\n"), [[1, -2j], [3j, 4]])


@pytest.mark.parametrize("nodes", [3, 1500])
@pytest.mark.parametrize("dofs", [1, 3])
def test_a_list_by_nodes_and_degrees_of_freedom(read, nodes, dofs):
    text = "".join(
        f"{10 + i // dofs},{1 + i % dofs}, {10 + j // dofs},{1 + j % dofs}, {5.5 * (i == j) - 1}\n"
        for i in range(nodes * dofs)
        for j in range(max(i - 1, 0), i + 1)
    )
    with pytest.warns(optpc.ScalingWarning, match='Abaqus.*format="table"'):
        read(text)
    assert read(text, format="table").shape == (2 * nodes * dofs - 1, 5)


def test_ordinary_tables_raise_no_doubt(read, rng):
    x = np.arange(6) / 4
    factors = np.indices((3, 2, 3, 2)).reshape(4, -1).T + 1
    tables = [abs(x - x[:, None]) + 0.5, x + x[:, None] + 0.5, np.c_[factors, rng.random(36)]]
    tables += [rng.integers(1, 6, (rows, 5)) for rows in (8, 30, 300)]
    tables += [rng.standard_normal((9, width)).round(1) for width in (3, 4, 5, 6) * 5]
    for table in tables:
        assert_array_equal(read("".join(",".join(map(str, row)) + "\n" for row in table)), table)
