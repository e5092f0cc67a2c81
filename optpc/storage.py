"""The file of a scaling: a ZIP archive of one JSON document and some NumPy arrays.

docs/saving.md describes the format. Nothing in it is ever executed or unpickled.
"""

from __future__ import annotations

import io
import json
import math
import os
import zipfile
from collections.abc import Callable, Mapping
from typing import Any, BinaryIO, TypeAlias, cast

import numpy as np
from numpy.lib import format as npy

from optpc.blocks import BlockDiagonal, Groups
from optpc.blocks.algebra import factor_fault
from optpc.certificate import SIDES, Certificate
from optpc.io.atomic import atomic_write
from optpc.linalg.arrays import Array

PathLike: TypeAlias = "str | os.PathLike[str]"

VERSION = 2
"""Raised whenever an older reader would misread a new file. New optional keys do not raise it.

A file has the lowest version that can hold it: 1 for a diagonal scaling, and 2 with blocks."""

_FORMAT = "optpc-scaling"
_DOCUMENT = "scaling.json"
# An archive may have been compressed by another tool, but floating-point numbers do not shrink
# by more than this. A member that claims to is refused before any memory is taken for it.
_MOST_COMPRESSION, _BYTES_ALWAYS_READ = 100, 1 << 24


class DamagedFileError(ValueError):
    """The file is not a scaling, or no longer a whole one."""


class NewerFormatError(ValueError):
    """The file was written by a later optpc."""


def _of_type(kind: type) -> Callable[[Any], Any]:
    def check(value: Any) -> Any:
        if type(value) is not kind:
            raise TypeError(f"{value!r:.40} is not of the type {kind.__name__}")
        return value

    return check


def _number(value: Any) -> float:
    """JSON has no infinity, so that is spelt as a string."""
    if type(value) is not float and type(value) is not int and value not in ("inf", "-inf", "nan"):
        raise TypeError(f"{value!r:.40} is not a number")
    return float(value)


def _side(value: Any) -> str:
    if value not in SIDES:
        raise ValueError(f"{value!r:.40} is not a side")
    return cast(str, value)


def _optional(check: Callable[[Any], Any]) -> Callable[[Any], Any]:
    return lambda value: None if value is None else check(value)


def _history(steps: Any) -> list[tuple[int, float, float, float]]:
    return [(int(k), float(cond), float(bound), float(time)) for k, cond, bound, time in steps]


FIELDS: dict[str, Callable[[Any], Any]] = {
    "side": _side,
    "objective": _of_type(str),
    "cond": _number,
    "cond_baseline": _number,
    "cond_before": _number,
    "lower_bound": _number,
    "converged": _of_type(bool),
    "status": _of_type(str),
    "method": _of_type(str),
    "iterations": _of_type(int),
    "seconds": _number,
    "rank": _optional(_of_type(int)),
    "shift": _number,
    "sampled": _optional(_of_type(int)),
    "cg_iterations": _optional(_number),
    "cg_iterations_baseline": _optional(_number),
    "history": _history,
}
"""The fields of a `Scaling` other than its arrays, each with the function that reads it."""


def _as_json(value: Any) -> Any:
    if isinstance(value, tuple | list):
        return [_as_json(item) for item in value]
    value = value.item() if isinstance(value, np.generic) else value
    return str(value) if isinstance(value, float) and not math.isfinite(value) else value


def _diagonal_members(fields: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Array]]:
    row, col = fields["row"], fields["col"]
    arrays = {"row": row, "col": col}
    omitted = {name: "ones" for name, scales in arrays.items() if scales.min() == 1 == scales.max()}
    if not omitted and np.array_equal(row, col):
        omitted = {"row": "col"}
    layout = {"version": 1, "shape": [len(row), len(col)], "omitted": omitted}
    return layout, {name: array for name, array in arrays.items() if name not in omitted}


def _block_members(fields: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Array]]:
    layout = {"version": 2, "shape": _as_json(fields["matrix_shape"]), "blocks": True}
    return layout, {"blocks": fields["labels"], "factor": fields["block_values"]}


