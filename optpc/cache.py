"""Find a scaling again by the content of the matrix and by the options."""

from __future__ import annotations

import os
from collections.abc import Callable
from contextlib import suppress
from dataclasses import fields
from functools import cache
from numbers import Integral, Real
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp
import xxhash

from optpc import storage
from optpc.certificate import Certificate
from optpc.errors import held_warnings, warn
from optpc.linalg.operators import ALONE, Processes
from optpc.matrices.checks import as_array
from optpc.matrices.dense import ArrayOnDisk
from optpc.options import Options
from optpc.scaling import Scaling, restore
from optpc.spelling import option

REVISION = 3
"""Part of every key, like the version of optpc. Raise it if results change within a version."""

_SUFFIX = ".optpc"
# The options that are left out of the key are listed, so that a new one is in it by default.
_OPTIONS_NOT_IN_KEY = ("cache", "callback", "progress")
_ENTRIES_HASHED_AT_ONCE = 1 << 22


class _UnhashableError(Exception):
    """A value, such as a function, that has no content from which to compute a key."""


def cached(
    compute: Callable[[], Scaling],
    content: Any,
    options: Options,
    processes: Processes = ALONE,
) -> Scaling:
    """What `compute` returns and warns of, from the folder `options.cache` if it is there.

    `content` is all that the result depends on besides the options: a matrix, or a tuple of
    matrices, arrays, numbers and strings. With several processes the call is collective, each
    passes its own part, and either all of them hit or all compute.
    """
    folder = _folder(options.cache)
    if folder is None:
        return compute()
    name = _entry_name(content, options, processes)
    if name is None:
        return compute()
    path = folder / name
    scaling, notes, complaint = _look_up(path)
    # All processes must hold parts of the same computation, which the random token identifies.
    token = notes["token"] if scaling else -1
    if scaling and notes["warnings"] and notes.get("spelling", "cache=") != option("cache"):
        token = -1  # Its warnings name the options as another interface does.
    if not 0 <= processes.min(token) == processes.max(token):
        return _compute_and_store(compute, path, options, processes, complaint)
    assert scaling is not None
    if notes["generator"] is not None and _is_generator(options.rng):
        options.generator().bit_generator.state = notes["generator"]
    for message in notes["warnings"]:
        warn(message)
    return scaling


def _folder(choice: Any) -> Path | None:
    if not isinstance(choice, str | os.PathLike):
        if not choice:
            return None
        from platformdirs import user_cache_path

        return user_cache_path("optpc", appauthor=False)
    return Path(os.path.expanduser(choice))  # noqa: PTH111 (pathlib raises if there is no home)


@cache
def _release() -> str:
    from importlib.metadata import PackageNotFoundError, version

    try:
        return version("optpc")
    except PackageNotFoundError:
        return "unknown"


def _is_generator(rng: Any) -> bool:
    """Whether `rng` has a state that the caller keeps, and that a hit must therefore advance."""
    return isinstance(rng, np.random.Generator | np.random.BitGenerator)


def _generator_state(options: Options) -> Any:
    """The state of the random generator, in the types of JSON."""

    def plain(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: plain(item) for key, item in value.items()}
        return value.tolist() if isinstance(value, np.ndarray | np.generic) else value

    return plain(options.generator().bit_generator.state)


def _entry_name(content: Any, options: Options, processes: Processes) -> str | None:
    """The name of this process's file, or None, with a warning, if there can be none."""
    parts = {"A": content} | {
        f"{field.name}=": getattr(options, field.name)
        for field in fields(options)
        if field.name not in _OPTIONS_NOT_IN_KEY
    }
    if not (options.rng is None or isinstance(options.rng, Integral)):
        parts["rng="] = repr(_generator_state(options))
    if isinstance(options.sample, Real):
        # sample=1 means one row and sample=1.0 all rows, so the type is part of the key.
        parts["sample="] = (options.sample, isinstance(options.sample, Integral))
    digest = xxhash.xxh3_128()
    # A path in place of a matrix is no key, since the file may change.
    unhashable = "A" if isinstance(content, str) else ""
    _hash_value(
        digest, f"{_release()} {REVISION} {storage.VERSION} {processes.rank} {processes.count}"
    )
    for label, part in parts.items():
        try:
            if part is not None:
                _hash_value(digest, label)
                _hash_value(digest, part)
        except _UnhashableError:
            unhashable = unhashable or label
    if processes.any(bool(unhashable)):
        warn(
            f"{option('cache')} was not used: {unhashable or 'the input'} has no entries by which "
            f"to know it again. Keep the result with Scaling.save, and leave "
            f"{option('cache')} out."
        )
        return None
    if processes.count == 1:
        return digest.hexdigest() + _SUFFIX
    # A change on one process changes the scales on all, so the name combines all their hashes.
    # Sums of 16-bit pieces are exact in floating point.
    combined = processes.sum(np.frombuffer(digest.digest(), "<u2").astype(float))
    return f"{xxhash.xxh3_128_hexdigest(combined.tobytes())}-{processes.rank}{_SUFFIX}"


