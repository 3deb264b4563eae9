"""A caller's own interval for each parameter."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array
from jaxtyping import Int

from ...core.endpoints import Endpoints
from ...kernels import streams
from ...kernels.streams import Purpose
from ..inputs import Inputs
from ..process import Trajectory
from ..rounding import Recovered, could_lose_endpoints, endpoints_are_lost
from .afresh import each_size_afresh, whole_load
from .base import Load, Method, Report


def _own_key(key: Array) -> Array:
    return streams.default_key(streams.derive(streams.seed_of(key), Purpose.RIVAL))


def _answer(lower: Array, upper: Array, theta: Array, at_risk: Array) -> tuple[Endpoints, Array]:
    """From one parameter's interval, which is measured from its `theta`."""
    covered, is_empty = (lower <= 0) & (upper >= 0), lower > upper
    lower = jnp.where(jnp.isnan(upper), jnp.nan, jnp.where(is_empty, jnp.inf, lower))
    upper = jnp.where(is_empty, -jnp.inf, upper)
    endpoints = Endpoints(lower, upper, (lower + upper) / 2, None, covered)
    return endpoints, at_risk & endpoints_are_lost(lower, upper, theta)


@dataclasses.dataclass(frozen=True)
class Rival(Method):
    """The function in the inputs, on so many `rows`. Each of its `count` intervals is an answer."""

    rows: int
    count: int

    @property
    def answers(self) -> tuple[int, ...]:
        return tuple(range(self.count))

    def load(self, n: int) -> Load:
        return whole_load(n, self.count, m=0)

    def reports(
        self, inputs: Inputs, indices: Int[Array, " series"], report: Report, cut: Any
    ) -> tuple[Any, ...]:
        assert inputs.rival is not None
        function, theta = inputs.rival.function, jnp.atleast_1d(jnp.asarray(inputs.source.theta))

        def at_size(key: Array, data: Trajectory, found: Recovered, n: Array) -> Any:
            interval = function(key, data.y, data.phi, n)
            lower, upper = (jnp.asarray(x, self.dtype).ravel() - theta for x in interval)
            at_risk = could_lose_endpoints(found.noise, data.phi.reshape(self.rows, -1), theta)
            return list(map(_answer, lower, upper, theta, at_risk))

        return each_size_afresh(
            self, inputs, indices, report, rows=self.rows, randomness=_own_key, at_size=at_size
        )
