"""A series in units, and about a centre, in which its sums keep their digits."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..floats import exponent, ratio, rescale
from .scalar import Terms

# Data are scaled to peak at 2^40: sums of squares cannot overflow in float32, and regressors
# 10^-30 times the largest still count.
_PEAK = 40


def unit_power(values: Array) -> Array:
    """The power of two that is the best unit for `values`."""
    return exponent(values) - _PEAK


def _normalised(values: Array) -> tuple[Array, Array]:
    power = unit_power(values)
    return rescale(values, -power), power


@jax.custom_jvp
def residuals(y: Array, phi: Array, theta: Array) -> Array:
    """y - φθ. A fused multiply-add would leave half a rounding where the fit is exact."""
    return jnp.where(y == phi * theta, 0, y - phi * theta)


residuals.defjvps(
    lambda dy, *_: dy,
    lambda dphi, _, y, phi, theta: -dphi * theta,
    lambda dtheta, _, y, phi, theta: -phi * dtheta,
)


def scaled_terms(y: Array, phi: Array, theta: Array) -> Array:
    """φ(y - φθ), times a positive constant that keeps its sums in range."""
    return _normalised(phi)[0] * _normalised(residuals(y, phi, theta))[0]


class Centred(NamedTuple):
    """The terms of a series for a parameter that is θ less a first estimate, in other units."""

    terms: Terms
    centre: Array
    power: Array

    def to_theta(
        self, lower: Array, upper: Array, estimate: Array, *, holds_estimate: bool = True
    ) -> Array:
        """An interval in θ's own units. However exact the fit, its endpoints allow for rounding.

        An interval with two sides `holds_estimate` unless it is empty; one with one side need not.
        """
        lower, upper, estimate = (self.centre + x for x in (lower, upper, estimate))
        rounding = 2 * jnp.finfo(estimate.dtype).eps * jnp.abs(estimate)
        if holds_estimate:
            lower = jnp.where(lower < jnp.inf, jnp.minimum(lower, estimate - rounding), lower)
            upper = jnp.where(upper > -jnp.inf, jnp.maximum(upper, estimate + rounding), upper)
        else:
            lower, upper = lower - rounding, upper + rounding
        return rescale(jnp.stack([lower, upper, estimate]), self.power)


def centred(y: Array, phi: Array, *, for_prefixes: bool = False) -> Centred:
    """Centre on the estimate. With `for_prefixes`, only if no prefix would lose digits by it."""
    (y, y_power), (phi, phi_power) = _normalised(y), _normalised(phi)
    finite = jnp.isfinite(phi * y) if for_prefixes else None
    centre = ratio(jnp.sum(phi * y, where=finite), jnp.sum(phi * phi, where=finite))
    if finite is not None:  # A late outlier drags the estimate far from the early rows.
        harm = jnp.where(finite, jnp.abs(phi * (y - phi * centre)) - 4 * jnp.abs(phi * y), 0)
        centre = jnp.where((jnp.cumsum(harm) <= 0).all(), centre, 0)
    centre = lax.stop_gradient(centre)  # Any centre gives the same interval.
    return Centred(Terms(phi * residuals(y, phi, centre), phi * phi), centre, y_power - phi_power)
