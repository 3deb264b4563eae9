"""One quantity of a fit: a contrast, or a caller's function of the named parameters."""

import contextlib
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ...kernels.devices import true_float64
from ...method.levels import p_value_table
from ...method.scalar import Interval
from ...support.precision import full_products
from ..common.level import Level, random_numbers
from ..search.extent import find_extent
from ..search.moves import climb
from ..search.problem import OfPoints, Problem
from .differences import Differenced

Function = Callable[[dict[str, Any]], Any]


class Quantity(NamedTuple):
    """Its (points, 1) values and its (points, d) gradients."""

    values: OfPoints
    gradients: OfPoints


def _one_by_one(g: Callable[[np.ndarray], Any], points: np.ndarray) -> np.ndarray:
    found = np.full((len(points), 1), np.nan)
    for row, theta in zip(found, points, strict=True):
        with contextlib.suppress(ArithmeticError, ValueError, TypeError):  # It is undefined there.
            row[0] = g(theta)
    return found


def _is_elementwise(g: Callable[[np.ndarray], Any], points: np.ndarray) -> bool:
    """Whether g takes a whole batch at once, as a function written with NumPy does."""
    try:
        together = np.asarray(g(points.T), float)
    except Exception:
        return False
    apart = _one_by_one(g, points)[:, 0]
    return together.shape == apart.shape and np.allclose(together, apart, 1e-12, 0)


def quantity_of(
    c: np.ndarray | Function, names: list[str], estimate: np.ndarray, constants: dict[str, float]
) -> Quantity:
    """`constants` are fixed parameters, which a function may read beside the fitted ones."""
    if isinstance(c, np.ndarray):
        return Quantity(lambda x: x @ c[:, None], lambda x: np.broadcast_to(c, x.shape))

    def g(theta: np.ndarray) -> Any:
        with full_products():
            return c(constants | dict(zip(names, theta, strict=True)))

    with true_float64(), np.errstate(all="ignore"):
        try:
            at_estimate = np.asarray(g(estimate))
        except KeyError as error:
            raise ValueError(
                f"The function reads {error}, but the parameters are {names}."
            ) from None
        if at_estimate.shape or at_estimate.dtype.kind not in "iuf" or not np.isfinite(at_estimate):
            raise ValueError(
                f"The function gives {at_estimate} at the estimate. It must give one finite number."
            )
        together = _is_elementwise(g, estimate * (1 + np.arange(3)[:, None] / 1e6))

    def values(points: np.ndarray) -> np.ndarray:
        with true_float64(), np.errstate(all="ignore"):
            return np.asarray(g(points.T), float)[:, None] if together else _one_by_one(g, points)

    return Quantity(values, lambda x: Differenced(values, size=1).linear_parts(x)[1][..., 0])


class Alone:
    """The interval for one quantity, and its tests. `problem` and `counts` are focused on it."""

    def __init__(
        self, problem: Problem, quantity: Quantity, counts: OfPoints, level: Level
    ) -> None:
        self._problem, self._quantity, self._counts, self._level = problem, quantity, counts, level
        estimate = quantity.values(problem.start[None])[0, 0]
        # If nothing shows which way the quantity grows, the parameters lead the search.
        is_flat = (quantity.values(problem.start + problem.metric.frame.T / 1e3) == estimate).all()
        values = (lambda x: np.hstack([quantity.values(x), x])) if is_flat else quantity.values
        lower, upper, self._members = find_extent(problem, values, random_numbers(level.key))
        if not len(self._members):
            self.interval = Interval(lower[0], upper[0], estimate)
        elif is_flat and not np.isfinite([lower, upper]).all():
            self.interval = Interval._make([-np.inf, np.inf, estimate])
        else:
            self.interval = Interval(min(lower[0], estimate), max(upper[0], estimate), estimate)

    @np.errstate(all="ignore")
    def _best_count(self, value: float) -> int:
        """The most sign vectors that accept a θ at or beyond `value`, as seen from the estimate.

        The way there must be open: like the interval, this passes over far pieces of the region.
        """
        estimate, m = self.interval.estimate, self._level.m
        if value == estimate:
            return m - 1

        def progress(points: np.ndarray) -> np.ndarray:
            return (self._quantity.values(points)[:, 0] - estimate) / (value - estimate)

        rough = self._problem._replace(population=self._problem.population // 2, tolerance=0.005)
        rng, points = random_numbers(self._level.key), np.vstack([rough.start, self._members])
        if not (progress(points) >= 1).any():
            widest = rough._replace(contains=lambda x: self._counts(x) > 0)
            points = climb(widest, lambda x: progress(x).clip(-1, 1), points, rng).population
        if not len(points := points[progress(points) >= 1]):
            return 0
        beyond = rough._replace(contains=lambda x: progress(x) >= 1)
        seeds = rng.choice(points, 2 * rough.population)
        return round(m * climb(beyond, lambda x: self._counts(x) / m, seeds, rng).height)

    def p_value(self, value: float) -> float:
        """The largest that is found, held to the side of the level that the interval says."""
        (lower, upper, _), m, q = self.interval, self._level.m, self._level.q
        least, most = (q, m - 1) if lower <= value <= upper else (0, q - 1)
        count = np.clip(self._best_count(value), least, most)
        return float(p_value_table(m, q, np.float64)[count + 1])
