"""Colours, axes and bands that every plot shares."""

import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes

COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
"""The palette of these plots, for figures of your own."""

BLUE, RED, GREEN = COLOURS[:3]
SHADE: dict[str, Any] = {"color": BLUE, "alpha": 0.25, "linewidth": 0}


def labelled_axes(ax: Axes | None, xlabel: str, ylabel: str) -> Axes:
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(layout="constrained")[1]
    ax.set_xlabel(xlabel, parse_math=False)  # A column's name is text, even with a $ in it.
    ax.set_ylabel(ylabel, parse_math=False)
    return ax


def limits_around(*values: Any, margin: float = 0.08) -> tuple[float, float]:
    """Limits around the finite values."""
    flat = np.concatenate([np.ravel(x) for x in values]).astype(float)
    finite = flat[np.isfinite(flat)]
    low, high = (finite.min(), finite.max()) if finite.size else (0.0, 0.0)
    room = margin * (high - low) if high - low > 1e-12 * abs(high) else abs(high) / 10 or 1.0
    return low - room, high + room


def shade(ax: Axes, x: Any, lower: Any, upper: Any, label: str, colour: Any = BLUE) -> None:
    """Shade intervals. An unbounded one runs off the axes, and an empty one is a gap."""
    if np.isnan(lower).all():
        return
    bottom, top = ax.get_ylim()
    if np.isneginf(lower).all():
        label += " (unbounded)"
    exists = np.asarray(lower <= upper).tolist()
    lower, upper = np.clip([lower, upper], bottom, top)
    if np.size(x) == 1:  # There is no area to fill.
        ax.vlines(x, lower, upper, colour, label=label, alpha=SHADE["alpha"], linewidth=8)
    else:
        ax.fill_between(x, lower, upper, where=exists, label=label, **SHADE | {"color": colour})
    ax.set_ylim(bottom, top)


def panels(axes: Any, count: int, *, columns: int = 1, sharex: bool = False) -> Any:
    """The caller's `count` axes, or new ones in so many `columns`."""
    if axes is None:
        from matplotlib import pyplot

        rows = math.ceil(count / columns)
        size = (6.4, 1.2 + 2.1 * rows) if columns == 1 else (4.2 * columns, 3.4 * rows)
        options: dict[str, Any] = {"figsize": size, "layout": "constrained", "sharex": sharex}
        grid = np.ravel(pyplot.subplots(rows, columns, **options)[1])
        for spare in grid[count:]:
            spare.remove()
        return grid[:count]
    if np.size(axes) != count:
        raise ValueError(f"This plot has {count} panel(s), but got {np.size(axes)} axes.")
    return np.ravel(axes)


def percent(confidence: float) -> str:
    return f"{100 * confidence:.4g} %"


def state_of(lower: Any, upper: Any) -> str:
    return " (empty)" if lower > upper else " (unbounded)" if np.isinf(upper - lower) else ""
