"""Plots of a fitted dynamic system."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from ..fitting.result.correlation import correlation
from ..fitting.result.fit import Fit
from ..fitting.systems.model import SystemModel
from ..fitting.systems.responses import frequency_response
from ..support import checks
from .fits import band_label
from .style import BLUE, RED, SHADE, labelled_axes, limits_around, panels, shade


def _system_of(result: Fit) -> SystemModel:
    model = result.parts.model if isinstance(result, Fit) else None
    if not isinstance(model, SystemModel):
        raise TypeError("This plot is for a dynamic system. Pass the result of fit_system.")
    return model


def _input_number(names: list[str], wanted: str | int | None) -> int | None:
    if not names and wanted is None:
        return None
    if wanted in names:
        return names.index(str(wanted))
    if (wanted or 0) not in range(len(names)):
        raise ValueError(f"input is {wanted!r}. Give one of {names}, or its number from 0.")
    return int(wanted or 0)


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
    model = _system_of(result)
    source = _input_number(model.sample.phi.names, input)
    step = 1.0 if dt is None else dt
    checks.values("dt", step, lambda x: np.isfinite(x) & (x > 0), "finite and positive")
    if frequencies is None:
        frequencies = np.geomspace(min(10 / result.n, 0.05), 0.99 * np.pi, 120) / step
    frequencies = np.sort(np.ravel(frequencies).astype(float))
    limit = np.pi / step
    checks.values(
        "frequencies", frequencies, lambda x: (x > 0) & (x <= limit), f"in (0, {limit:g}]"
    )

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
        shade(each, frequencies, lower, upper, band_label(result))
        each.grid(alpha=0.3, which="both")
    axes[1].set_xlabel("frequency, radians " + ("a sample" if dt is None else "a unit of time"))
    axes[0].legend(loc="lower left")
    return axes


def _correlogram(ax: Axes, lags: range, found: list[float], n: int, ylabel: str) -> None:
    labelled_axes(ax, "lag", ylabel)
    ax.axhspan(-2.58 / n**0.5, 2.58 / n**0.5, label="99 % for white noise", **SHADE)
    ax.vlines(lags, 0, found, color=BLUE)
    ax.plot(lags, found, ".", color=BLUE)
    ax.axhline(0, color="black", linewidth=0.8)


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
    model = _system_of(result)
    sample = model.sample
    source = _input_number(sample.phi.names, input)
    axes, rows = panels(ax, 2 if source is None else 3), np.arange(1, sample.n + 1)
    labelled_axes(axes[0], "row", sample.y.names[0])
    axes[0].plot(rows, sample.outputs, color="black", linewidth=0.8, label="measured")
    label = "predicted" if source is None else "simulated"
    axes[0].plot(rows, model.outputs_without_noise(), color=RED, linewidth=0.8, label=label)
    axes[0].legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2, frameon=False, borderpad=0)

    residuals = model.by_experiment(result.residuals - result.residuals.mean())
    most = int(np.clip(max(map(len, residuals)) // 4, 1, 25))
    found = [correlation(residuals, residuals, lag) for lag in range(1, most + 1)]
    _correlogram(axes[1], range(1, most + 1), found, result.n, "residuals' autocorrelation")
    axes[1].legend(loc="best")
    if source is not None:
        name, lags = sample.phi.names[source], range(-most, most + 1)
        centred = [
            x - sample.phi.values[:, source].mean() for x in model.inputs_by_experiment()[name]
        ]
        found = [correlation(residuals, centred, lag) for lag in lags]
        _correlogram(axes[2], lags, found, result.n, f"correlation with {name}")
    return axes
