"""What pandas and R write: an index, labels that are numbers, and True and False."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import optpc
from optpc.io.reading import read_system

DATA = [[1.5, -2, 7], [4, 5.25, 0], [3, 1, 9]]
ROWS = ["1.5,-2,7", "4,5.25,0", "3,1,9"]


def frame(header, index):
    return "".join(f"{a},{b}\n" for a, b in [header, *zip(index, ROWS, strict=True)])


@pytest.mark.parametrize(
    "text",
    [
        frame(("", "a,b,c"), "012"),
        frame(("", "0,1,2"), "012"),
        frame(("", "0,1,2"), "012").replace(",", "\t"),
        frame(("", "0,1,2"), "012").replace(",", " "),
        frame(("", "0,1,2"), "xyz"),
        frame(("", "a,b,c"), "729"),
        frame(("", "a,b,c"), ["2024-01-01", "2024-01-02", "2024-01-03"]),
        frame(("", "2019,2020,2021"), "729"),
        frame(("", "0.5,1.0,1.5"), "012"),
        frame((",", "a,b,c"), ["0,0", "0,1", "1,0"]),
        frame((",Unnamed: 0", "a,b,c"), ["0,0", "1,1", "2,2"]),
        frame(('""', '"V1","V2","V3"'), ['"1"', '"2"', '"3"']),
        frame(("", '"V1","V2","V3"'), ['"p"', '"q"', '"r"'])[1:].replace(",", " "),
    ],
)
def test_the_index_is_left_out(read, text):
    assert_array_equal(read(text), DATA)
    assert_array_equal(read(text, exclude=1), DATA)
    assert_array_equal(read(text, target=-1), np.array(DATA)[:, :2])


def test_the_index_is_kept_on_request(read):
    assert_array_equal(read(frame(("", "a,b,c"), "012"), columns="1-4")[:, 0], [0, 1, 2])


@pytest.mark.parametrize(
    ("text", "doubt"),
    [
        (frame(("index", "a,b,c"), "012"), "only counts"),
        (frame(("index", "0,1,2"), "012"), "only counts"),
        (frame(("node", "a,b,c"), "123"), "only counts"),
        (frame(("id", "a,b,c"), "729"), "only to label"),
        (frame(("", "a,b,c"), ["0.0", "0.1", "0.2"]), "has no name"),
    ],
)
def test_a_column_that_may_be_an_index_is_kept_with_a_warning(read, text, doubt):
    with pytest.warns(optpc.ScalingWarning, match=f"{doubt}.*exclude=1"):
        assert read(text).shape == (3, 4)
    assert_array_equal(read(text, exclude=1), DATA)
    assert read(text, columns="1-4").shape == (3, 4)


def test_an_unnamed_counter_in_any_place(read):
    with pytest.warns(optpc.ScalingWarning, match="column 3 only counts"):
        read("a,b,\n1.5,2,0\n4,7,1\n")


def test_an_index_that_may_be_data_is_left_out_with_a_warning(read):
    for text in (frame(("", "a,b,c"), "010"), frame(("", "a,b,c"), "123").replace(",", " ")):
        with pytest.warns(optpc.ScalingWarning, match='left out.*columns="1-4"'):
            assert_array_equal(read(text), DATA)


def test_years_beside_a_column_of_text(read):
    text = frame(("country", "2019,2020,2021"), "xyz")
    with pytest.warns(optpc.ScalingWarning, match="years.*header=True"):
        read(text, exclude=1)
    assert_array_equal(read(text, exclude=1, header=True), DATA)


@pytest.mark.parametrize(
    ("text", "keywords", "expected"),
    [
        ("x,a\n1.5,True\n2,False\n", {}, [[1.5, 1], [2, 0]]),
        ("TRUE,false\nFALSE,true\n", {}, [[1, 0], [0, 1]]),
        ("a;b\nTrue;1,5\nFalse;2\n", {}, [[1, 1.5], [0, 2]]),
        ("true,predicted\n1.5,2\n3,4\n", {}, [[1.5, 2], [3, 4]]),
        ("a,b\n,2\nTrue,3\n", {"missing": "zero"}, [[0, 2], [1, 3]]),
        ("a,b\nFalse,2\nTrue,3\n", {"categorical": "a"}, [[1, 0, 2], [0, 1, 3]]),
    ],
)
@pytest.mark.usefixtures("either_parser")
def test_true_and_false(read, text, keywords, expected):
    assert_array_equal(read(text, **keywords), expected)


def test_true_among_other_words_is_text(read):
    with pytest.raises(ValueError, match="is text"):
        read("a,b\nTrue,1\nmaybe,2\nFalse,3\n")


@pytest.mark.usefixtures("either_parser")
def test_pandas_itself(save, rng):
    pd = pytest.importorskip("pandas")
    data = pd.DataFrame(
        {"x": rng.standard_normal(9), "kind": list("abcabcabc"), "y": range(9, 0, -1)}
    )
    dummies, unnamed = pd.get_dummies(data), pd.DataFrame(rng.standard_normal((5, 4)))
    for table in (dummies, dummies[dummies.x > 0], unnamed, unnamed.T, dummies.corr()):
        for keywords in ({}, {"sep": "\t"}, {"sep": ";", "decimal": ","}, {"quoting": 1}):
            contents = read_system(save(table.to_csv(**keywords)))
            assert_array_equal(contents.matrix, table.to_numpy(float))
            assert contents.column_names == tuple(map(str, table.columns))
    assert_array_equal(read_system(save(unnamed.to_csv(index=False))).matrix, unnamed)


@pytest.mark.parametrize("index", ["729", ["0.5", "0.1", "0.7"]])
def test_a_named_index_before_numbered_columns(read, index):
    text = frame(("node", "0,1,2"), index)
    with pytest.warns(optpc.ScalingWarning, match="index.*exclude=1"):
        assert read(text).shape == (3, 4)
    assert_array_equal(read(text, exclude=1), DATA)
    assert_array_equal(read(text, target="node"), DATA)
    assert read(text, columns="1-4").shape == (3, 4)
