"""Plots of one scalar interval."""

import numpy as np
from matplotlib.axes import Axes

from ..method import scalar
from ..method.perturbations import Perturbations
from ..support.checks import Data, Sizes
from .style import BLUE, GREEN, RED, SHADE, labelled_axes, limits_around, percent, shade, state_of


def parabolas(
    p: Perturbations, y: Data, phi: Data | None = None, *, ax: Axes | None = None
) -> Axes:
    """Draw the squared sums against θ, with the interval and the outer one (the paper's Figure 1).

    Of the perturbed sums, the first 50 are drawn.

    Args:
        p: The perturbations, from `initialize`.
        y: The n outputs.
        phi: The n regressors. By default they are all 1.
        ax: The axes to draw on. By default a new figure is made.

    Returns:
        The axes.
    """
    inner, outer = (np.array(f(p, y, phi), float) for f in (scalar.interval, scalar.outer_interval))
    outputs, regressors = np.array(scalar.series(p, y, phi), float)
    theta = np.linspace(*limits_around(outer, margin=0.3), 200)
    signs = np.vstack([np.ones(p.n), np.array(p.signs[:50])])
    sums = (signs @ (regressors * outputs))[:, None] - (signs @ regressors**2)[:, None] * theta
    ax = labelled_axes(ax, "θ", "squared sum")
    others = ax.plot(theta, sums[1:].T ** 2, "--", color=RED, alpha=max(0.3, 1 / p.m**0.2))
    others[0].set_label("perturbed, $S_i^2$")
    ax.plot(theta, sums[0] ** 2, color="black", label="reference, $S_0^2$")
    label = f"{percent(p.confidence)} interval{state_of(*inner[:2])}"
    ends = inner[:2] if inner[0] <= inner[1] else inner[[2, 2]]
    ax.axvspan(*np.clip(ends, theta[0], theta[-1]), label=label, **SHADE)
    for end, name in zip(outer[:2], ("outer interval", None), strict=True):
        if np.isfinite(end):
            ax.axvline(end, color=GREEN, linestyle="-.", label=name)
    ax.axvline(inner[2], color="grey", linestyle=":", label="estimate")
    ax.set(xlim=theta[[0, -1]], ylim=(0, limits_around(sums[0] ** 2, 0)[1]))
    ax.legend(loc="upper center")
    return ax


def path(
    p: Perturbations,
    y: Data,
    phi: Data | None = None,
    *,
    sample_sizes: Sizes | None = None,
    truth: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the interval from the first n rows, against n. This goes beyond the paper.

    Each interval holds alone. An unbounded one runs off the axes, and an empty one is a gap.

    Args:
        p: The perturbations, from `initialize`.
        y: The n outputs.
        phi: The n regressors. By default they are all 1.
        sample_sizes: The n at which to draw it; by default all of them.
        truth: A value to mark with a line, such as the true θ of a simulation.
        ax: The axes to draw on. By default a new figure is made.

    Returns:
        The axes.
    """
    sizes = np.arange(1, p.n + 1) if sample_sizes is None else np.sort(sample_sizes)
    lower, upper, estimate = np.array(scalar.interval_path(p, y, phi, sample_sizes=sizes), float)
    ax = labelled_axes(ax, "sample size n", "θ")
    ax.plot(sizes, estimate, color=BLUE, label="estimate")
    if truth is not None:
        ax.axhline(truth, color="black", linestyle="--", label="true value")
    late = slice(len(sizes) // 25, None)  # The first few intervals would flatten all the rest.
    marked = np.nan if truth is None else truth
    ax.set_ylim(limits_around(lower[late], upper[late], estimate[late], marked))
    shade(ax, sizes, lower, upper, f"{percent(p.confidence)} interval")
    ax.legend(loc="upper right")
    return ax
