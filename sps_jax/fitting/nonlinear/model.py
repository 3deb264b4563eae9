"""What curves, systems and medians share: an exact region, whose endpoints need a search."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ...method.scalar import Interval
from ...planning.populations import PilotRows
from ...regions.models.region import Focus
from ..common.float64 import Float64ModelRegion, FocusAt
from ..common.level import Level, random_numbers
from ..inputs.sample import Sample
from ..result.correlation import on_neighbours
from ..result.model import SEARCHED, Abscissa, Noise, ParameterIntervals, Violations
from ..result.notes import assumption
from ..search.extent import Extent, find_band, find_extent
from ..search.problem import Metric, OfPoints, Problem
from .functions import Smooth, with_jacobian
from .quantities import Alone, Function, quantity_of
from .sketches import sketch, suits_sketches
from .vertices import onto_zeros


@dataclasses.dataclass(eq=False, kw_only=True)
class NonlinearModel:
    """A `Model` whose test is not linear in θ. `misfit` gives the weighted residuals at a θ.

    It may be linear itself. A search tests its points in batches of one size.
    """

    names: list[str]
    estimate: np.ndarray
    region: Float64ModelRegion
    level: Level
    method: str
    n: int
    sample: Sample
    misfit: Smooth
    loss: str = "squared"
    is_linear: bool = False
    batch: int = 96
    smooth: bool = True
    search: bool = True
    marginal: bool = False
    bounds: np.ndarray | None = None
    fixed: dict[str, float] = dataclasses.field(default_factory=dict)

    def predictor(self, source: Any) -> Smooth:
        """The predictions as a function of θ, for new data or, given None, for the fitted data."""
        raise NotImplementedError

    def condition(self) -> str:
        return assumption(self.sample, self.loss, iid=self.level.iid)

    def _noise_scale(self, residuals: np.ndarray, jacobian: np.ndarray) -> float:
        sizes = np.abs(residuals[jacobian.any(1)])
        rounding = np.finfo(float).eps * (np.abs(jacobian) @ np.abs(self.estimate))
        if self.loss == "squared":
            scale = np.hypot.reduce(sizes) / len(sizes) ** 0.5
        elif np.median(sizes) > 4 * np.median(rounding):
            scale = 1.5 * np.median(sizes)
        else:
            scale = sizes.mean()
        return float(max(scale, rounding.max(), 1e-300))

    def is_tied(self) -> bool:
        """Whether more than d residuals are zero at the estimate."""
        sizes = np.abs(with_jacobian(self.misfit, self.estimate)[0])
        return bool(np.count_nonzero(sizes <= 1e-9 * sizes.mean()) > len(self.names))

    @functools.cached_property
    @np.errstate(all="ignore")
    def _metric(self) -> Metric:
        scale = self._noise_scale(*with_jacobian(self.misfit, self.estimate))
        parts = self.misfit.linear_parts
        return Metric(parts, self.estimate, scale, self.bounds, is_linear=self.is_linear)

    @functools.cached_property
    def _is_sketched(self) -> bool:
        blocks = np.arange(self.sample.n) if self.sample.blocks is None else self.sample.blocks
        return self.loss == "squared" and suits_sketches(
            self.misfit, self.estimate, self._metric, blocks
        )

    def _sketches(self, focus_at: FocusAt | None) -> Callable[[np.ndarray], OfPoints]:
        sums_at = functools.partial(self.region.sums_at, focus_at=focus_at)
        return functools.partial(sketch, sums_at, self._metric, self.level.q)

    def _counter(self, focus_at: FocusAt | None) -> OfPoints:
        """With sketches, the true test gets only a few points at a time."""
        return self.region.counter(4 if self._is_sketched else self.batch, focus_at)

    def problem(self, focus_at: FocusAt | None) -> Problem:
        """The region, or a focused one, as a search sees it."""
        d, metric, counts = len(self.names), self._metric, self._counter(focus_at)
        problem = Problem(self.estimate, lambda x: counts(x) >= self.level.q, metric, 16 * d)
        if self._is_sketched:
            problem = problem._replace(sketch=self._sketches(focus_at))
        if self.loss == "squared":
            return problem
        if len(np.unique(self.sample.outputs)) < self.sample.n or self.is_tied():
            problem = problem._replace(snap=lambda x: onto_zeros(self.misfit, metric.frame, x))
        # Signs make the region ragged, with tiny pieces well beyond the rest.
        climbs = int(np.clip(d - 1, 1, 3 if self._is_sketched else 4))
        return problem._replace(population=32 * d, climbs=climbs)

    @contextlib.contextmanager
    def _searching(self, focus_at: FocusAt | None = None) -> Iterator[Problem]:
        """The problem, with a bar that counts the points tested if the search takes long."""
        from tqdm.auto import tqdm

        problem = self.problem(focus_at)
        unasked = {"delay": 3, "leave": False, "disable": None}  # None: never to a pipe or a file.
        with tqdm(desc="search", unit=" points", mininterval=1, **unasked) as bar:

            def contains(points: np.ndarray) -> np.ndarray:
                bar.update(len(points))
                return problem.contains(points)

            yield problem._replace(contains=contains)

    @functools.cached_property
    def _extent(self) -> Extent:
        with self._searching() as problem:
            return find_extent(problem, lambda points: points, random_numbers(self.level.key))

    def _joint(self) -> Extent:
        """The extent along each axis. Unless it is empty, it holds the estimate."""
        lower, upper, members = self._extent
        if not len(members) and (self.loss == "squared" or self.bounds is not None):
            return self._extent
        lower, upper = np.minimum(lower, self.estimate), np.maximum(upper, self.estimate)
        return Extent(lower, upper, members if len(members) else self.estimate[None])

    def endpoints(self) -> ParameterIntervals:
        if not self.search:
            unknown = np.full(len(self.names), np.nan)
            return ParameterIntervals(unknown, unknown, "none")
        if self.marginal:
            alone = [self._alone(c) for c in np.eye(len(self.names))]
            lower, upper, _ = np.array([x.interval for x in alone]).T
            p_values = np.array([x.p_value(0.0) for x in alone])
            found = ParameterIntervals(lower, upper, "searched", p_values, [SEARCHED] * len(alone))
        else:
            lower, upper, _ = self._joint()
            found = ParameterIntervals(lower, upper, "searched")
        if self.bounds is not None and not found.empty:
            lower, upper = np.clip([lower, upper], *self.bounds)
            on_bounds = (np.array([lower, upper]) == self.bounds) & np.isfinite(self.bounds)
            found = found._replace(lower=lower, upper=upper, on_bounds=on_bounds)
        if np.isfinite([lower, upper]).all():
            return found
        return found._replace(remedy=self.remedy_if_unbounded(found))

    def members(self) -> np.ndarray | None:
        """Points of the joint region, out to its endpoints; None without a search."""
        return self._joint().members if self.search else None

    def _alone(self, c: np.ndarray | Function) -> Alone:
        quantity = quantity_of(c, self.names, self.estimate, self.fixed)
        leverage = len(self.names) / (self.sample.block_count or self.n)

        def focus_at(points: np.ndarray) -> Focus:
            return Focus(quantity.gradients(points), leverage)

        counts = self._counter(focus_at)
        with self._searching(focus_at) as problem:
            return Alone(problem, quantity, counts, self.level)

    def residuals(self) -> np.ndarray:
        return self.sample.outputs - self.predictor(None).values(self.estimate[None])[0]

    def details(self) -> dict[str, Any]:
        return {}

    def polynomials(self) -> dict[str, np.ndarray] | None:
        return None

    def pilot(self) -> PilotRows:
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
        if self.marginal:
            return [
                region,
                "Each interval holds alone, and each p-value is for a parameter of zero. They are "
                "conservative, but come from a search around the estimate, and are not a "
                "guarantee.",
            ]
        return [
            region,
            "The endpoints come from a search. They are the extent of the part of the region that "
            "was found around the estimate, and not a guarantee.",
        ]

    def noise(self) -> Noise:
        residuals, jacobian = with_jacobian(self.misfit, self.estimate)
        sizes = 2 * np.abs(jacobian) @ np.abs(self.estimate)
        rows = np.flatnonzero(self.sample.counted)  # Of a complex curve, only the real parts.
        return Noise.of(residuals, jacobian, self.sample.blocks, sizes).at(rows)

    def violations(self, noise: Noise) -> Violations:
        residuals = noise.residuals
        if self.loss == "absolute":
            residuals = np.sign(residuals) - np.sign(residuals).mean()
        return on_neighbours(residuals, noise.blocks)

    def notes(self) -> list[str]:
        if self.smooth:
            return []
        return [
            "The loss has no zero slope at the estimate, which lies on a kink of the model or on "
            "the edge of where it is defined. No nearby point fits better."
        ]

    def remedy_if_unbounded(self, endpoints: ParameterIntervals) -> str:
        return "Simplify the model, add more telling rows"

    def remedy_for_few_rows(self) -> str:
        return "Add rows"

    def band(self, source: Any, rows: Any = slice(None)) -> Interval:
        predictor = self.predictor(source)

        def predictions(points: np.ndarray) -> np.ndarray:
            return predictor.values(points)[:, rows]

        middle = predictions(self.estimate[None])[0]
        if not np.isfinite(middle).all():
            raise ValueError(
                f"The model is not finite in row {np.isfinite(middle).argmin()} of the new data. "
                "Leave that row out."
            )
        return Interval._make([*self.band_edges(predictions), middle])

    def band_edges(self, predictions: OfPoints) -> tuple[np.ndarray, np.ndarray]:
        """The least and the greatest of some functions of θ over the region."""
        members = self.members()
        if members is None or not len(members):
            middle = predictions(self.estimate[None])[0]
            edge = np.full_like(middle, np.nan if members is None else np.inf)
            return edge, -edge
        with self._searching() as problem:
            return find_band(problem, predictions, members, random_numbers(self.level.key))

    def extents(self, directions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.band_edges(lambda points: points @ directions.T)

    def abscissa(self) -> Abscissa:
        return Abscissa.of(self.sample, self.predictor(None).values(self.estimate[None])[0])

    def interval(self, c: np.ndarray | Function) -> Interval:
        return self._alone(c).interval

    def test(self, c: np.ndarray | Function, value: float) -> float:
        return self._alone(c).p_value(value)
