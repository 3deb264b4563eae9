"""A linear model under the absolute loss, for skewed or heavy-tailed noise."""

import bisect
import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from ...core.curves import CurveRegion, Statistic
from ...core.traces import settled
from ...inputs.sample import Sample
from ...kernels.floats import contract
from ...kernels.platform import true_float64
from ..common.basis import orthonormal
from ..common.float64 import Float64ModelRegion
from ..common.level import Level
from ..nonlinear.bands import Predictions, extremes
from ..nonlinear.deviations import least_deviations
from ..nonlinear.model import NonlinearModel, misfit
from ..nonlinear.vertices import at_vertex
from ..result.model import Endpoints


def _linear(phi: jax.Array, theta: jax.Array) -> jax.Array:
    return contract("nd,d->n", phi, theta)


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
    lower = min(first, np.searchsorted(edges, estimate, "right") - 1)
    upper = max(last, np.searchsorted(edges, estimate))
    # A tied value may be a member although the gap before it is not.
    while lower > 1 and contains(edges[lower - 1]):
        lower -= 1
    while upper < len(ratios) and contains(edges[upper + 1]):
        upper += 1
    return estimate, edges[[lower, upper], None]


@dataclasses.dataclass(eq=False, kw_only=True)
class Median(NonlinearModel):
    """Median regression."""

    def predictor(self, source: Any) -> Partial:
        rows = self.sample.regressors if source is None else self.sample.regressors_for(source)
        return settled(_linear, rows)


@dataclasses.dataclass(eq=False, kw_only=True)
class ScalarMedian(Median):
    """With one parameter, the endpoints are known exactly."""

    exact: np.ndarray

    def endpoints(self) -> Endpoints:
        return Endpoints(self.exact[0], self.exact[1], "joint")

    def guarantee(self, level: str) -> list[str]:
        return [f"The interval is {self.exactness()} {level} if {self.condition()}."]

    def band_edges(self, predictions: Predictions) -> tuple[np.ndarray, np.ndarray]:
        return extremes(predictions, np.vstack([self.estimate, self.exact]))[:2]


def fit_median(sample: Sample, level: Level) -> Median:
    """The estimate of least absolute deviations, and its region."""
    y, phi, _ = sample.weighted("absolute")
    basis, predict = orthonormal(phi), settled(_linear, phi.values)
    names = ["median"] if phi.names == [sample.intercept] == ["mean"] else phi.names
    with true_float64():
        p, outputs = level.perturbations(sample.n, sample.blocks), jnp.asarray(y)
    statistic = Statistic("absolute", independent=sample.blocks is None)
    region = Float64ModelRegion(CurveRegion(p, outputs, predict, statistic), names)
    method = "least absolute deviations"
    shared: dict[str, Any] = {
        "names": names,
        "region": region,
        "level": level,
        "method": method if sample.weights is None else f"weighted {method}",
        "n": sample.observations,
        "sample": sample,
        "misfit": Partial(misfit, y, predict),
        "loss": "absolute",
    }
    if len(names) > 1:
        estimate = at_vertex(shared["misfit"], least_deviations(y, basis))
        return Median(estimate=estimate, **shared)
    median, exact = _one_parameter(y, phi.values[:, 0], lambda x: bool(region.contains([x])))
    return ScalarMedian(estimate=np.array([median]), exact=exact, **shared)
