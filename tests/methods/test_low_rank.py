import numpy as np
import oracle
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from threadpoolctl import threadpool_info

import optpc
from optpc.linalg import kernels
from optpc.matrices.sparse import SparseMatrix


def low_rank(A, side="symmetric", **options):
    return optpc.optimal_scaling(A, side, method="low-rank", **options)


@given(st.integers(0, 10**6), st.integers(2, 160), st.booleans(), st.booleans())
def test_it_proves_its_gap(seed, n, sparse, complex_entries):
    build = oracle.sparse_positive_definite if sparse else oracle.positive_definite
    A = build(np.random.default_rng(seed), n, complex_entries=complex_entries)
    oracle.assert_proven(A, low_rank(A))


@pytest.mark.parametrize("rtol", [0.3, 1e-3, 1e-5])
def test_it_meets_other_tolerances(rng, rtol):
    A = oracle.gaussian(rng, 200, 120)
    oracle.assert_proven(A, low_rank(A, "right", rtol=rtol), rtol)


def test_the_optimum_of_a_grid_is_known_in_closed_form(rng):
    units = sp.diags_array(np.exp(rng.standard_normal(22**3)))
    scaling = low_rank(units @ oracle.laplacian(22, 22, 22) @ units)
    optimum = np.tan(np.pi / 46) ** -2
    assert scaling.lower_bound <= optimum <= 1.01 * scaling.lower_bound
    assert scaling.cond == pytest.approx(optimum, rel=1e-4)


@pytest.mark.parametrize("shift", [1.0, 1e-2, 1e-7])
def test_it_needs_no_factorisation(rng, monkeypatch, shift):
    monkeypatch.setattr(SparseMatrix, "factorization_pays", lambda self, products: False)
    A = oracle.sparse_positive_definite(rng, 300, shift=shift)
    oracle.assert_proven(A, low_rank(A))


def test_it_works_without_the_compiled_kernels(rng, monkeypatch):
    A = oracle.sparse_positive_definite(rng, 400)
    compiled = low_rank(A)
    monkeypatch.setattr(kernels, "native", None)
    plain = low_rank(A)
    oracle.assert_proven(A, plain)
    assert plain.cond == pytest.approx(compiled.cond, rel=0.01)


def test_many_independent_blocks_need_no_higher_rank(rng):
    block = oracle.positive_definite(rng, 5)
    A = sp.block_diag([block] * 60, "csr")
    scaling = low_rank(A)
    oracle.assert_proven(A, scaling)
    assert scaling.cond == pytest.approx(low_rank(block).cond, rel=0.01)


def test_a_warm_start_saves_rounds(rng):
    A = oracle.sparse_positive_definite(rng, 500)
    first = low_rank(A, rtol=1e-3)
    changed = A + sp.diags_array(A.diagonal() * rng.uniform(0, 1e-5, 500))
    again = low_rank(changed, rtol=1e-3, start=first)
    oracle.assert_proven(changed, again, 1e-3)
    assert again.iterations < first.iterations


def test_the_blas_threads_are_held_and_given_back(rng):
    def counts():
        return [pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"]

    before, during = counts(), []
    low_rank(oracle.sparse_positive_definite(rng, 50), callback=lambda _: during.append(counts()))
    assert min(during[0]) == 1
    assert counts() == before


@pytest.mark.parametrize("name", ["bcsstk06", "nos1", "mhdb416", "Trefethen_500"])
def test_real_stiffness_matrices(suitesparse, name):
    A = suitesparse(name)
    oracle.assert_proven(A, low_rank(A))


@pytest.mark.parametrize("name", ["bp_200", "fs_183_3", "08blocks", "utm300"])
def test_real_gram_matrices(suitesparse, name):
    A = suitesparse(name)
    oracle.assert_proven(A, low_rank(A, "right"))
