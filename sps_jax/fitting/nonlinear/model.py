"""What curves, systems and medians share: an exact region, whose endpoints need a search."""

import dataclasses
import functools
from typing import Any

import numpy as np
from jax import Array
from jax.tree_util import Partial

from ...core.scalar import Interval
from ...inputs.sample import Sample
from ...search.extent import Extent, find_extent
from ...search.problem import Problem
from ..common.float64 import Float64ModelRegion
from ..common.level import Level, random_numbers
from ..result.model import Abscissa, Endpoints
from ..result.notes import assumption, on_exact_fit
from .bands import Predictions, searched_band
from .batches import evaluate, linearise, with_jacobian
from .vertices import onto_zeros


def misfit(y: Array, predict: Partial, theta: Array) -> Array:
    """The residuals of a curve."""
    return y - predict(theta)


@dataclasses.dataclass(eq=False, kw_only=True)
class NonlinearModel:
    """A `Model` whose test is not linear in θ. `residuals` is a function of θ.

    `candidates` sets the effort of a search.
    """

    names: list[str]
    estimate: np.ndarray
    region: Float64ModelRegion
    level: Level
    method: str
    n: int
    sample: Sample
    residuals: Partial
    loss: str = "squared"
    candidates: int = 48
    smooth: bool = True

    def predictor(self, source: Any) -> Partial:
        """The predictions as a function of θ, for new data or, given None, for the fitted data."""
        raise NotImplementedError

    def condition(self) -> str:
        """What the level rests on, to follow the word "if"."""
        return assumption(self.sample, self.loss)

    def _noise_scale(self) -> float:
        values, jacobian = with_jacobian(self.residuals, self.estimate)
        sizes = np.abs(values[jacobian.any(1)])
        rounding = np.finfo(float).eps * (np.abs(jacobian) @ np.abs(self.estimate))
        if self.loss == "squared":
            scale = np.hypot.reduce(sizes) / len(sizes) ** 0.5
        elif np.median(sizes) > 4 * np.median(rounding):
            scale = 1.5 * np.median(sizes)
        else:
            scale = sizes.mean()
        return float(max(scale, rounding.max(), 1e-300))

    def _has_ties(self) -> bool:
        """Whether more than d residuals can be zero at once, as far as is easily told."""
        if self.loss == "squared":
            return False
        sizes = np.abs(with_jacobian(self.residuals, self.estimate)[0])
        zeros = np.count_nonzero(sizes <= 1e-9 * sizes.mean())
        return bool(zeros > len(self.names) or len(np.unique(self.sample.outputs)) < self.sample.n)

    def problem(self) -> Problem:
        """The region, as a search sees it."""
        return Problem(
            start=self.estimate,
            scale=self._noise_scale(),
            contains=self.region.membership_test(batch=2 * self.candidates),
            linearised=functools.partial(linearise, self.residuals),
            candidates=self.candidates,
            project=functools.partial(onto_zeros, self.residuals) if self._has_ties() else None,
        )

    @functools.cached_property
    def _extent(self) -> Extent:
        return find_extent(self.problem(), lambda points: points, random_numbers(self.level.key))

    def endpoints(self) -> Endpoints:
        lower, upper, members = self._extent
        if len(members) or self.loss == "absolute":
            members = members if len(members) else self.estimate[None]
            lower, upper = np.minimum(lower, self.estimate), np.maximum(upper, self.estimate)
        return Endpoints(lower, upper, "searched", members=members)

    def exactness(self) -> str:
        if self.loss == "absolute":
            return "exact, or conservative for tied data,"
        return "exact"

    def guarantee(self, level: str) -> list[str]:
        return [
            f"The region, and so p_value, is {self.exactness()} at {level} if {self.condition()}.",
            "The endpoints come from a search. They are the extent of the part of the region "
            "that was found around the estimate, and not a guarantee.",
        ]

    def notes(self) -> list[str]:
        if self.smooth:
            values, jacobian = with_jacobian(self.residuals, self.estimate)
            return on_exact_fit(values, 2 * np.abs(jacobian) @ np.abs(self.estimate))
        return [
            "The loss has no zero slope at the estimate, which lies on a kink of the model or on "
            "the edge of where it is defined. No nearby point fits better."
        ]

    def band(self, source: Any, rows: Any = slice(None)) -> Interval:
        predictor = self.predictor(source)

        def predictions(points: np.ndarray) -> np.ndarray:
            return evaluate(predictor, points)[:, rows]

        middle = predictions(self.estimate[None])[0]
        if not np.isfinite(middle).all():
            raise ValueError(
                f"The model is not finite in row {np.isfinite(middle).argmin()} of the new data. "
                "Leave that row out."
            )
        if self.endpoints().empty:
            return Interval._make([np.inf + middle, -np.inf + middle, middle])
        return Interval._make([*self.band_edges(predictions), middle])

    def band_edges(self, predictions: Predictions) -> tuple[np.ndarray, np.ndarray]:
        """The least and the greatest of the predictions over a region that is not empty."""
        rng = random_numbers(self.level.key)
        return searched_band(self.problem(), predictions, np.asarray(self.endpoints().members), rng)

    def abscissa(self) -> Abscissa:
        return Abscissa.of(self.sample, evaluate(self.predictor(None), self.estimate[None])[0])

    def interval(self, c: np.ndarray) -> Interval:
        raise ValueError(
            "interval and test need a linear fit by least squares. Here, use lower and upper, "
            "or p_value for all the parameters together."
        )

    def test(self, c: np.ndarray, value: float) -> float:
        return float(self.interval(c).estimate)
