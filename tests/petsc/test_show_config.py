import subprocess
import sys

import pytest

pytest.importorskip("petsc4py")

PROGRAM = """
import sys
import numpy as np
import optpc

optpc.show_config()
assert not {"petsc4py", "mpi4py"} & set(sys.modules)
from petsc4py import PETSc

assert PETSc.Sys.isInitialized()
optpc.show_config()
print("PETSc: %d.%d.%d," % PETSc.Sys.getVersion())
print(PETSc.Vec().createSeq(1).array.dtype, "entries")
print(f"{PETSc.IS().createGeneral([1]).indices.itemsize * 8}-bit indices")
"""


def test_petsc_is_described_without_being_started():
    done = subprocess.run([sys.executable, "-c", PROGRAM], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    lines = done.stdout.splitlines()
    before, after, facts = lines[3], lines[7], lines[8:]
    assert before == after
    assert [fact in before for fact in facts] == [True] * 3
