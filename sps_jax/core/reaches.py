"""From the sums of a prefix to its interval, its outer radius and the indicator at θ = 0.

A sign vector accepts the θ between the estimates of its two halves (`crossings`). With U and A the
sums over one half, θ̂ the estimate from all rows and D = U - θ̂A, these are θ̂ + D/A and θ̂ - D/A',
where A' is the other half's energy. So every distance from θ̂ is |D| over one of the two energies.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from ..kernels.floats import TIE_ROUNDINGS, larger, ratio, smaller
from ..kernels.platform import kernel, shortcut
from ..kernels.selection.smallest import kth_smallest
from ..kernels.sums.light import LightSums

_BELOW, _ABOVE, _FARTHER = range(3)


class Endpoints(NamedTuple):
    """An interval, its estimate, its outer radius (-inf if empty) and the indicator at 0."""

    lower: Array
    upper: Array
    estimate: Array
    radius: Any
    covered: Array


@kernel
def _negated_reaches(
    light: Array, energy: Array, estimate: Array, wins: Array
) -> Float[Array, "vectors 3 *lanes"]:
    """Minus how far each sign vector's interval reaches below θ̂, above it, and on its farther side.

    With an empty half the two sums are equal at every θ: it accepts all of ℝ if it `wins` ties, and
    otherwise nothing.
    """
    light_moment, light_energy = light[0][:, None], light[1][:, None]
    heavy_energy = energy[None, None] - light_energy
    excess = light_moment - estimate[None, None] * light_energy  # D
    side = lax.broadcasted_iota(jnp.int32, (1, 3, *[1] * energy.ndim), 1)
    is_light_side = (excess > 0) == (side == _ABOVE)
    divisor = jnp.where(is_light_side, light_energy, heavy_energy)
    divisor = jnp.where(side == _FARTHER, smaller(light_energy, heavy_energy), divisor)
    negated = ratio(-jnp.abs(excess), divisor)
    has_crossings = (light_energy > 0) & ~jnp.isnan(negated)
    return jnp.where(has_crossings, negated, jnp.where(wins[:, None], -jnp.inf, jnp.inf))


def _accepting_zero(prefix: LightSums, wins: Array, tolerance: Array) -> Array:
    """How many sign vectors accept θ = 0 (Table 2), where S₀² - Sᵢ² is 4 U U'."""
    light = prefix.light[0]
    heavy = prefix.totals[0][None] - light
    tied = smaller(jnp.abs(light), jnp.abs(heavy)) <= tolerance[None]
    return jnp.where(tied, wins, (light < 0) != (heavy < 0)).sum(0, dtype=jnp.int32)


def endpoints_of(
    prefix: LightSums, wins: Bool[Array, "vectors *lanes"], qs: tuple[int, ...], blur: Array
) -> tuple[Endpoints, ...]:
    """For each q, the θ that at least q sign vectors accept.

    `blur` is how far the rounding of the data may have moved θ, which decides what is a tie.
    """
    moment, energy, magnitude = (prefix.totals[i] for i in range(3))
    valid = jnp.isfinite(magnitude + energy)
    estimate = jnp.where(valid, ratio(moment, energy), jnp.nan)
    negated = _negated_reaches(prefix.light, energy, estimate, wins)
    reaches = [-kth_smallest(negated, q) for q in qs]

    # The endpoints settle the indicator, unless one is at 0, where the permutation decides.
    tolerance = TIE_ROUNDINGS * jnp.finfo(moment.dtype).eps * magnitude + blur * energy
    gaps = [larger(estimate - x[_BELOW], -estimate - x[_ABOVE]) for x in reaches]
    at_zero = [jnp.abs(gap) <= 4 * ratio(tolerance, energy) for gap in gaps]
    if len(wins) == 1:
        accepting = _accepting_zero(prefix, wins, tolerance)
    else:
        accepting = shortcut(
            jnp.zeros_like(moment, jnp.int32),
            ~jnp.stack(at_zero).any(),
            lambda: _accepting_zero(prefix, wins, tolerance),
        )
    return tuple(
        Endpoints(
            lower=estimate - reach[_BELOW],
            upper=estimate + reach[_ABOVE],
            estimate=estimate,
            radius=jnp.where(valid, reach[_FARTHER], jnp.nan),
            covered=jnp.where(is_at_zero, accepting >= q, gap < 0) & valid,
        )
        for q, reach, gap, is_at_zero in zip(qs, reaches, gaps, at_zero, strict=True)
    )
