"""From the sums of each sign vector to the endpoints of the interval."""

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from ..kernels.floats import larger, ratio, smaller
from ..kernels.platform import stored
from ..kernels.sums.scalar import AnySums


@stored
def _half_estimates(sums: AnySums) -> Float[Array, "2 rows *lanes"]:
    """U₊/A₊ and U₋/A₋; NaN for a half without energy."""
    return jnp.where(sums.energy == 0, jnp.nan, ratio(sums.moment, sums.energy))


def _unless_tied(lows: Array, tied: Array, wins: Array) -> Array:
    """Lower endpoints, which for a tied row are those of all of ℝ or of nothing."""
    return jnp.where(tied, jnp.where(wins, -jnp.inf, jnp.inf), lows)


def crossings(sums: AnySums, wins: Bool[Array, "rows *lanes"]) -> tuple[Array, Array]:
    """The endpoints (lower, upper) of the θ that each sign vector accepts.

    S₀² - Sᵢ² = 4 (U₊ - θA₊)(U₋ - θA₋), so the roots are the estimates from the two halves. A
    half without energy makes the sums equal at every θ: the row accepts all of ℝ if it `wins`
    ties, and otherwise nothing, which is (inf, -inf).
    """
    roots = _half_estimates(sums)
    plus, minus = roots[0], roots[1]
    tied = jnp.isnan(plus) | jnp.isnan(minus)
    lower = _unless_tied(smaller(plus, minus), tied, wins)
    return lower, -_unless_tied(-larger(plus, minus), tied, wins)