def _hash_value(digest: Any, value: Any) -> None:
    """Add a value to the hash, after its kind and size, which keep neighbouring values apart."""
    if isinstance(value, str):
        digest.update(f"text {len(value)} {value}".encode(errors="backslashreplace"))
    elif value is None or isinstance(value, bool | np.bool_):
        digest.update(f"{value};".encode())
    elif isinstance(value, Real):
        whole = isinstance(value, Integral) or float(value).is_integer()
        digest.update(f"{int(value) if whole else float(value)!r};".encode())  # type: ignore[call-overload]
    elif sp.issparse(value):
        matrix = as_array(value, "an argument").tocsr()
        digest.update(f"sparse {matrix.shape}".encode())
        # SciPy may store the same matrix with 32-bit or with 64-bit indices.
        index = np.int32 if max(*matrix.shape, matrix.nnz) < 2**31 else np.int64
        for array in (matrix.indptr, matrix.indices):
            _hash_array(digest, array.astype(index, copy=False))
        _hash_array(digest, matrix.data)
    elif isinstance(value, Scaling):
        proof = value.certificate
        _hash_value(digest, (value.side, *value._arrays(), proof and (proof.low, proof.high)))
    elif isinstance(value, tuple | list):
        digest.update(f"{type(value).__name__} {len(value)} ".encode())
        for item in value:
            _hash_value(digest, item)
    elif (isinstance(value, complex) or hasattr(value, "__array__")) and not np.ma.is_masked(value):
        _hash_array(digest, value if isinstance(value, ArrayOnDisk) else np.asarray(value))
    else:
        raise _UnhashableError


def _hash_array(digest: Any, array: Any) -> None:
    """Add an array to the hash a few rows at a time, since it may be a view or lie on disk."""
    if array.dtype.kind not in "biufc":
        raise _UnhashableError
    by_columns = isinstance(array, np.ndarray) and np.isfortran(array)
    digest.update(f"array {array.dtype.str} {array.shape} {by_columns}".encode())
    array = array.T if by_columns else array if array.shape else np.reshape(array, 1)
    height = max(1, _ENTRIES_HASHED_AT_ONCE * len(array) // max(array.size, 1))
    for first in range(0, len(array), height):
        rows = np.ascontiguousarray(array[first : first + height])
        digest.update(rows.reshape(-1).view(np.uint8))


def _checksum(certificate: Certificate | None) -> str:
    """Stands in for the archive's CRC-32, which is ten times slower and would be half of a hit."""
    digest = xxhash.xxh3_64()
    for block in (certificate.low, certificate.high) if certificate else ():
        _hash_array(digest, np.ascontiguousarray(block, np.result_type(block, np.float64)))
    return digest.hexdigest()


def _look_up(path: Path) -> tuple[Scaling | None, Any, str]:
    """The stored scaling and its notes. For an entry that cannot be used, the reason instead."""
    try:
        stored, notes = storage.read(path, check_certificate=False)
    except (FileNotFoundError, NotADirectoryError):
        return None, None, ""
    except storage.NewerFormatError:
        return None, None, "is in a newer format"
    except storage.DamagedFileError:
        return None, None, "is damaged"
    except OSError as error:
        # If the folder itself is out of reach, the attempt to write will say so.
        exists = os.path.lexists(path)
        return None, None, f"cannot be read ({error.strerror})" if exists else ""
    if not (isinstance(notes, dict) and notes.get("name") == path.name):
        return None, None, "is damaged: it holds the scaling of something else"
    if notes.get("checksum") != _checksum(stored["certificate"]):
        return None, None, "is damaged"
    # Users who prune the folder go by the modification time, so a hit renews it.
    with suppress(OSError):
        os.utime(path)
    return restore(stored), notes, ""


def _compute_and_store(
    compute: Callable[[], Scaling],
    path: Path,
    options: Options,
    processes: Processes,
    complaint: str,
) -> Scaling:
    with held_warnings() as warnings:
        scaling = compute()
    messages = [f"the cache entry {path} {complaint}, so it was recomputed."] if complaint else []
    # A run that a time limit or a callback cut short is not stored: the next may get further.
    interruptible = processes.any(options.time_limit is not None or options.callback is not None)
    if scaling.converged or not interruptible:
        notes = {
            "name": path.name,
            "checksum": _checksum(scaling.certificate),
            "token": processes.min(float(int.from_bytes(os.urandom(6), "little"))),
            "spelling": option("cache"),
            "warnings": warnings,
            "generator": _generator_state(options) if _is_generator(options.rng) else None,
        }
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            storage.write(path, vars(scaling), notes)
        except OSError as error:
            messages.append(
                f"the cache folder {path.parent} cannot be written ({error.strerror or error}), "
                f"so the scaling was not stored. Pass another as {option('cache')}."
            )
    for message in (*messages, *warnings):
        warn(message)
    return scaling
