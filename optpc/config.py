"""What this installation has: its kernels, its libraries and its PETSc."""

from __future__ import annotations

import platform
import subprocess
import sys
from importlib import import_module, metadata, util
from typing import Any

import numpy as np
import scipy

from optpc.linalg import kernels

_PETSC_SECONDS = 60
# Unlike `import petsc4py.PETSc`, this does not call PetscInitialize.
_LOAD_PETSC = """
import sys
sys.path[:] = sys.argv[1:]
import petsc4py.lib, optpc.config
print(optpc.config._describe(petsc4py.lib.ImportPETSc()))
"""


def show_config() -> None:
    """Print whether the kernels are compiled, with which instructions, and which PETSc is found.

    It does not start MPI or PETSc. ``optpc --version`` prints the same.

    Examples
    --------
    >>> import optpc
    >>> optpc.show_config()
    optpc ...
    Python ..., NumPy ..., SciPy ...
    Kernels: ...
    PETSc: ...
    """
    try:
        version = metadata.version("optpc")
    except metadata.PackageNotFoundError:
        version = "(not installed, but run from its source)"
    print(f"optpc {version}")
    print(f"Python {platform.python_version()}, NumPy {np.__version__}, SciPy {scipy.__version__}")
    if kernels.native is None:
        print(f"Kernels: not compiled, so NumPy does their work, more slowly. {kernels.REMEDY}")
    else:
        print(f"Kernels: compiled, with {kernels.native.instructions} instructions")
    print(f"PETSc: {_find_petsc()}")


def _find_petsc() -> str:
    if (loaded := sys.modules.get("petsc4py.PETSc")) is not None:
        return _describe(loaded)
    if util.find_spec("petsc4py") is None:
        return "petsc4py is not installed"
    # Once the library is loaded, a later import no longer initialises it. So another process
    # loads it, which also survives a build that crashes.
    try:
        done = subprocess.run(
            [sys.executable, "-c", _LOAD_PETSC, *map(str, sys.path)],
            capture_output=True,
            text=True,
            timeout=_PETSC_SECONDS,
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        return f"petsc4py is installed, but could not be asked ({error})"
    if done.returncode == 0:
        return done.stdout.strip()
    reason = done.stderr.strip().rpartition("\n")[2] or f"exit code {done.returncode}"
    return f"petsc4py is installed, but does not load ({reason})"


def _describe(petsc: Any) -> str:
    version = ".".join(map(str, petsc.Sys.getVersion()))
    scalars, bits = np.dtype(petsc.ScalarType), 8 * np.dtype(petsc.IntType).itemsize
    folder = import_module("petsc4py").get_config()["PETSC_DIR"]
    return f"{version}, with {scalars} entries and {bits}-bit indices, in {folder}"
