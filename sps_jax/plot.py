"""Plots. Each draws on `ax`, or on new axes, and returns the axes.

The colours are Okabe and Ito's, which colour-blind readers can tell apart.
"""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, NullFormatter

from .core import scalar
from .core.checks import Data, Sizes
from .core.perturbations import Perturbations
from .core.regions import Region
from .fitting.result.fit import Fit
from .records.applicable import bound_for
from .records.bands import SweepRecord

__all__ = ["COLOURS", "coverage", "fit", "parabolas", "path", "region", "sweep"]

COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
_BLUE, _RED, _GREEN = COLOURS[:3]
_SHADE: dict[str, Any] = {"color": _BLUE, "alpha": 0.25, "linewidth": 0}


def _axes(ax: Axes | None, xlabel: str, ylabel: str) -> Axes:
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(layout="constrained")[1]
    ax.set_xlabel(xlabel, parse_math=False)  # A column's name is text, even with a $ in it.
    ax.set_ylabel(ylabel, parse_math=False)
    return ax


def _span(*values: Any, margin: float = 0.08) -> tuple[float, float]:
    """Limits around the finite values."""
    flat = np.concatenate([np.ravel(x) for x in values]).astype(float)
    finite = flat[np.isfinite(flat)]
    low, high = (finite.min(), finite.max()) if finite.size else (0.0, 0.0)
    room = margin * (high - low) if high - low > 1e-12 * abs(high) else abs(high) / 10 or 1.0
    return low - room, high + room


def _band(ax: Axes, x: Any, lower: Any, upper: Any, label: str) -> None:
    """Shade intervals. An unbounded one runs off the axes, and an empty one is a gap."""
    bottom, top = ax.get_ylim()
    if np.isneginf(lower).all():
        label += " (unbounded)"
    exists = np.asarray(lower <= upper).tolist()
    lower, upper = np.clip([lower, upper], bottom, top)
    ax.fill_between(x, lower, upper, where=exists, label=label, **_SHADE)
    ax.set_ylim(bottom, top)


def _percent(confidence: float) -> str:
    return f"{100 * confidence:.4g} %"


def _state(lower: Any, upper: Any) -> str:
    return " (empty)" if lower > upper else " (unbounded)" if np.isinf(upper - lower) else ""


