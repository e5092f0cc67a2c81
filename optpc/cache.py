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
from optpc.options import Options
from optpc.scaling import Scaling, restore

REVISION = 1
"""Part of every key, as is the release. Raise it with a change of results between releases."""

ENDING = ".optpc"
# Every other option is part of the key, so a new one cannot be forgotten.
_WITHOUT_EFFECT = ("cache", "callback", "progress")
_ENTRIES_AT_ONCE = 1 << 22
# Where matrix and certificate are both small, all of an entry is read and checked at once.
_SMALL_ENTRIES, _SMALL_CERTIFICATE_BYTES = 1 << 16, 1 << 20


class _NoContentError(Exception):
    """A value, such as a function, that cannot be told from another by looking at it."""


def cached(
    compute: Callable[[], Scaling],
    content: Any,
    options: Options,
    processes: Processes = ALONE,
    rank: int = 0,
) -> Scaling:
    """What `compute` returns and warns of, from the folder `options.cache` if it is there.

    `content` is all that the result depends on besides the options: a matrix, or a tuple of
    matrices, arrays, numbers and strings. With several processes the call is collective, each
    passes its own part and its `rank`, and either all of them hit or all compute.
    """
    folder = _folder(options.cache)
    if folder is None:
        return compute()
    name = _entry_name(content, options, processes, rank)
    if name is None:
        return compute()
    path = folder / name
    parts = content if isinstance(content, tuple) else (content,)
    stored = [part for part in parts if isinstance(part, np.ndarray) or sp.issparse(part)]
    small = sum(part.size for part in stored) < _SMALL_ENTRIES

    def prove_again() -> Certificate | None:
        with suppress(OSError):
            path.unlink()
        # Other processes would not join in, and the caller may have changed the matrix since.
        if processes is not ALONE or _entry_name(content, options, processes, rank) != name:
            return None
        again = _compute_and_store(compute, path, options, processes, "is damaged")
        return again.certificate if again.lower_bound >= (1 - 1e-12) * claimed else None

    defer_from = _SMALL_CERTIFICATE_BYTES if small else 0
    scaling, notes, complaint = _look_up(path, defer_from, prove_again)
    # Parts of different computations do not make a scaling.
    token = notes["token"] if scaling else -1
    if not 0 <= processes.min(token) == processes.max(token):
        return _compute_and_store(compute, path, options, processes, complaint)
    assert scaling is not None
    claimed = scaling.lower_bound
    if notes["generator"] is not None and _is_stream(options.rng):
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
    return Path(os.path.expanduser(choice))  # noqa: PTH111 (Path's raises without a home)


@cache
def _release() -> str:
    from importlib.metadata import PackageNotFoundError, version

    try:
        return version("optpc")
    except PackageNotFoundError:
        return "unknown"


def _is_stream(rng: Any) -> bool:
    """Whether the caller can see how many numbers were drawn."""
    return isinstance(rng, np.random.Generator | np.random.BitGenerator)


def _state(options: Options) -> Any:
    """The state of the random generator, in the types of JSON."""

    def plain(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: plain(item) for key, item in value.items()}
        return value.tolist() if isinstance(value, np.ndarray | np.generic) else value

    return plain(options.generator().bit_generator.state)


def _entry_name(content: Any, options: Options, processes: Processes, rank: int) -> str | None:
    """The name of this process's file, or None, with a warning, if there can be none."""
    parts = {"A": content} | {
        f"{field.name}=": getattr(options, field.name)
        for field in fields(options)
        if field.name not in _WITHOUT_EFFECT
    }
    if not (options.rng is None or isinstance(options.rng, Integral)):
        parts["rng="] = repr(_state(options))
    if isinstance(options.sample, Real):
        # 1 is one row, and 1.0 is all of them.
        parts["sample="] = (options.sample, isinstance(options.sample, Integral))
    # The name of a file says nothing of what is in it.
    digest, opaque = xxhash.xxh3_128(), "A" if isinstance(content, str) else ""
    _feed(digest, f"{_release()} {REVISION} {storage.VERSION} {rank} {processes.count}")
    for label, part in parts.items():
        try:
            if part is not None:
                _feed(digest, label)
                _feed(digest, part)
        except _NoContentError:
            opaque = opaque or label
    if processes.any(bool(opaque)):
        warn(
            f"cache= was not used: {opaque or 'the input'} has no entries by which to know it "
            "again. Keep the result with Scaling.save, and leave cache= out."
        )
        return None
    if processes.count == 1:
        return digest.hexdigest() + ENDING
    # A change on one process changes the scales on all. These sums are exact.
    everyones = processes.sum(np.frombuffer(digest.digest(), "<u2").astype(float))
    return f"{xxhash.xxh3_128_hexdigest(everyones.tobytes())}-{rank}{ENDING}"


