"""Plots of a fit: its data and band and, for a dynamic system, its response and residuals."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from ..fitting.result.correlation import correlation
from ..fitting.result.fit import Fit
from ..fitting.systems.model import SystemModel
from ..fitting.systems.responses import frequency_response
from ..support import checks
from .style import BLUE, RED, SHADE, labelled_axes, limits_around, panels, percent, shade


def _band_label(result: Fit) -> str:
    """With its level, unless the fit does not claim that."""
    return "band, level not claimed" if result.violations else f"{percent(result.confidence)} band"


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
    y, (label, x, is_variable) = result.parts.sample.outputs, result.parts.model.abscissa()
    if is_variable:
        even = np.linspace(0, 1, 120)  # The quantiles follow data that are spaced by ratios.
        grid = np.sort(np.r_[np.linspace(x.min(), x.max(), 120), np.quantile(x, even)])
        lower, upper, line = result.predict({label: grid})
    else:
        rows = np.argsort(x)[np.unique(np.linspace(0, len(x) - 1, 200).astype(int))]
        grid, (lower, upper, line) = x[rows], result.parts.model.band(None, rows)
    ax, many = labelled_axes(ax, label, result.parts.sample.y.names[0]), len(y) > 2000
    parts: list[Any] = [(np.real, BLUE, "fit", "")]
    if np.iscomplexobj(y):  # The legend leaves out a label that starts with _.
        parts = [(np.real, BLUE, "fit, real part", ""), (np.imag, RED, "fit, imaginary part", "_")]
    ax.set_ylim(limits_around(*(part(z) for part, *_ in parts for z in (y, lower, upper))))
    for part, colour, name, hide in parts:
        ax.plot(x, part(y), "k," if many else "k.", label=hide + "data", rasterized=many)
        ax.plot(grid, part(line), color=colour, label=name)
        shade(ax, grid, part(lower), part(upper), hide + _band_label(result))
    ax.legend(loc="upper left" if many else "best")
    return ax


def _system_and_input(result: Fit, wanted: Any) -> tuple[SystemModel, int | None]:
    """The number of the `wanted` input; None for a model without one."""
    model = result.parts.model if isinstance(result, Fit) else None
    if not isinstance(model, SystemModel):
        raise TypeError("This plot is for a dynamic system. Pass the result of fit_system.")
    if not (names := model.sample.phi.names) and wanted is None:
        return model, None
    if (number := names.index(wanted) if wanted in names else wanted or 0) not in range(len(names)):
        raise ValueError(f"input is {wanted!r}. Give one of {names}, or its number from 0.")
    return model, int(number)


def bode(
    result: Fit,
    *,
    input: str | int | None = None,
    frequencies: Any = None,
    dt: float | None = None,
    ax: Any = None,
) -> Any:
    """Plot the gain and the phase from one input to the output, with the region's band.

    The band holds at all frequencies together, as far as a search found it. A model without an
    input shows its noise filter. This goes beyond the paper.

    Args:
        result: What `fit_system` gave.
        input: The input's name, or its number from 0; by default the first.
        frequencies: In radians a sample or, with `dt`, a unit of time; up to Nyquist's. By default
            120, evenly spaced in their logarithm.
        dt: The sampling time.
        ax: A pair of Matplotlib axes to draw on; by default those of a new figure.

    Returns:
        The axes of the gain, in dB, and of the phase, in degrees.
    """
    model, source = _system_and_input(result, input)
    step = 1.0 if dt is None else dt
    checks.values("dt", step, lambda x: np.isfinite(x) & (x > 0), "finite and positive")
    if frequencies is None:
        frequencies = np.geomspace(min(10 / result.n, 0.05), 0.99 * np.pi, 120) / step
    frequencies = np.sort(np.ravel(frequencies).astype(float))
    most = np.pi / step
    checks.values("frequencies", frequencies, lambda x: (x > 0) & (x <= most), f"in (0, {most:g}]")

    def response(points: np.ndarray) -> np.ndarray:
        return frequency_response(points, model.system.orders, step * frequencies, source)

    fitted = response(result.estimate[None])
    fitted_phase = np.unwrap(np.angle(fitted))

    def gain_and_phase(points: np.ndarray) -> np.ndarray:
        found = response(points)
        phase = np.degrees(fitted_phase + np.angle(found / fitted))
        return np.hstack([20 * np.log10(np.abs(found)), phase])

    curves = np.vstack([gain_and_phase(result.estimate[None]), *model.band_edges(gain_and_phase)])
    axes, labels = panels(ax, 2, sharex=True), ("gain, dB", "phase, degrees")
    for each, (line, lower, upper), label in zip(axes, np.hsplit(curves, 2), labels, strict=True):
        each.semilogx(frequencies, line, color=BLUE, label="estimate")
        each.set(ylabel=label, ylim=limits_around(line, lower, upper))
        shade(each, frequencies, lower, upper, _band_label(result))
        each.grid(alpha=0.3, which="both")
    axes[1].set_xlabel("frequency, radians " + ("a sample" if dt is None else "a unit of time"))
    axes[0].legend(loc="lower left")
    return axes


def validation(result: Fit, *, input: str | int | None = None, ax: Any = None) -> Any:
    """Plot the measured and the simulated output, and the residuals' correlations.

    The last panel has those with the input so many rows later: at positive lags they point to
    feedback, and at negative ones to a wrong B or F. A model without an input lacks that panel,
    and shows its one-step predictions. This goes beyond the paper.

    Args:
        result: What `fit_system` gave.
        input: The last panel's input, by its name or its number from 0; by default the first.
        ax: A Matplotlib axes for each panel; by default those of a new figure.

    Returns:
        The three axes, or the two of a model without an input.
    """
    model, source = _system_and_input(result, input)
    sample = model.sample
    axes, rows = panels(ax, 2 if source is None else 3), np.arange(1, sample.n + 1)
    labelled_axes(axes[0], "row", sample.y.names[0])
    axes[0].plot(rows, sample.outputs, color="black", linewidth=0.8, label="measured")
    label = "predicted" if source is None else "simulated"
    axes[0].plot(rows, model.outputs_without_noise(), color=RED, linewidth=0.8, label=label)
    axes[0].legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2, frameon=False, borderpad=0)

    residuals = model.by_experiment(result.residuals - result.residuals.mean())
    most = int(np.clip(max(map(len, residuals)) // 4, 1, 25))

    def correlogram(ax: Axes, series: Any, lags: range, ylabel: str) -> Axes:
        found, reach = [correlation(residuals, series, lag) for lag in lags], 2.58 / result.n**0.5
        ax.axhspan(-reach, reach, label="99 % for white noise", **SHADE)
        ax.vlines(lags, 0, found, color=BLUE)
        ax.plot(lags, found, ".", color=BLUE)
        ax.axhline(0, color="black", linewidth=0.8)
        return labelled_axes(ax, "lag", ylabel)

    correlogram(axes[1], residuals, range(1, most + 1), "residuals' autocorrelation").legend()
    if source is not None:
        name, mean = sample.phi.names[source], sample.phi.values[:, source].mean()
        centred = [x - mean for x in model.inputs_by_experiment()[name]]
        correlogram(axes[2], centred, range(-most, most + 1), f"correlation with {name}")
    return axes
