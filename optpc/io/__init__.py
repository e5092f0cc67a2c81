"""Matrix files."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any


def read_matrix(path: str | os.PathLike[str]) -> Any:
    """Read a Matrix Market file, or a MAT-file of the SuiteSparse collection."""
    import scipy.io
    import scipy.sparse as sp

    if Path(path).suffix == ".mat":
        matrix = scipy.io.loadmat(path)["Problem"]["A"][0, 0]
    else:
        matrix = scipy.io.mmread(path)
    return sp.csr_array(matrix * 1.0) if sp.issparse(matrix) else matrix * 1.0
