"""A linear model under the absolute loss, for skewed or heavy-tailed noise."""

import bisect
import dataclasses
import functools
from collections.abc import Callable

import numpy as np

from ..common.basis import orthonormal
from ..common.float64 import FocusAt
from ..common.level import Level
from ..inputs.sample import Sample
from ..nonlinear.deviations import least_deviations
from ..nonlinear.vertices import at_vertex
from ..result.model import ParameterIntervals
from ..search.extent import extremes
from ..search.problem import OfPoints
from .searchable import Searchable, padded_problem, searchable_parts
from .sign_sketch import SignSketch

_SKETCHED_ABOVE = 300  # With fewer rows, the true test is about as fast.


def _one_parameter(
    y: np.ndarray, phi: np.ndarray, contains: Callable[[float], bool]
) -> tuple[float, np.ndarray]:
    """The weighted median of y/φ, and the exact endpoints.

    A sign vector accepts the θ between its halves' weighted medians. Those intervals all meet the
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
class ScalarMedian(Searchable):
    """With one parameter, the endpoints are known exactly."""

    exact: np.ndarray

    def endpoints(self) -> ParameterIntervals:
        return ParameterIntervals(self.exact[0], self.exact[1], "joint")

    def guarantee(self, level: str) -> list[str]:
        return [f"The interval is {self.exactness()} {level} if {self.condition()}."]

    def band_edges(self, predictions: OfPoints) -> tuple[np.ndarray, np.ndarray]:
        return extremes(predictions, np.vstack([self.estimate, self.exact]))[:2]


class MedianRegression(Searchable):
    """With many rows, its search climbs `SignSketch`es."""

    @functools.cached_property
    def _is_sketched(self) -> bool:
        return self.n > _SKETCHED_ABOVE and not self.is_tied()

    def _sketches(self, focus_at: FocusAt | None) -> Callable[[np.ndarray], OfPoints]:
        p, y, phi = padded_problem(self.sample, self.level, "absolute")
        frame = self._metric.frame
        return lambda x: SignSketch(p, y, phi, frame, x, focus_at and focus_at(x[None]))


def fit_median(sample: Sample, level: Level, *, marginal: bool) -> Searchable:
    """The estimate of least absolute deviations, and its region."""
    y, phi, _ = sample.weighted("absolute")
    basis = orthonormal(phi)
    names = ["median"] if phi.names == [sample.intercept] == ["mean"] else phi.names
    parts = searchable_parts(sample, level, names, "absolute")
    method = "least absolute deviations"
    parts["method"] = method if sample.weights is None else f"weighted {method}"
    if len(names) > 1:
        estimate = at_vertex(parts["misfit"], least_deviations(y, basis))
        return MedianRegression(
            estimate=estimate, marginal=marginal, batch=64 * len(names), **parts
        )
    contains = parts["region"].contains
    median, exact = _one_parameter(y, phi.values[:, 0], lambda x: bool(contains([x])))
    return ScalarMedian(estimate=np.array([median]), exact=exact, **parts)
