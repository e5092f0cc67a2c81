import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import oracle
import pytest
import scipy.linalg as sl
import scipy.sparse as sp
from scipy.sparse.linalg import cg

from optpc.cache import cached
from optpc.linalg.operators import Processes
from optpc.matrices.base import ProductMatrix
from optpc.matrices.dense import DenseMatrix
from optpc.methods.iterations import clipped_jacobi, spectral
from optpc.methods.iterations.counting import IterationCounter, RightHandSides
from optpc.methods.iterations.search import Search
from optpc.optimize import optimize
from optpc.options import Options
from optpc.reductions.keywords.rhs import square_root_product


def counter_of(A):
    units = A.diagonal() ** -0.5
    return IterationCounter(DenseMatrix(units[:, None] * A * units), units, 10_000, lambda: False)


def test_the_counts_are_scipys_in_the_unscaled_norm(rng):
    units = np.exp(3 * rng.standard_normal(144))
    A = units[:, None] * (oracle.laplacian(12, 12).toarray() + np.eye(144)) * units
    counter, B = counter_of(A), rng.standard_normal((144, 12))
    scalings = [spread * rng.standard_normal(144) for spread in (0, 0.1, 0.2)]
    counts = counter.count(scalings, counter.units[:, None] * B)
    for (which, probe), count in np.ndenumerate(counts):
        steps, M = [], sp.diags_array(np.exp(scalings[which]) / A.diagonal())
        cg(A, B[:, probe], M=M, rtol=1e-6, callback=steps.append)
        assert count == len(steps)


def test_a_loser_is_not_waited_for(rng):
    counter = counter_of(oracle.laplacian(8, 8).toarray())
    scalings = [3 * rng.standard_normal(64), np.zeros(64)]
    counts = counter.count(scalings, rng.standard_normal((64, 2)), slack=1.1)
    assert np.isinf(counts[0]).all()
    assert (counts[1] < 64).all()


def test_a_gain_on_one_probe_alone_is_taken_for_luck(rng):
    A = oracle.laplacian(8, 8).toarray() + np.diag(rng.random(64))
    counter, B = counter_of(A), rng.standard_normal((64, 8))
    B[:, 0] = np.linalg.eigh(A)[1][:, 0]
    B *= counter.units[:, None]
    search = Search(counter, RightHandSides(B, B), rng, lambda logs: logs)
    search.best = np.log(A.diagonal())
    jacobi, unscaled = counter.count([search.baseline, search.best], B).mean(axis=1)
    assert unscaled < jacobi
    assert not search.select().logs.any()


def test_square_root_product(rng):
    basis = sl.qr(rng.standard_normal((6, 6)))[0]
    values = np.array([0, 1e-4, 1e-2, 0.5, 1, 3])
    root = square_root_product(DenseMatrix(basis * values @ basis.T), np.eye(6), 3.1, 3000)
    assert np.diag(basis.T @ root @ basis) == pytest.approx(values**0.5, rel=0.03, abs=1e-9)


def test_the_diagonal_is_clipped_at_its_quantiles(rng):
    entries = np.exp(5 * rng.standard_normal(200))
    diagonal = clipped_jacobi.LogDiagonal(DenseMatrix(np.eye(200)), entries**-0.5)
    ends = np.quantile(entries, [0.3, 0.9], method="inverted_cdf")
    assert np.exp(diagonal.clipped((0.3, 0.9))) == pytest.approx(entries / np.clip(entries, *ends))
    assert not diagonal.clipped((0, 1)).any()


def test_dominate_solves_its_sdp(rng):
    """For a rank-one M = v vᵀ, the least Σ mⱼ dⱼ with D ⪰ M has dⱼ = |vⱼ| Σ |vᵢ| √mᵢ / √mⱼ."""
    v, mass = rng.standard_normal(10), 1 + rng.random(10)
    diagonal = np.exp(-spectral.dominate(DenseMatrix(np.outer(v, v)), mass, rng))
    assert diagonal == pytest.approx(abs(v) * (abs(v) @ mass**0.5) / mass**0.5, rel=0.02)


class Thread(Processes):
    """One of two threads that stand in for processes. A collective that is missed times out."""

    count = 2

    def __init__(self, rank, board, barrier):
        self.rank, self._board, self._barrier = rank, board, barrier

    def gather(self, local):
        self._board[self.rank] = local
        self._barrier.wait()
        everyones = list(self._board)
        self._barrier.wait()
        return everyones

    def sum(self, local):
        first, second = self.gather(local)
        return first + second

    def min(self, local):
        return min(self.gather(local))


def on_two(work):
    board, barrier = [None, None], threading.Barrier(2, timeout=30)
    with ThreadPoolExecutor(2) as pool:
        return list(pool.map(work, [Thread(rank, board, barrier) for rank in (0, 1)]))


def test_two_processes_search_together_and_hit_or_miss_together(rng, tmp_path):
    factor = rng.standard_normal((24, 2)) * np.exp(rng.standard_normal((24, 1)) + 1)
    A, computed = np.eye(24) + factor @ factor.T, []

    def work(processes):
        own = [slice(0, 9), slice(9, 24)][processes.rank]
        rows, options = A[own], Options(objective="iterations", rng=processes.rank, cache=tmp_path)

        def product(block):
            return rows @ np.concatenate(processes.gather(block))

        def compute():
            computed.append(processes.rank)
            matrix = ProductMatrix((len(rows),) * 2, float, product, product, processes)
            return optimize(matrix, replace(options, diagonal=A.diagonal()[own]))

        return cached(compute, rows, options, processes)

    first, second = on_two(work)
    assert first.cg_iterations == second.cg_iterations <= 4 < first.cg_iterations_baseline
    col = np.concatenate([first.col, second.col])
    assert first.cond == pytest.approx(np.linalg.cond(col[:, None] * A * col), rel=2e-3)
    assert np.array_equal(on_two(work)[1].col, second.col)
    assert len(computed) == 2
    next(tmp_path.glob("*-1.optpc")).unlink()
    on_two(work)
    assert len(computed) == 4
    A[0, 0] += 1
    on_two(work)
    assert len(computed) == 6
