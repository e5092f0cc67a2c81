"""The few functions of PETSc that petsc4py does not wrap, or did not in version 3.18."""

from __future__ import annotations

import ctypes
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np

from optpc.linalg.arrays import Array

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


def set_pc_type(address: int, kind: str) -> None:
    _call("PCSetType", ctypes.c_void_p(address), kind.encode())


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


class _Borrowed:
    """PETSc's own memory, for NumPy to read. It keeps its owner alive."""

    def __init__(self, owner: Any, start: ctypes.c_void_p, count: int, dtype: Any) -> None:
        self._owner = owner
        self.__array_interface__ = {
            "version": 3,
            "data": (start.value, True),
            "shape": (count,),
            "typestr": np.dtype(dtype).str,
        }


@contextmanager
def borrowed_csr(seqaij: Any) -> Iterator[tuple[Array, Array, Array]]:
    """What getValuesCSR gives, but valid only in the block. Its copy costs twenty products."""
    from petsc4py import PETSc

    def array(start: ctypes.c_void_p, count: int, dtype: Any) -> Array:
        return np.asarray(_Borrowed(seqaij, start, count, dtype)) if count else np.empty(0, dtype)

    mat, index = _handle(seqaij), PETSc.IntType
    starts, columns, values = ctypes.c_void_p(), ctypes.c_void_p(), ctypes.c_void_p()
    # Numbered from 0, as stored: neither made symmetric nor compressed to nodes.
    outputs = ctypes.c_int64(), starts, columns, ctypes.c_int()
    pattern = mat, ctypes.c_int64(0), 0, 0, *map(ctypes.byref, outputs)
    _call("MatGetRowIJ", *pattern)
    _call("MatSeqAIJGetArrayRead", mat, ctypes.byref(values))
    try:
        offsets = array(starts, seqaij.getSize()[0] + 1, index)
        count = int(offsets[-1])
        yield offsets, array(columns, count, index), array(values, count, PETSc.ScalarType)
    finally:
        _call("MatSeqAIJRestoreArrayRead", mat, ctypes.byref(values))
        _call("MatRestoreRowIJ", *pattern)
