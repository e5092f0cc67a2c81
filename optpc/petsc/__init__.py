"""The PETSc preconditioners: ``-pc_type python -pc_python_type optpc.petsc.AutoPC``, or OptimalPC.

No module here imports ``petsc4py.PETSc`` at the top. That would start PETSc before the program
has passed its command line to ``petsc4py.init``.
"""

from __future__ import annotations

from optpc.extras import require
from optpc.petsc.auto_pc import AutoPC
from optpc.petsc.optimal_pc import OptimalPC

require("petsc4py", "petsc")

__all__ = ["AutoPC", "OptimalPC"]
