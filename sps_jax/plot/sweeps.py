"""Plots of a recorded sweep, and of an estimated tail."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, NullFormatter

from ..planning.applicable import bound_for, interval_bounds
from ..simulation.scenario import Scenario, parameter_count
from ..simulation.tails.estimate import Tail
from ..studies.study import SweepRecord
from .style import BLUE, COLOURS, GREEN, RED, labelled_axes, limits_around, panels, percent, shade

_CURVE = "sps-jax sweep"  # Marks a simulated curve, so that a later call can count them.
# The published bound is wide, so that it stays visible where the sharp one coincides with it.
_BOUNDS: dict[str, dict[str, Any]] = {
    "published": {"label": "published bound", "color": RED, "ls": "--", "lw": 2.8},
    "sharp": {"label": "sharp bound", "color": GREEN, "ls": "-."},
    "large_deviation": {"label": "large-deviation bound", "color": COLOURS[3], "ls": ":", "lw": 2},
}


def quantity(name: str, delta: float | None = None) -> str:
    """An axis's label. For a quantile, 1 - δ takes a form that keeps a small δ in sight."""
    label = "sup |θ − θ*|" if name == "deviation" else name.replace("_", " ")
    if delta is None:
        return label
    return f"{label}, {f'{1 - delta:.10g}' if delta >= 1e-4 else f'1 − {delta:g}'} quantile"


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


def _marker(sizes: np.ndarray) -> str | None:
    return "o" if len(sizes) <= 20 else None


def _values_in_view(ax: Axes) -> np.ndarray:
    """The values of every line that shares this y axis."""
    lines = [line for each in ax.get_shared_y_axes().get_siblings(ax) for line in each.lines]
    return np.concatenate([np.asarray(line.get_ydata(), float) for line in lines])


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
    radii = {}
    for name in ("published", "sharp") if record.blocks is None and not record.marginal else ():
        bound = bound_for(record.scenario, record.m, record.q, outer=outer, sharp=name == "sharp")
        if bound:
            radii[name] = (2 if outer else 1) * np.array(bound.radius(record.delta, sizes))
    legend = f"{record.trajectories:,} trajectories" if label is None else label
    legend += "" if radii else " (no bound applies)"

    def draw(ax: Axes | None, parameter: Any) -> Axes:
        ax = labelled_axes(ax, "sample size n", quantity(field, record.delta))
        earlier = sum(line.get_gid() == _CURVE for line in ax.lines)
        colour = COLOURS[earlier % len(COLOURS)] if color is None else color
        own: dict[str, Any] = {"color": colour, "lw": 1.5, "marker": _marker(sizes)}
        is_alone = label is None and color is None and not earlier
        for name, radius in radii.items():
            style = own | _BOUNDS[name] if is_alone else _BOUNDS[name] | own
            style["label"] = f"{name} bound" if label is None else f"{label}, {name} bound"
            ax.plot(sizes, radius[:, parameter], **style)
        values, lower, upper = (x[:, parameter].ravel() for x in columns)
        ax.plot(sizes, values, label=legend, gid=_CURVE, **own)
        every = _values_in_view(ax)
        if (positive := every[(every > 0) & np.isfinite(every)]).size:
            ax.set(yscale="log", ylim=(positive.min() / 1.3, positive.max() * 1.3))
        if not np.isfinite(values).any():
            state = "NaN" if np.isnan(values).all() else "unbounded"
            ax.text(0.5, 0.1, f"{state} at every size", ha="center", transform=ax.transAxes)
        ax.set_xscale("log")
        plain_log_ticks(ax)
        band = "_" if earlier else f"{percent(record.band)} Monte Carlo band"
        shade(ax, sizes, np.where(np.isfinite(values), lower, np.nan), upper, band, colour)
        ax.legend(loc="upper right")
        return ax

    if d is None:
        return draw(ax, None)
    axes = panels(ax, d, columns=min(d, 3))
    titles = [f"θ[{j}]" for j in range(d)] if names is None else names
    for j, (each, title) in enumerate(zip(axes, titles, strict=True)):
        draw(each, j).set_title(title, parse_math=False)
    return axes


def coverage(record: SweepRecord, *, ax: Axes | None = None) -> Axes:
    """Plot a sweep's coverage against n, with its band and the level of the paper's Theorem 1.

    Args:
        record: From `record_sweep`, `Study.record` or `load`.
        ax: The axes to draw on.

    Returns:
        The axes.
    """
    sizes, *columns = _sorted_columns(record, "coverage")
    values, lower, upper = (x.reshape(len(sizes), -1).T for x in columns)
    ax, colours = labelled_axes(ax, "sample size n", "coverage"), COLOURS * len(values)
    for j, own in enumerate(values):
        label = f"θ[{j}], " * record.marginal + f"{record.trajectories:,} trajectories"
        ax.plot(sizes, own, color=colours[j], marker=_marker(sizes), label=label)
    ax.axhline(1 - record.q / record.m, color="black", linestyle="--", label="1 − q/m")
    ax.set_ylim(limits_around(lower, upper, _values_in_view(ax)))
    for j in range(len(values)):
        label = "_" if j else f"{percent(record.band)} Monte Carlo band"
        shade(ax, sizes, lower[j], upper[j], label, colours[j])
    ax.legend(loc="lower right")
    return ax


def tail(estimate: Tail, scenario: Scenario, *, ax: Axes | None = None) -> Axes:
    """Plot P(sup|θ - θ*| >= ε) against n on a log axis, under the bounds that apply.

    The paper's theorems say that it falls at least as fast as a straight line.

    Args:
        estimate: The result of `sps.tail`. A size whose estimate is NaN gets a cross on the axis.
        scenario: The scenario that it was estimated for, from which the bounds come.
        ax: The axes to draw on; by default new ones.

    Returns:
        The axes.
    """
    if not isinstance(estimate, Tail):
        raise TypeError(f"This plot takes the result of sps.tail, not a {type(estimate).__name__}.")
    if np.ndim(estimate.probability) != 1:
        raise ValueError("This Tail is a batch. Take one with jax.tree.map(lambda x: x[i], t).")
    order, epsilon = np.argsort(np.asarray(estimate.sample_sizes)), float(estimate.epsilon)
    fields = (estimate.sample_sizes, estimate.probability, 1.96 * estimate.standard_error)
    sizes, probability, reach = (np.asarray(x)[order] for x in fields)
    ax = labelled_axes(ax, "sample size n", f"P(sup |θ − θ*| ≥ {epsilon:g})")
    grid, marker = np.linspace(sizes[0], sizes[-1], 200), "_" if sizes[0] == sizes[-1] else None
    for name, bound in interval_bounds(scenario, int(estimate.m), int(estimate.q)).items():
        ax.plot(grid, bound.tail(epsilon, grid), marker=marker, **_BOUNDS[name])
    ax.plot(sizes, probability, color=BLUE, marker=_marker(sizes), markersize=4, label="estimate")
    if (missing := sizes[np.isnan(probability)]).size:
        on_axis: dict[str, Any] = {"transform": ax.get_xaxis_transform(), "clip_on": False}
        ax.plot(missing, 0 * missing, "x", color=BLUE, label="no estimate", **on_axis)
    every = _values_in_view(ax)
    ax.set(yscale="log", ylim=(every[every > 0].min(initial=0.1) / 5, 2))
    shade(ax, sizes, probability - reach, probability + reach, "95 % Monte Carlo band")
    ax.legend(loc="lower left")
    return ax
