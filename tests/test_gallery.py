import runpy
import sys
from pathlib import Path

import numpy as np
import oracle
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import optpc
from optpc import gallery
from optpc.linalg import kernels


def test_radial_basis_is_positive_definite_and_jacobi_is_not_optimal():
    A = gallery.radial_basis()
    dense = A.toarray()
    assert_array_equal(dense, dense.T)
    assert_array_equal(dense.diagonal(), 1)
    assert_array_equal(dense, gallery.radial_basis().toarray())
    assert np.linalg.eigvalsh(dense)[0] > 0
    assert oracle.scaled_cond(A, optpc.optimal_scaling(A)) < np.linalg.cond(dense) / 2


def test_convection_diffusion_is_exact_for_a_quadratic():
    t = (1 - np.linspace(1, 0, 8) ** 3)[1:-1]
    bump = t * (1 - t)
    image = gallery.convection_diffusion(6, velocity=0) @ np.outer(bump, bump).ravel()
    assert_allclose(image, 2 * np.add.outer(bump, bump).ravel())
    A = gallery.convection_diffusion(6).toarray()
    assert not np.allclose(A, A.T)
    assert np.linalg.inv(A).min() > 0


def test_saddle_point_has_a_negative_eigenvalue_for_each_cell():
    A = gallery.saddle_point(7).toarray()
    assert_array_equal(A, A.T)
    assert_array_equal(np.sign(np.linalg.eigvalsh(A)), [-1] * 7 + [1] * 8)


def test_polynomial_fit_approaches_the_sine():
    A, b = gallery.polynomial_fit(50, degree=9)
    assert A.shape == (50, 10)
    assert_allclose(A @ np.linalg.lstsq(A, b, rcond=None)[0], b, atol=0.01)


def test_breast_cancer_gains_a_factor_of_eight_over_jacobi():
    pytest.importorskip("sklearn")
    A = gallery.breast_cancer_gram()
    scaling = optpc.optimal_scaling(A)
    oracle.assert_proven(A, scaling)
    assert_allclose([scaling.cond_baseline, scaling.cond], [3.1e6, 3.7e5], rtol=0.02)


def test_the_ball_is_worse_conditioned_when_less_compressible():
    pytest.importorskip("skfem")
    soft, stiff = (
        np.linalg.eigvalsh(gallery.elastic_ball(1, poisson_ratio=ratio).toarray())
        for ratio in (0.2, 0.49)
    )
    assert 0 < stiff[0] / stiff[-1] < soft[0] / soft[-1] / 2


@pytest.mark.parametrize(
    "call",
    [
        lambda: gallery.radial_basis(0),
        lambda: gallery.saddle_point(2.5),
        lambda: gallery.elastic_ball(poisson_ratio=0.5),
        lambda: gallery.convection_diffusion(velocity=-1),
    ],
)
def test_bad_sizes_are_refused(call):
    with pytest.raises(ValueError, match="out of range"):
        call()


def test_the_demo_compares_the_scalings_on_each_problem(monkeypatch, capsys):
    pytest.importorskip("sklearn")
    pytest.importorskip("skfem")
    monkeypatch.setattr(sys, "argv", ["quickstart.py", "--refinements", "1"])
    runpy.run_path(Path(__file__).parent.parent / "demos" / "quickstart.py", run_name="__main__")
    lines = [line.split() for line in capsys.readouterr().out.splitlines() if line]
    jacobi, ours = ([line for line in lines if line[0] == name] for name in ("Jacobi", "optimal"))
    assert len(jacobi) == len(ours) == 4
    assert all(float(a[1]) < float(b[1]) for a, b in zip(ours, jacobi, strict=True))
    blocks = [line for line in lines if line[0] == "blocks"]
    shares = [int(a[1]) / int(b[2]) for a, b in zip(blocks, jacobi, strict=True)]
    # Without the kernels, blocks do not pay in one short solve, and Jacobi stands in for them.
    assert max(shares) < (1.05 if kernels.native is None else 1)
    assert not any("missed" in line for line in ours + blocks)
