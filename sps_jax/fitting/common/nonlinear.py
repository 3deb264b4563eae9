"""What the fits of curves, systems and medians share: an exact region, and ends from a search."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from ...core.models import ModelRegion
from ...core.scalar import Interval
from ...inputs.sample import Sample
from ...kernels.loops import map_points
from ...kernels.platform import true_float64
from ...search.extent import Terrain, search
from ..result.fit import Fit, assumption
from ..result.notes import on_dropped, on_odd_ends
from .batches import in_batches
from .float64 import in_float64
from .level import random_numbers

_BAND_ROWS = 8  # The rows of a band that get a search of their own, at most.


@dataclasses.dataclass(frozen=True, eq=False)
class Float64ModelRegion:
    """The region of a fit, which answers in float64 whatever JAX's x64 flag is."""

    _region: ModelRegion
    _names: list[str]

    def _call(self, method: Callable[..., Any], theta: Any) -> Any:
        def checked(region: ModelRegion, points: Any) -> Any:
            if np.shape(points)[-1:] != (len(self._names),):
                raise ValueError(
                    f"theta has shape {np.shape(points)}. Pass values for {self._names} along its "
                    "last axis."
                )
            return method(region, points)

        return in_float64(checked, self._region, self._names, theta)

    def contains(self, theta: Any) -> Any:
        """Whether each θ, of shape (..., d), is in the region."""
        return self._call(ModelRegion.contains, theta)

    def p_value(self, theta: Any) -> Any:
        """The exact p-value of each θ; NaN where the model is undefined."""
        return self._call(ModelRegion.p_value, theta)


@jax.jit
def _linearised(residuals: Partial, bases: Array, points: Array) -> tuple[Array, Array]:
    def at(pair: Array) -> tuple[Array, Array]:
        base, point = jnp.split(pair, 2)
        start, change = jax.jvp(residuals, (base,), (point - base,))
        jacobian = jax.jacfwd(residuals)(point)
        jacobian = jnp.where(jnp.isfinite(jacobian), jacobian, 0)
        return jacobian.T @ jacobian, jacobian.T @ (residuals(point) - start - change)

    rows = jax.eval_shape(residuals, points[0]).size
    return map_points(at, jnp.hstack([bases, points]), cost=rows * points.shape[1])


@jax.jit
def _evaluate(function: Partial, points: Array) -> Array:
    return jax.vmap(function)(points)


def evaluate(function: Partial, points: np.ndarray, batch: int = 64) -> np.ndarray:
    """`function` at each of `points`, in float64."""
    with true_float64():
        return in_batches(lambda x: _evaluate(function, x), batch, points)


@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """A fitted model, whose `residuals` are a function of θ.

    `curve(source)` gives the predictions for new data, or for the fitted data if that is None, as
    another. `tries` sets the effort of a search, and `condition` is a further assumption.
    """

    method: str
    sample: Sample
    names: list[str]
    estimate: np.ndarray
    region: ModelRegion
    residuals: Partial
    curve: Callable[[Any], Partial]
    key: Array
    loss: str = "squared"
    tries: int = 48
    condition: str = ""
    in_time: bool = False

    def terrain(self) -> Terrain:
        def contains(points: np.ndarray) -> np.ndarray:
            with true_float64():
                return in_batches(self.region.contains, 2 * self.tries, points)

        def linearised(bases: np.ndarray, points: np.ndarray) -> Any:
            with true_float64():
                return in_batches(lambda *x: _linearised(self.residuals, *x), 64, bases, points)

        sizes = np.abs(evaluate(self.residuals, self.estimate[None])[0])
        scale = 1.5 * np.median(sizes) if self.loss == "absolute" else np.sqrt(np.mean(sizes**2))
        rounding = np.finfo(float).eps * np.abs(np.asarray(self.region._y)).max()
        return Terrain(
            self.estimate,
            max(scale or sizes.mean(), rounding, 1e-150),
            contains,
            linearised,
            self.tries,
        )


