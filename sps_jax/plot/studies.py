"""The plot of a whole study."""

from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from ..studies.study import SPS, STATISTICS, Cell, Study
from .style import COLOURS, labelled_axes, panels, percent, shade
from .sweeps import QUANTITIES, level_text, plain_log_ticks

_MARKERS = "os^vDP"
_DASHES = ("-", "--", ":", "-.", (0, (8, 2)), (0, (4, 1, 1, 1, 1, 1)))
_MAX_SIZES = 4  # The curves of one method against the effect.
_SYMBOLS = {"delta": "δ", "epsilon": "ε", "effects": "effect", None: ""}
_LABELS = {
    "mean_width": "mean width",
    "unbounded": "share unbounded",
    "empty": "share empty",
    "failed": "share failed",
    "ever_missed": "share that has missed θ* by n",
    "joint_coverage": "joint coverage",
    "outer_coverage": "outer coverage",
    "outer_diameter": "outer diameter",
    "outer_volume": "outer volume",
}


class _Curve(NamedTuple):
    """`values` are the statistic and the two sides of its band, along the horizontal axis."""

    cell: Cell
    at: float
    parameter: int
    values: np.ndarray

    def name(self, by: str) -> str:
        scenario, method, m, q = self.cell
        if by == "scenario":
            return scenario
        return f"SPS {percent(1 - q / m)}, m = {m}" if method == SPS else method


def _parts(study: Study, statistic: str) -> list[tuple[Cell, np.ndarray]]:
    if not isinstance(study, Study):
        raise TypeError(f"This plot takes a Study, not a {type(study).__name__}. Call study.")
    parts = [(cell, values) for cell, name, values in study.parts() if name == statistic]
    if not parts:
        names = list(dict.fromkeys(name for _, name, _ in study.parts()))
        raise ValueError(
            f"This study has no statistic {statistic!r}, but {names}. Ask study for more with "
            "epsilon=, effects=, statistics=, baseline= or, for a vector θ, outer=True."
        )
    return parts


def _curves(
    study: Study, statistic: str, against: str, at: float | None, parameter: int | None
) -> tuple[np.ndarray, list[_Curve]]:
    """The horizontal axis, and a curve for each cell, parameter and point that it leaves."""
    parts, points = _parts(study, statistic), list(study.points(statistic))
    abscissa = np.unique(study.sample_sizes)
    if against == "effect" and STATISTICS[statistic] == "effects":
        order = np.argsort(points)
        shown = np.linspace(0, len(abscissa) - 1, _MAX_SIZES).round().astype(int)
        shown = np.unique(shown) if at is None else np.arange(len(abscissa))
        abscissa, points = np.array(points)[order], abscissa[shown].tolist()
        parts = [(cell, x[:, order][:, :, shown].swapaxes(1, 2)) for cell, x in parts]
    elif against != "n":
        raise ValueError(f'against is {against!r}. Pass "n" or, for a power, "effect".')
    curves = [
        _Curve(cell, point, j, values[:, place, :, j])
        for cell, values in parts
        for place, point in enumerate(points)
        for j in range(values.shape[-1])
        if at in (None, point) and parameter in (None, j)
    ]
    if not curves:
        raise ValueError(
            f"Nothing has at={at} and parameter={parameter}. {statistic!r} is at "
            f"{points}, and parameters count from 0."
        )
    return abscissa, curves


def _axis_label(study: Study, statistic: str, symbol: str, points: list[float]) -> str:
    if statistic == "tail":
        return f"P(sup |θ − θ*| ≥ {f'{points[0]:g}' if len(points) == 1 else 'ε'})"
    plain = statistic.removesuffix("_difference")
    label = (QUANTITIES | _LABELS).get(plain, plain)
    if STATISTICS[statistic] == "delta":
        return f"{label}, {level_text(points[0]) if len(points) == 1 else '1 − δ'} quantile"
    if plain != statistic:
        label += f" minus that of {study.baseline}"
    return f"{label}, {symbol} = {points[0]:g}" if symbol and len(points) == 1 else label


def _reference_lines(statistic: str, cells: list[Cell]) -> set[float]:
    """No difference; or what SPS promises."""
    if statistic.endswith("_difference"):
        return {0}
    risks = {x.q / x.m for x in cells if x.m}
    if statistic in ("coverage", "joint_coverage", "outer_coverage"):
        return {1 - x for x in risks}
    return risks if statistic == "ever_missed" else set()


