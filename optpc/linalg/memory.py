"""Whether a dense method or a factorisation will fit in memory, asked before it starts."""

from __future__ import annotations

import mmap
import os
import sys
from collections.abc import Iterator
from contextlib import AbstractContextManager, nullcontext, suppress
from functools import cache
from pathlib import Path

if sys.platform != "win32":
    import resource

_ASSUMED_BYTES = 8 << 30
_SHARE_KEPT_FREE = 0.25
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def usable_bytes() -> float:
    """What one call may plan to use: most of what the machine, container and `ulimit` allow."""
    return (1 - _SHARE_KEPT_FREE) * min([_installed_bytes(), *_bytes_left_under_ulimit()])


@cache
def _installed_bytes() -> int:
    limits = [_ASSUMED_BYTES]
    with suppress(AttributeError, ValueError, OSError):
        limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    for path in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    return min(limits)


def _bytes_left_under_ulimit() -> Iterator[int]:
    """What is left under ``ulimit -v`` and under ``ulimit -d``, where they are set."""
    if sys.platform == "win32":
        return
    # Linux lists in these columns of statm the pages that already count against each limit.
    for kind, column in ((resource.RLIMIT_AS, 0), (resource.RLIMIT_DATA, 5)):
        limit = resource.getrlimit(kind)[0]
        if limit != resource.RLIM_INFINITY:
            with suppress(OSError):
                limit -= mmap.PAGESIZE * int(Path("/proc/self/statm").read_text().split()[column])
            yield max(limit, 0)


def reserve_held() -> AbstractContextManager[object]:
    """Under `ulimit`, keep the share that `usable_bytes` leaves free from the code in the block."""
    size = int(_SHARE_KEPT_FREE * min(_bytes_left_under_ulimit(), default=0))
    # Pages that are mapped and never touched count against the limits, but take no memory.
    if size:
        with suppress(OSError):
            return mmap.mmap(-1, size, access=mmap.ACCESS_COPY)
    return nullcontext()


def fits(needed_bytes: float) -> bool:
    return needed_bytes <= usable_bytes()


def require_memory(needed_bytes: float, what: str, remedy: str) -> None:
    if not fits(needed_bytes):
        raise ValueError(
            f"{what} needs about {_in_units(needed_bytes)}, and "
            f"{_in_units(usable_bytes())} can be used here. {remedy}"
        )


def _in_units(size: float) -> str:
    return f"{size / 1e9:,.1f} GB" if size >= 1e8 else f"{size / 1e6:.1f} MB"
