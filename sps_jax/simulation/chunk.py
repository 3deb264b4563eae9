"""What a simulation keeps of some trajectories. All statistics, and saved work, come from this."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Real

from ..method.endpoints import Endpoints
from ..regions.linear.ellipsoids import diameter_and_mean_radius

# The outcomes. They are only compared, so a CPU's walk may leave them as floats, which is faster.
FAILED, _MISS, _OUTER_HIT, _HIT = np.arange(-1, 3, dtype=np.int8)


class Chunk(NamedTuple):
    """Endpoints that are measured from θ*. What a method or a caller has no use for is None.

    Attributes:
        outcome: One verdict for a region, or one for each of a rival's separate intervals.
        radius: The outer approximation's half-width along each parameter.
        diameter, mean_radius: For several parameters, its longest chord, and the radius of a ball
            of its volume.
        rounding: For a result that comes from a rounded y, its grade in `rounding.py`.
    """

    lower: Float[Any, "sizes parameters series"]
    upper: Float[Any, "sizes parameters series"]
    outcome: Real[Any, "sizes verdicts series"]
    radius: Any = None
    estimate: Any = None
    diameter: Any = None
    mean_radius: Any = None
    rounding: Any = None

    @property
    def hit(self) -> Bool[Any, "sizes verdicts series"]:
        return self.outcome == _HIT

    @property
    def outer_hit(self) -> Bool[Any, "sizes verdicts series"]:
        return self.outcome >= _OUTER_HIT

    @property
    def failed(self) -> Bool[Any, "sizes verdicts series"]:
        return self.outcome == FAILED


def chunk_of(endpoints: Endpoints, *, with_estimate: bool) -> Chunk:
    """With the estimate, for `simulate`; or else with the size of any outer ellipsoid."""
    has_failed = jnp.isnan(endpoints.lower)
    if endpoints.covered.shape[-2] == 1:
        has_failed = has_failed.any(-2, keepdims=True)
    is_near = False if endpoints.outer_covered is None else endpoints.outer_covered
    outcome = jnp.where(endpoints.covered, _HIT, jnp.where(is_near, _OUTER_HIT, _MISS))
    outcome = jnp.where(has_failed, FAILED, outcome)
    chunk = Chunk(endpoints.lower, endpoints.upper, outcome, endpoints.radius)
    if with_estimate:
        return chunk._replace(estimate=endpoints.estimate)
    if chunk.radius is None or chunk.radius.shape[-2] == 1:
        return chunk
    directions = jnp.moveaxis(endpoints.directions, -1, -3)
    diameter, mean_radius = diameter_and_mean_radius(directions, chunk.radius.swapaxes(-1, -2))
    return chunk._replace(diameter=diameter[..., None, :], mean_radius=mean_radius[..., None, :])


def joined(parts: list[Any], axis: int) -> Any:
    """Chunks on the host as one, whose sizes or series follow one another along `axis`."""
    if len(parts) == 1:
        return parts[0]
    return jax.tree.map(lambda *x: np.concatenate(x, axis), *parts)


def some_series(chunk: Chunk, start: int, stop: int) -> Chunk:
    """Those from `start` up to `stop`."""
    return jax.tree.map(lambda x: x[..., start:stop], chunk)
