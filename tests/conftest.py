import os
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=25,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def already_warned_of_missing_kernels(monkeypatch):
    """Otherwise the one warning would go to whichever test is the first with a large matrix."""
    monkeypatch.setattr("optpc.linalg.kernels._has_warned", True)


@pytest.fixture
def rng():
    return np.random.default_rng(20260101)


@pytest.fixture(scope="session")
def data_folder():
    """Real matrices, in the subfolders matrices, formats and tables of $OPTPC_TEST_DATA."""
    folder = os.environ.get("OPTPC_TEST_DATA")
    if not folder:
        pytest.skip("OPTPC_TEST_DATA is not set")
    return Path(folder)


@pytest.fixture(scope="session")
def suitesparse(data_folder):
    """Load a matrix of the SuiteSparse collection by name, with SciPy alone."""

    def load(name):
        (path,) = (data_folder / "matrices").glob(f"{name}.m*")
        if path.suffix == ".mat":
            return sp.csr_array(scipy.io.loadmat(path)["Problem"]["A"][0, 0] * 1.0)
        return sp.csr_array(scipy.io.mmread(path) * 1.0)

    return load
