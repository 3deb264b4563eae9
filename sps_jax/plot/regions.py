"""Plots of a scalar interval, and of a region in the plane of two parameters."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from ..fitting.result.fit import Fit
from ..method import scalar
from ..method.perturbations import Perturbations
from ..regions.linear.region import Region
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


def region(
    result: Region | Fit, *, names: Any = None, parameters: Any = None, ax: Axes | None = None
) -> Axes:
    """Draw a region in the plane of two parameters. This goes beyond the paper.

    A region of two parameters is tested on a grid, and gets its outer ellipse if it has one.

    Args:
        result: A `Region`, or a `Fit`. A curve or a system must have been fitted with its search.
        names: Two labels for the axes; by default the parameters' names.
        parameters: Two names or positions, to pick from a larger region. The plot is then a convex
            outline of the region's projection on them.
        ax: The axes to draw on. By default a new figure is made.

    Returns:
        The axes.
    """
    centre = np.array(result.estimate, float)
    known = result.names if isinstance(result, Fit) else [f"θ{i + 1}" for i in range(len(centre))]
    pair = list(range(len(centre))) if parameters is None else _positions(parameters, known)
    if len(pair) != 2 or not np.isfinite(centre[pair]).all():
        raise ValueError(
            f"This plot needs two finite estimates, but has {centre}. With more, pick two with "
            "parameters=; NaN means missing values or dependent columns."
        )
    shown, members = result.region if isinstance(result, Fit) else result, None
    if isinstance(result, Fit) and not isinstance(shown, Region):
        members = result.parts.model.members()
        if members is None:
            raise ValueError("This plot needs the members that a search finds. Use search=True.")

    ax = labelled_axes(ax, *(names or [known[i] for i in pair]))
    if parameters is not None:
        extents = result.parts.model.extents if isinstance(result, Fit) else result.extent
        if members is None:
            spread = np.linalg.inv(np.array(shown.ellipsoid().shape, float))
        else:
            spread = (members - centre).T @ (members - centre)
        _draw_projection(ax, extents, centre, pair, spread[np.ix_(pair, pair)])
    elif isinstance(result, Fit) and members is not None:
        state = state_of(result.lower.min(), result.upper.max())
        # The first members that a search meets are those near the estimate.
        near = np.vstack([centre, members[: 600 if state else None]])
        _draw_on_grid(ax, shown, near, near, state, steps=121)
    else:
        _, shape, radius = (np.array(x, float) for x in shown.ellipsoid())
        root, is_bounded = np.linalg.inv(np.linalg.cholesky(shape).T), 0 <= radius < np.inf
        reach = radius**0.5 if is_bounded else _open_reach(shown, centre, root)
        in_view = ellipse = centre + reach * _rays(np.linspace(0, 2 * np.pi, 301)) @ root.T
        if is_bounded:
            ax.plot(*ellipse.T, color=RED, linestyle="--", label="outer ellipse")
        else:
            in_view = centre + np.outer([-0.4, 0.4], reach / np.diag(shape) ** 0.5)
        _draw_on_grid(ax, shown, ellipse, in_view, state_of(-radius, radius), steps=221)
    ax.plot(*centre[pair], "+", color="black", markersize=9, label="estimate")
    ax.legend()
    return ax


def _positions(parameters: Any, known: list[str]) -> list[int]:
    found = [known.index(x) if x in known else x for x in parameters]
    if len(found) != 2 or found[0] == found[1] or any(x not in range(len(known)) for x in found):
        raise ValueError(f"parameters is {parameters!r}. Give two of {known}, or their positions.")
    return found


def _rays(angles: np.ndarray) -> np.ndarray:
    return np.stack([np.cos(angles), np.sin(angles)], 1)


def _draw_on_grid(ax: Axes, shown: Any, points: Any, in_view: Any, state: str, steps: int) -> None:
    """The grid is sheared along the `points`, so that a thin, slanted region is still resolved."""
    across, up = (points - (middle := points.mean(0))).T
    slope = across @ up / (across @ across or 1)
    spans = [limits_around(x, margin=0.1) for x in (across, up - slope * across)]
    first, second = np.meshgrid(*(np.linspace(*span, steps) for span in spans))
    grid = middle + np.stack([first, second + slope * first], -1)
    inside = np.array(shown.contains(grid), float)
    ax.contourf(grid[..., 0], grid[..., 1], inside, [0.5, 1.5], colors=[BLUE], alpha=0.25)
    ax.fill([], [], label=f"SPS region{state}", **SHADE)
    ax.set(xlim=limits_around(in_view[:, 0]), ylim=limits_around(in_view[:, 1]))


def _open_reach(shown: Region, centre: np.ndarray, root: np.ndarray) -> float:
    """How far to look at an unbounded region: a few times as far as its nearest boundary."""
    rays = _rays(np.linspace(0, 2 * np.pi, 16, endpoint=False)) @ root.T
    unit = np.linalg.norm(np.linalg.solve(root, centre)) or 1.0
    distances = unit * np.geomspace(1e-9, 1e6, 100)
    leaves = np.array(~shown.contains(centre + distances[:, None, None] * rays).all(1))
    return float(8 * distances[leaves.argmax()] if leaves.any() and not leaves[0] else unit)


def _draw_projection(ax: Axes, extents: Any, centre: Any, pair: list[int], spread: Any) -> None:
    """The polygon that the region's `extents` along many directions of the plane cut out.

    `spread` has about the region's shape in that plane, as a covariance has.
    """
    if not (np.isfinite(spread).all() and np.diag(spread).all()):
        raise ValueError("The region has no extent in that plane, so there is nothing to draw.")
    root = np.linalg.cholesky(spread + 1e-12 * np.diag(np.diag(spread)))
    # The directions are evenly spaced where the region is round, so that a thin one is resolved.
    along_axes = root / np.linalg.norm(root, axis=1, keepdims=True)
    normals = np.vstack([_rays(np.linspace(0, np.pi, 32, endpoint=False)), along_axes])
    directions = normals @ np.linalg.inv(root) @ np.eye(len(centre))[pair]
    lower, upper = (np.array(x, float) - directions @ centre for x in extents(directions)[:2])

    rays, reach = _rays(np.linspace(0, 2 * np.pi, 720)), np.r_[upper, -lower]
    cosines = rays @ np.vstack([normals, -normals]).T
    radii = np.where(cosines > 1e-9, reach / np.maximum(cosines, 1e-9), np.inf).min(1)
    finite = radii[np.isfinite(radii)]
    farthest = np.inf if len(finite) == len(radii) else 5 * (finite.min() if len(finite) else 1)
    outline = centre[pair] + (np.clip(radii, 0, farthest)[:, None] * rays) @ root.T
    label = f"outline of the SPS region's projection{state_of(-radii.max(), radii.max())}"
    ax.fill(*outline.T, label=label, **SHADE)
