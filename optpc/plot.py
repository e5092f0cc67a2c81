"""`plot_scaling`: what a scaling does, in four panels."""

from __future__ import annotations

import os
from typing import Any, cast

import numpy as np
from scipy.sparse.linalg import LinearOperator

from optpc.extras import require
from optpc.io.atomic import atomic_write
from optpc.io.writing import require_ending
from optpc.linalg.arrays import Array
from optpc.linalg.density import singular_profile
from optpc.matrices import as_stored, from_entries
from optpc.scaling import BlockScaling, Scaling, percent
from optpc.solvers.monitored_solve import (
    SOLVERS,
    TOLERANCE,
    MonitoredSolve,
    Scales,
    baseline_name,
    scales_of,
)

__all__ = ["plot_scaling"]

# Okabe and Ito's colours, which stay apart for colour-blind readers.
_GREY, _ORANGE, _BLUE, _GREEN = "#8c8c8c", "#e69f00", "#0072b2", "#009e73"
_STYLES: tuple[dict[str, Any], ...] = (
    {"color": _GREY, "linewidth": 1.0, "zorder": 2.1},
    {"color": _ORANGE, "linewidth": 2.6, "zorder": 2.0},
    {"color": _BLUE, "linewidth": 1.5, "zorder": 2.2},
)
# Without their dates, the same picture gives the same bytes.
_METADATA = {".png": {}, ".svg": {"Date": None}, ".pdf": {"CreationDate": None}}
_MOST_MARKERS, _MOST_POINTS = 60, 5000
# One solve may read this many matrix entries in all.
_SOLVE_WORK = 1e9


def plot_scaling(
    scaling: Scaling,
    A: Any,
    *,
    rhs: Any = None,
    path: str | os.PathLike[str] | None = None,
    title: str | None = None,
    figure: Any = None,
) -> Any:
    """Draw the spectrum, the closing bounds, the scales and a solver's residuals.

    Needs the ``plot`` extra. It solves three systems: unscaled, with the baseline, and with
    `scaling`. A large matrix is never densified: its spectrum is estimated from products.

    Parameters
    ----------
    scaling : Scaling
    A : array, sparse matrix or LinearOperator
        The matrix that was scaled, without any shift. The spectrum and the residuals need its
        entries, so an operator gets only the bounds and the scales.
    rhs : array, optional
        The right-hand side to solve for. By default a random one.
    path : str or path-like, optional
        Write the picture to this .png, .svg or .pdf file.
    title : str, optional
        Shown as it is, never read as mathematics.
    figure : matplotlib.figure.Figure, optional
        An empty figure to draw in, such as ``pyplot.figure(figsize=(10, 7))`` for a window. By
        default a new one, of which pyplot knows nothing.

    Returns
    -------
    matplotlib.figure.Figure

    See Also
    --------
    optimal_scaling : Finds the scaling.

    Examples
    --------
    >>> import optpc
    >>> from optpc import gallery
    >>> A = gallery.radial_basis(40)
    >>> figure = optpc.plot_scaling(optpc.optimal_scaling(A), A, path="report.png")
    >>> [axes.get_xlabel() for axes in figure.axes]
    ['from the largest to the smallest', 'round', 'index', 'iteration']
    """
    if not isinstance(scaling, Scaling):
        raise TypeError(
            f"scaling is a {type(scaling).__name__}. Call plot_scaling(scaling, A) with the result "
            "of optimal_scaling, or with a preconditioner's .scaling."
        )
    is_stored = not isinstance(A, LinearOperator)
    matrix = as_stored(A).entries if is_stored else A
    m, n = matrix.shape
    if scaling.shape != (m, n):
        raise ValueError(
            f"the scaling is for {scaling.shape[0]} x {scaling.shape[1]}, and A is {m} x {n}. "
            "Pass the matrix that was scaled."
        )
    ending = None if path is None else require_picture(path)
    if rhs is not None and not is_stored:
        raise ValueError("no residuals are drawn for a LinearOperator. Leave rhs out.")
    b = None if rhs is None else _as_vector(rhs, m)
    if figure is None:
        figure = require("matplotlib.figure", "plot").Figure(figsize=(10, 7 if is_stored else 4))
    figure.set_layout_engine("constrained")

    if is_stored:
        monitored = MonitoredSolve(matrix, scaling)
        stages = {
            "before": monitored.unscaled(),
            baseline_name(scaling.side): monitored.baseline(),
            "after": scales_of(scaling),
        }
        spectrum, bounds, scales, residuals = panels = figure.subplots(2, 2).ravel()
        _draw_spectrum(spectrum, monitored, stages, scaling)
        _draw_residuals(
            residuals, monitored, stages, monitored.random_rhs(1)[:, 0] if b is None else b
        )
    else:
        bounds, scales = panels = figure.subplots(1, 2)
    _draw_bounds(bounds, scaling)
    _draw_scales(scales, scaling)
    for axes in panels:
        _finish(axes)
    figure.suptitle(_heading(scaling, title), parse_math=False, usetex=False)
    if path is not None and ending is not None:
        with atomic_write(path) as stream:
            figure.savefig(stream, format=ending[1:], metadata=_METADATA[ending])
    return figure


