"""The plot of a whole study."""

from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from ..studies.study import SPS, STATISTICS, Study
from .style import COLOURS, labelled_axes, panels, percent, shade
from .sweeps import plain_log_ticks, quantity

_MARKERS = "os^vDP"
_DASHES = ("-", "--", ":", "-.", (0, (8, 2)), (0, (4, 1, 1, 1, 1, 1)))
_SYMBOLS = {"delta": "δ", "epsilon": "ε", "effects": "effect", None: ""}
_SHARES = {x: f"share {x}" for x in ("unbounded", "empty", "failed")}
_SHARES["ever_missed"] = "share that has missed θ* by n"


class _Curve(NamedTuple):
    """`values` are the statistic and the two sides of its band. `risk` is q/m, or 0 for a rival."""

    scenario: str
    method: str
    risk: float
    at: float
    parameter: int
    values: np.ndarray


def _curves(study: Study, statistic: str, against: str, at: Any, parameter: Any) -> Any:
    """The horizontal axis, and a curve for each cell, parameter and point that it leaves."""
    if not isinstance(study, Study):
        raise TypeError(f"This plot takes a Study, not a {type(study).__name__}. Call study.")
    parts = [(cell, values) for cell, name, values in study.parts() if name == statistic]
    if not parts:
        names = list(dict.fromkeys(name for _, name, _ in study.parts()))
        raise ValueError(
            f"This study has no statistic {statistic!r}, but {names}. Ask study for more with "
            "epsilon=, effects=, statistics=, baseline= or, for a vector θ, outer=True."
        )
    abscissa, points = np.unique(study.sample_sizes), list(study.points(statistic))
    if against == "effect" and STATISTICS[statistic] == "effects":
        order, count = np.argsort(points), 4 if at is None else len(abscissa)
        shown = np.unique(np.linspace(0, len(abscissa) - 1, count).round().astype(int))
        abscissa, points = np.array(points)[order], abscissa[shown].tolist()
        parts = [(cell, x[:, order][:, :, shown].swapaxes(1, 2)) for cell, x in parts]
    elif against != "n":
        raise ValueError(f'against is {against!r}. Pass "n" or, for a power, "effect".')
    curves = []
    for (scenario, method, m, q), values in parts:
        name = f"SPS {percent(1 - q / m)}, m = {m}" if method == SPS else method
        for i, j in np.ndindex(len(points), values.shape[-1]):
            if at in (None, points[i]) and parameter in (None, j):
                curves.append(_Curve(scenario, name, m and q / m, points[i], j, values[:, i, :, j]))
    if not curves:
        raise ValueError(
            f"Nothing has at={at} and parameter={parameter}. {statistic!r} is at "
            f"{points}, and parameters count from 0."
        )
    return abscissa, curves


def _axis_label(study: Study, statistic: str, symbol: str, points: list[float]) -> str:
    plain, is_one = statistic.removesuffix("_difference"), len(points) == 1
    if statistic == "tail":
        return f"P(sup |θ − θ*| ≥ {f'{points[0]:g}' if is_one else 'ε'})"
    if STATISTICS[statistic] == "delta":
        return quantity(plain, points[0]) if is_one else f"{quantity(plain)}, 1 − δ quantile"
    label = _SHARES.get(plain, quantity(plain))
    label += f" minus that of {study.baseline}" * (plain != statistic)
    return f"{label}, {symbol} = {points[0]:g}" if symbol and is_one else label


def _scale(ax: Axes, abscissa: np.ndarray, curves: list[_Curve], statistic: str) -> None:
    """Choose a panel's vertical scale, and mark no difference, or else what SPS promises."""
    risks = {x.risk for x in curves if x.risk}
    levels = {1 - x for x in risks} if statistic.endswith("coverage") else set()
    levels = {0} if "difference" in statistic else risks if statistic == "ever_missed" else levels
    for level in levels:
        ax.axhline(level, color="black", linestyle="--", linewidth=0.8, zorder=0)
    values, *sides = np.hstack([x.values for x in curves])
    is_log, bands = _is_log(statistic), np.ravel(sides)
    if not (np.isfinite(values) & ((values > 0) | (not is_log))).any():
        text = f"{'0, ' * is_log}unbounded or NaN at every size"
        ax.text(0.5, 0.5, text, ha="center", transform=ax.transAxes)
    elif is_log:
        ax.set_yscale("log")
    else:  # The band stays in view, so that noise does not look like an effect.
        ax.update_datalim([(abscissa[0], x) for x in bands[np.isfinite(bands)]], updatex=False)