def write(path: PathLike, fields: Mapping[str, Any], notes: Any = None) -> None:
    """Store the fields of a `Scaling`, atomically. `notes` is any JSON value, for the cache."""
    proof = fields["certificate"]
    layout, arrays = (_block_members if "labels" in fields else _diagonal_members)(fields)
    if proof is not None:
        arrays |= {"low": proof.low, "high": proof.high}
    if fields.get("phases") is not None:
        layout["phases"], arrays["phases"] = True, fields["phases"]
    document = {
        "format": _FORMAT,
        **layout,
        "certificate": proof is not None,
        **{name: _as_json(fields[name]) for name in FIELDS},
        **({} if notes is None else {"cache": notes}),
    }
    # A bare ZipInfo has a fixed date, so the same scaling always gives the same bytes.
    with atomic_write(path) as stream, zipfile.ZipFile(stream, "w") as archive:
        archive.writestr(zipfile.ZipInfo(_DOCUMENT), json.dumps(document, allow_nan=False))
        for name, array in arrays.items():
            kind = "<i4" if name == "blocks" else "<c16" if array.dtype.kind == "c" else "<f8"
            stored = np.ascontiguousarray(array, kind)
            huge = stored.nbytes > 1 << 30
            with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w", force_zip64=huge) as member:
                npy.write_array(member, stored, version=(1, 0), allow_pickle=False)


def read(path: PathLike, *, check_certificate: bool = True) -> tuple[dict[str, Any], Any]:
    """The fields of a `Scaling`, and the notes that were stored with them.

    A caller that has its own checksum of the certificate may turn off that of the archive.
    """
    with open(os.fspath(path), "rb") as stream:  # noqa: PTH123
        try:
            archive = _open_archive(stream if stream.seekable() else io.BytesIO(stream.read()))
            document = _document(archive, path)
            fields = {name: _field(document, name, check) for name, check in FIELDS.items()}
            if document["version"] > 1 and _field(document, "blocks", _of_type(bool)):
                fields |= _blocks(archive, document)
            else:
                fields["row"], fields["col"] = _scales(archive, document)
            if _of_type(bool)(document.get("phases", False)):
                fields["phases"] = _phases(archive, document["shape"][0])
            is_proven = _field(document, "certificate", _of_type(bool))
            fields["certificate"] = _certificate(archive, check_certificate) if is_proven else None
        except (NewerFormatError, MemoryError):
            raise
        # On a broken file zipfile, its decompressors and NumPy raise a dozen unrelated types.
        except Exception as error:
            cause = error.args[0] if isinstance(error, KeyError) else error
            raise DamagedFileError(
                f"{os.fspath(path)} is damaged, or was not written by Scaling.save: "
                f"{str(cause).rstrip('.') or 'it ends too soon'}. Compute the scaling again."
            ) from None
    return fields, document.get("cache")


def _open_archive(stream: BinaryIO) -> zipfile.ZipFile:
    most_bytes = max(_BYTES_ALWAYS_READ, _MOST_COMPRESSION * stream.seek(0, os.SEEK_END))
    archive = zipfile.ZipFile(stream)
    for member in archive.infolist():
        if member.file_size > most_bytes:
            raise ValueError(f"it is too small to hold a member of {member.file_size:,} bytes")
    return archive


def _member(archive: zipfile.ZipFile, name: str) -> bytes:
    with archive.open(name) as stream:
        # Without a size, zipfile would unpack all there is before it looks at the stated size.
        return stream.read(archive.getinfo(name).file_size)


def _document(archive: zipfile.ZipFile, path: PathLike) -> dict[str, Any]:
    document = json.loads(_member(archive, _DOCUMENT))
    if not (isinstance(document, dict) and document.get("format") == _FORMAT):
        raise ValueError(f'{_DOCUMENT} does not name the format "{_FORMAT}"')
    version = _field(document, "version", _of_type(int))
    if version > VERSION:
        raise NewerFormatError(
            f"{os.fspath(path)} is in version {version} of the format, which is newer than this "
            f"optpc reads (up to version {VERSION}). Upgrade optpc, or compute the scaling again."
        )
    if version < 1:
        raise ValueError(f"there is no version {version} of the format")
    return document


