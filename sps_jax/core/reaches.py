"""From the sums of a prefix to its interval, its outer radius and the indicator at θ = 0.

A sign vector accepts the θ between the estimates of its two halves (`crossings`). With U and A the
sums over one half, θ̂ the estimate from all rows and D = U - θ̂A, these are θ̂ + D/A and θ̂ - D/A',
where A' is the other half's energy. So every distance from θ̂ is |D| over one of the two energies.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from ..kernels.floats import TIE_ROUNDINGS, larger, quotient, ratio, smaller
from ..kernels.platform import Schedule, by_platform, cpu_kernel
from ..kernels.selection.smallest import is_merged, kth_smallest, kth_smallest_of_each
from ..kernels.sums.light import LightSums

_BELOW, _ABOVE, _FARTHER = range(3)


class Endpoints(NamedTuple):
    """An interval, its estimate, its outer radius (-inf if empty) and the indicator at 0."""

    lower: Array
    upper: Array
    estimate: Array
    radius: Any
    covered: Array


def tie_marks(wins: Array, dtype: Any) -> Array:
    """-inf for a sign vector that wins ties, and inf for one that loses them."""
    return jnp.where(wins, -jnp.inf, jnp.inf).astype(dtype)


def _negated_reach(side: Any, light: Any, energy: Array, estimate: Array, if_tied: Array) -> Array:
    """Minus how far each sign vector's interval reaches from θ̂ on this side.

    With an empty half the two sums are equal at every θ, and the result is `if_tied`: -inf for all
    of ℝ, or inf for nothing.
    """
    light_moment, light_energy = light
    heavy_energy = energy[None] - light_energy
    excess = light_moment - estimate[None] * light_energy  # D
    # The crossing on this side is the light half's where this is positive.
    leaning = jnp.where(side == _ABOVE, excess, -excess)
    leaning = jnp.where(side == _FARTHER, heavy_energy - light_energy, leaning)
    negated = quotient(-jnp.abs(excess), jnp.where(leaning > 0, light_energy, heavy_energy))
    # This finds NaN. A condition that did not read `if_tied` would make that a slow, masked load.
    is_number = negated < jnp.abs(if_tied)
    return jnp.where((light_energy > 0) & is_number, negated, if_tied)


@cpu_kernel
def _on_every_side(
    light: Array, energy: Array, estimate: Array, if_tied: Array
) -> Float[Array, "vectors 3 series"]:
    side = lax.broadcasted_iota(jnp.int32, (len(if_tied), 3, len(energy)), 1)
    return _negated_reach(side, light[:, :, None], energy[None], estimate[None], if_tied[:, None])


def _with_vectors_last(
    light: Any, energy: Array, estimate: Array, if_tied: Array
) -> Float[Array, "vectors 3 *lanes"]:
    """`_on_every_side`, worked out in the order in which an accelerator stores the sums."""

    def moved(values: Array) -> Array:
        return jnp.moveaxis(values, 0, -1)[None]

    side = lax.broadcasted_iota(jnp.int32, (3, *[1] * if_tied.ndim), 0)
    arguments = ([*map(moved, light)], energy[..., None], estimate[..., None], moved(if_tied))
    return jnp.moveaxis(_negated_reach(side, *arguments), -1, 0)


def _accepts_zero(prefix: LightSums, if_tied: Array, tolerance: Array) -> Array:
    """Whether each sign vector accepts θ = 0 (Table 2), where S₀² - Sᵢ² is 4 U U'."""
    light = prefix.light[0]
    heavy = prefix.totals[0][None] - light
    tied = smaller(jnp.abs(light), jnp.abs(heavy)) <= tolerance[None]
    return jnp.where(tied, if_tied < 0, (light < 0) != (heavy < 0))


def endpoints_of(
    prefix: LightSums, if_tied: Float[Array, "vectors *lanes"], qs: tuple[int, ...], blur: Array
) -> tuple[Endpoints, ...]:
    """For each q, the θ that at least q sign vectors accept.

    `if_tied` is from `tie_marks`. `blur` is how far the rounding of the data may have moved θ,
    which decides what is a tie.
    """
    moment, energy, magnitude = (prefix.totals[i] for i in range(3))
    valid = jnp.isfinite(magnitude + energy)
    estimate = jnp.where(valid, ratio(moment, energy), jnp.nan)
    tolerance = TIE_ROUNDINGS * jnp.finfo(moment.dtype).eps * magnitude + blur * energy
    arguments = (prefix.light, energy, estimate, if_tied)

    def gap(negated: list[Array]) -> Array:
        """How far 0 lies outside the interval."""
        return larger(negated[_BELOW] + estimate, negated[_ABOVE] - estimate)

    def ends_at_zero(negated: list[Array]) -> Array:
        """The endpoints settle the indicator, except there, where the permutation may decide."""
        return jnp.abs(gap(negated)) <= 4 * ratio(tolerance, energy)

    def count_accepting() -> Array:
        return _accepts_zero(prefix, if_tied, tolerance).sum(0, dtype=jnp.int32)

    def select(schedule: Schedule) -> tuple[list[list[Array]], Array]:
        """For each q, the q-th smallest on each side; and how many sign vectors accept 0."""
        if schedule is Schedule.ACCELERATOR and not is_merged(max(qs)):
            stacked = _with_vectors_last(*arguments)
            return [list(kth_smallest(stacked, q)) for q in qs], count_accepting()
        if schedule is Schedule.ACCELERATOR or energy.ndim > 1 or len(if_tied) == 1:
            arrays = [_negated_reach(side, *arguments) for side in range(3)]
            return kth_smallest_of_each(arrays, qs), count_accepting()
        stacked = _on_every_side(*arguments)
        chosen = [list(kth_smallest(stacked, q)) for q in qs]
        is_needed = functools.reduce(jnp.logical_or, map(ends_at_zero, chosen)).any()
        return chosen, lax.cond(is_needed, count_accepting, lambda: jnp.zeros_like(moment, "int32"))

    chosen, accepting = by_platform(select)
    return tuple(
        Endpoints(
            lower=estimate + negated[_BELOW],
            upper=estimate - negated[_ABOVE],
            estimate=estimate,
            radius=jnp.where(valid, -negated[_FARTHER], jnp.nan),
            covered=jnp.where(ends_at_zero(negated), accepting >= q, gap(negated) < 0) & valid,
        )
        for negated, q in zip(chosen, qs, strict=True)
    )
