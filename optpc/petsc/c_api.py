"""The few functions of PETSc that petsc4py does not wrap, or did not in version 3.18."""

from __future__ import annotations

import ctypes
from functools import cache
from typing import Any

_FACTOR_OTHER = 4
"""PC_FACTOR_OTHER in petscpctypes.h. petsc4py 3.18 has no name for it."""
_SLOT = "optpc_factor"


@cache
def _library() -> ctypes.CDLL:
    from petsc4py import PETSc

    # The search includes the libraries that the module was linked with, so this is its own PETSc.
    return ctypes.PyDLL(PETSc.__file__)


def _call(name: str, *arguments: Any) -> None:
    if code := getattr(_library(), name)(*arguments):
        raise RuntimeError(f"{name} failed with PETSc's error {code}")


def _handle(petsc_object: Any) -> ctypes.c_void_p:
    return ctypes.c_void_p(petsc_object.handle)


def object_id(petsc_object: Any) -> int:
    """Unlike its address, this number never passes to another object."""
    number = ctypes.c_int64()
    _call("PetscObjectGetId", _handle(petsc_object), ctypes.byref(number))
    return number.value


def set_failed(pc: Any, failed: bool) -> None:
    _call("PCSetFailedReason", _handle(pc), _FACTOR_OTHER if failed else 0)


def wants_help() -> bool:
    flag = ctypes.c_int()
    _call("PetscOptionsHasHelp", None, ctypes.byref(flag))
    return bool(flag.value)


def factor_of_normal(normal: Any) -> Any:
    """A new reference to the A of a Mat that stands for Aᵀ A or Aᴴ A."""
    factor = ctypes.c_void_p()
    getter = "MatNormalGetMat" if normal.getType() == "normal" else "MatNormalHermitianGetMat"
    _call(getter, _handle(normal), ctypes.byref(factor))
    # petsc4py cannot wrap an address, but it can look up an object that is attached to another.
    _call("PetscObjectCompose", _handle(normal), _SLOT.encode(), factor)
    try:
        return normal.query(_SLOT)
    finally:
        normal.compose(_SLOT, None)