def _field(document: dict[str, Any], name: str, check: Callable[[Any], Any]) -> Any:
    if name not in document:
        raise ValueError(f'it lacks "{name}"')
    try:
        return check(document[name])
    except (TypeError, ValueError) as error:
        raise ValueError(f'in "{name}", {error}') from None


def _array(archive: zipfile.ZipFile, name: str, *, labels: bool = False) -> Array:
    # `numpy.load` would copy the data, and would allocate whatever a damaged header asks for.
    data = _member(archive, f"{name}.npy")
    header = io.BytesIO(data)
    if npy.read_magic(header) != (1, 0):
        raise ValueError(f"{name}.npy is not in version 1.0 of the NPY format")
    shape, by_columns, dtype = npy.read_array_header_1_0(header)
    if labels and dtype.kind != "i":
        raise ValueError(f"{name}.npy holds {dtype}, not integers")
    if not labels and dtype.char not in "dD":
        raise ValueError(f"{name}.npy holds {dtype}, not numbers in double precision")
    array = np.frombuffer(data, dtype, offset=header.tell())
    array = array.reshape(shape, order="F" if by_columns else "C")
    return np.ascontiguousarray(array, dtype.newbyteorder("="))


def _scales(archive: zipfile.ZipFile, document: dict[str, Any]) -> tuple[Array, Array]:
    omitted, (m, n) = _field(document, "omitted", _of_type(dict)), _field(document, "shape", list)
    scales: dict[str, Array] = {}
    for name, length in (("col", n), ("row", m)):
        if name not in omitted:
            vector = _array(archive, name)
            if vector.dtype.kind == "c" or not (
                vector.min(initial=1) > 0 and vector.max(initial=1) < math.inf
            ):
                raise ValueError(f"{name}.npy has a scale that is not finite and positive")
        elif omitted[name] == "ones":
            # The unscaled side of tall data may be longer than memory.
            vector = np.ones(length) if length < 1 << 20 else np.broadcast_to(1.0, length)
        elif (name, omitted[name]) == ("row", "col"):
            vector = scales["col"]
        else:
            raise ValueError(f'in "omitted", {omitted[name]!r:.40} does not stand for {name}')
        if vector.shape != (length,):
            raise ValueError(f"{name} has the shape {vector.shape}, and should have ({length},)")
        scales[name] = vector
    return scales["row"], scales["col"]


def _blocks(archive: zipfile.ZipFile, document: dict[str, Any]) -> dict[str, Any]:
    m, n = map(_of_type(int), _field(document, "shape", list))
    side = document["side"]
    if side == "both" or min(m, n) < 0 or (side == "symmetric" and m != n):
        raise ValueError(f"there are no blocks for the side {side} of a {m} x {n} matrix")
    labels, unknowns = _array(archive, "blocks", labels=True), m if side == "left" else n
    if labels.shape != (unknowns,) or ((labels < 0) | (labels >= unknowns)).any():
        raise ValueError(f"blocks.npy does not hold {unknowns} labels, counted from 0")
    factor = BlockDiagonal(Groups(labels), _array(archive, "factor"))
    if fault := factor_fault(factor):
        raise ValueError(f"in factor.npy, {fault}")
    return {"matrix_shape": (m, n), "labels": factor.groups.labels, "block_values": factor.values}


def _phases(archive: zipfile.ZipFile, rows: int) -> Array:
    phases = _array(archive, "phases")
    if phases.shape != (rows,) or not (np.abs(np.abs(phases) - 1) < 1e-12).all():
        raise ValueError(f"phases.npy does not hold {rows} numbers of modulus one")
    return phases


def _certificate(archive: zipfile.ZipFile, check_crc: bool) -> Certificate:
    if not check_crc:
        # zipfile computes no checksum for a member that has none to compare with.
        archive.getinfo("low.npy").CRC = archive.getinfo("high.npy").CRC = None  # type: ignore[assignment]
    low, high = _array(archive, "low"), _array(archive, "high")
    if not (low.ndim == high.ndim == 2 and len(low) == len(high)):
        raise ValueError(f"the certificate has blocks of the shapes {low.shape} and {high.shape}")
    return Certificate(low, high)
