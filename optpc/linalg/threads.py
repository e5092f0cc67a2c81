"""Threads for our kernels on large matrices, and the limit that keeps BLAS out of their way."""

from __future__ import annotations

import os
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import ExitStack, contextmanager, suppress
from functools import cache, partial
from queue import SimpleQueue
from typing import Any, TypeAlias, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

from optpc.linalg.arrays import Array

# Memory bandwidth, which bounds the kernels, is saturated by a few cores.
_MOST_THREADS = 8
# With several shares each, the threads make up for one that wakes late.
_SHARES_PER_THREAD = 4

Shares: TypeAlias = int | Array
"""The number of rows if one thread takes them all, and else the edges of their shares."""
Result = TypeVar("Result")

# ThreadPoolExecutor refuses all work once the main thread has ended, so the pool is our own.
_workers: list[SimpleQueue[Callable[[], object]]] = []
_blas_limits: set[ExitStack] = set()
_blas_lock = threading.RLock()


def thread_count() -> int:
    """The cores that this process may run on, or fewer if OMP_NUM_THREADS says so."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    asked = os.environ.get("OMP_NUM_THREADS", "").split(",")[0].strip()
    return max(1, min(cores or 1, int(asked) if asked.isdigit() else _MOST_THREADS))


def shares_for(threads: int, work: Array, multiple: int = 1) -> Shares:
    """Even shares of some rows, where `work` is the cost of all rows before each, and of all."""
    rows = len(work) - 1
    if threads < 2:
        return rows
    count = _SHARES_PER_THREAD * threads
    cuts = work.searchsorted((np.arange(count) * int(work[-1]) // count).astype(work.dtype))
    return np.append(cuts - cuts % multiple, rows).astype(np.int64)


def in_team(kernel: Callable[..., Result], shares: Shares, *arguments: object) -> Result:
    """Call a kernel on as many threads as the shares were cut for: see native/team.h.

    It returns once all the work is done, by whichever threads came in time.
    """
    if isinstance(shares, int):
        return kernel(shares, *arguments)
    helpers = len(shares) // _SHARES_PER_THREAD - 1
    while len(_workers) < helpers:
        jobs: SimpleQueue[Callable[[], object]] = SimpleQueue()
        if not _start_thread(partial(_serve, jobs)):
            break
        _workers.append(jobs)
    board = np.zeros((len(shares) + 1, 8), np.int64)
    for number, jobs in enumerate(_workers[:helpers], 1):
        jobs.put(partial(kernel, (shares, board, number * _SHARES_PER_THREAD), *arguments))
    return kernel((shares, board, 0), *arguments)


def interruptibly(call: Callable[[], Result]) -> Result:
    """Run a long call into compiled code on a thread of its own, so that Ctrl-C gets through.

    After an interrupt the call runs to its end unseen, or until the program exits.
    """
    outcome: Future[Result] = Future()
    return outcome.result() if _start_thread(partial(_run_into, outcome, call)) else call()


def _start_thread(work: Callable[[], None]) -> bool:
    """Whether it started. Python refuses while it shuts down, and when memory is short."""
    if sys.is_finalizing():
        return False
    try:
        threading.Thread(target=work, name="optpc", daemon=True).start()
    except RuntimeError:
        return False
    return True


def _serve(jobs: SimpleQueue[Callable[[], object]]) -> None:
    while True:
        # A kernel can fail only before it takes a share. The caller then does the work, or fails.
        with suppress(Exception):
            jobs.get()()


def _run_into(outcome: Future[Result], call: Callable[[], Result]) -> None:
    try:
        outcome.set_result(call())
    except BaseException as error:
        outcome.set_exception(error)


@cache
def _blas() -> Any:
    import scipy.linalg  # noqa: F401  (loads SciPy's BLAS, so that it is found too)

    return ThreadpoolController().select(user_api="blas")


def _threaded_blas_files() -> list[str]:
    return [blas.filepath for blas in _blas().lib_controllers if (blas.num_threads or 1) > 1]


@contextmanager
def single_blas_thread() -> Iterator[None]:
    """Keep BLAS on one thread.

    NumPy and SciPy each bring a pool whose idle threads spin. On thin blocks they compete with
    each other and with our kernels for the cores.

    Only the call that lowered a limit raises it again, even if another thread is still at work.
    It cannot be left to the last thread: some libraries keep a limit for each thread, and for
    the others threadpoolctl 3.8 ignores every thread but the one that set it.
    """
    limit = ExitStack()
    try:
        with _blas_lock:
            if files := _threaded_blas_files():
                _blas_limits.add(limit)
                limit.enter_context(_blas().select(filepath=files).limit(limits=1))
                if _threaded_blas_files() == files:
                    # Another thread controls the limit, and its value is not ours to restore.
                    limit.close()
        yield
    finally:
        limit.close()
        _blas_limits.discard(limit)


def _reset_after_fork() -> None:
    """A child has none of its parent's other threads, so nothing may wait for them."""
    global _blas_lock
    _blas_lock = threading.RLock()
    _workers.clear()
    while _blas_limits:
        _blas_limits.pop().close()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_reset_after_fork)
