"""MAT-files up to version 7.

From version 5 on, SciPy's `loadmat` trusts the types, sizes and indices in the file, so one wrong
byte can crash the interpreter or claim all memory. Only arrays of numbers and structs are needed
here, and those are read with every size checked.
"""

from __future__ import annotations

import io
import math
import struct
import warnings
import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse as sp

from optpc.io import matlab_hdf5
from optpc.io.contents import Array, Contents, choose, complex_from, damage_reported, from_columns
from optpc.io.matlab_hdf5 import DEEPEST_STRUCT, NOT_NUMBERS
from optpc.io.options import ReadOptions

_TYPES = {
    1: "i1",
    2: "u1",
    3: "i2",
    4: "u2",
    5: "i4",
    6: "u4",
    7: "f4",
    9: "f8",
    12: "i8",
    13: "u8",
}
_MATRIX, _COMPRESSED = 14, 15
_STRUCT, _SPARSE, _NUMERIC, _OPAQUE = 2, 5, range(6, 16), 17
_COMPLEX_FLAG, _LOGICAL_FLAG = 0x800, 0x200
_DAMAGED = "the MAT-file is truncated or damaged"

Elements = Iterator[tuple[int, memoryview]]
_NO_ELEMENT = (0, memoryview(b""))


def has_header(data: bytes) -> bool:
    return data[124:128] in (b"\0\1IM", b"\1\0MI", b"\0\2IM", b"\2\0MI")


def read(data: bytes, options: ReadOptions) -> Contents:
    if not has_header(data):
        return choose(_version_4(data, options), options)
    if 2 in data[124:126]:
        return choose(matlab_hdf5.arrays(data, options), options)
    reader = _Reader("<" if data[126:128] == b"IM" else ">", options)
    for kind, body in reader.elements(memoryview(data)[128:]):
        reader.variable(*(reader.inflate(body) if kind == _COMPRESSED else (kind, body)))
    return choose(reader.arrays, options)


def _version_4(data: bytes, options: ReadOptions) -> dict[str, Any]:
    """SciPy's reader of this version is plain Python, and reads no more than the file holds."""
    if 0 not in data[:4]:
        raise ValueError(f"{_DAMAGED}: its header is missing")
    with damage_reported("the MAT-file"), warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)  # Either sparse class will do.
        warnings.simplefilter("error", UserWarning)
        warnings.simplefilter("error", RuntimeWarning)
        found = scipy.io.loadmat(io.BytesIO(data))
    arrays = {}
    for name, array in found.items():
        if hasattr(array, "dtype"):
            if sp.issparse(array):
                options.require_shape(array.shape[0], array.shape[1], array.nnz)
            arrays[name] = array if array.dtype.kind in "biufc" else NOT_NUMBERS
    return arrays


class _Reader:
    """Collects the arrays, with a struct's fields under names such as Problem.A."""

    def __init__(self, order: str, options: ReadOptions) -> None:
        self.order, self.options = order, options
        self.arrays: dict[str, Any] = {}
        self.unpacked = self.claimed = 0

    def count_against_limit(self, rows: int, columns: int, entries: int | None = None) -> None:
        self.claimed += self.options.require_shape(rows, columns, entries)
        self.options.require_size(self.claimed, "reading all its arrays")

    def elements(self, data: memoryview) -> Elements:
        at = 0
        while at < len(data):
            if at + 8 > len(data):
                raise ValueError(_DAMAGED)
            kind, size = struct.unpack_from(self.order + "II", data, at)
            if kind >> 16:  # A small element packs its type, size and data into eight bytes.
                kind, size, start, after = kind & 0xFFFF, kind >> 16, at + 4, at + 8
            else:
                start = at + 8
                after = start + size + (0 if kind == _COMPRESSED else -size % 8)
            if start + size > min(after, len(data)):
                raise ValueError(_DAMAGED)
            yield kind, data[start : start + size]
            at = after

    def inflate(self, packed: memoryview) -> tuple[int, memoryview]:
        with damage_reported("the MAT-file"):
            tag = zlib.decompressobj().decompress(packed, 8)
            kind, size = struct.unpack(self.order + "II", tag)
        self.unpacked += size
        self.options.require_size(self.unpacked, "the unpacked file")
        stream = zlib.decompressobj()
        with damage_reported("the MAT-file"):
            data = stream.decompress(packed, size + 16)
        if not stream.eof:
            raise ValueError(_DAMAGED)
        return kind, memoryview(data)[8 : 8 + size]

    def numbers(self, parts: Elements, *, whole: bool = False) -> Array:
        kind, body = next(parts, _NO_ELEMENT)
        code = _TYPES.get(kind)
        if code is None or len(body) % int(code[1]) or (whole and code[0] == "f"):
            raise ValueError(_DAMAGED)
        return np.frombuffer(body, self.order + code)

    def variable(self, kind: int, body: memoryview, path: tuple[str, ...] = ()) -> None:
        if kind != _MATRIX:
            raise ValueError(_DAMAGED)
        if not body:
            return
        parts = self.elements(body)
        flags = int(self.numbers(parts, whole=True)[:1].sum())
        category = flags & 0xFF
        shape = () if category == _OPAQUE else tuple(self.numbers(parts, whole=True)[:64].tolist())
        own_name = _name(next(parts, _NO_ELEMENT)[1])
        path = path or (own_name,)
        name = ".".join(path)
        if not name:  # A nameless variable is MATLAB's own record of the objects in the file.
            return
        if category != _OPAQUE and (len(shape) < 2 or min(shape) < 0):
            raise ValueError(_DAMAGED)
        if category == _STRUCT and shape == (1, 1) and len(path) <= DEEPEST_STRUCT:
            self.fields(parts, path)
        elif category == _SPARSE:
            self.arrays[name] = self.sparse(parts, shape, flags)
        elif category in _NUMERIC:
            self.count_against_limit(shape[0], math.prod(shape[1:]))
            values = self.values(parts, flags)
            if len(values) != math.prod(shape):
                raise ValueError(_DAMAGED)
            self.arrays[name] = values.reshape(shape, order="F")
        else:
            self.arrays[name] = NOT_NUMBERS

    def fields(self, parts: Elements, path: tuple[str, ...]) -> None:
        length = int(self.numbers(parts, whole=True)[:1].sum())
        names = next(parts, _NO_ELEMENT)[1]
        for at in range(0, len(names), max(length, 1)):
            kind, body = next(parts, _NO_ELEMENT)
            self.variable(kind, body, (*path, _name(names[at : at + length])))

    def values(self, parts: Elements, flags: int) -> Array:
        real = self.numbers(parts)
        if not flags & _COMPLEX_FLAG:
            return real
        imaginary = self.numbers(parts)
        if len(real) != len(imaginary):
            raise ValueError(_DAMAGED)
        return complex_from(real, imaginary)

    def sparse(self, parts: Elements, shape: tuple[int, ...], flags: int) -> Any:
        rows, pointers = self.numbers(parts, whole=True), self.numbers(parts, whole=True)
        self.count_against_limit(shape[0], shape[1], len(rows))
        # MATLAB tags the bytes of a logical matrix as doubles; all that it stores are true.
        values = np.ones(len(rows)) if flags & _LOGICAL_FLAG else self.values(parts, flags)
        return from_columns((shape[0], shape[1]), pointers, rows, values)


def _name(data: memoryview) -> str:
    return bytes(data).partition(b"\0")[0].decode("utf-8", "replace")
