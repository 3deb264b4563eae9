"""Plots of a recorded sweep."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, NullFormatter

from ..montecarlo.scenario import parameter_count
from ..records.applicable import bound_for
from ..records.bands import SweepRecord
from .style import BLUE, GREEN, RED, labelled_axes, limits_around, panels, percent, shade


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


def sweep(record: SweepRecord, *, outer: bool = False, names: Any = None, ax: Any = None) -> Any:
    """A sweep's deviation (or outer width) against n, with its band and the bounds that apply.

    A line starts where its values are finite. For a vector θ it takes and returns an array of axes,
    with a panel for each coefficient under its entry of `names`.
    """
    sizes, *columns = _sorted_columns(record, "outer_width" if outer else "deviation")
    bounds = {}
    for sharp in (False, True):
        if bound := bound_for(record.scenario, record.m, record.q, outer=outer, sharp=sharp):
            bounds[sharp] = (2 if outer else 1) * np.array(bound.radius(record.delta, sizes))
    d = parameter_count(record.scenario)
    if d is None:
        return _draw_sweep(ax, record, outer, sizes, columns, bounds)
    axes = panels(ax, d, columns=min(d, 3))
    titles = [f"θ[{j}]" for j in range(d)] if names is None else names
    for j, (each, title) in enumerate(zip(axes, titles, strict=True)):
        own = {sharp: radii[:, j] for sharp, radii in bounds.items()}
        _draw_sweep(each, record, outer, sizes, [x[:, j] for x in columns], own)
        each.set_title(title, parse_math=False)
    return axes


def _draw_sweep(
    ax: Axes | None,
    record: SweepRecord,
    outer: bool,
    sizes: np.ndarray,
    columns: list[np.ndarray],
    bounds: dict[bool, np.ndarray],
) -> Axes:
    """`columns` are the quantile and its band. `bounds` go by whether they are the sharp one."""
    values, lower, upper = columns
    quantity = "outer width" if outer else "sup |θ − θ*|"
    ax = labelled_axes(ax, "sample size n", f"{quantity}, {1 - record.delta:g} quantile")
    marker = "o" if len(sizes) <= 20 else None
    drawn = [values]
    for sharp, colour, dashes in [(False, RED, "--"), (True, GREEN, "-.")]:
        if sharp in bounds:
            drawn.append(bounds[sharp])
            label = "sharp bound" if sharp else "published bound"
            width = 1.5 if sharp else 2.8  # Both stay visible where they coincide.
            ax.plot(sizes, drawn[-1], dashes, color=colour, lw=width, marker=marker, label=label)
    ax.plot(sizes, values, color=BLUE, marker=marker, label=f"{record.trajectories:,} trajectories")
    every = np.concatenate(drawn).astype(float)
    positive = every[(every > 0) & np.isfinite(every)]
    ax.set_xscale("log")
    if positive.size:
        ax.set(yscale="log", ylim=(positive.min() / 1.3, positive.max() * 1.3))
    if not np.isfinite(values).any():
        ax.text(0.5, 0.1, "unbounded at every size", ha="center", transform=ax.transAxes)
    for axis in (ax.xaxis, ax.yaxis):
        low, high = axis.get_view_interval()
        if axis.get_scale() == "log" and high < 1000 * low:
            axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
            axis.set_major_formatter("{x:g}")
            axis.set_minor_formatter(NullFormatter())
    lower = np.where(np.isfinite(values), lower, np.nan)
    shade(ax, sizes, lower, upper, f"{percent(record.band)} Monte Carlo band")
    ax.legend(loc="upper right")
    return ax


def coverage(record: SweepRecord, *, ax: Axes | None = None) -> Axes:
    """A sweep's coverage against n, with its band and the nominal level."""
    sizes, values, lower, upper = _sorted_columns(record, "coverage")
    ax, nominal = labelled_axes(ax, "sample size n", "coverage"), 1 - record.q / record.m
    ax.plot(sizes, values, color=BLUE, label=f"{record.trajectories:,} trajectories")
    ax.axhline(nominal, color="black", linestyle="--", label="1 − q/m")
    ax.set_ylim(limits_around(lower, upper, nominal))
    shade(ax, sizes, lower, upper, f"{percent(record.band)} Monte Carlo band")
    ax.legend(loc="lower right")
    return ax
