"""The file of a scaling: a ZIP archive of one JSON document and some NumPy arrays.

docs/saving.md describes the format. Nothing in it is ever executed or unpickled.
"""

from __future__ import annotations

import io
import json
import math
import os
import re
import threading
import weakref
import zipfile
import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any, TypeAlias, cast

import numpy as np
from numpy.lib import format as npy

from optpc.certificate import SIDES, Certificate
from optpc.io.atomic import atomic_write
from optpc.linalg.arrays import Array

PathLike: TypeAlias = "str | os.PathLike[str]"

VERSION = 1
"""Raised whenever an older reader would misread a new file. New optional keys do not raise it."""

_FORMAT = "optpc-scaling"
_DOCUMENT = "scaling.json"
_BLOCKS = ("low", "high")
# The header that NumPy writes for our arrays. Its own parser takes longer than a small read.
_USUAL_HEADER = re.compile(
    rb"\x93NUMPY\x01\x00..\{'descr': '(<f8|<c16)', 'fortran_order': False, "
    rb"'shape': \((\d+),(?: (\d+))?\), \} *\n",
    re.DOTALL,
)
# Each deferred certificate holds a file open, and a process may hold only so many.
_MOST_DEFERRED = 32
# What the standard library raises on the many ways in which an archive can be broken.
_DAMAGE = (
    *(zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError),
    *(ValueError, TypeError, LookupError, OverflowError),
)


class DamagedFileError(ValueError):
    """The file is not a scaling, or no longer a whole one."""


class NewerFormatError(ValueError):
    """The file was written by a later optpc."""


def _exactly(kind: type) -> Callable[[Any], Any]:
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
    "objective": _exactly(str),
    "cond": _number,
    "cond_baseline": _number,
    "cond_before": _number,
    "lower_bound": _number,
    "converged": _exactly(bool),
    "status": _exactly(str),
    "method": _exactly(str),
    "iterations": _exactly(int),
    "seconds": _number,
    "rank": _optional(_exactly(int)),
    "shift": _number,
    "sampled": _optional(_exactly(int)),
    "cg_iterations": _optional(_number),
    "cg_iterations_baseline": _optional(_number),
    "history": _history,
}
"""The fields of a `Scaling` that are no arrays, each with the function that reads it."""


def _plain(value: Any) -> Any:
    if isinstance(value, tuple | list):
        return [_plain(item) for item in value]
    value = value.item() if isinstance(value, np.generic) else value
    return str(value) if isinstance(value, float) and not math.isfinite(value) else value


def write(path: PathLike, fields: Mapping[str, Any], notes: Any = None) -> None:
    """Store the fields of a `Scaling`, atomically. `notes` is any JSON value, for the cache."""
    row, col, proof = fields["row"], fields["col"], fields["certificate"]
    arrays = {"row": row, "col": col}
    omitted = {name: "ones" for name, scales in arrays.items() if scales.min() == 1 == scales.max()}
    if not omitted and np.array_equal(row, col):
        omitted = {"row": "col"}
    if proof is not None:
        arrays |= {"low": proof.low, "high": proof.high}
    document = {
        "format": _FORMAT,
        "version": VERSION,
        "shape": [len(row), len(col)],
        "omitted": omitted,
        "certificate": proof is not None,
        **{name: _plain(fields[name]) for name in FIELDS},
        **({} if notes is None else {"cache": notes}),
    }
    # A ZipInfo carries no date, so the same scaling gives the same bytes.
    with atomic_write(path) as stream, zipfile.ZipFile(stream, "w") as archive:
        archive.writestr(zipfile.ZipInfo(_DOCUMENT), json.dumps(document, allow_nan=False))
        for name, array in arrays.items():
            if name not in omitted:
                little = np.ascontiguousarray(array, "<c16" if array.dtype.kind == "c" else "<f8")
                huge = little.nbytes > 1 << 30
                with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w", force_zip64=huge) as member:
                    npy.write_array(member, little, version=(1, 0), allow_pickle=False)


def read(
    path: PathLike,
    *,
    defer_from: float = math.inf,
    on_late_damage: Callable[[], Certificate | None] = lambda: None,
) -> tuple[dict[str, Any], Any]:
    """The fields of a `Scaling`, and the notes that were stored with them.

    A certificate of `defer_from` bytes or more is read on first use. If that fails,
    `on_late_damage` gives one to use in its place, or None to have the error raised.
    """
    with ExitStack() as cleanup:
        stream = cleanup.enter_context(open(os.fspath(path), "rb"))  # noqa: PTH123
        with _blaming(path):
            archive = zipfile.ZipFile(stream if stream.seekable() else io.BytesIO(stream.read()))
            document = _document(archive, path)
            fields = {name: _field(document, name, check) for name, check in FIELDS.items()}
            fields["row"], fields["col"] = _scales(archive, document)
            fields["certificate"] = None
            if _field(document, "certificate", _exactly(bool)):
                size = sum(archive.getinfo(f"{name}.npy").file_size for name in _BLOCKS)
                if size >= defer_from and DeferredCertificate.has_room():
                    fields["certificate"] = DeferredCertificate(
                        archive, path, cleanup.pop_all().close, on_late_damage
                    )
                else:
                    fields["certificate"] = _certificate(archive)
    return fields, document.get("cache")