def _is_log(statistic: str) -> bool:
    return STATISTICS[statistic] in ("delta", "epsilon") or statistic == "mean_width"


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
    distinct = {
        by: list(dict.fromkeys(getattr(x, by) for x in curves)) for by in _Curve._fields[:5]
    }
    facet = facet or ("scenario" if len(distinct["method"]) > 1 else "method")
    if facet not in ("scenario", "method"):
        raise ValueError(f'facet is {facet!r}. Pass "scenario" or "method".')
    coloured, points = "method" if facet == "scenario" else "scenario", distinct["at"]
    dashes = [_DASHES[i % len(_DASHES)] for i in range(len(points))]
    keys: dict[str, dict[str, Any]] = {}
    for i, name in enumerate(distinct[coloured]):
        turn, place = divmod(i, len(COLOURS))
        marker = _MARKERS[(place + turn) % len(_MARKERS)]
        keys[name] = {"color": COLOURS[place], "marker": marker, "markersize": 4}

    by_panel: dict[tuple[int, str], list[_Curve]] = {}
    for x in sorted(curves, key=lambda x: (x.parameter, distinct[facet].index(getattr(x, facet)))):
        by_panel.setdefault((x.parameter, getattr(x, facet)), []).append(x)
    count = len(distinct[facet])
    axes = panels(ax, len(by_panel), columns=min(len(by_panel), count if 2 <= count <= 4 else 3))
    first_of: dict[int, Axes] = {}
    for each, ((j, title), own) in zip(axes, by_panel.items(), strict=True):
        label = _axis_label(study, statistic, symbol, points)
        labelled_axes(each, "sample size n" if against == "n" else "effect", label)
        each.set_xscale("log" if against == "n" else "linear")
        each.set_title(title + f", θ[{j}]" * any(distinct["parameter"]), parse_math=False)
        for x in own:
            values = np.where((x.values[0] > 0) | (not _is_log(statistic)), x.values[0], np.nan)
            style = keys[getattr(x, coloured)] | {"markevery": max(1, len(abscissa) // 10)}
            each.plot(abscissa, values, linestyle=dashes[points.index(x.at)], **style)
        _scale(each, abscissa, own, statistic)
        if ax is None and first_of.setdefault(j, each).get_yscale() == each.get_yscale():
            each.sharey(first_of[j])
            each.autoscale(axis="y")
    for each, own in zip(axes, by_panel.values(), strict=True):  # Now the limits are final.
        for x in own:
            lower = np.where(np.isfinite(x.values[0]), x.values[1], np.nan)
            shade(each, abscissa, lower, x.values[2], "_", keys[getattr(x, coloured)]["color"])
        plain_log_ticks(each)
        if len(abscissa) <= 6 and against == "n":
            each.set_xticks(abscissa, list(map(str, abscissa)))

    for point, dash in zip(points, dashes, strict=True) if len(points) > 1 else ():
        keys[f"{symbol} = {point:g}"] = {"linestyle": dash, "color": "black"}
    handles, figure = [Line2D([], [], **style) for style in keys.values()], axes[0].figure
    if ax is None:
        figure.set_size_inches(figure.get_figwidth() + 1.8, figure.get_figheight())
        legend = figure.legend(handles, list(keys), loc="outside right upper")
    else:
        legend = axes[-1].legend(handles, list(keys), loc="upper left", bbox_to_anchor=(1.02, 1))
    for text in legend.get_texts():
        text.set_parse_math(False)
    return axes
