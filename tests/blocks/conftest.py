import pytest

from optpc.linalg import kernels


@pytest.fixture(params=[*getattr(kernels.native, "variants", ()), "numpy"])
def each_path(request, monkeypatch):
    """Run a test with each set of vector instructions, and as if there had been no compiler."""
    variant = None if request.param == "numpy" else kernels.native.variants[request.param]
    monkeypatch.setattr(kernels, "native", variant)


@pytest.fixture
def compiled():
    if kernels.native is None:
        pytest.skip("without a C compiler, blocks do not pay in one solve")
