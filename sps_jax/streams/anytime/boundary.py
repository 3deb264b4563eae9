"""The test of one side at every sample size, and an endpoint that passes it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtr

from ...kernels.floats import rescale, to_ordinal
from ...kernels.hints import kernel

_ITERATIONS = 4
_RAISE = 1.002  # The iteration nears b from below, so it aims this much higher.
_SPARE = 1.0001  # The test must hold by this factor, which exceeds its own rounding.
_LADDER_SHARE = 0.05  # Of the risk. Rung k ≥ 1 has 256^(k+1) ρ, and 1/(k(k+1)) of this share.


def level_constant(risk: Array) -> Array:
    """b - log(1 + V/ρ), for one side that errs with a probability of at most `risk`."""
    alpha = jnp.minimum(2 * risk, 1)
    return -2 * jnp.log(alpha * ndtr(jnp.sqrt(-2 * jnp.log(alpha))))


def log2(value: Array) -> Array:
    """A piecewise linear logarithm, which is exact at powers of two."""
    info = jnp.finfo(value.dtype)
    return to_ordinal(value).astype(value.dtype) / 2.0**info.nmant - (info.maxexp - 1)


def best_rung(root_rho: Array, power: Array, root_v: Array) -> tuple[Array, Array]:
    """√ρ of the rung that suits V, where rung 0 has `root_rho`·2^`power`; and what it adds to b.

    All rungs hold together, so the data may choose. This is the highest with V/ρ over 8.
    """
    rung = jnp.maximum(jnp.floor((log2(root_v) - log2(root_rho) - power - 1.5) / 4) - 1, 0)
    share = jnp.where(rung > 0, _LADDER_SHARE / (rung * (rung + 1)), 1 - _LADDER_SHARE)
    power += jnp.where(rung > 0, 4 * (rung + 1), 0)
    return rescale(root_rho, power.astype(jnp.int32)), -2 * jnp.log(share)


class OneSidedTest(NamedTuple):
    """Step 3 for one side, as a function of s = S/√ρ, which grows with the distance from θ̂.

    V is a parabola in s. `doubt` is how far rounding may have moved its vertex.
    """

    minimum: Array
    curvature: Array
    vertex: Array
    doubt: Array
    constant: Array

    def variance(self, s: Array) -> Array:
        """An upper bound on 1 + V/ρ."""
        return self.minimum + self.curvature * (jnp.abs(s - self.vertex) + self.doubt) ** 2

    def boundary(self, s: Array) -> Array:
        """b."""
        return jnp.log(self.variance(s)) + self.constant

    def rejects(self, s: Array) -> Array:
        return (s > 0) & (s**2 > _SPARE * self.variance(s) * self.boundary(s))

    def crossing(self, b: Array) -> Array:
        """The least s > 0 with s² = (1 + V/ρ) b for a fixed b; negative or NaN if there is none."""
        vertex, steepness, floor = self.vertex - self.doubt, b * self.curvature, b * self.minimum
        discriminant = steepness * vertex**2 + (1 - steepness) * floor
        return (floor + steepness * vertex**2) / (jnp.sqrt(discriminant) + steepness * vertex)

    def endpoint(self) -> Array:
        """An s that is rejected, or else inf. By step 4 it need not be the least one."""
        # Fused into one chain, these steps would keep a CPU waiting on each root and logarithm.
        boundary, crossing = kernel(OneSidedTest.boundary), kernel(OneSidedTest.crossing)
        b = self.boundary(jnp.zeros_like(self.vertex))
        for _ in range(_ITERATIONS):
            b = boundary(self, crossing(self, b))
        s = crossing(self, _RAISE * b)
        return jnp.where(self.rejects(s), s, jnp.inf)