def require_picture(path: str | os.PathLike[str]) -> str:
    """The picture's ending. Raises if it cannot be drawn, so call it before long work."""
    ending = require_ending(path, _METADATA)
    require("matplotlib.figure", "plot")
    return ending


def _as_vector(rhs: Any, rows: int) -> Array:
    if np.shape(rhs) not in ((rows,), (rows, 1)):
        raise ValueError(f"rhs has the shape {np.shape(rhs)}. Pass a vector of length {rows}.")
    return cast(Array, as_stored(np.reshape(rhs, (rows, 1)), "rhs").entries[:, 0])


def _heading(scaling: Scaling, title: str | None) -> str:
    m, n = scaling.shape
    facts = [f"{m:,} × {n:,}", f"side {scaling.side}"]
    if scaling.rank is not None and scaling.rank < min(m, n):
        facts.append(f"rank {scaling.rank:,}")
    if isinstance(scaling, BlockScaling):
        facts.append(f"blocks of up to {scaling.factor.groups.largest:,}")
    if scaling.shift:
        facts.append(f"shift {scaling.shift:.3g}")
    if scaling.sampled:
        facts.append(f"cond and bounds from a sample of {scaling.sampled:,}")
    if not title:
        return ", ".join(facts)
    name = "".join(c if c.isprintable() else " " for c in title)
    return f"{'…' * (len(name) > 50)}{name[-50:]}: {', '.join(facts)}"


def _draw_spectrum(
    axes: Any, monitored: MonitoredSolve, stages: dict[str, Scales], scaling: Scaling
) -> None:
    conds = (scaling.cond_before, scaling.cond_baseline, scaling.cond)
    last = scaling.rank or min(monitored.matrix.shape)
    for (name, scales), cond, style in zip(stages.items(), conds, _STYLES, strict=True):
        indices, values, exact = singular_profile(
            monitored.scaled_matrix(scales), semidefinite=scaling.side == "symmetric"
        )
        indices, values = indices[indices <= last], values[indices <= last]
        known = name != "before" and scaling.rank is not None
        if name == "before" and exact and len(values) == last and values[-1] > 1e-13:
            cond, known = 1 / values[-1], True
        if known and not exact:
            # The estimate misses the smallest value, so the measured one takes its place.
            indices = np.append(indices, last)
            values = np.append(np.maximum(values, 1 / cond), 1 / cond)
        elif not exact and values[-1] > 1 / cond:
            indices, values = np.append(indices, last), np.append(values, 1 / cond)
        label = f"{name}: cond {'' if known else '≥ '}{cond:.4g}"
        marker = "." if last <= _MOST_MARKERS else ""
        axes.semilogy(indices, values, label=label, marker=marker, **style)
        if known:
            axes.plot(last, 1 / cond, "o", color=style["color"], markersize=3 * style["linewidth"])
    kind = "Eigenvalues" if scaling.side == "symmetric" else "Singular values"
    axes.set(
        title=kind + ("" if exact else " (estimated)"),
        xlabel="from the largest to the smallest",
        ylabel="share of the largest",
    )


