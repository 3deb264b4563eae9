"""Plots of a region in the plane of two parameters."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from ..fitting.result.fit import Fit
from ..regions.linear.region import Region
from .style import BLUE, RED, SHADE, labelled_axes, limits_around, state_of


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
    if parameters is not None:
        return _projection(result, parameters, names, ax)
    shown = result.region if isinstance(result, Fit) else result
    centre = np.array(result.estimate, float)
    if centre.shape != (2,) or not np.isfinite(centre).all():
        raise ValueError(
            f"This plot needs two finite estimates, but has {centre}. With more, pick two with "
            "parameters=; NaN means missing values or dependent columns."
        )
    ax = labelled_axes(ax, *(names or (result.names if isinstance(result, Fit) else ("θ₁", "θ₂"))))
    if isinstance(result, Fit) and not isinstance(shown, Region):
        grid, in_view, state = _around_members(result)
    else:
        grid, in_view, state = _around_ellipse(shown, ax)
    inside = np.array(shown.contains(grid), float)
    ax.contourf(grid[..., 0], grid[..., 1], inside, [0.5, 1.5], colors=[BLUE], alpha=0.25)
    ax.fill([], [], label=f"SPS region{state}", **SHADE)
    ax.plot(*centre, "+", color="black", markersize=9, label="estimate")
    ax.set(xlim=limits_around(in_view[:, 0]), ylim=limits_around(in_view[:, 1]))
    ax.legend()
    return ax


def _around_ellipse(shown: Region, ax: Axes) -> tuple[np.ndarray, np.ndarray, str]:
    """Draw the outer ellipse. Return a grid, the points to keep in view, and the region's state."""
    centre, shape, radius = (np.array(x, float) for x in shown.ellipsoid())
    root = np.linalg.inv(np.linalg.cholesky(shape).T)
    if 0 <= radius < np.inf:
        reach = radius**0.5
        in_view = centre + reach * _rays(np.linspace(0, 2 * np.pi, 300)) @ root.T
        ax.plot(*in_view.T, color=RED, linestyle="--", label="outer ellipse")
    else:
        reach = _open_reach(shown, root)
        in_view = centre + np.outer([-0.4, 0.4], reach / np.diag(shape) ** 0.5)
    # The grid follows the ellipse's axes, so that a thin, slanted region is still resolved.
    steps = np.linspace(-1.02, 1.02, 201) * reach
    grid = centre + np.stack(np.meshgrid(steps, steps), -1) @ root.T
    return grid, in_view, state_of(-radius, radius)


def _around_members(result: Fit) -> tuple[np.ndarray, np.ndarray, str]:
    """The same three, from the members that a search found."""
    centre, members, state = result.estimate, _members(result), ""
    if not np.isfinite([result.lower, result.upper]).all():
        members = members[:600]  # The first that the search met are those near the estimate.
        state = state_of(result.lower.min(), result.upper.max())
    members = np.vstack([centre, members])
    # The grid is sheared along the members, so that a thin, slanted region is still resolved.
    across, up = (members - centre).T
    slope = across @ up / (across @ across or 1)
    spans = [limits_around(x, margin=0.1) for x in (across, up - slope * across)]
    first, second = np.meshgrid(*(np.linspace(*span, 121) for span in spans))
    return centre + np.stack([first, second + slope * first], -1), members, state


def _members(result: Fit) -> np.ndarray:
    if (members := result.parts.model.members()) is None:
        raise ValueError("This plot needs the members that a search finds. Fit with search=True.")
    return members


def _rays(angles: np.ndarray) -> np.ndarray:
    return np.stack([np.cos(angles), np.sin(angles)], 1)


def _open_reach(shown: Region, root: np.ndarray) -> float:
    """How far to look at an unbounded region: a few times as far as its nearest boundary."""
    centre = np.array(shown.estimate, float)
    rays = _rays(np.linspace(0, 2 * np.pi, 16, endpoint=False)) @ root.T
    unit = np.linalg.norm(np.linalg.solve(root, centre)) or 1.0
    distances = unit * np.geomspace(1e-9, 1e6, 100)
    leaves = np.array(~shown.contains(centre + distances[:, None, None] * rays).all(1))
    return float(8 * distances[leaves.argmax()] if leaves.any() and not leaves[0] else unit)


def _positions(parameters: Any, known: list[str]) -> list[int]:
    found = [known.index(x) if x in known else x for x in parameters]
    if len(found) != 2 or found[0] == found[1] or any(x not in range(len(known)) for x in found):
        raise ValueError(f"parameters is {parameters!r}. Give two of {known}, or their positions.")
    return found


def _spread(result: Region | Fit) -> np.ndarray:
    """A matrix with about the region's shape, as a covariance has."""
    shown = result.region if isinstance(result, Fit) else result
    if isinstance(shown, Region):
        return np.linalg.inv(np.array(shown.ellipsoid().shape, float))
    assert isinstance(result, Fit)
    offsets = _members(result) - result.estimate
    return offsets.T @ offsets


def _projection(result: Region | Fit, parameters: Any, names: Any, ax: Axes | None) -> Axes:
    """The polygon that the region's extents along many directions of the plane cut out."""
    estimate = np.array(result.estimate, float)
    known = result.names if isinstance(result, Fit) else [f"θ{i + 1}" for i in range(len(estimate))]
    pair = _positions(parameters, known)
    spread = _spread(result)[np.ix_(pair, pair)]
    if not (np.isfinite(spread).all() and np.diag(spread).all()):
        raise ValueError("The region has no extent in that plane, so there is nothing to draw.")
    # The directions are evenly spaced where the region is round, so that a thin one is resolved.
    root = np.linalg.cholesky(spread + 1e-12 * np.diag(np.diag(spread)))
    along_axes = root / np.linalg.norm(root, axis=1, keepdims=True)
    normals = np.vstack([_rays(np.linspace(0, np.pi, 32, endpoint=False)), along_axes])
    directions = normals @ np.linalg.inv(root) @ np.eye(len(estimate))[pair]
    extents = result.parts.model.extents if isinstance(result, Fit) else result.extent
    lower, upper = (np.array(x, float) - directions @ estimate for x in extents(directions)[:2])

    rays, reach = _rays(np.linspace(0, 2 * np.pi, 720)), np.r_[upper, -lower]
    cosines = rays @ np.vstack([normals, -normals]).T
    radii = np.where(cosines > 1e-9, reach / np.maximum(cosines, 1e-9), np.inf).min(1)
    finite = radii[np.isfinite(radii)]
    farthest = np.inf if len(finite) == len(radii) else 5 * (finite.min() if len(finite) else 1)
    outline = estimate[pair] + (np.clip(radii, 0, farthest)[:, None] * rays) @ root.T

    ax = labelled_axes(ax, *(names or [known[i] for i in pair]))
    label = f"outline of the SPS region's projection{state_of(-radii.max(), radii.max())}"
    ax.fill(*outline.T, label=label, **SHADE)
    ax.plot(*estimate[pair], "+", color="black", markersize=9, label="estimate")
    ax.legend()
    return ax
