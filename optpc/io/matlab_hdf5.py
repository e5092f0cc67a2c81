"""MAT-files of version 7.3, which are HDF5 files."""

from __future__ import annotations

import io
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from optpc.extras import require
from optpc.io.contents import Array, complex_from, damage_reported, from_columns
from optpc.io.options import ReadOptions

DEEPEST_STRUCT = 8
NOT_NUMBERS = "text, a cell array, a struct array or an object, not an array of numbers"
_CLASSES = {"double", "single", "logical"} | {
    f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}
_SPARSE_PARTS = ("jc", "ir", "data")


def arrays(data: bytes, options: ReadOptions) -> dict[str, Any]:
    h5py = require("h5py", "hdf5")
    with damage_reported("the MAT-file"):
        file = h5py.File(io.BytesIO(data), "r")
    with file:
        with damage_reported("the MAT-file"):
            found = list(_variables(h5py, file, (), set()))
            size = sum(_bytes(part) for _, _, parts in found for part in parts.values())
        options.require_size(size, "the unpacked file")
        result: dict[str, Any] = {}
        claimed = 0
        for name, rows, parts in found:
            with damage_reported("the MAT-file"):
                values = {key: _values(part) for key, part in parts.items()}
            if rows is None:
                # MATLAB stores by columns, and so lists the dimensions backwards.
                result[name] = values["data"].T if values else NOT_NUMBERS
                continue
            empty = np.zeros(0, int)
            pointers, indices, entries = (values.get(key, empty).ravel() for key in _SPARSE_PARTS)
            claimed += options.require_shape(rows, len(pointers) - 1, len(indices))
            options.require_size(claimed, "reading all its arrays")
            result[name] = from_columns((rows, len(pointers) - 1), pointers, indices, entries)
    return result


def _variables(
    h5py: Any, group: Any, path: tuple[str, ...], seen: set[Any]
) -> Iterator[tuple[str, int | None, dict[str, Any]]]:
    """Each variable's name, its number of rows if it is sparse, and its datasets."""
    for key, node in _children(h5py, group).items():
        name = ".".join((*path, key))
        label = node.attrs.get("MATLAB_class", "")
        label = label.decode() if isinstance(label, bytes) else str(label)
        if isinstance(node, h5py.Dataset):
            usable = label in _CLASSES and not node.attrs.get("MATLAB_empty", 0)
            yield name, None, {"data": node} if usable else {}
        elif "MATLAB_sparse" in node.attrs:
            rows = int(np.ravel(node.attrs["MATLAB_sparse"])[0])
            yield name, rows, _children(h5py, node)
        elif len(path) < DEEPEST_STRUCT and node.id not in seen:
            seen.add(node.id)
            yield from _variables(h5py, node, (*path, key), seen)


def _children(h5py: Any, group: Any) -> dict[str, Any]:
    """Refuses whatever would make HDF5 open another file."""
    children = {}
    for key in group:
        if key.startswith("#"):
            continue
        if not isinstance(group.get(key, getlink=True), h5py.HardLink):
            raise ValueError("it has a link, which MATLAB does not write")
        children[key] = node = group[key]
        if isinstance(node, h5py.Dataset) and (node.external or node.is_virtual):
            raise ValueError("it keeps data in another file, which MATLAB does not do")
    return children


def _bytes(dataset: Any) -> int:
    elements = max(math.prod(dataset.shape), math.prod(dataset.chunks or ()))
    return int(elements * max(dataset.dtype.itemsize, 8))


def _values(dataset: Any) -> Array:
    if dataset.dtype.names == ("real", "imag"):
        pairs = dataset[()]
        return complex_from(pairs["real"], pairs["imag"])
    if dataset.dtype.kind not in "biufc":
        raise ValueError("an array of numbers holds something else")
    return np.asarray(dataset[()])
