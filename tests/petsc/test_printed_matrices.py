"""`read_matrix` on what PETSc itself prints."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_array_equal

import optpc

PETSc = pytest.importorskip("petsc4py.PETSc")


@pytest.mark.parametrize("format", ["DEFAULT", "ASCII_MATLAB", "ASCII_DENSE", "ASCII_COMMON"])
@pytest.mark.parametrize(("kind", "block"), [("aij", 1), ("baij", 2), ("sbaij", 2), ("dense", 1)])
@pytest.mark.filterwarnings("ignore:PETSc prints one triangle")
def test_a_printed_system_reads_back(tmp_path, kind, block, format):
    A = np.diag([4, 3.5, 2e-9, 7]) - np.eye(4, k=1) - np.eye(4, k=-1)
    if np.dtype(PETSc.ScalarType).kind == "c":
        A = A + 1j * np.diag([2, 0, -0.5, 1])
    mat = PETSc.Mat().create(PETSc.COMM_SELF)
    mat.setSizes((4, 4), block)
    mat.setType(kind)
    mat.setUp()
    for i, j in zip(*(np.triu(A) if kind == "sbaij" else A).nonzero(), strict=True):
        mat.setValue(i, j, A[i, j])
    mat.assemble()
    vec = mat.getDiagonal()
    viewer = PETSc.Viewer().createASCII(str(tmp_path / "log"), comm=PETSc.COMM_SELF)
    viewer.pushFormat(getattr(PETSc.Viewer.Format, format))
    mat.view(viewer)
    vec.view(viewer)
    viewer.destroy()
    found, b = optpc.read_matrix(tmp_path / "log", return_rhs=True)
    assert_array_equal(sp.csr_array(found).toarray(), A)
    assert_array_equal(b[:, 0], A.diagonal())