@dataclasses.dataclass(frozen=True, eq=False)
class Searched:
    """A problem, with the members that its search found. Without any, its ends are exact."""

    problem: Problem
    ends: np.ndarray
    members: np.ndarray | None

    @property
    def method(self) -> str:
        return self.problem.method

    def guarantee(self, level: str) -> list[str]:
        condition = assumption(self.problem.sample, self.problem.loss) + self.problem.condition
        if self.members is None:
            return [f"The level is exact if {condition}."]
        return [
            f"The region, and so p_value, is exact at {level} if {condition}.",
            "The ends come from a search. They are the extent of the part of the region that was "
            "found around the estimate, and not a guarantee.",
        ]

    def band(self, source: Any, rows: Any = slice(None)) -> Interval:
        problem, curve = self.problem, self.problem.curve(source)
        middle = evaluate(curve, problem.estimate[None])[0][rows]
        if not np.isfinite(middle).all():
            raise ValueError(
                f"The model is not finite in row {np.isfinite(middle).argmin()} of the new data. "
                "Leave that row out."
            )
        if (self.ends[0] > self.ends[1]).any():
            return Interval._make([np.inf + middle, -np.inf + middle, middle])
        members, reach = self.ends, np.zeros((2, len(middle)))
        if self.members is not None:
            chosen = np.unique(np.linspace(0, len(middle) - 1, _BAND_ROWS).round().astype(int))
            known = self.members[_extremes(curve, self.members, rows)[2]]
            found = search(
                problem.terrain(),
                lambda x: evaluate(curve, x)[:, rows][:, chosen],
                random_numbers(problem.key),
                known,
            )
            members = found.members
            # A row is unbounded if a searched row on either side of it is.
            reach = np.array(
                [np.interp(range(len(middle)), chosen, np.isinf(x)) for x in found[:2]]
            )
        lower, upper, _ = _extremes(curve, np.vstack([problem.estimate, members]), rows)
        return Interval._make(
            [np.where(reach[0], -np.inf, lower), np.where(reach[1], np.inf, upper), middle]
        )

    def band_at(self, rows: np.ndarray) -> Interval:
        return self.band(None, rows)

    def only_variable(self) -> tuple[str, np.ndarray] | None:
        return None if self.problem.in_time else self.problem.sample.only_variable()

    def abscissa(self) -> tuple[np.ndarray, str]:
        if self.problem.in_time or not self.problem.sample.phi.names:
            return np.arange(1, self.problem.sample.n + 1), "row"
        return evaluate(self.problem.curve(None), self.problem.estimate[None])[0], "fitted value"

    def interval(self, c: np.ndarray) -> Interval:
        raise ValueError(
            "interval and test need a linear fit by least squares. Here, use lower and upper, "
            "or p_value for all the parameters together."
        )

    def test(self, c: np.ndarray, value: float) -> float:
        return float(self.interval(c).estimate)


def _extremes(curve: Partial, points: np.ndarray, rows: Any) -> tuple[Any, Any, np.ndarray]:
    """The least and the greatest prediction in each row, and the points that give one of them."""
    best, where = np.array(-np.inf), np.array(0)
    for start in range(0, len(points), 64):
        values = evaluate(curve, points[start : start + 64])[:, rows]
        both = np.nan_to_num(
            np.hstack([-values, values]), nan=-np.inf, posinf=np.inf, neginf=-np.inf
        )
        where = np.where(both.max(0) > best, start + both.argmax(0), where)
        best = np.maximum(best, both.max(0))
    return -best[: len(best) // 2], best[len(best) // 2 :], np.unique(where)


def finish(problem: Problem, exact_ends: np.ndarray | None = None) -> Fit:
    """The fit, with ends from a search unless they are known."""
    sample, p, members, ends = problem.sample, problem.region._p, None, exact_ends
    if ends is None:
        lower, upper, members = search(problem.terrain(), lambda x: x, random_numbers(problem.key))
        ends = np.array([np.minimum(lower, problem.estimate), np.maximum(upper, problem.estimate)])
        ends = ends if len(members) else np.array([lower, upper])
    cause = None if members is None else "search"
    notes = [
        *on_odd_ends(problem.names, ends, p.q / p.m, sample, cause),
        *on_dropped(sample),
    ]
    region = Float64ModelRegion(problem.region, problem.names)
    model = Searched(problem, ends, members)
    kind = "joint" if members is None else "searched"
    return Fit(
        problem.names,
        problem.estimate,
        ends[0],
        ends[1],
        region,
        p.m,
        p.q,
        p.n,
        sample.total - sample.n,
        notes,
        sample,
        model,
        kind,
    )


def misfit(y: Array, predict: Partial, theta: Array) -> Array:
    """The residuals of a curve."""
    return y - predict(theta)
