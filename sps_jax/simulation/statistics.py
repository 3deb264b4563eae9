"""What a simulation ranks and counts. Each definition takes JAX's arrays or NumPy's, as `xp`."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from ..support import checks
from . import rounding
from .chunk import Chunk
from .rounding import Grade

# The sizes of a region that are ranked, which NumPy can write to an `out=`. An empty one's is < 0.
MEASURES: dict[str, Callable[..., Any]] = {
    "deviation": lambda xp, chunk, **out: xp.maximum(chunk.upper, -chunk.lower, **out),
    "width": lambda xp, chunk, **out: xp.subtract(chunk.upper, chunk.lower, **out),
    "outer_width": lambda xp, chunk, **out: xp.multiply(chunk.radius, 2, **out),
    "outer_diameter": lambda xp, chunk, **out: xp.positive(chunk.diameter, **out),
    "outer_mean_radius": lambda xp, chunk, **out: xp.positive(chunk.mean_radius, **out),
}


class Hypothesis(NamedTuple):
    """A value of θ - θ*, as the points a rounding error to its `left` and to its `right`.

    With `is_exact`, the endpoints are those of the region itself, and not a bound on it.
    """

    left: Any
    right: Any
    is_exact: Any


def _leaves_out(xp: Any, chunk: Chunk, value: Hypothesis) -> Any:
    """At θ* the indicator decides ties, and endpoints that rounding has moved."""
    is_outside = (chunk.upper < value.left) | (chunk.lower > value.right)
    is_truth = (value.left == 0) & (value.right == 0)
    is_missed = ~(chunk.hit | chunk.failed)
    return xp.where(is_truth, (is_outside | value.is_exact) & is_missed, is_outside)


def _so_far(xp: Any, events: Any) -> Any:
    """Whether each happened at this size or at a smaller one."""
    return (
        xp.arange(len(events))[:, None, None]
        >= xp.where(events.any(0), events.argmax(0), len(events))[None]
    )


def _ever_failed(xp: Any, chunk: Chunk, _: Any) -> Any:
    return _so_far(xp, chunk.failed)


def _ever_missed(xp: Any, chunk: Chunk, _: Any) -> Any:
    return _so_far(xp, ~chunk.hit) & ~_ever_failed(xp, chunk, _)


# The events that are counted, as (sizes, parameters or verdicts, series). Some are `at` a point.
# A trajectory that failed adds only to the counts of those that did.
EVENTS: dict[str, Callable[[Any, Chunk, Any], Any]] = {
    "coverage": lambda xp, chunk, _: chunk.hit,
    "failed": lambda xp, chunk, _: chunk.failed,
    "joint_coverage": lambda xp, chunk, _: chunk.hit.all(1, keepdims=True),
    "jointly_failed": lambda xp, chunk, _: chunk.failed.any(1, keepdims=True),
    "outer_coverage": lambda xp, chunk, _: chunk.outer_hit,
    "tail": lambda xp, chunk, at: (chunk.upper >= at) | (chunk.lower <= -at),
    "power": _leaves_out,
    "unbounded": lambda xp, chunk, _: chunk.upper - chunk.lower == np.inf,
    "empty": lambda xp, chunk, _: chunk.lower > chunk.upper,
    "ever_missed": _ever_missed,
    "ever_failed": _ever_failed,
    "rounding": lambda xp, chunk, at: chunk.rounding == at,
}
NO_POINT = np.zeros(1, np.int8)  # The `at` of an event that needs none.
GRADES = np.array([Grade.RESOLVED, Grade.COARSE, Grade.FAINT], np.int8)


class Wanted(NamedTuple):
    """For each δ, a row of near `ranks` to find; and for each event to count, its points."""

    ranks: Int[Any, "deltas near"]
    events: dict[str, Any]


def basic_events(rounds_y: bool) -> dict[str, Any]:
    """Those that every sweep counts."""
    events = {"coverage": NO_POINT, "failed": NO_POINT}
    return events | {"rounding": GRADES} if rounds_y else events


class Summary(NamedTuple):
    """One level's result at the distinct sizes, by the names of the measures and of the events."""

    quantiles: dict[str, Float[Any, "deltas near sizes parameters"]]
    totals: dict[str, Any]  # Each is (points, sizes, parameters or verdicts).

    def is_lost(self) -> Any:
        """Whether rounding has voided each size, as (sizes, 1)."""
        if "rounding" not in self.totals:
            return np.zeros((self.totals["failed"].shape[1], 1), bool)
        return rounding.is_lost(*self.totals["rounding"])


def quantile_rank(delta: Any, count: int) -> Any:
    """⌈(1-δ) count⌉, where a δ·count within rounding of an integer is that integer."""
    checks.probability("delta", delta)
    xp: Any = jnp if checks.is_traced(delta) else np
    delta = xp.asarray(delta)
    if delta.ndim:
        raise ValueError(f"delta has shape {delta.shape}. Pass a scalar, or use jax.vmap.")
    tolerance = max(float(jnp.finfo(delta.dtype).eps), 1e-13)
    above = delta.astype(float) * count
    nearest = xp.round(above)
    above = xp.where(abs(above - nearest) <= tolerance * above, nearest, xp.floor(above))
    rank = xp.maximum(count - above.astype(xp.int32), 1)
    return xp.where((delta > 0) & (delta < 1), rank, 0).astype(xp.int32)  # 0 is reported as NaN.
