"""The plot of a whole study."""

import itertools
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from ..records.studies import SPS, Cell, Study
from .style import COLOURS, SHADE, labelled_axes, panels, percent
from .sweeps import QUANTITIES, level_text, plain_log_ticks

_MARKERS, _DASHES = "os^vDP", ("-", "--", ":", "-.")


class _Curve(NamedTuple):
    """`values` are the statistic and the two sides of its band, at each size."""

    cell: Cell
    at: float
    parameter: int
    values: np.ndarray

    def name(self, by: str) -> str:
        scenario, method, m, q = self.cell
        if by == "scenario":
            return scenario
        return f"SPS {percent(1 - q / m)}, m = {m}" if method == SPS else method


def _curves(study: Study, statistic: str, at: float | None, parameter: int | None) -> list[_Curve]:
    if not isinstance(study, Study):
        raise TypeError(f"This plot takes a Study, not a {type(study).__name__}. Call study.")
    parts = [(cell, values) for cell, name, values in study.parts() if name == statistic]
    if not parts:
        names = list(dict.fromkeys(name for _, name, _ in study.parts()))
        raise ValueError(
            f"This study has no statistic {statistic!r}, but {names}. 'tail' needs epsilon=, and "
            "for a vector θ 'outer_width' needs outer=True."
        )
    points = study.points(statistic)
    curves = [
        _Curve(cell, point, j, values[:, place, :, j])
        for cell, values in parts
        for (place, point), j in itertools.product(enumerate(points), range(values.shape[-1]))
        if at in (None, point) and parameter in (None, j)
    ]
    if not curves:
        raise ValueError(
            f"Nothing has at={at} and parameter={parameter}. {statistic!r} is at {list(points)}, "
            "and parameters count from 0."
        )
    return curves


def _axis_label(statistic: str, points: list[float]) -> str:
    if statistic == "coverage":
        return statistic
    if statistic == "tail":
        return f"P(sup |θ − θ*| ≥ {f'{points[0]:g}' if len(points) == 1 else 'ε'})"
    level = level_text(points[0]) if len(points) == 1 else "1 − δ"
    return f"{QUANTITIES[statistic]}, {level} quantile"


def _draw(ax: Axes, sizes: np.ndarray, curves: list[tuple[_Curve, Any]], statistic: str) -> None:
    """One panel. A band that is open runs off the axes."""
    is_log = statistic != "coverage"
    for curve, style in curves:
        values = curve.values[0]
        ax.plot(sizes, np.where(values > 0, values, np.nan) if is_log else values, **style)
    for level in {1 - x.cell.q / x.cell.m for x, _ in curves if x.cell.m and not is_log}:
        ax.axhline(level, color="black", linestyle="--", linewidth=0.8, zorder=0)
    every = np.concatenate([curve.values[0] for curve, _ in curves])
    if not ((every > 0) & np.isfinite(every)).any() and is_log:
        ax.text(0.5, 0.5, "0, unbounded or NaN at every size", ha="center", transform=ax.transAxes)
    elif is_log:
        ax.set_yscale("log")
    else:  # A coverage's band stays in view, so that its noise does not look like an effect.
        bands = np.concatenate([curve.values[1:].ravel() for curve, _ in curves])
        ax.update_datalim([(sizes[0], x) for x in bands[np.isfinite(bands)]], updatex=False)
    ax.set_xscale("log")


def _shade(ax: Axes, sizes: np.ndarray, curves: list[tuple[_Curve, Any]]) -> None:
    bottom, top = ax.get_ylim()
    for curve, style in curves:
        lower, upper = np.clip(curve.values[1:], bottom, top)
        lower = np.where(np.isfinite(curve.values[0]), lower, np.nan)
        if len(sizes) == 1:
            ax.vlines(sizes, lower, upper, color=style["color"])
        else:
            ax.fill_between(sizes, lower, upper, **SHADE | {"color": style["color"]})
    ax.set_ylim(bottom, top)
    plain_log_ticks(ax)
    if len(sizes) <= 6:
        ax.set_xticks(sizes, list(map(str, sizes)))


