"""Whether a dense method will fit, asked before it starts."""

from __future__ import annotations

import os
from pathlib import Path

_ASSUMED_BYTES = 8 << 30
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def usable_bytes() -> float:
    """What one call may plan to use: most of the machine's memory, or of the container's."""
    try:
        limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    except (AttributeError, ValueError, OSError):
        limits = [_ASSUMED_BYTES]
    for path in _CONTAINER_LIMITS:
        try:
            limits.append(int(Path(path).read_text()))
        except (OSError, ValueError):
            continue
    return 0.75 * min(limits)


def fits(needed_bytes: float) -> bool:
    return needed_bytes < 1e8 or needed_bytes <= usable_bytes()


def require_memory(needed_bytes: float, what: str, remedy: str) -> None:
    if not fits(needed_bytes):
        raise ValueError(
            f"{what} needs about {needed_bytes / 1e9:,.1f} GB, and "
            f"{usable_bytes() / 1e9:,.1f} GB can be used here. {remedy}"
        )
