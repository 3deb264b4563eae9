"""Plots of a recorded sweep."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, NullFormatter

from ..planning.applicable import bound_for
from ..simulation.scenario import parameter_count
from ..studies.bands import SweepRecord
from .style import BOUNDS, COLOURS, labelled_axes, limits_around, panels, percent, shade

QUANTITIES = {"deviation": "sup |θ − θ*|", "width": "width", "outer_width": "outer width"}
_CURVE = "sps-jax sweep"  # Marks a simulated curve, so that a later call can count them.


def level_text(delta: float) -> str:
    """1 - δ, in a form that keeps a small δ in sight."""
    return f"{1 - delta:.10g}" if delta >= 1e-4 else f"1 − {delta:g}"


def plain_log_ticks(ax: Axes) -> None:
    """Label a logarithmic axis of under three decades with plain numbers."""
    for axis in (ax.xaxis, ax.yaxis):
        low, high = axis.get_view_interval()
        if axis.get_scale() == "log" and high < 1000 * low:
            axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
            axis.set_major_formatter("{x:g}")
            axis.set_minor_formatter(NullFormatter())


def _sorted_columns(record: SweepRecord, field: str) -> list[np.ndarray]:
    if not isinstance(record, SweepRecord):
        raise TypeError(
            f"This plot takes a SweepRecord, not a {type(record).__name__}, since it draws the "
            "bounds and bands too. Call record_sweep with the arguments of sweep."
        )
    table = record.columns()
    if field not in table:
        raise ValueError("This record has no outer widths. Call record_sweep with outer=True.")
    order = np.argsort(table["sample_sizes"])
    return [table[x][order] for x in ("sample_sizes", field, f"{field}_lower", f"{field}_upper")]


def sweep(
    record: SweepRecord,
    *,
    outer: bool = False,
    names: Any = None,
    ax: Any = None,
    label: str | None = None,
    color: Any = None,
) -> Any:
    """Plot a sweep's deviation against n, with its band and its bounds (the paper's Figure 2).

    A line starts where its values are finite. No bound applies to a `Process`, to blocks, to
    marginal intervals or to noise that is not subgaussian, and the plot then says so.

    Args:
        record: From `record_sweep`, `Study.record` or `load`.
        outer: Show the outer interval's width instead.
        names: For a vector θ, the title of each coefficient's panel.
        ax: The axes to draw on, or for a vector θ one for each coefficient. Curves that are there
            already stay in view.
        label: The curve's name in the legend.
        color: The colour of the curve, its band and its bounds. By default each further curve on
            the same axes gets a new one.

    Returns:
        The axes, or for a vector θ an array of them.
    """
    field, d = "outer_width" if outer else "deviation", parameter_count(record.scenario)
    sizes, *columns = _sorted_columns(record, field)
    bounds = {}
    for name in ("published", "sharp") if record.blocks is None and not record.marginal else ():
        bound = bound_for(record.scenario, record.m, record.q, outer=outer, sharp=name == "sharp")
        if bound:
            bounds[name] = (2 if outer else 1) * np.array(bound.radius(record.delta, sizes))
    ylabel = f"{QUANTITIES[field]}, {level_text(record.delta)} quantile"
    if d is None:
        ax = labelled_axes(ax, "sample size n", ylabel)
        _draw_sweep(ax, record, sizes, columns, bounds, label, color)
        return ax
    axes = panels(ax, d, columns=min(d, 3))
    titles = [f"θ[{j}]" for j in range(d)] if names is None else names
    for j, (each, title) in enumerate(zip(axes, titles, strict=True)):
        labelled_axes(each, "sample size n", ylabel).set_title(title, parse_math=False)
        radii = {name: x[:, j] for name, x in bounds.items()}
        _draw_sweep(each, record, sizes, [x[:, j] for x in columns], radii, label, color)
    return axes


def _values_in_view(ax: Axes) -> np.ndarray:
    """The values of every line that shares this y axis."""
    lines = [line for each in ax.get_shared_y_axes().get_siblings(ax) for line in each.lines]
    return np.concatenate([np.asarray(line.get_ydata(), float) for line in lines])


def _draw_sweep(
    ax: Axes,
    record: SweepRecord,
    sizes: np.ndarray,
    columns: list[np.ndarray],
    bounds: dict[str, np.ndarray],
    label: str | None,
    colour: Any,
) -> None:
    """`columns` are the quantile and its band."""
    values, lower, upper = columns
    earlier = sum(line.get_gid() == _CURVE for line in ax.lines)
    is_alone = label is None and colour is None and not earlier
    colour = COLOURS[earlier % len(COLOURS)] if colour is None else colour
    marker = "o" if len(sizes) <= 20 else None
    for name, radii in bounds.items():
        style = dict(BOUNDS[name]) if is_alone else dict(BOUNDS[name], color=colour, lw=1.5)
        if label is not None:
            style["label"] = f"{label}, {name} bound"
        ax.plot(sizes, radii, marker=marker, **style)
    name = f"{record.trajectories:,} trajectories" if label is None else label
    name += "" if bounds else " (no bound applies)"
    ax.plot(sizes, values, color=colour, marker=marker, label=name, gid=_CURVE)
    every = _values_in_view(ax)
    positive = every[(every > 0) & np.isfinite(every)]
    ax.set_xscale("log")
    if positive.size:
        ax.set(yscale="log", ylim=(positive.min() / 1.3, positive.max() * 1.3))
    if not np.isfinite(values).any():
        state = "NaN" if np.isnan(values).all() else "unbounded"
        ax.text(0.5, 0.1, f"{state} at every size", ha="center", transform=ax.transAxes)
    plain_log_ticks(ax)
    lower = np.where(np.isfinite(values), lower, np.nan)
    band = "_" if earlier else f"{percent(record.band)} Monte Carlo band"
    shade(ax, sizes, lower, upper, band, colour)
    ax.legend(loc="upper right")


def coverage(record: SweepRecord, *, ax: Axes | None = None) -> Axes:
    """Plot a sweep's coverage against n, with its band and the level of the paper's Theorem 1.

    Args:
        record: From `record_sweep`, `Study.record` or `load`.
        ax: The axes to draw on.

    Returns:
        The axes.
    """
    sizes, *columns = _sorted_columns(record, "coverage")
    ax, nominal = labelled_axes(ax, "sample size n", "coverage"), 1 - record.q / record.m
    marker = "o" if len(sizes) <= 20 else None
    label = f"{record.trajectories:,} trajectories"
    for j, (own, *band) in enumerate(zip(*(np.atleast_2d(x.T) for x in columns), strict=True)):
        colour = COLOURS[j % len(COLOURS)]
        ax.plot(
            sizes, own, color=colour, marker=marker, label=f"θ[{j}], " * record.marginal + label
        )
        shade(ax, sizes, *band, "_" if j else f"{percent(record.band)} Monte Carlo band", colour)
    ax.axhline(nominal, color="black", linestyle="--", label="1 − q/m")
    ax.set_ylim(limits_around(*(x.ravel() for x in columns[1:]), _values_in_view(ax)))
    ax.legend(loc="lower right")
    return ax
