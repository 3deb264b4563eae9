"""A linear model under the absolute loss, for skewed or heavy-tailed noise."""

import bisect
import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.tree_util import Partial

from ...core.models import curve_region
from ...inputs.sample import Sample
from ...kernels.floats import contract
from ...kernels.platform import true_float64
from ..common.float64 import Float64ModelRegion
from ..common.level import Level
from ..nonlinear.bands import Predictions, extremes
from ..nonlinear.model import NonlinearModel, misfit
from ..result.model import Endpoints
from .tiles import Basis, orthonormal


def _linear(phi: jax.Array, theta: jax.Array) -> jax.Array:
    return contract("nd,d->n", phi, theta)


def _least_deviations(y: np.ndarray, basis: Basis) -> np.ndarray:
    """By the dual linear program, max yᵀs with Φᵀs = 0 and |s| <= 1, in units that suit it."""
    from scipy.optimize import linprog

    columns = basis.columns * len(y) ** 0.5
    estimate = columns.T @ y / len(y)
    for _ in range(2):  # The second pass has residuals that no outlier has inflated.
        residuals = y - columns @ estimate
        unit = np.median(np.abs(residuals)) or np.abs(residuals).mean() or 1.0
        gains = np.clip(residuals / unit, -1e9, 1e9)
        found = linprog(
            -gains, A_eq=columns.T, b_eq=np.zeros_like(estimate), bounds=(-1, 1), method="highs-ipm"
        )
        if not found.success:
            raise RuntimeError(
                f"The median fit failed ({found.message}). Centre or rescale the columns."
            )
        estimate -= unit * found.eqlin.marginals
    return basis.whiten @ estimate * len(y) ** 0.5


def _one_parameter(
    y: np.ndarray, phi: np.ndarray, contains: Callable[[float], bool]
) -> tuple[float, np.ndarray]:
    """The weighted median of y/φ, and the exact endpoints.

    A sign row accepts the θ between its two halves' weighted medians. Those intervals all meet the
    estimate, and end at values of y/φ: so membership changes once on each side, at such a value.
    """
    ratios, places = np.unique(y[phi != 0] / phi[phi != 0], return_inverse=True)
    shares = np.bincount(places, np.abs(phi[phi != 0])).cumsum()
    estimate = ratios[
        np.searchsorted(shares, shares[-1] * (0.5 + np.array([-1e-13, 1e-13])))
    ].mean()
    span = 1 + np.abs(ratios).max()
    edges = np.r_[-np.inf, ratios, np.inf]
    gaps = np.r_[ratios[0] - span, ratios[:-1] / 2 + ratios[1:] / 2, ratios[-1] + span]
    below, above = gaps[gaps <= estimate], gaps[gaps >= estimate]
    first = bisect.bisect_left(below, True, key=contains)
    last = len(gaps) - bisect.bisect_left(above[::-1], True, key=contains)
    if first == len(below) and last == len(gaps) - len(above) and not contains(estimate):
        return estimate, np.array([[np.inf], [-np.inf]])
    return estimate, np.array([[min(edges[first], estimate)], [max(edges[last], estimate)]])


@dataclasses.dataclass(eq=False, kw_only=True)
class Median(NonlinearModel):
    """Median regression."""

    def predictor(self, source: Any) -> Partial:
        rows = self.sample.regressors if source is None else self.sample.regressors_for(source)
        return Partial(_linear, rows)


@dataclasses.dataclass(eq=False, kw_only=True)
class ScalarMedian(Median):
    """With one parameter, the endpoints are known exactly."""

    exact: np.ndarray

    def endpoints(self) -> Endpoints:
        return Endpoints(self.exact[0], self.exact[1], "joint")

    def guarantee(self, level: str) -> list[str]:
        return [f"The level is exact if {self.condition()}."]

    def band_edges(self, predictions: Predictions) -> tuple[np.ndarray, np.ndarray]:
        return extremes(predictions, np.vstack([self.estimate, self.exact]))[:2]


def fit_median(sample: Sample, level: Level) -> Median:
    """The estimate of least absolute deviations, and its region."""
    y, phi, _ = sample.weighted()
    basis, predict = orthonormal(phi), Partial(_linear, phi.values)
    names = ["median"] if phi.names == [sample.intercept] == ["mean"] else phi.names
    with true_float64():
        p = level.perturbations(sample.n, sample.blocks)
        region = Float64ModelRegion(curve_region(p, y, predict, loss="absolute"), names)
    shared: dict[str, Any] = {
        "names": names,
        "region": region,
        "level": level,
        "method": "least absolute deviations",
        "n": sample.n,
        "sample": sample,
        "residuals": Partial(misfit, y, predict),
        "loss": "absolute",
    }
    if len(names) > 1:
        return Median(estimate=_least_deviations(y, basis), **shared)
    median, exact = _one_parameter(y, phi.values[:, 0], lambda x: bool(region.contains([x])))
    return ScalarMedian(estimate=np.array([median]), exact=exact, **shared)