def _feed(digest: Any, value: Any) -> None:
    """Each value is preceded by its kind and size, so no two sequences of them read the same."""
    if isinstance(value, str):
        digest.update(f"text {len(value)} {value}".encode(errors="backslashreplace"))
    elif value is None or isinstance(value, bool | np.bool_):
        digest.update(f"{value};".encode())
    elif isinstance(value, Real):
        whole = isinstance(value, Integral) or float(value).is_integer()
        digest.update(f"{int(value) if whole else float(value)!r};".encode())  # type: ignore[call-overload]
    elif sp.issparse(value):
        matrix = value.tocsr()
        digest.update(f"sparse {matrix.shape}".encode())
        # The width of the indices is SciPy's whim, and no part of the content.
        index = np.int32 if max(*matrix.shape, matrix.nnz) < 2**31 else np.int64
        for array in (matrix.indptr, matrix.indices):
            _feed_array(digest, array.astype(index, copy=False))
        _feed_array(digest, matrix.data)
    elif isinstance(value, Scaling):
        proof = value.certificate
        _feed(digest, (value.side, value.row, value.col, proof and (proof.low, proof.high)))
    elif isinstance(value, tuple | list):
        digest.update(f"{type(value).__name__} {len(value)} ".encode())
        for item in value:
            _feed(digest, item)
    elif (isinstance(value, complex) or hasattr(value, "__array__")) and not np.ma.is_masked(value):
        _feed_array(digest, value if hasattr(value, "chunks") else np.asarray(value))
    else:
        raise _NoContentError


def _feed_array(digest: Any, array: Any) -> None:
    """A few rows at a time, as the array may be a view, or on disk as HDF5's are."""
    if array.dtype.kind not in "biufc":
        raise _NoContentError
    by_columns = isinstance(array, np.ndarray) and np.isfortran(array)
    digest.update(f"array {array.dtype.str} {array.shape} {by_columns}".encode())
    array = array.T if by_columns else array if array.shape else np.reshape(array, 1)
    height = max(1, _ENTRIES_AT_ONCE * len(array) // max(array.size, 1))
    for first in range(0, len(array), height):
        rows = np.ascontiguousarray(array[first : first + height])
        digest.update(rows.reshape(-1).view(np.uint8))


def _look_up(
    path: Path, defer_from: int, prove_again: Callable[[], Certificate | None]
) -> tuple[Scaling | None, Any, str]:
    """The entry and its notes, or else what is wrong with it, if it exists."""
    try:
        stored, notes = storage.read(path, defer_from=defer_from, on_late_damage=prove_again)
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
    # The time of the last use tells which entries to delete first.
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
    with held_warnings() as ours:
        scaling = compute()
    messages = [f"the cache entry {path} {complaint}, so it was recomputed."] if complaint else []
    # Where a clock or a callback may have cut the work short, the next call may get further.
    interruptible = processes.any(options.time_limit is not None or options.callback is not None)
    if scaling.converged or not interruptible:
        notes = {
            "name": path.name,
            "token": processes.min(float(int.from_bytes(os.urandom(6), "little"))),
            "warnings": ours,
            "generator": _state(options) if _is_stream(options.rng) else None,
        }
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            storage.write(path, vars(scaling), notes)
        except OSError as error:
            messages.append(
                f"the cache folder {path.parent} cannot be written ({error.strerror or error}), "
                "so the scaling was not stored. Pass another as cache=."
            )
    for message in (*messages, *ours):
        warn(message)
    return scaling
