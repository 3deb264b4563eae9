"""One quantity of a fit: a contrast, or a caller's function of the named parameters."""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from ...kernels.devices import true_float64
from ...method.levels import p_value_table
from ...method.scalar import Interval
from ...support.precision import full_products
from ..common.level import Level, random_numbers
from ..search.extent import find_extent
from ..search.problem import Metric, Problem
from ..search.surfaces import best_on_surface
from .differences import Differenced
from .functions import Smooth

Function = Callable[[dict[str, Any]], Any]
_WAYPOINTS = 5


@dataclasses.dataclass(frozen=True, eq=False)
class _Contrast:
    weights: np.ndarray
    size: int = 1

    def values(self, points: np.ndarray) -> np.ndarray:
        return points @ self.weights[:, None]

    def linear_parts(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.values(points), np.broadcast_to(self.weights[:, None], (*points.shape, 1))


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
) -> Smooth:
    """`constants` are fixed parameters, which a function may read beside the fitted ones."""
    if isinstance(c, np.ndarray):
        return _Contrast(c)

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

    return Differenced(values, size=1)


def _extent_if_flat(
    problem: Problem, quantity: Smooth, rng: np.random.Generator
) -> tuple[Any, Any, np.ndarray]:
    """Nothing shows which way the quantity grows, so the parameters lead the search."""
    lower, upper, members = find_extent(problem, lambda x: np.hstack([quantity.values(x), x]), rng)
    if len(members) and not np.isfinite([lower, upper]).all():
        return -np.inf, np.inf, members
    return lower[0], upper[0], members


class Alone:
    """The interval for one quantity, and its tests. `problem` and `counts` are focused on it."""

    def __init__(
        self,
        problem: Problem,
        quantity: Smooth,
        counts: Callable[[np.ndarray], np.ndarray],
        level: Level,
    ) -> None:
        self._problem, self._quantity, self._counts, self._level = problem, quantity, counts, level
        rng = random_numbers(level.key)
        estimate = quantity.values(problem.start[None])[0, 0]
        if (quantity.values(problem.start + 1e-3 * Metric(problem).frame.T) != estimate).any():
            (lower,), (upper,), self._members = find_extent(problem, quantity.values, rng)
        else:
            lower, upper, self._members = _extent_if_flat(problem, quantity, rng)
        if len(self._members):
            lower, upper = min(lower, estimate), max(upper, estimate)
        self.interval = Interval(lower, upper, estimate)

    def _best_count(self, value: float) -> float:
        """How many sign vectors accept the best θ found that gives `value`; -inf without one."""

        def with_gradient(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            values, slopes = self._quantity.linear_parts(points)
            return values[:, 0], slopes[..., 0]

        known = np.vstack([self._problem.start, self._members])
        start = known[np.nanargmin(np.abs(self._quantity.values(known)[:, 0] - value))]
        rng = random_numbers(self._level.key)
        return best_on_surface(self._problem, self._counts, with_gradient, value, start, rng)

    def _on_the_way(self, value: float) -> np.ndarray:
        """Some values between the interval and a `value` outside it, ever farther apart."""
        lower, upper, estimate = self.interval
        endpoint = upper if value > upper else lower
        reach = max(abs(endpoint - estimate), (upper - lower) / 2)
        distances = reach * 2.0 ** np.arange(_WAYPOINTS)
        distances = distances[distances < abs(value - endpoint)]
        return np.asarray(endpoint + np.sign(value - endpoint) * distances)

    def p_value(self, value: float) -> float:
        """The largest that is found among the θ that give `value`; NaN if none is found.

        Like the interval, it passes over far pieces of the region, such as that where a peak of no
        height lies beside the data. So it is no larger than at the values on the way there.
        """
        (lower, upper, _), level = self.interval, self._level
        count = self._best_count(value)
        if lower <= value <= upper:
            count = max(count, level.q)
        else:
            for nearer in self._on_the_way(value):
                if count > 0 and (found := self._best_count(nearer)) >= 0:
                    count = min(count, found)
            count = min(count, level.q - 1)
        return float(p_value_table(level.m, level.q, np.float64)[int(max(count, -1)) + 1])