def parabolas(
    p: Perturbations, y: Data, phi: Data | None = None, *, ax: Axes | None = None
) -> Axes:
    """The squared sums against θ (at most 50 of them), with the interval and the outer one."""
    inner, outer = (np.array(f(p, y, phi), float) for f in (scalar.interval, scalar.outer_interval))
    outputs, regressors = np.array(scalar.series(p, y, phi), float)
    theta = np.linspace(*_span(outer, margin=0.3), 200)
    signs = np.vstack([np.ones(p.n), np.array(p.signs[:50])])
    sums = (signs @ (regressors * outputs))[:, None] - (signs @ regressors**2)[:, None] * theta
    ax = _axes(ax, "θ", "squared sum")
    others = ax.plot(
        theta, sums[1:].T ** 2, color=_RED, linestyle="--", alpha=max(0.3, 1 / p.m**0.2)
    )
    others[0].set_label("perturbed, $S_i^2$")
    ax.plot(theta, sums[0] ** 2, color="black", label="reference, $S_0^2$")
    label = f"{_percent(p.confidence)} interval{_state(*inner[:2])}"
    ax.axvspan(
        *np.clip(inner[:2] if inner[0] <= inner[1] else inner[[2, 2]], *theta[[0, -1]]),
        label=label,
        **_SHADE,
    )
    for end, name in zip(outer[:2], ("outer interval", None), strict=True):
        if np.isfinite(end):
            ax.axvline(end, color=_GREEN, linestyle="-.", label=name)
    ax.axvline(inner[2], color="grey", linestyle=":", label="estimate")
    ax.set(xlim=theta[[0, -1]], ylim=(0, _span(sums[0] ** 2, 0)[1]))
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
    """The interval from the first n rows, against n."""
    sizes = np.arange(1, p.n + 1) if sample_sizes is None else np.sort(sample_sizes)
    lower, upper, estimate = np.array(scalar.interval_path(p, y, phi, sample_sizes=sizes), float)
    ax = _axes(ax, "sample size n", "θ")
    ax.plot(sizes, estimate, color=_BLUE, label="estimate")
    if truth is not None:
        ax.axhline(truth, color="black", linestyle="--", label="true value")
    late = slice(len(sizes) // 25, None)  # The first few intervals would flatten all the rest.
    ax.set_ylim(_span(lower[late], upper[late], estimate[late], [] if truth is None else truth))
    _band(ax, sizes, lower, upper, f"{_percent(p.confidence)} interval")
    ax.legend(loc="upper right")
    return ax


def _sorted_columns(record: SweepRecord, field: str) -> list[np.ndarray]:
    if not isinstance(record, SweepRecord):
        raise TypeError(
            f"This plot takes a SweepRecord, not a {type(record).__name__}, since it draws the "
            "bounds and bands too. Call record_sweep with the arguments of sweep."
        )
    table = record.columns()
    order = np.argsort(table["sample_sizes"])
    return [table[x][order] for x in ("sample_sizes", field, f"{field}_lower", f"{field}_upper")]


def sweep(record: SweepRecord, *, outer: bool = False, ax: Axes | None = None) -> Axes:
    """A sweep's deviation (or outer width) against n, with its band and the bounds that apply.

    A line starts where its values are finite.
    """
    sizes, values, lower, upper = _sorted_columns(record, "outer_width" if outer else "deviation")
    quantity = "outer width" if outer else "sup |θ − θ*|"
    ax = _axes(ax, "sample size n", f"{quantity}, {1 - record.delta:g} quantile")
    marker = "o" if len(sizes) <= 20 else None
    drawn = [values]
    for sharp, colour, dashes in [(False, _RED, "--"), (True, _GREEN, "-.")]:
        if bound := bound_for(record.scenario, record.m, record.q, outer=outer, sharp=sharp):
            drawn.append((2 if outer else 1) * np.array(bound.radius(record.delta, sizes)))
            label = "sharp bound" if sharp else "published bound"
            width = 1.5 if sharp else 2.8  # Both stay visible where they coincide.
            ax.plot(sizes, drawn[-1], dashes, color=colour, lw=width, marker=marker, label=label)
    ax.plot(
        sizes, values, color=_BLUE, marker=marker, label=f"{record.trajectories:,} trajectories"
    )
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
    _band(ax, sizes, lower, upper, f"{_percent(record.band)} Monte Carlo band")
    ax.legend(loc="upper right")
    return ax


def coverage(record: SweepRecord, *, ax: Axes | None = None) -> Axes:
    """A sweep's coverage against n, with its band and the nominal level."""
    sizes, values, lower, upper = _sorted_columns(record, "coverage")
    ax, nominal = _axes(ax, "sample size n", "coverage"), 1 - record.q / record.m
    ax.plot(sizes, values, color=_BLUE, label=f"{record.trajectories:,} trajectories")
    ax.axhline(nominal, color="black", linestyle="--", label="1 − q/m")
    ax.set_ylim(_span(lower, upper, nominal))
    _band(ax, sizes, lower, upper, f"{_percent(record.band)} Monte Carlo band")
    ax.legend(loc="lower right")
    return ax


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
    ax = _axes(ax, label, result.parts.sample.y.names[0])
    many = len(y) > 2000
    ax.plot(x, y, "," if many else ".", color="black", label="data", rasterized=many)
    ax.plot(grid, line, color=_BLUE, label="fit")
    ax.set_ylim(_span(y, lower, upper))
    _band(ax, grid, lower, upper, f"{_percent(result.confidence)} band")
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
    ax = _axes(ax, *names)
    root = np.linalg.inv(np.linalg.cholesky(shape).T)
    bounded = 0 <= radius < np.inf
    # The grid follows the ellipse's axes, so that a thin, slanted region is still resolved.
    reach = radius**0.5 if bounded else _open_reach(shown, root)
    if bounded:
        angle = np.linspace(0, 2 * np.pi, 300)
        outline = centre + reach * np.stack([np.cos(angle), np.sin(angle)], 1) @ root.T
        ax.plot(*outline.T, color=_RED, linestyle="--", label="outer ellipse")
    steps = np.linspace(-1.02, 1.02, 201) * reach
    grid = centre + np.stack(np.meshgrid(steps, steps), -1) @ root.T
    inside = np.array(shown.contains(grid), float)
    ax.contourf(grid[..., 0], grid[..., 1], inside, [0.5, 1.5], colors=[_BLUE], alpha=0.25)
    ax.fill([], [], label=f"SPS region{_state(-radius, radius)}", **_SHADE)
    ax.plot(*centre, "+", color="black", markersize=9, label="estimate")
    half = reach * np.linalg.norm(root, axis=1) if bounded else 0.4 * reach / np.diag(shape) ** 0.5
    ax.set_xlim(_span(centre[0] - half[0], centre[0] + half[0]))
    ax.set_ylim(_span(centre[1] - half[1], centre[1] + half[1]))
    ax.legend()
    return ax


def _searched_region(result: Fit, names: Any, ax: Axes | None) -> Axes:
    if len(result.names) != 2:
        raise ValueError(
            f"This plot needs two parameters, but has {result.names}. Use lower and upper."
        )
    centre, members = result.estimate, result.parts.endpoints.members
    assert members is not None
    ax, bounded = _axes(ax, *names), np.isfinite([result.lower, result.upper]).all()
    if not bounded:  # The first members that the search met are those near the estimate.
        members = members[:600]
    members = np.vstack([centre, members])
    # The grid is sheared along the members, so that a thin, slanted region is still resolved.
    offsets = members - centre
    slope = offsets[:, 0] @ offsets[:, 1] / (offsets[:, 0] @ offsets[:, 0] or 1)
    spans = [_span(x, margin=0.1) for x in (offsets[:, 0], offsets[:, 1] - slope * offsets[:, 0])]
    first, second = np.meshgrid(*(np.linspace(*span, 121) for span in spans))
    grid = centre + np.stack([first, second + slope * first], -1)
    inside = np.array(result.region.contains(grid), float)
    ax.contourf(grid[..., 0], grid[..., 1], inside, [0.5, 1.5], colors=[_BLUE], alpha=0.25)
    state = "" if bounded else _state(result.lower.min(), result.upper.max())
    ax.fill([], [], label=f"SPS region{state}", **_SHADE)
    ax.plot(*centre, "+", color="black", markersize=9, label="estimate")
    ax.set(xlim=_span(members[:, 0]), ylim=_span(members[:, 1]))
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
