"""The kernels' threads and the limit on BLAS, across errors, other threads, fork and exit."""

import os
import subprocess
import sys
import textwrap
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from queue import SimpleQueue

import numpy as np
import oracle
import pytest
import threadpoolctl
from hypothesis import example, given
from hypothesis import strategies as st
from threadpoolctl import threadpool_limits

import optpc
from optpc.linalg import kernels, threads
from optpc.linalg.lanczos import Lanczos
from optpc.linalg.threads import in_team, interruptibly, shares_for, single_blas_thread
from optpc.matrices.sparse import SparseMatrix


def blas_threads():
    return {blas.num_threads for blas in threads._blas().lib_controllers}


def run(program):
    """Run a program with two BLAS threads, and return what it prints."""
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "2"}
    command = [sys.executable, "-c", textwrap.dedent(program)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=60, env=environment)
    assert done.returncode == 0, done.stderr
    return done.stdout.split() or done.stderr


@pytest.fixture(scope="module")
def three_blas_threads():
    """Set by a thread that then ends, since threadpoolctl would else ignore all the others."""
    with ThreadPoolExecutor(1) as setter:
        limit = setter.submit(threadpool_limits, 3, "blas").result()
    if blas_threads() != {3}:
        pytest.skip("this BLAS has no limit for the whole process")
    yield
    with ThreadPoolExecutor(1) as setter:
        setter.submit(limit.restore_original_limits).result()


@pytest.mark.usefixtures("three_blas_threads")
class TestBlasLimit:
    @pytest.mark.parametrize("error", [ZeroDivisionError, KeyboardInterrupt])
    def test_is_restored_after_an_error(self, rng, error):
        def fail(_):
            assert blas_threads() == {1}
            raise error

        with pytest.raises(error):
            optpc.optimal_scaling(oracle.sparse_positive_definite(rng, 50), callback=fail)
        assert blas_threads() == {3}

    @given(st.permutations([0, 0, 1, 1, 2, 2]))
    @example([0, 1, 0, 1, 2, 2])
    def test_is_restored_after_calls_that_overlap_in_any_order(self, turns):
        """Each of three threads enters on its first turn and leaves on its second."""
        with ExitStack() as cleanup:
            workers = [cleanup.enter_context(ThreadPoolExecutor(1)) for _ in range(3)]
            calls = {}
            for turn in turns:
                if turn in calls:
                    workers[turn].submit(calls[turn].close).result()
                else:
                    calls[turn] = ExitStack()
                    workers[turn].submit(calls[turn].enter_context, single_blas_thread()).result()
                    assert blas_threads() == {1}
            assert blas_threads() == {3}

    @pytest.mark.parametrize("theirs", [1, 2])
    def test_a_limit_that_another_thread_lifts_meanwhile_stays_lifted(self, theirs):
        if theirs > 1 and not hasattr(threadpoolctl, "CONTROLLING_THREAD_OWNERSHIP"):
            pytest.skip("before threadpoolctl 3.8 a limit does not belong to a thread")
        with ThreadPoolExecutor(1) as other:
            limit = ExitStack()
            other.submit(lambda: limit.enter_context(threadpool_limits(theirs, "blas"))).result()
            with single_blas_thread():
                other.submit(limit.close).result()
            assert blas_threads() == {3}

    def test_other_threads_can_set_it_afterwards(self):
        def limited():
            with threadpool_limits(2, "blas"):
                return blas_threads()

        with single_blas_thread():
            pass
        with ThreadPoolExecutor(1) as other:
            assert other.submit(limited).result() == {2}


@pytest.mark.parametrize("can_start", [True, False])
def test_the_work_is_done_with_or_without_threads(monkeypatch, rng, can_start):
    def refuse(_):
        raise RuntimeError("can't start new thread")

    monkeypatch.setattr(threads, "_workers", [])
    if not can_start:
        monkeypatch.setattr(threading.Thread, "start", refuse)
    A, block = oracle.laplacian(300, 300), rng.standard_normal((90_000, 8))
    np.testing.assert_allclose(SparseMatrix(A, threads=3).multiply(block), A @ block, atol=1e-12)
    assert len(threads._workers) == (2 if can_start and kernels.native else 0)
    assert (interruptibly(threading.get_ident) != threading.get_ident()) == can_start


def test_a_worker_outlives_an_error():
    calls = SimpleQueue()

    def kernel(team, divisor):
        calls.put(team[2])
        return 1 / divisor

    shares = shares_for(2, np.arange(100))
    with pytest.raises(ZeroDivisionError):
        in_team(kernel, shares, 0)
    assert in_team(kernel, shares, 2) == 0.5
    assert sorted(calls.get(timeout=30) for _ in range(4)) == [0, 0, 4, 4]


def test_several_callers_share_the_workers(rng):
    A, start = oracle.laplacian(150, 151), rng.standard_normal((150 * 151, 4))

    def steps(threads):
        run = Lanczos(SparseMatrix(A, threads=threads), np.ones(len(start)), start)
        for count in (1, 2, 40, 7):
            run.advance(count)
        return run.betas

    with ThreadPoolExecutor(4) as pool:
        alone, *others = pool.map(steps, [1, 2, 3, 8, 5, 2, 8, 8])
    for betas in others:
        np.testing.assert_array_equal(betas, alone)


WORK = """
    import atexit, os, threading
    import numpy as np, scipy.sparse as sp

    def work():
        from optpc.linalg.threads import interruptibly
        from optpc.matrices.sparse import SparseMatrix
        A = SparseMatrix(sp.csr_array(6.0 * sp.identity(100_000)), threads=3)
        image = A.multiply(np.ones((100_000, 8)))
        print(interruptibly(lambda: int(image.min())), flush=True)
"""


@pytest.mark.parametrize("before", ["", "work()"])
@pytest.mark.parametrize(
    "later",
    [
        "atexit.register(work)",
        "threading.Thread(target=lambda: (threading.main_thread().join(), work())).start()",
    ],
)
def test_work_after_the_main_thread_has_ended(before, later):
    assert run(f"{WORK}\n    {before}\n    {later}") == ["6"] * (1 + bool(before))


@pytest.mark.skipif(not hasattr(os, "fork"), reason="there is no fork here")
def test_a_child_has_its_own_workers_and_its_blas_threads_back():
    program = """
    from optpc.linalg import threads

    def blas_threads():
        print(max(blas.num_threads for blas in threads._blas().lib_controllers), flush=True)

    def hold():
        with threads.single_blas_thread(), threads._blas_lock:
            held.set()
            threading.Event().wait()

    work()
    blas_threads()
    held = threading.Event()
    threading.Thread(target=hold, daemon=True).start()
    held.wait()
    if os.fork() == 0:
        work()
        with threads.single_blas_thread():
            blas_threads()
        blas_threads()
        os._exit(0)
    os.wait()
    """
    total, before, *in_the_child = run(WORK + program)
    assert in_the_child == [total, "1", before]
