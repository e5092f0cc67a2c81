"""PETSc's binary format: Mat, Vec and IS objects, one after another, big-endian.

The file does not say how PETSc was built. The width of its integers shows in the first class
identifier; its scalar type is the one with which the objects fill the file exactly.
"""

from __future__ import annotations

from collections import Counter
from dataclasses import replace
from typing import Any, BinaryIO

import numpy as np

from optpc.io.contents import Array, Contents, choose, from_columns
from optpc.io.options import ReadOptions
from optpc.spelling import option

_MAT, _VEC, _INDEX_SET = 1211216, 1211214, 1211218
_DENSE = -1
_SCALARS = ["float64", "complex128", "float32"]
_DAMAGED = "the file is truncated or damaged"


def integer_type(data: bytes) -> str | None:
    """The type of the file's integers, or None if it is not PETSc's."""
    for size in (4, 8):
        if int.from_bytes(data[:size], "big") in (_MAT, _VEC, _INDEX_SET):
            return f">i{size}"
    return None


def read(data: bytes, options: ReadOptions) -> Contents:
    return choose_object(_objects(data, options), options)


def choose_object(objects: dict[str, Any], options: ReadOptions) -> Contents:
    """The matrix and its right-hand sides among objects named Mat1, Vec1, Vec2 and so on."""
    matrices = [name for name in objects if name.startswith("Mat")]
    vectors = [array for name, array in objects.items() if name.startswith("Vec")]
    alike = len({len(vector) for vector in vectors}) == 1
    if alike and options.name is None and not matrices:
        return Contents(np.column_stack(vectors))
    contents = choose(objects, replace(options, wants_rhs=False) if matrices else options)
    is_chosen = options.name is not None and (options.wants_rhs or options.name not in matrices)
    if is_chosen or options.target is not None:
        return contents
    fitting = [vector for vector in vectors if len(vector) == contents.matrix.shape[0]]
    rhs = np.column_stack(fitting) if fitting else None
    return replace(contents, rhs=rhs, rhs_description="vectors")


def _objects(data: bytes, options: ReadOptions) -> dict[str, Any]:
    integer = integer_type(data)
    if integer is None:
        raise ValueError("the file does not start with a Mat or a Vec in PETSc's binary format")
    stream = _Stream(data, integer, options)
    objects: dict[str, Any] = {}
    counts: Counter[str] = Counter()
    claimed = 0
    while stream.at < len(data):
        kind, m = stream.integers(2).tolist()
        if kind == _INDEX_SET:
            stream.integers(m)
            continue
        if kind not in (_MAT, _VEC):
            raise ValueError(f"{_DAMAGED}: no Mat, Vec or IS starts before byte {stream.at}")
        n, entries = stream.integers(2).tolist() if kind == _MAT else (1, _DENSE)
        claimed += options.require_shape(m, n, None if entries == _DENSE else entries)
        options.require_size(claimed, "reading all its objects")
        if entries == _DENSE:
            array = stream.scalars(m * n).reshape(m, n)
        else:
            pointers = np.concatenate([[0], np.cumsum(stream.integers(m), dtype=np.int64)])
            if pointers[-1] != entries:
                raise ValueError(f"{_DAMAGED}: the lengths of its rows do not add up")
            array = from_columns(
                (n, m), pointers, stream.integers(entries), stream.scalars(entries)
            ).T
        prefix = "Mat" if kind == _MAT else "Vec"
        counts[prefix] += 1
        objects[f"{prefix}{counts[prefix]}"] = array
    return objects


class _Stream:
    def __init__(self, data: bytes, integer: str, options: ReadOptions) -> None:
        self.data, self.at, self.integer = data, 0, np.dtype(integer)
        self.candidates = [options.scalar] if options.scalar else _SCALARS
        self.scalar = options.scalar

    def integers(self, count: int) -> Array:
        start, self.at = self.at, self.at + count * self.integer.itemsize
        if count < 0 or self.at > len(self.data):
            raise ValueError(f"{_DAMAGED}: {count} integers are due at byte {start}")
        return np.frombuffer(self.data, self.integer, count, start)

    def scalars(self, count: int) -> Array:
        """In the type with which they end where the next object starts, or where the file ends."""
        for scalar in self.candidates if count else ["float64"]:
            dtype = np.dtype(scalar).newbyteorder(">")
            end = self.at + count * dtype.itemsize
            # A file may mix types, but a change of type in its last object suggests truncation.
            is_last = end == len(self.data) and (self.scalar in (None, scalar) or not count)
            if not is_last and integer_type(self.data[end : end + 8]) is None:
                continue
            values = np.frombuffer(self.data, dtype, count, self.at)
            if (
                is_last
                and (scalar, self.scalar) == ("float32", None)
                and _look_like_split_doubles(values)
            ):
                raise ValueError(
                    "the file seems to be in double precision and truncated. If PETSc was built "
                    "in single precision, pass " + option("scalar", "float32")
                )
            self.at, self.scalar = end, scalar if count else self.scalar
            return values
        raise ValueError(
            f"{_DAMAGED}: {count} values are due at byte {self.at}, and after them another "
            "object or the end of the file"
        )


def _look_like_split_doubles(values: Array) -> bool:
    """Read as singles, the low halves of doubles are zero, or bear no relation to the high ones."""
    high, low = (np.abs(half[half != 0]).astype(float) for half in (values[0::2], values[1::2]))
    if not len(low) or not len(high):
        return True
    return not ((low > 1e-6 * high.min()) & (low < 1e6 * high.max())).all()


def write_vector(stream: BinaryIO, vector: Array) -> None:
    """As PETSc's default build does: 32-bit indices and double precision."""
    stream.write(np.array([_VEC, len(vector)], ">i4").tobytes())
    stream.write(vector.astype(">c16" if vector.dtype.kind == "c" else ">f8").tobytes())
