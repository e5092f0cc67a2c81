"""NumPy's .npy and .npz, and the sparse matrices of `scipy.sparse.save_npz`.

`numpy.load` allocates whatever a header declares, and `load_npz` checks no compressed index.
"""

from __future__ import annotations

import io
import math
import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.lib import format as npy

from optpc.io.containers import joined, zip_members
from optpc.io.contents import Contents, choose, damage_reported
from optpc.io.options import ReadOptions
from optpc.printable import quoted

MAGIC = b"\x93NUMPY"


def read_npy(data: bytes, options: ReadOptions) -> Contents:
    array = _array(data, options)
    if isinstance(array, str) or array.dtype.kind in "SU":
        raise ValueError(f"the array is {array if isinstance(array, str) else 'text'}")
    return Contents(array)


def read_npz(data: bytes, options: ReadOptions) -> Contents:
    members = zip_members(data, options)
    arrays = {
        key.removesuffix(".npy"): _array(joined(chunks()), options)
        for key, chunks in members.items()
    }
    if {"format", "shape", "data"} <= arrays.keys():
        contents = choose({"matrix": _sparse(arrays, options)}, options)
        return replace(contents, stored_as=arrays["data"].dtype)
    for key, array in arrays.items():
        if not isinstance(array, str) and array.dtype.kind in "SU":
            arrays[key] = "text"
    return choose(arrays, options)


def _array(data: bytes, options: ReadOptions) -> Any:
    """The array, or what it is instead."""
    stream = io.BytesIO(data)
    with damage_reported("the .npy header"), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Advice to save old files again.
        is_old = npy.read_magic(stream) == (1, 0)
        read_header = npy.read_array_header_1_0 if is_old else npy.read_array_header_2_0
        shape, is_fortran, dtype = read_header(stream)
    if dtype.hasobject:
        return (
            "made of pickled Python objects, which are never loaded. Save numbers with "
            "numpy.save, or a sparse matrix with scipy.sparse.save_npz"
        )
    if dtype.kind not in "biufcSU" or not dtype.itemsize:
        return f"of the type {quoted(dtype)}; save it as a plain array of numbers"
    options.require_shape(math.prod(shape[:1]), math.prod(shape[1:]))
    count, held = math.prod(shape), len(data) - stream.tell()
    if held != count * dtype.itemsize:
        state = "truncated" if held < count * dtype.itemsize else "more than one array, or damaged"
        raise ValueError(
            f"the file is {state}: the shape {shape} takes {count * dtype.itemsize} bytes, "
            f"and there are {held}"
        )
    values = np.frombuffer(data, dtype, count, stream.tell())
    return values.reshape(shape, order="F" if is_fortran else "C")


def _sparse(arrays: dict[str, Any], options: ReadOptions) -> Any:
    with damage_reported("the sparse matrix"):
        layout = arrays["format"].astype(str).item()
        shape = tuple(int(size) for size in arrays["shape"])
        m, n = shape if len(shape) != 1 else (shape[0], 1)
        data = arrays["data"]
        data = data.astype(np.complex128 if data.dtype.kind == "c" else np.float64)
    options.require_shape(m, n, data.size)
    with damage_reported("the sparse matrix"):
        if layout == "dia":
            return sp.dia_array((data, arrays["offsets"]), shape=shape).tocsr()
        if layout == "coo":
            where = arrays["coords"] if "coords" in arrays else (arrays["row"], arrays["col"])
            return sp.coo_array((data, tuple(where)), shape=shape).reshape((m, n))
        build = {"csr": sp.csr_array, "csc": sp.csc_array, "bsr": sp.bsr_array}[layout]
        pointers = arrays["indptr"].astype(np.int64)
        if (pointers[1:] < pointers[:-1]).any():
            raise ValueError("its pointers decrease")
        matrix = build((data, arrays["indices"].copy(), pointers), shape=shape)
        matrix.check_format(full_check=True)
        return matrix.reshape((m, n))
