"""Plots of a region in the plane of two parameters."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from ..core.linear.region import Region
from ..fitting.result.fit import Fit
from .style import BLUE, RED, SHADE, labelled_axes, limits_around, state_of

_NEEDS_SEARCH = "This plot needs the members that a search finds. Fit with search=True."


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
    if parameters is None and _names_two_of_more(result, names):
        parameters = names
    if parameters is not None:
        return _projection(result, parameters, names, ax)
    if isinstance(result, Fit) and not isinstance(result.region, Region):
        return _searched_region(result, names or result.names, ax)
    shown = result.region if isinstance(result, Fit) else result
    names = names or (result.names if isinstance(result, Fit) else ("θ₁", "θ₂"))
    centre, shape, radius = (np.array(x, float) for x in shown.ellipsoid())
    if centre.shape != (2,) or not np.isfinite(centre).all():
        raise ValueError(
            f"This plot needs two finite estimates, but has {centre}. With more, pick two with "
            "parameters=; NaN means missing values or dependent columns."
        )
    ax = labelled_axes(ax, *names)
    root = np.linalg.inv(np.linalg.cholesky(shape).T)
    bounded = 0 <= radius < np.inf
    # The grid follows the ellipse's axes, so that a thin, slanted region is still resolved.
    reach = radius**0.5 if bounded else _open_reach(shown, root)
    if bounded:
        angle = np.linspace(0, 2 * np.pi, 300)
        outline = centre + reach * np.stack([np.cos(angle), np.sin(angle)], 1) @ root.T
        ax.plot(*outline.T, color=RED, linestyle="--", label="outer ellipse")
    steps = np.linspace(-1.02, 1.02, 201) * reach
    grid = centre + np.stack(np.meshgrid(steps, steps), -1) @ root.T
    inside = np.array(shown.contains(grid), float)
    ax.contourf(grid[..., 0], grid[..., 1], inside, [0.5, 1.5], colors=[BLUE], alpha=0.25)
    ax.fill([], [], label=f"SPS region{state_of(-radius, radius)}", **SHADE)
    ax.plot(*centre, "+", color="black", markersize=9, label="estimate")
    half = reach * np.linalg.norm(root, axis=1) if bounded else 0.4 * reach / np.diag(shape) ** 0.5
    ax.set_xlim(limits_around(centre[0] - half[0], centre[0] + half[0]))
    ax.set_ylim(limits_around(centre[1] - half[1], centre[1] + half[1]))
    ax.legend()
    return ax


def _searched_region(result: Fit, names: Any, ax: Axes | None) -> Axes:
    if len(result.names) != 2:
        raise ValueError(
            f"This plot needs two parameters, but has {result.names}. Pick two with parameters=."
        )
    centre, members = result.estimate, result.parts.model.members()
    if members is None:
        raise ValueError(_NEEDS_SEARCH)
    ax, bounded = labelled_axes(ax, *names), np.isfinite([result.lower, result.upper]).all()
    if not bounded:  # The first members that the search met are those near the estimate.
        members = members[:600]
    members = np.vstack([centre, members])
    # The grid is sheared along the members, so that a thin, slanted region is still resolved.
    offsets = members - centre
    slope = offsets[:, 0] @ offsets[:, 1] / (offsets[:, 0] @ offsets[:, 0] or 1)
    spans = [
        limits_around(x, margin=0.1) for x in (offsets[:, 0], offsets[:, 1] - slope * offsets[:, 0])
    ]
    first, second = np.meshgrid(*(np.linspace(*span, 121) for span in spans))
    grid = centre + np.stack([first, second + slope * first], -1)
    inside = np.array(result.region.contains(grid), float)
    ax.contourf(grid[..., 0], grid[..., 1], inside, [0.5, 1.5], colors=[BLUE], alpha=0.25)
    state = "" if bounded else state_of(result.lower.min(), result.upper.max())
    ax.fill([], [], label=f"SPS region{state}", **SHADE)
    ax.plot(*centre, "+", color="black", markersize=9, label="estimate")
    ax.set(xlim=limits_around(members[:, 0]), ylim=limits_around(members[:, 1]))
    ax.legend()
    return ax


def _open_reach(shown: Region, root: np.ndarray) -> float:
    """How far to look at an unbounded region: a few times as far as its nearest boundary."""
    angle, centre = np.linspace(0, 2 * np.pi, 16, endpoint=False), np.array(shown.estimate, float)
    rays = np.stack([np.cos(angle), np.sin(angle)], 1) @ root.T
    unit = np.linalg.norm(np.linalg.solve(root, centre)) or 1.0
    distances = unit * np.geomspace(1e-9, 1e6, 100)
    leaves = np.array(~shown.contains(centre + distances[:, None, None] * rays).all(1))
    return float(8 * distances[leaves.argmax()] if leaves.any() and not leaves[0] else unit)


def _names_two_of_more(result: Region | Fit, names: Any) -> bool:
    if not isinstance(result, Fit) or names is None:
        return False
    return len(result.names) > 2 and set(names) <= set(result.names)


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
    if (members := result.parts.model.members()) is None:
        raise ValueError(_NEEDS_SEARCH)
    return (members - result.estimate).T @ (members - result.estimate)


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
    angles = np.linspace(0, np.pi, 32, endpoint=False)
    along_axes = root / np.linalg.norm(root, axis=1, keepdims=True)
    normals = np.vstack([np.stack([np.cos(angles), np.sin(angles)], 1), along_axes])
    directions = normals @ np.linalg.inv(root) @ np.eye(len(estimate))[pair]
    extents = result.parts.model.extents if isinstance(result, Fit) else result.extent
    lower, upper = (np.array(x, float) - directions @ estimate for x in extents(directions)[:2])

    turn, reach = np.linspace(0, 2 * np.pi, 720), np.r_[upper, -lower]
    rays = np.stack([np.cos(turn), np.sin(turn)], 1)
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
