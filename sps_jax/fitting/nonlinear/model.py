"""What curves, systems and medians share: an exact region, whose endpoints need a search."""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from jax import Array
from jax.tree_util import Partial

from ...core.scalar import Interval
from ...inputs.sample import Sample
from ...montecarlo.scenario import Scenario
from ...search.extent import Extent, find_extent
from ...search.problem import Problem
from ..common.float64 import Float64ModelRegion
from ..common.level import Level, random_numbers
from ..result.correlation import on_neighbours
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
    """A `Model` whose test is not linear in θ. `misfit` gives the weighted residuals at a θ.

    `candidates` sets the effort of a search.
    """

    names: list[str]
    estimate: np.ndarray
    region: Float64ModelRegion
    level: Level
    method: str
    n: int
    sample: Sample
    misfit: Partial
    loss: str = "squared"
    candidates: int = 48
    smooth: bool = True
    search: bool = True

    def predictor(self, source: Any) -> Partial:
        """The predictions as a function of θ, for new data or, given None, for the fitted data."""
        raise NotImplementedError

    def condition(self) -> str:
        """What the level rests on, to follow the word "if"."""
        return assumption(self.sample, self.loss)

    def _noise_scale(self) -> float:
        values, jacobian = with_jacobian(self.misfit, self.estimate)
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
        sizes = np.abs(with_jacobian(self.misfit, self.estimate)[0])
        zeros = np.count_nonzero(sizes <= 1e-9 * sizes.mean())
        return bool(zeros > len(self.names) or len(np.unique(self.sample.outputs)) < self.sample.n)

    def problem(self) -> Problem:
        """The region, as a search sees it."""
        return Problem(
            start=self.estimate,
            scale=self._noise_scale(),
            contains=self.region.membership_test(batch=2 * self.candidates),
            linearised=functools.partial(linearise, self.misfit),
            candidates=self.candidates,
            project=functools.partial(onto_zeros, self.misfit) if self._has_ties() else None,
        )

    @contextlib.contextmanager
    def _searching(self) -> Iterator[Problem]:
        """The problem, with a bar that counts the points tested if the search takes long."""
        from tqdm.auto import tqdm

        problem = self.problem()
        with tqdm(desc="search", unit=" points", delay=3, leave=False) as bar:

            def contains(points: np.ndarray) -> np.ndarray:
                found = []
                for some in np.array_split(points, math.ceil(len(points) * self.n / 2**23)):
                    found.append(problem.contains(some))
                    bar.update(len(some))
                return np.concatenate(found)

            yield problem._replace(contains=contains)

    @functools.cached_property
    def _extent(self) -> Extent:
        with self._searching() as problem:
            return find_extent(problem, lambda points: points, random_numbers(self.level.key))

    def endpoints(self) -> Endpoints:
        if not self.search:
            unknown = np.full(len(self.names), np.nan)
            return Endpoints(unknown, unknown, "none")
        lower, upper, members = self._extent
        if len(members) or self.loss == "absolute":
            members = members if len(members) else self.estimate[None]
            lower, upper = np.minimum(lower, self.estimate), np.maximum(upper, self.estimate)
        remedy = "" if np.isfinite([lower, upper]).all() else self.remedy_if_unbounded()
        return Endpoints(lower, upper, "searched", members=members, remedy=remedy)

    def residuals(self) -> np.ndarray:
        return self.sample.outputs - evaluate(self.predictor(None), self.estimate[None])[0]

    def details(self) -> dict[str, Any]:
        return {}

    def polynomials(self) -> dict[str, np.ndarray] | None:
        return None

    def scenario(self) -> Scenario:
        raise ValueError(
            "A simulation needs a linear fit by least squares. Use fit, without loss=."
        )

    def exactness(self) -> str:
        if self.loss == "absolute":
            return "exact, or conservative for tied data, at"
        return "exact at"

    def guarantee(self, level: str) -> list[str]:
        region = f"The region, and so p_value, is {self.exactness()} {level} if {self.condition()}."
        if not self.search:
            return [region, "No endpoints were searched for, as search=False."]
        return [
            region,
            "The endpoints come from a search. They are the extent of the part of the region that "
            "was found around the estimate, and not a guarantee.",
        ]

    def notes(self) -> list[str]:
        values, jacobian = with_jacobian(self.misfit, self.estimate)
        notes = on_exact_fit(values, 2 * np.abs(jacobian) @ np.abs(self.estimate))
        notes = notes or self.on_assumptions(values)
        if not self.smooth:
            notes.append(
                "The loss has no zero slope at the estimate, which lies on a kink of the model or "
                "on the edge of where it is defined. No nearby point fits better."
            )
        return notes

    def remedy_if_unbounded(self) -> str:
        return "Simplify the model, add more telling rows"

    def on_assumptions(self, residuals: np.ndarray) -> list[str]:
        """Notes on what the weighted `residuals` say against the assumptions."""
        if self.loss == "absolute":
            residuals = np.sign(residuals) - np.sign(residuals).mean()
        return on_neighbours(residuals, self.sample.blocks)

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
        return Interval._make([*self.band_edges(predictions), middle])

    def band_edges(self, predictions: Predictions) -> tuple[np.ndarray, np.ndarray]:
        """The least and the greatest of some functions of θ over the region."""
        members = self.endpoints().members
        if members is None or not len(members):
            middle = predictions(self.estimate[None])[0]
            edge = np.full_like(middle, np.nan if members is None else np.inf)
            return edge, -edge
        with self._searching() as problem:
            return searched_band(problem, predictions, members, random_numbers(self.level.key))

    def abscissa(self) -> Abscissa:
        return Abscissa.of(self.sample, evaluate(self.predictor(None), self.estimate[None])[0])

    def interval(self, c: np.ndarray) -> Interval:
        raise ValueError(
            "interval and test need a linear fit by least squares. Here, use lower and upper, "
            "or p_value for all the parameters together."
        )

    def test(self, c: np.ndarray, value: float) -> float:
        return float(self.interval(c).estimate)
