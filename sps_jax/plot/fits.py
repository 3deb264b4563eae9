"""The plot of a fit: the data, and the band."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from ..fitting.curves.function import side_by_side
from ..fitting.result.fit import Fit
from .style import BLUE, RED, labelled_axes, limits_around, percent, shade


def band_label(result: Fit) -> str:
    """With its level, unless the fit does not claim that."""
    return "band, level not claimed" if result.violations else f"{percent(result.confidence)} band"


def _curve(result: Fit) -> tuple[np.ndarray, str, np.ndarray, Any]:
    """The data's places on the horizontal axis, its label, and a grid with the band on it."""
    label, x, is_variable = result.parts.model.abscissa()
    if is_variable:
        even = np.linspace(0, 1, 120)  # The quantiles follow data that are spaced by ratios.
        grid = np.sort(np.r_[np.linspace(x.min(), x.max(), 120), np.quantile(x, even)])
        return x, label, grid, result.predict({label: grid})
    rows = np.argsort(x)[np.unique(np.linspace(0, len(x) - 1, 200).astype(int))]
    return x, label, x[rows], result.parts.model.band(None, rows)


def fit(result: Fit, *, ax: Axes | None = None) -> Axes:
    """Draw the data, the fit and the band for the regression function. This goes beyond the paper.

    With several regressors the horizontal axis is the fitted value, and the band is drawn at up
    to 200 of the rows. Complex data get a band for each of their two parts.

    Args:
        result: What `fit`, `fit_curve` or `fit_system` returned.
        ax: The axes to draw on. By default a new figure is made.

    Returns:
        The axes.
    """
    y, (x, label, grid, (lower, upper, line)) = result.parts.sample.outputs, _curve(result)
    ax = labelled_axes(ax, label, result.parts.sample.y.names[0])
    many = len(y) > 2000
    marker, band = "," if many else ".", band_label(result)
    ax.plot(x, y.real, marker, color="black", label="data", rasterized=many)
    if np.iscomplexobj(y):
        ax.plot(x, y.imag, marker, color="black", rasterized=many)
        ax.plot(grid, line.real, color=BLUE, label="fit, real part")
        ax.plot(grid, line.imag, color=RED, label="fit, imaginary part")
        ax.set_ylim(limits_around(*map(side_by_side, (y, lower, upper))))
        shade(ax, grid, lower.imag, upper.imag, "_" + band)
    else:
        ax.plot(grid, line, color=BLUE, label="fit")
        ax.set_ylim(limits_around(y, lower, upper))
    shade(ax, grid, lower.real, upper.real, band)
    ax.legend(loc="best" if not many else "upper left")
    return ax
