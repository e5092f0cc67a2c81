import sys

import pytest
import scipy.sparse as sp

import optpc


@pytest.fixture
def save(tmp_path):
    def save(data, name="matrix"):
        path = tmp_path / name
        path.write_bytes(data.encode() if isinstance(data, str) else data)
        return path

    return save


@pytest.fixture
def read(save):
    """Read text or bytes as a file; a sparse matrix comes back dense."""

    def dense(result):
        return result.toarray() if sp.issparse(result) else result

    def read(data, filename="matrix", **keywords):
        result = optpc.read_matrix(save(data, filename), **keywords)
        return tuple(map(dense, result)) if isinstance(result, tuple) else dense(result)

    return read


@pytest.fixture(params=["NumPy", "PyArrow"])
def either_parser(request, monkeypatch):
    """A PyArrow that is loaded already parses tables of any size."""
    if request.param == "PyArrow":
        pytest.importorskip("pyarrow.csv")
    else:
        monkeypatch.setitem(sys.modules, "pyarrow", None)
    return request.param
