"""From the sums of each sign vector to the endpoints of the interval."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from ..kernels.floats import TIE_ROUNDINGS, larger, ratio, smaller
from ..kernels.platform import shortcut, stored
from ..kernels.selection.smallest import kth_smallest_of_each
from ..kernels.sums.by_groups import Running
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


class Endpoints(NamedTuple):
    """An interval, its estimate, its outer radius (-inf if empty) and the indicator at 0."""

    lower: Array
    upper: Array
    estimate: Array
    radius: Any
    covered: Array


def endpoints_of(prefix: Running, wins: Bool[Array, "rows *lanes"], q: int) -> Endpoints:
    """All that the sums of a prefix say: θ is in the region when at least q rows accept it."""
    moment, energy, magnitude = (prefix.totals[i] for i in range(3))
    estimate = ratio(moment, energy)
    lows, highs = crossings(prefix.sums, wins)
    # The reaches and the indicator start from the roots: if they shared the crossings, a GPU
    # would store those.
    plus, minus = _half_estimates(prefix.sums)
    farthest = jnp.maximum(abs(plus - estimate[None]), abs(minus - estimate[None]))
    reaches = _unless_tied(-farthest, jnp.isnan(farthest), wins)
    chosen = kth_smallest_of_each([lows, -highs, reaches], q)
    lower, upper, radius = chosen[0], -chosen[1], -chosen[2]

    slack = 2 * TIE_ROUNDINGS * jnp.finfo(moment.dtype).eps * ratio(magnitude, energy)

    def accepts(gap: Array, wins: Array, slack: Array) -> Array:
        """`gap` is how far 0 lies outside an interval; within the slack it is a tie."""
        return jnp.where(wins, gap <= slack, gap < -slack)

    def count_rows() -> Array:
        plus, minus = _half_estimates(prefix.sums)
        gaps = jnp.minimum(abs(plus), abs(minus)) * jnp.where((plus < 0) == (minus < 0), 1, -1)
        accepted = jnp.where(jnp.isnan(gaps), wins, accepts(gaps, wins, slack[None]))
        return accepted.sum(0, dtype=jnp.int32) >= q

    gap = larger(lower, -upper)
    if len(wins) == 1:
        covered = accepts(gap, wins[0], slack)
    else:  # The endpoints settle the indicator, unless one is at 0 and the permutation decides.
        covered = shortcut(gap < 0, ~(abs(gap) <= slack).any(), count_rows)

    valid = jnp.isfinite(magnitude + energy)
    lower, upper, estimate, radius = (
        jnp.where(valid, x, jnp.nan) for x in (lower, upper, estimate, radius)
    )
    return Endpoints(lower, upper, estimate, radius, covered & valid)
