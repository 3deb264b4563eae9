"""A series in units, and about a centre, in which its sums keep their digits."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool

from .floats import exponent, ratio, rescale
from .sums import Terms, unless_faint

# Data are scaled to peak at 2^40: sums of squares cannot overflow in float32, and regressors
# 10^-30 times the largest still count.
_PEAK = 40
# y is never squared, so it may peak this much higher. Then θ is no subnormal beside a fill value.
_HEADROOM = 14


def unit_power(values: Array) -> Array:
    """The power of two that is the best unit for `values`."""
    return exponent(values) - _PEAK


def unit_powers(y: Array, phi: Array) -> tuple[Array, Array]:
    """The powers of two that are the best units for y and for φ in a search for θ."""
    y_power, phi_power = unit_power(y), unit_power(phi)
    return y_power - jnp.clip(y_power - phi_power, 0, _HEADROOM), phi_power


def is_faint(y: Array, phi: Array, scaled_y: Array, scaled_phi: Array) -> Bool[Array, " n"]:
    """Whether the products of each prefix would underflow, in the units of the whole series."""
    rows, tiny = jnp.arange(len(y), dtype=jnp.int32)[:, None], float(jnp.finfo(y.dtype).tiny)

    def first(is_so: Array) -> Array:
        return jnp.where(is_so.reshape(len(y), -1), rows, len(y)).min(0, keepdims=True)

    def has_only_faint(values: Array, scaled: Array, least: float) -> Array:
        return ((first(values != 0) <= rows) & (rows < first(~(jnp.abs(scaled) < least)))).any(1)

    return has_only_faint(y, scaled_y, tiny**0.5) | has_only_faint(phi, scaled_phi, tiny**0.25)


@jax.custom_jvp
def residuals(y: Array, phi: Array, theta: Array) -> Array:
    """y - φθ. A fused multiply-add would leave half a rounding where the fit is exact."""
    return jnp.where(y == phi * theta, 0, y - phi * theta)


residuals.defjvps(
    lambda dy, *_: dy,
    lambda dphi, _, y, phi, theta: -dphi * theta,
    lambda dtheta, _, y, phi, theta: -phi * dtheta,
)


class Centred(NamedTuple):
    """The terms of a series for a parameter that is θ less a first estimate, in other units.

    If a `far` value drags that estimate away from the other rows, the centre is zero.
    """

    terms: Terms
    centre: Array
    power: Array
    far: Array

    def to_theta(
        self, lower: Array, upper: Array, estimate: Array, *, holds_estimate: bool = True
    ) -> Array:
        """`in_theta_units`, for an interval about the centre."""
        ends = (self.centre + x for x in (lower, upper, estimate))
        return in_theta_units(*ends, power=self.power, far=self.far, holds_estimate=holds_estimate)


def in_theta_units(
    lower: Array, upper: Array, estimate: Array, *, power: Array, far: Array, holds_estimate: bool
) -> Array:
    """An interval in θ's own units. However exact the fit, its endpoints allow for rounding.

    An interval with two sides `holds_estimate` unless it is empty; one with one side need not.
    An estimate that may be `far` says nothing of the rounding of such a side.
    """
    info = jnp.finfo(estimate.dtype)

    def rounding(value: Array) -> Array:
        return 2 * info.eps * jnp.abs(jnp.where(jnp.isfinite(value), value, 0))

    if holds_estimate:
        margin = rounding(estimate)
        lower = jnp.where(lower < jnp.inf, jnp.minimum(lower, estimate - margin), lower)
        upper = jnp.where(upper > -jnp.inf, jnp.maximum(upper, estimate + margin), upper)
    else:
        lower = lower - rounding(jnp.where(far, lower, estimate))
        upper = upper + rounding(jnp.where(far, upper, estimate))
    # In very large units, an endpoint of an ordinary size may have underflowed.
    underflow = (power > info.maxexp // 2).astype(estimate.dtype) * (2 * info.tiny)
    return rescale(jnp.stack([lower - underflow, upper + underflow, estimate]), power)


def _harm(y: Array, phi: Array, centre: Array) -> Array:
    """Each row's vote against a centre, which rounds away the digits of a y that is far smaller.

    The sum is positive if half the rows would lose 2 bits, or one in 16 would lose 10.
    """
    size, fitted = jnp.abs(y), jnp.abs(phi * centre)
    votes = jnp.where(2**10 * size < fitted, 15, jnp.where(4 * size < fitted, 1, -1))
    return jnp.where(phi == 0, 0, votes).astype(y.dtype)


def _weighted(harm: Array, phi: Array) -> Array:
    """The votes, of which a row fainter than the heaviest harmed one has only its share.

    A half's estimate rests on its heavy rows, however many faint ones a centre leaves unharmed.
    """
    heaviest_harmed = jnp.where(harm > 0, phi * phi, 0).max()
    return harm * jnp.minimum(phi * phi, heaviest_harmed)


def choose_centre(y: Array, phi: Array, *, for_prefixes: bool = False) -> tuple[Array, Array]:
    """The estimate, or zero if that is far from the rows (or from a prefix); and whether it is."""
    y, phi = lax.stop_gradient((y, phi))  # Any centre gives the same interval.
    finite = jnp.isfinite(phi * y) if for_prefixes else None
    estimate = ratio(jnp.sum(phi * y, where=finite), jnp.sum(phi * phi, where=finite))
    harm = _harm(y, phi, estimate)
    tally = jnp.cumsum if for_prefixes else jnp.sum
    far = ((tally(harm) > 0) | (tally(_weighted(harm, phi)) > 0)).any()
    return jnp.where(far, 0, estimate), far


def centred(y: Array, phi: Array, *, for_prefixes: bool = False) -> Centred:
    """The terms about `choose_centre`, in units that keep their sums in range."""
    y_power, phi_power = unit_powers(y, phi)
    y, phi = rescale(y, -y_power), unless_faint(rescale(phi, -phi_power))
    centre, far = choose_centre(y, phi, for_prefixes=for_prefixes)
    terms = Terms(phi * residuals(y, phi, centre), phi * phi)
    return Centred(terms, centre, y_power - phi_power, far)
