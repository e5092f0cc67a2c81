"""What a set-up leaves for the next. It is kept on the PC: setFromOptions makes a new context."""

from __future__ import annotations

from typing import Any, TypeVar

import numpy as np
import xxhash

from optpc.linalg.arrays import Array
from optpc.petsc.c_api import object_id
from optpc.petsc.shell import Mat

_ATTRIBUTE = "optpc"
Record = TypeVar("Record")


def remember(pc: Any, record: object) -> None:
    pc.setAttr(_ATTRIBUTE, record)


def recall(pc: Any, kind: type[Record]) -> Record | None:
    record = pc.getAttr(_ATTRIBUTE)
    return record if isinstance(record, kind) else None


def forget(pc: Any) -> None:
    remember(pc, None)


def states_of(pc: Any, mat: Mat) -> tuple[int, int, int]:
    """The identity and the state of the Mat that is preconditioned, and the state of Pmat."""
    return object_id(mat), mat.stateGet(), pc.getOperators()[1].stateGet()


def fingerprint(*arrays: Array) -> bytes:
    digest = xxhash.xxh3_128()
    for array in arrays:
        digest.update(np.ascontiguousarray(array).view(np.uint8).data)
    return digest.digest()


def same_keywords(keywords: dict[str, Any], others: dict[str, Any]) -> bool:
    return keywords.keys() == others.keys() and all(
        value is others[key]
        or (np.isscalar(value) and np.isscalar(others[key]) and value == others[key])
        for key, value in keywords.items()
    )
