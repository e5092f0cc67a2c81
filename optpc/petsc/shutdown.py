"""Old versions of petsc4py crash if a Python PC is destroyed after the interpreter has ended.

That is when PETSc destroys what the program did not. So our PCs become plain ones just before.
"""

from __future__ import annotations

import atexit
from typing import Any

from optpc.petsc.c_api import set_pc_type

# Version 3.18 crashes, and this one looks whether the interpreter is alive.
_SAFE_FROM = (3, 26)
_addresses: dict[int, None] = {}
"""The PCs that have a context of ours, in order. A reference would keep them alive."""


def watch(pc: Any) -> None:
    from petsc4py import PETSc

    if PETSc.Sys.getVersion() < _SAFE_FROM:
        _addresses[pc.handle] = None


def release(pc: Any) -> None:
    _addresses.pop(pc.handle, None)


@atexit.register
def _detach() -> None:
    while _addresses:
        from petsc4py import PETSc

        address, _ = _addresses.popitem()
        if not PETSc.Sys.isFinalized():
            set_pc_type(address, "none")
