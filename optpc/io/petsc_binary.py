"""PETSc's binary format: Mat, Vec and IS objects, one after another, big-endian.

The file does not say how PETSc was built. The width of its integers shows in the first class
identifier; its scalar type is the one with which the objects fill the file exactly.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any, BinaryIO

import numpy as np

from optpc.io.contents import Array, Contents, as_matrix, choose, from_columns
from optpc.io.options import ReadOptions

_MAT, _VEC, _INDEX_SET = 1211216, 1211214, 1211218
_DENSE = -1


class _MisfitError(ValueError):
    """The objects do not fill the file."""


def integer_type(data: bytes) -> str | None:
    """The type of the file's integers, or None if it is not PETSc's."""
    for size in (4, 8):
        if int.from_bytes(data[:size], "big") in (_MAT, _VEC, _INDEX_SET):
            return f">i{size}"
    return None


def read(data: bytes, options: ReadOptions) -> Contents:
    objects = _objects(data, options)
    matrices = [name for name in objects if name.startswith("Mat")]
    vectors = [array for name, array in objects.items() if name.startswith("Vec")]
    alike = len({len(vector) for vector in vectors}) == 1
    if alike and options.name is None and (options.wants_rhs or not matrices):
        return Contents(np.column_stack(vectors))
    contents = choose(objects, options)
    if options.target is not None or options.wants_rhs or (options.name or "Mat")[:3] != "Mat":
        return contents
    fitting = [vector for vector in vectors if len(vector) == contents.matrix.shape[0]]
    rhs = np.column_stack(fitting) if fitting else None
    return replace(contents, rhs=rhs, rhs_description="vectors")


def _objects(data: bytes, options: ReadOptions) -> dict[str, Any]:
    integer = integer_type(data)
    if integer is None:
        raise ValueError("the file does not start with a Mat or a Vec in PETSc's binary format")
    problems = []
    for scalar in [options.scalar] if options.scalar else ["float64", "complex128", "float32"]:
        try:
            records = _Stream(data, integer, scalar, options).records()
        except _MisfitError as problem:
            problems.append(problem)
            continue
        if scalar == "float32" and not options.scalar and _halves_of_doubles(records[-1][-1]):
            raise ValueError(
                "the file seems to be in double precision and truncated. If PETSc was built in "
                'single precision, pass scalar="float32"'
            )
        objects: dict[str, Any] = {}
        counts = {"Mat": 0, "Vec": 0}
        for kind, shape, lengths, columns, values in records:
            counts[kind] += 1
            if lengths is None:
                array = as_matrix(values.reshape(shape))
            else:
                pointers = np.concatenate([[0], np.cumsum(lengths, dtype=np.int64)])
                if pointers[-1] != len(values):
                    raise ValueError("the file is damaged: its rows' lengths do not add up")
                array = from_columns(shape[::-1], pointers, columns, values).T
            objects[f"{kind}{counts[kind]}"] = array
        return objects
    raise ValueError(f"the file is truncated or damaged: {problems[0]}")


def _halves_of_doubles(values: Array) -> bool:
    """Read as singles, the low halves of doubles are all zero, or are of any size at all."""
    low = np.abs(values[1::2])
    return not low.any() or not ((low == 0) | ((low > 1e-25) & (low < 1e25))).all()


class _Stream:
    def __init__(self, data: bytes, integer: str, scalar: str, options: ReadOptions) -> None:
        self.data, self.options, self.at = data, options, 0
        self.integer, self.scalar = np.dtype(integer), np.dtype(scalar).newbyteorder(">")

    def take(self, count: int, dtype: np.dtype[Any]) -> Array:
        start, self.at = self.at, self.at + count * dtype.itemsize
        if count < 0 or self.at > len(self.data):
            raise _MisfitError(f"{count} numbers are due at byte {start} of {len(self.data)}")
        return np.frombuffer(self.data, dtype, count, start)

    def records(self) -> list[tuple[str, tuple[int, int], Any, Any, Array]]:
        """Each object's kind, shape, row lengths and columns (if it is sparse), and values."""
        found: list[tuple[str, tuple[int, int], Any, Any, Array]] = []
        while self.at < len(self.data):
            start = self.at
            kind, m = self.take(2, self.integer).tolist()
            if kind == _INDEX_SET:
                self.take(m, self.integer)
            elif kind == _VEC:
                self.options.require_shape(m, 1)
                found.append(("Vec", (m, 1), None, None, self.take(m, self.scalar)))
            elif kind == _MAT:
                n, entries = self.take(2, self.integer).tolist()
                self.options.require_shape(m, n, None if entries == _DENSE else entries)
                if entries == _DENSE:
                    found.append(("Mat", (m, n), None, None, self.take(m * n, self.scalar)))
                else:
                    lengths, columns = self.take(m, self.integer), self.take(entries, self.integer)
                    found.append(("Mat", (m, n), lengths, columns, self.take(entries, self.scalar)))
            else:
                raise _MisfitError(f"no Mat, Vec or IS starts at byte {start}")
        if not found:
            raise ValueError("the file holds neither a Mat nor a Vec")
        return found


def write_vector(stream: BinaryIO, vector: Array) -> None:
    """As PETSc's default build does: 32-bit indices and double precision."""
    stream.write(np.array([_VEC, len(vector)], ">i4").tobytes())
    stream.write(vector.astype(">c16" if vector.dtype.kind == "c" else ">f8").tobytes())
