import warnings

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

import optpc
from optpc import gallery

pytest.importorskip("matplotlib")


def curves(axes):
    return {
        line.get_label().partition(":")[0]: np.asarray(line.get_ydata())
        for line in axes.lines
        if not line.get_label().startswith("_")
    }


@pytest.mark.parametrize("side", ["symmetric", "right", "left", "both"])
def test_the_panels_show_the_truth(side, rng):
    A = (rng.standard_normal((12, 5)) + 1j * rng.standard_normal((12, 5))) * np.logspace(0, 2, 5)
    A = A.conj().T @ A if side == "symmetric" else A
    scaling = optpc.optimal_scaling(A, side)
    spectrum, bounds, scales, residuals = map(curves, optpc.plot_scaling(scaling, A).axes)
    for name, B in (("before", A), ("after", scaling.row[:, None] * A * scaling.col)):
        values = np.linalg.svd(B, compute_uv=False)
        assert spectrum[name] == pytest.approx(values / values[0])
    _, upper, lower = bounds.values()
    assert (upper[-1], lower[-1]) == (scaling.cond, scaling.lower_bound)
    assert upper.min() >= np.nanmax(lower) * (1 - 1e-6)
    free = {"left": [scaling.row], "both": [scaling.col, scaling.row]}.get(side, [scaling.col])
    assert all(np.array_equal(*pair) for pair in zip(scales.values(), free, strict=True))
    assert residuals["after"][-1] <= 1e-6 < residuals["after"][-2]


def test_a_singular_result_without_a_proof(rng):
    A = rng.standard_normal((9, 3)) @ rng.standard_normal((3, 6))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", optpc.ScalingWarning)
        scaling = optpc.optimal_scaling(A, "right", method="jacobi")
    spectrum, bounds, *_ = optpc.plot_scaling(scaling, A).axes
    assert len(curves(spectrum)["after"]) == 3
    assert bounds.get_title() == "No bound is proven"
    assert "lower bound" not in curves(bounds)


@pytest.mark.parametrize("side", ["symmetric", "right"])
def test_a_large_spectrum_is_estimated(side, monkeypatch):
    n = 3000
    A = sp.diags_array([-1, 2.5, -1], offsets=[-1, 0, 1], shape=(n, n), format="csr")
    scaling = optpc.optimal_scaling(A, side, method="jacobi")
    monkeypatch.setattr(sp.csr_array, "toarray", lambda *_: pytest.fail("densified"))
    spectrum = optpc.plot_scaling(scaling, A).axes[0]
    places, values = spectrum.lines[0].get_data()
    assert "estimated" in spectrum.get_title()
    assert values == pytest.approx((2.5 + 2 * np.cos(np.pi * places / (n + 1))) / 4.5, rel=0.08)


def test_a_title_stays_text_and_pyplot_is_left_alone(tmp_path):
    from matplotlib._pylab_helpers import Gcf

    A, windows = gallery.radial_basis(8), Gcf.get_num_fig_managers()
    title = "$\\nonsense{$ <b>\x1b"
    optpc.plot_scaling(optpc.optimal_scaling(A), A, title=title, path=tmp_path / "p.SVG")
    assert "$\\nonsense{$ &lt;b&gt; :" in (tmp_path / "p.SVG").read_text("utf-8")
    assert Gcf.get_num_fig_managers() == windows


def test_bad_arguments():
    A = gallery.radial_basis(8)
    scaling = optpc.optimal_scaling(A)
    with pytest.raises(TypeError, match=r"plot_scaling\(scaling, A\)"):
        optpc.plot_scaling(A, scaling)
    with pytest.raises(ValueError, match="is for 8 x 8"):
        optpc.plot_scaling(scaling, np.eye(3))
    with pytest.raises(ValueError, match="length 8"):
        optpc.plot_scaling(scaling, A, rhs=np.ones(3))
    with pytest.raises(ValueError, match="ending"):
        optpc.plot_scaling(scaling, A, path="picture")


def test_an_operator_gets_the_panels_that_need_no_entries():
    A = np.array([[4.0, 2.0, 1.0], [2.0, 3.0, 1.5], [1.0, 1.5, 9.0]])
    scaling = optpc.optimal_scaling(A)
    bounds, scales = optpc.plot_scaling(scaling, aslinearoperator(A)).axes
    assert bounds.get_title().startswith("Proven")
    np.testing.assert_array_equal(scales.lines[0].get_ydata(), scaling.col)
    with pytest.raises(ValueError, match="Leave rhs out"):
        optpc.plot_scaling(scaling, aslinearoperator(A), rhs=np.ones(3))
