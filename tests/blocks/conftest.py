import pytest

from optpc.linalg import kernels


@pytest.fixture(params=["compiled", "numpy"])
def each_path(request, monkeypatch):
    """Run a test on the compiled kernels, and again as if there had been no compiler."""
    if request.param == "numpy":
        monkeypatch.setattr(kernels, "native", None)
    elif kernels.native is None:
        pytest.skip("installed without a C compiler")


@pytest.fixture
def compiled():
    if kernels.native is None:
        pytest.skip("without a C compiler, blocks do not pay in one solve")
