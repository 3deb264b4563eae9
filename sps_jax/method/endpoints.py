"""From the sums of each sign vector to the interval of a scalar θ: the one formula, with its ties.

S₀² - Sᵢ² = 4 (U₊ - θA₊)(U₋ - θA₋), so sign vector i accepts the θ between the estimates U/A of its
two halves. θ is in the region if at least q of them accept it. A half without energy makes the two
sums equal at every θ: the sign vector then accepts all of ℝ if it wins ties, and otherwise nothing.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from ..kernels.floats import TIE_ROUNDINGS, between, larger, ratio, smaller
from ..kernels.hints import shortcut
from ..kernels.selection import kth_smallest, kth_smallest_of_each
from ..kernels.sums import Running, Sums, estimate_of_half, estimates_of_halves
from .sides import Side

ByVector = Float[Array, "vectors *lanes"]


class Endpoints(NamedTuple):
    """An interval and its estimate, with its outer approximation if it has one.

    Attributes:
        radius: The outer approximation's half-width, which is -inf if it is empty.
        covered, outer_covered: Whether the region holds 0, and whether that approximation does.
        directions: For several parameters, the outer ellipsoid's, as in `linear/ellipsoids.py`.
    """

    lower: Array
    upper: Array
    estimate: Array
    radius: Any
    covered: Array
    outer_covered: Any = None
    directions: Any = None


def tie_marks(wins: Bool[Array, "vectors *lanes"], dtype: Any) -> ByVector:
    """The lower endpoint of a sign vector that is tied everywhere: -inf if it `wins`, or inf."""
    return jnp.where(wins, -jnp.inf, jnp.inf).astype(dtype)


def _starts(minus: ByVector, if_tied: ByVector, side: Side) -> ByVector:
    """Where what each sign vector accepts begins: in θ for a lower bound, and else in -θ.

    For one side the sums are ranked, and not their squares. S₀ - Sᵢ = 2 (U₋ - θA₋), so a sign
    vector then accepts all θ on one side of its minus half's estimate.
    """
    return jnp.where(jnp.isnan(minus), if_tied, minus if side == "lower" else -minus)


def _half_line(start: Array, side: Side) -> tuple[Array, Array]:
    open_end = jnp.where(start < jnp.inf, jnp.full_like(start, jnp.inf), -jnp.inf)
    return (start, open_end) if side == "lower" else (-open_end, -start)


def _accepted(
    plus: ByVector, minus: ByVector, if_tied: ByVector, side: Side
) -> tuple[Array, Array]:
    """From the estimates of the halves, of which one without energy is NaN."""
    if side == "both":
        return between(plus, minus, if_nan=if_tied)
    return _half_line(_starts(minus, if_tied, side), side)


def accepted(sums: Sums, if_tied: ByVector) -> tuple[ByVector, ByVector]:
    """The lower and the upper endpoint of what each sign vector accepts; (inf, -inf) is nothing."""
    plus, minus = estimates_of_halves(sums)
    return _accepted(plus, minus, if_tied, "both")


def interval_of(sums: Sums, if_tied: ByVector, q: int, side: Side) -> tuple[Array, Array]:
    """The endpoints of the θ that at least q sign vectors accept."""
    if side == "both":
        lows, highs = accepted(sums, if_tied)
        ((lower, negated_upper),) = kth_smallest_of_each([lows, -highs], [q])
        return lower, -negated_upper
    minus = estimate_of_half(sums.moment[1], sums.energy[1])
    return _half_line(kth_smallest(_starts(minus, if_tied, side), q), side)


def reaches(lows: ByVector, highs: ByVector, estimate: Array) -> ByVector:
    """Each sign vector's farthest distance from the estimate, which the outer interval ranks."""
    centre = jnp.where(jnp.isfinite(estimate), estimate, 0)[None]  # A selection takes no NaN.
    return larger(centre - lows, highs - centre)


def endpoints_of(
    prefix: Running, if_tied: ByVector, qs: tuple[int, ...], side: Side, eps: float, blur: Array
) -> list[Endpoints]:
    """For each q, all that a simulation wants to know, from sums in which θ* is 0.

    What is a tie depends on the terms' relative rounding `eps`, and on `blur`, which is how far the
    rounding of y may have moved θ.
    """
    moment, energy, magnitude = prefix.totals
    is_valid = jnp.isfinite(magnitude + energy)
    estimate = jnp.where(is_valid, ratio(moment, energy), jnp.nan)
    plus, minus = estimates_of_halves(prefix.halves)
    lows, highs = _accepted(plus, minus, if_tied, side)
    chosen = kth_smallest_of_each([lows, -highs, -reaches(lows, highs, estimate)], qs)
    # A half whose U is 0 holds only terms that cancel. So one far value does not widen a tie.
    rounding = 4 * TIE_ROUNDINGS * eps
    cancelling = (1 + rounding) * magnitude - jnp.abs(moment)
    tolerance = rounding * ratio(cancelling, energy) + 2 * blur

    def count_accepting() -> Array:
        """The paper's Table 2 at θ*, where an endpoint that is 0 to rounding is a tie."""
        lows, highs = _accepted(plus, minus, if_tied, side)
        is_tied = smaller(jnp.abs(lows), jnp.abs(highs)) <= tolerance[None]
        return jnp.where(is_tied, if_tied < 0, (lows < 0) & (highs > 0)).sum(0, dtype=jnp.int32)

    gaps = [larger(lower, negated_upper) for lower, negated_upper, _ in chosen]
    is_clear = [jnp.abs(gap) > tolerance for gap in gaps]
    if len(if_tied) == 1:
        accepting = count_accepting()
    else:  # Where the endpoints settle it, a CPU is twice as fast without the count.
        unused = jnp.zeros_like(moment, jnp.int32)
        accepting = shortcut(unused, jnp.array(is_clear).all(), count_accepting)

    def where_valid(values: Array) -> Array:
        return jnp.where(is_valid, values, jnp.nan)

    return [
        Endpoints(
            lower=where_valid(lower),
            upper=where_valid(-negated_upper),
            estimate=estimate,
            radius=where_valid(-negated_radius),
            covered=jnp.where(clear, gap < 0, accepting >= q) & is_valid,
            outer_covered=jnp.abs(estimate) <= -negated_radius,
        )
        for q, (lower, negated_upper, negated_radius), gap, clear in zip(
            qs, chosen, gaps, is_clear, strict=True
        )
    ]