def _draw_bounds(axes: Any, scaling: Scaling) -> None:
    # A round's cond is an estimate from below, so one under the final cond is not drawn.
    estimates = [step.cond if step.cond >= scaling.cond else np.inf for step in scaling.history]
    upper = [*np.fmin.accumulate([scaling.cond_baseline, *estimates]), scaling.cond]
    lower = [np.nan, *(step.lower_bound for step in scaling.history), scaling.lower_bound]
    rounds = np.arange(len(upper))
    marker = "." if len(upper) <= _MOST_MARKERS else ""
    name = baseline_name(scaling.side)
    axes.axhline(scaling.cond_baseline, color=_ORANGE, linestyle="--", label=name)
    label = f"estimated, then measured: {scaling.cond:.4g}"
    axes.semilogy(rounds, upper, color=_BLUE, marker=marker, label=label)
    axes.set(title="No bound is proven", xlabel="round", ylabel="condition number")
    if scaling.certificate is not None or not scaling.gap:
        label = f"lower bound: {scaling.lower_bound:.4g}"
        axes.semilogy(rounds, lower, color=_GREEN, marker=marker, label=label)
        axes.fill_between(rounds, lower, upper, color=_BLUE, alpha=0.08, linewidth=0)
        axes.set_title(f"Proven within {percent(scaling.gap)} of the optimum")
        # The first rounds can be far off, and would flatten the rest.
        low, high = axes.get_ylim()
        top = max(scaling.cond_baseline, scaling.cond)
        ratio = max(top / scaling.lower_bound, 2)
        axes.set_ylim(max(low, scaling.lower_bound / ratio), min(high, top * ratio**0.5))
    if scaling.objective == "iterations":
        axes.set_title("Chosen for few iterations, not for a low cond")


def _draw_scales(axes: Any, scaling: Scaling) -> None:
    if isinstance(scaling, BlockScaling):
        # A row of the factor has its length from the unknown's scale, whatever the block's basis.
        series = {"rows of the factor": from_entries(scaling.factor.tocsr()).adjoint.column_norms()}
    elif scaling.side in ("symmetric", "both") and np.array_equal(scaling.row, scaling.col):
        series = {"rows and columns": scaling.col}
    else:
        series = {"columns": scaling.col} if scaling.side != "left" else {}
        series |= {"rows": scaling.row} if scaling.side != "right" else {}
    for (name, scales), color in zip(series.items(), (_BLUE, _GREEN), strict=False):
        spread = float(scales.max()) / float(scales.min())
        axes.semilogy(
            scales,
            ".",
            color=color,
            markersize=np.clip(60 / len(scales) ** 0.5, 1, 7),
            rasterized=len(scales) > _MOST_POINTS,
            label=f"{name}: spread {spread:.3g}",
        )
    axes.set(title="Scales", xlabel="index", ylabel="scale")


def _draw_residuals(
    axes: Any, monitored: MonitoredSolve, stages: dict[str, Scales], b: Array
) -> None:
    limit = most = monitored.limit(_SOLVE_WORK)
    histories = {}
    for name in reversed(stages):
        histories[name] = monitored.run(stages[name], b, TOLERANCE, limit)
        counts = [history.iterations for history in histories.values() if history.converged]
        if counts:
            limit = min(most, max(4 * max(counts), 20))
    for name, style in zip(stages, _STYLES, strict=True):
        history = histories[name]
        count = f"{'' if history.converged else 'not done after '}{history.iterations:,}"
        residuals = np.maximum(history.residuals, TOLERANCE / 100)
        # Long runs oscillate, and thick lines would merge into a band.
        width = style["linewidth"] * (0.4 if len(residuals) > 1000 else 1)
        axes.semilogy(residuals, label=f"{name}: {count}", **{**style, "linewidth": width})
    axes.axhline(TOLERANCE, color="black", linewidth=0.6, linestyle=":")
    axes.set(title=SOLVERS[monitored.solver], xlabel="iteration", ylabel="relative residual")


def _finish(axes: Any) -> None:
    ticker = require("matplotlib.ticker", "plot")
    axes.xaxis.set_major_locator(ticker.MaxNLocator(6, integer=True, min_n_ticks=1))
    low, high = axes.get_ylim()
    if high < 1.02 * low:
        axes.set_ylim(low / 1.1, high * 1.1)
    if high < 50 * low:
        # Such a short logarithmic axis has too few powers of ten to serve as its ticks.
        steps = ticker.MaxNLocator(5) if high < 8 * low else ticker.LogLocator(subs=(1, 2, 5))
        axes.yaxis.set_major_locator(steps)
        axes.yaxis.set_major_formatter(ticker.StrMethodFormatter("{x:,.8g}"))
        axes.yaxis.set_minor_locator(ticker.NullLocator())
    axes.grid(alpha=0.25)
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(loc="best", fontsize="small", framealpha=0.85)
