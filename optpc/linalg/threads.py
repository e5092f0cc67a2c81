"""Who may use the other cores: our kernels on large matrices, and BLAS only on large blocks."""

from __future__ import annotations

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

# Memory bandwidth, which bounds the kernels, is saturated by a few cores.
_MOST_THREADS = 8

Result = TypeVar("Result")

_lock = threading.Lock()
_holders = 0
_limiter: Any = None


def thread_count() -> int:
    """The cores that this process may run on, or fewer if OMP_NUM_THREADS says so."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    asked = os.environ.get("OMP_NUM_THREADS", "").split(",")[0].strip()
    return max(1, min(cores or 1, int(asked) if asked.isdigit() else _MOST_THREADS))


@cache
def _pool(pid: int) -> ThreadPoolExecutor:
    """One pool for each process: threads do not survive a fork."""
    return ThreadPoolExecutor(thread_name_prefix="optpc")


def over_ranges(kernel: Callable[..., None], edges: Sequence[int], *arguments: object) -> None:
    """Call kernel(*arguments, begin, end) between neighbouring edges, a thread for each range."""
    others = [
        _pool(os.getpid()).submit(kernel, *arguments, edges[part], edges[part + 1])
        for part in range(1, len(edges) - 1)
    ]
    kernel(*arguments, edges[0], edges[1])
    for other in others:
        other.result()


def interruptibly(call: Callable[[], Result]) -> Result:
    """Run a long call into compiled code on a thread of its own, so that Ctrl-C gets through.

    After an interrupt the call runs to its end unseen, or until the program exits.
    """
    outcome: Future[Result] = Future()

    def work() -> None:
        try:
            outcome.set_result(call())
        except BaseException as error:
            outcome.set_exception(error)

    threading.Thread(target=work, name="optpc", daemon=True).start()
    return outcome.result()


@cache
def _blas() -> Any:
    import scipy.linalg  # noqa: F401  (loads SciPy's BLAS, so that it is found too)

    return ThreadpoolController().select(user_api="blas")


@contextmanager
def single_blas_thread() -> Iterator[None]:
    """Keep BLAS on one thread.

    NumPy and SciPy each bring a pool whose idle threads spin. On thin blocks they fight each
    other and our kernels for the cores. The limit is process-wide, so the last holder lifts it.
    """
    global _holders, _limiter
    with _lock:
        if not _holders:
            _limiter = _blas().limit(limits=1)
        _holders += 1
    try:
        yield
    finally:
        with _lock:
            _holders -= 1
            if not _holders:
                _limiter.restore_original_limits()