@contextmanager
def _blaming(path: PathLike) -> Iterator[None]:
    try:
        yield
    except NewerFormatError:
        raise
    except _DAMAGE as error:
        cause = error.args[0] if isinstance(error, KeyError) else error
        raise DamagedFileError(
            f"{os.fspath(path)} is damaged, or was not written by Scaling.save: "
            f"{str(cause).rstrip('.') or 'it ends too soon'}. Compute the scaling again."
        ) from None


def _document(archive: zipfile.ZipFile, path: PathLike) -> dict[str, Any]:
    document = json.loads(archive.read(_DOCUMENT))
    if not (isinstance(document, dict) and document.get("format") == _FORMAT):
        raise ValueError(f'{_DOCUMENT} does not name the format "{_FORMAT}"')
    version = _field(document, "version", _exactly(int))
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


def _array(archive: zipfile.ZipFile, name: str) -> Array:
    """A read-only view of the member's bytes, which have passed their checksum."""
    data = archive.read(f"{name}.npy")
    if usual := _USUAL_HEADER.match(data):
        extents = [int(extent) for extent in usual.groups()[1:] if extent]
        return np.frombuffer(data, usual[1].decode(), offset=usual.end()).reshape(extents)
    header = io.BytesIO(data)
    if npy.read_magic(header) != (1, 0):
        raise ValueError(f"{name}.npy is not in version 1.0 of the NPY format")
    shape, by_columns, dtype = npy.read_array_header_1_0(header)
    if dtype.char not in "dD":
        raise ValueError(f"{name}.npy holds {dtype}, not numbers in double precision")
    array = np.frombuffer(data, dtype, offset=header.tell())
    array = array.reshape(shape, order="F" if by_columns else "C")
    return np.ascontiguousarray(array, dtype.newbyteorder("="))


def _scales(archive: zipfile.ZipFile, document: dict[str, Any]) -> tuple[Array, Array]:
    omitted, (m, n) = _field(document, "omitted", _exactly(dict)), _field(document, "shape", list)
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


def _certificate(archive: zipfile.ZipFile) -> Certificate:
    low, high = (_array(archive, name) for name in _BLOCKS)
    if not (low.ndim == high.ndim == 2 and len(low) == len(high)):
        raise ValueError(f"the certificate has blocks of the shapes {low.shape} and {high.shape}")
    low.flags.writeable = high.flags.writeable = False
    return Certificate(low, high)


class DeferredCertificate(Certificate):
    """A certificate that is read on first use.

    The file stays open until then, so it may be deleted or replaced in the meantime.
    """

    _waiting: weakref.WeakSet[DeferredCertificate] = weakref.WeakSet()  # noqa: RUF012
    _lock = threading.RLock()

    def __init__(
        self,
        archive: zipfile.ZipFile,
        path: PathLike,
        close: Callable[[], object],
        on_damage: Callable[[], Certificate | None],
    ) -> None:
        vars(self)["_source"] = archive, path, weakref.finalize(self, close), on_damage
        self._waiting.add(self)

    @classmethod
    def has_room(cls) -> bool:
        # On Windows an open file can be neither deleted nor replaced.
        return os.name == "posix" and len(cls._waiting) < _MOST_DEFERRED

    def __getattr__(self, name: str) -> Array:
        if name not in _BLOCKS:
            raise AttributeError(name)
        with self._lock:
            if name not in vars(self):
                self._read()
        return cast(Array, vars(self)[name])

    def _read(self) -> None:
        archive, path, close, on_damage = vars(self)["_source"]
        try:
            with _blaming(path):
                proof: Certificate | None = _certificate(archive)
        except DamagedFileError:
            if (proof := on_damage()) is None:
                raise
        assert proof is not None
        vars(self).update(low=proof.low, high=proof.high)
        # `on_damage` may hold on to the matrix.
        del vars(self)["_source"]
        close()
        self._waiting.discard(self)

    def __reduce__(self) -> tuple[Any, ...]:
        return Certificate, (self.low, self.high)