def _draw(ax: Axes, abscissa: np.ndarray, curves: list[tuple[_Curve, Any]], statistic: str) -> None:
    """One panel. A band that is open runs off the axes."""
    is_log = STATISTICS[statistic] in ("delta", "epsilon") or statistic == "mean_width"
    for curve, style in curves:
        values = curve.values[0]
        ax.plot(abscissa, np.where(values > 0, values, np.nan) if is_log else values, **style)
    for level in _reference_lines(statistic, [x.cell for x, _ in curves]):
        ax.axhline(level, color="black", linestyle="--", linewidth=0.8, zorder=0)
    every = np.concatenate([curve.values[0] for curve, _ in curves])
    if not (np.isfinite(every) & ((every > 0) | (not is_log))).any():
        text = f"{'0, ' * is_log}unbounded or NaN at every size"
        ax.text(0.5, 0.5, text, ha="center", transform=ax.transAxes)
    elif is_log:
        ax.set_yscale("log")
    else:  # The band stays in view, so that noise does not look like an effect.
        bands = np.concatenate([curve.values[1:].ravel() for curve, _ in curves])
        ax.update_datalim([(abscissa[0], x) for x in bands[np.isfinite(bands)]], updatex=False)


def _shade(ax: Axes, abscissa: np.ndarray, curves: list[tuple[_Curve, Any]]) -> None:
    for curve, style in curves:
        values, lower, upper = curve.values
        lower = np.where(np.isfinite(values), lower, np.nan)
        shade(ax, abscissa, lower, upper, "_", style["color"])
    plain_log_ticks(ax)
    if len(abscissa) <= 6 and ax.get_xscale() == "log":
        ax.set_xticks(abscissa, list(map(str, abscissa)))


def study(
    study: Study,
    statistic: str = "deviation",
    *,
    facet: str | None = None,
    at: float | None = None,
    parameter: int | None = None,
    ax: Any = None,
    against: str = "n",
) -> Any:
    """Plot one statistic of a study against n, with its Monte Carlo bands.

    There is a panel for each facet and parameter, and one legend beside them. Each δ, ε or effect
    has its own dashes. A line starts where its values are finite.

    Args:
        study: From `study` or `load_study`.
        statistic: Any that the study's table has, such as "width", "coverage", "power" or
            "power_difference".
        facet: "scenario" or "method" gives each of those a panel, and the other a colour. A method
            is a level or a rival. By default scenarios get panels if there are several methods.
        at: Show only this δ, ε or effect; or, against the effect, this n.
        parameter: Show only this parameter, counted from 0.
        ax: As many axes as there are panels.
        against: "n"; or, for a power or its difference, "effect". Then the sizes have the dashes,
            and at most four of them are shown.

    Returns:
        An array of the axes.
    """
    abscissa, curves = _curves(study, statistic, against, at, parameter)
    symbol = "n" if against == "effect" else _SYMBOLS[STATISTICS[statistic]]
    names = {by: list(dict.fromkeys(x.name(by) for x in curves)) for by in ("scenario", "method")}
    facet = facet or ("scenario" if len(names["method"]) > 1 else "method")
    if facet not in names:
        raise ValueError(f'facet is {facet!r}. Pass "scenario" or "method".')
    coloured = "method" if facet == "scenario" else "scenario"
    points = list(dict.fromkeys(x.at for x in curves))

    def colour(name: str) -> dict[str, Any]:
        turn, place = divmod(names[coloured].index(name), len(COLOURS))
        marker = _MARKERS[(place + turn) % len(_MARKERS)]
        every = max(1, len(abscissa) // 10)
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
        label = _axis_label(study, statistic, symbol, points)
        labelled_axes(each, "sample size n" if against == "n" else "effect", label)
        each.set_xscale("log" if against == "n" else "linear")
        each.set_title(names[facet][number] + f", θ[{j}]" * is_vector, parse_math=False)
        _draw(each, abscissa, own, statistic)
        if ax is None and first_of.setdefault(j, each).get_yscale() == each.get_yscale():
            each.sharey(first_of[j])
            each.autoscale(axis="y")
    for each, (_, own) in zip(axes, sorted(by_panel.items()), strict=True):
        _shade(each, abscissa, own)

    keys: dict[str, dict[str, Any]] = {
        name: colour(name) | {"markevery": 1} for name in names[coloured]
    }
    if len(points) > 1:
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