def study(
    study: Study,
    statistic: str = "deviation",
    *,
    facet: str | None = None,
    at: float | None = None,
    parameter: int | None = None,
    ax: Any = None,
) -> Any:
    """Plot one statistic of a study against n, with its Monte Carlo bands.

    There is a panel for each facet and parameter, and one legend beside them. Each δ or ε has its
    own dashes. A line starts where its values are finite.

    Args:
        study: From `study` or `load_study`.
        statistic: "deviation", "width", "outer_width", "tail" or "coverage".
        facet: "scenario" or "method" gives each of those a panel, and the other a colour. A method
            is a level or a rival. By default scenarios get panels if there are several methods.
        at: Show only this δ, or this ε.
        parameter: Show only this parameter, counted from 0.
        ax: As many axes as there are panels.

    Returns:
        An array of the axes.
    """
    curves, sizes = _curves(study, statistic, at, parameter), np.unique(study.sample_sizes)
    names = {by: list(dict.fromkeys(x.name(by) for x in curves)) for by in ("scenario", "method")}
    facet = facet or ("scenario" if len(names["method"]) > 1 else "method")
    if facet not in names:
        raise ValueError(f'facet is {facet!r}. Pass "scenario" or "method".')
    coloured = "method" if facet == "scenario" else "scenario"
    points = list(dict.fromkeys(x.at for x in curves))

    def colour(name: str) -> dict[str, Any]:
        turn, place = divmod(names[coloured].index(name), len(COLOURS))
        marker = _MARKERS[(place + turn) % len(_MARKERS)]
        every = max(1, len(sizes) // 10)
        return {"color": COLOURS[place], "marker": marker, "markersize": 4, "markevery": every}

    def dashes(point: float) -> dict[str, Any]:
        return {"linestyle": _DASHES[points.index(point) % len(_DASHES)]}

    by_panel: dict[tuple[int, int], list[tuple[_Curve, Any]]] = {}
    for curve in curves:
        place = (curve.parameter, names[facet].index(curve.name(facet)))
        by_panel.setdefault(place, []).append(
            (curve, colour(curve.name(coloured)) | dashes(curve.at))
        )
    count = len(names[facet])
    columns = min(len(by_panel), count if count in (3, 4) else 2 if count == 2 else 3)
    axes, is_vector = panels(ax, len(by_panel), columns=columns), max(by_panel)[0] > 0
    first_of: dict[int, Axes] = {}
    for each, ((j, number), own) in zip(axes, sorted(by_panel.items()), strict=True):
        labelled_axes(each, "sample size n", _axis_label(statistic, points))
        each.set_title(names[facet][number] + f", θ[{j}]" * is_vector, parse_math=False)
        _draw(each, sizes, own, statistic)
        if ax is None and first_of.setdefault(j, each).get_yscale() == each.get_yscale():
            each.sharey(first_of[j])
            each.autoscale(axis="y")
    for each, (_, own) in zip(axes, sorted(by_panel.items()), strict=True):
        _shade(each, sizes, own)

    keys: dict[str, dict[str, Any]] = {
        name: colour(name) | {"markevery": 1} for name in names[coloured]
    }
    if len(points) > 1:
        symbol = "ε" if statistic == "tail" else "δ"
        keys |= {f"{symbol} = {x:g}": dashes(x) | {"color": "black"} for x in points}
    handles, figure = [Line2D([], [], **style) for style in keys.values()], axes[0].figure
    if ax is None:
        figure.set_size_inches(figure.get_figwidth() + 1.8, figure.get_figheight())
        legend = figure.legend(handles, list(keys), loc="outside right upper")
    else:
        legend = axes[-1].legend(handles, list(keys), loc="upper left", bbox_to_anchor=(1.02, 1))
    for text in legend.get_texts():
        text.set_parse_math(False)
    return axes
