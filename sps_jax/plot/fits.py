"""Plots of a fit: its band, and its region."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from ..core.regions import Region
from ..fitting.result.fit import Fit
from .style import BLUE, RED, SHADE, labelled_axes, limits_around, percent, shade, state_of


def _curve(result: Fit) -> tuple[np.ndarray, str, np.ndarray, Any]:
    """The data's places on the horizontal axis, its label, and a grid with the band on it."""
    label, x, is_variable = result.parts.model.abscissa()
    if is_variable:
        grid = np.linspace(x.min(), x.max(), 200)
        return x, label, grid, result.predict({label: grid})
    rows = np.argsort(x)[np.unique(np.linspace(0, len(x) - 1, 200).astype(int))]
    return x, label, x[rows], result.parts.model.band(None, rows)


def fit(result: Fit, *, ax: Axes | None = None) -> Axes:
    """The data, the fit and the band for the regression function.

    With several regressors the horizontal axis is the fitted value, and the band is drawn at up
    to 200 of the rows.
    """
    y, (x, label, grid, (lower, upper, line)) = result.parts.sample.outputs, _curve(result)
    ax = labelled_axes(ax, label, result.parts.sample.y.names[0])
    many = len(y) > 2000
    ax.plot(x, y, "," if many else ".", color="black", label="data", rasterized=many)
    ax.plot(grid, line, color=BLUE, label="fit")
    ax.set_ylim(limits_around(y, lower, upper))
    shade(ax, grid, lower, upper, f"{percent(result.confidence)} band")
    ax.legend(loc="best" if not many else "upper left")
    return ax


def region(result: Region | Fit, *, names: Any = None, ax: Axes | None = None) -> Axes:
    """A region of two parameters, tested on a grid, with its outer ellipse if it has one."""
    if isinstance(result, Fit) and not isinstance(result.region, Region):
        return _searched_region(result, names or result.names, ax)
    shown = result.region if isinstance(result, Fit) else result
    names = names or (result.names if isinstance(result, Fit) else ("θ₁", "θ₂"))
    centre, shape, radius = (np.array(x, float) for x in shown.ellipsoid())
    if centre.shape != (2,) or not np.isfinite(centre).all():
        raise ValueError(
            f"This plot needs two finite estimates, but has {centre}. With more parameters use "
            "box(); NaN means missing values or dependent columns."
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
            f"This plot needs two parameters, but has {result.names}. Use lower and upper."
        )
    centre, members = result.estimate, result.parts.endpoints.members
    if members is None:
        raise ValueError("This plot needs the members that a search finds. Fit with search=True.")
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
