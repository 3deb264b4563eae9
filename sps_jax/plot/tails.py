"""The plot of an estimated tail."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from ..planning.applicable import interval_bounds
from ..simulation.scenario import Scenario
from ..simulation.tails.estimate import Tail
from .style import BLUE, BOUNDS, labelled_axes, shade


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
    order = np.argsort(np.asarray(estimate.sample_sizes))
    sizes, probability, error = (
        np.asarray(x)[order]
        for x in (estimate.sample_sizes, estimate.probability, estimate.standard_error)
    )
    epsilon, marker = float(estimate.epsilon), "o" if len(sizes) <= 20 else None
    ax = labelled_axes(ax, "sample size n", f"P(sup |θ − θ*| ≥ {epsilon:g})")
    grid, drawn = np.linspace(sizes[0], sizes[-1], 200), [probability]
    for name, bound in interval_bounds(scenario, int(estimate.m), int(estimate.q)).items():
        drawn.append(np.asarray(bound.tail(epsilon, grid)))
        ax.plot(grid, drawn[-1], marker="_" if sizes[0] == sizes[-1] else None, **BOUNDS[name])
    ax.plot(sizes, probability, color=BLUE, marker=marker, markersize=4, label="estimate")
    if (missing := sizes[np.isnan(probability)]).size:
        on_axis: dict[str, Any] = {"transform": ax.get_xaxis_transform(), "clip_on": False}
        ax.plot(missing, 0 * missing, "x", color=BLUE, label="no estimate", **on_axis)
    every = np.concatenate(drawn).astype(float)
    ax.set(yscale="log", ylim=(every[every > 0].min(initial=0.1) / 5, 2))
    shade(
        ax, sizes, probability - 1.96 * error, probability + 1.96 * error, "95 % Monte Carlo band"
    )
    ax.legend(loc="lower left")
    return ax
