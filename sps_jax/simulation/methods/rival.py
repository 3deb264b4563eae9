"""A caller's own interval for each parameter, or ellipsoid for all."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Int

from ...kernels import streams
from ...kernels.floats import TIE_ROUNDINGS
from ...kernels.streams import Purpose
from ...method.endpoints import Endpoints
from ...regions.linear.ellipsoids import Ellipsoid, endpoints_of_ellipsoid
from ..chunk import Chunk
from ..inputs import Inputs
from ..process import Trajectory
from ..rounding import Recovered, grade_endpoints
from .afresh import Afresh


def _of_intervals(lower: Array, upper: Array, estimate: Array | None = None) -> Endpoints:
    """From an interval for each parameter, which is measured from θ*."""
    if estimate is None:
        estimate = lower / 2 + upper / 2
    covered = (lower <= 0) & (upper >= 0)
    is_empty = (lower > upper) | (lower == jnp.inf) | (upper == -jnp.inf)
    has_failed = jnp.isnan(lower) | jnp.isnan(upper)
    lower = jnp.where(has_failed, jnp.nan, jnp.where(is_empty, jnp.inf, lower))
    upper = jnp.where(has_failed, jnp.nan, jnp.where(is_empty, -jnp.inf, upper))
    return Endpoints(lower, upper, estimate, None, covered)


@dataclasses.dataclass(frozen=True)
class Rival(Afresh):
    """The function in the inputs, which works in `sum_dtype`. An ellipsoid is its own outer one."""

    @property
    def verdicts(self) -> int:
        return 1 if self.outer else self.parameters

    @property
    def _own_rounding(self) -> float:
        """The relative error of a sum that the function takes."""
        return TIE_ROUNDINGS * float(jnp.finfo(self.sum_dtype).eps)

    def randomness(self, inputs: Inputs, key: Array) -> Array:
        return streams.default_key(streams.derive(streams.seed_of(key), Purpose.RIVAL))

    def at_size(
        self, inputs: Inputs, drawn: Array, data: Trajectory, recovered: Recovered, n: Array
    ) -> list[Endpoints]:
        assert inputs.rival is not None
        y, phi, theta = (x.astype(self.sum_dtype) for x in (*data[:2], inputs.source.theta.ravel()))
        given = [jnp.asarray(x, self.sum_dtype) for x in inputs.rival(drawn, y, phi, n)]
        if self.outer:
            found = endpoints_of_ellipsoid(Ellipsoid(given[0] - theta, *given[1:]))
            found = found._replace(radius=jnp.maximum(found.radius, 0))
        else:
            found = _of_intervals(*(x.ravel() - theta for x in given))
        return [jax.tree.map(lambda x: x if x.dtype == bool else x.astype(self.dtype), found)]

    def grades(self, data: Trajectory, recovered: Recovered) -> Int[Array, " rows"]:
        factor = max(1, self._own_rounding / float(jnp.finfo(data.y.dtype).eps))
        return super().grades(data, recovered._replace(error=factor * recovered.error))

    def chunks(self, inputs: Inputs, indices: Int[Array, " series"], cut: Any) -> tuple[Chunk, ...]:
        """An interval may be much shorter than a standard error, so it is graded too."""
        (chunk,) = super().chunks(inputs, indices, cut)
        error = self._own_rounding * jnp.abs(inputs.source.theta).reshape(1, -1, 1)
        grades = grade_endpoints(jnp, chunk.lower, chunk.upper, error).max(1, keepdims=True)
        return (chunk._replace(rounding=jnp.maximum(chunk.rounding, grades)),)
