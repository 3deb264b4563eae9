"""From the sums of the halves to the endpoints of an interval with two sides, or with one."""

from typing import Literal, get_args

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool

from ..kernels.floats import quotient
from ..kernels.selection.smallest import kth_smallest
from ..kernels.sums.scalar import AnySums
from .endpoints import crossings

Side = Literal["both", "lower", "upper"]


def check_side(side: Side) -> None:
    """Refuse anything but the name of a side."""
    if not isinstance(side, str) or side not in get_args(Side):
        raise ValueError(
            f'side is {side!r}. Pass "both", "lower" for a lower bound alone, or "upper" for an '
            "upper bound alone. Under jax.jit, mark it static."
        )


def two_sided(sums: AnySums, wins: Bool[Array, "m-1 *lanes"], q: int) -> tuple[Array, Array]:
    """The endpoints of the θ that at least q sign vectors accept."""
    lows, highs = crossings(sums, wins)
    lower, negated_upper = kth_smallest(jnp.stack([lows, -highs], axis=1), q)
    return lower, -negated_upper


def one_sided(
    moment: Array, energy: Array, wins: Bool[Array, "m-1 *lanes"], q: int, side: Side
) -> tuple[Array, Array]:
    """Likewise, if the sums are ranked and not their squares. It takes U₋ and A₋.

    S₀ - Sᵢ = 2 (U₋ - θA₋), so a sign vector accepts all θ on one side of its minus half's
    estimate. Without energy there, it accepts everything if it `wins` ties, and otherwise nothing.
    """
    inward = 1 if side == "lower" else -1  # An upper bound is the mirror image of a lower one.
    estimates = quotient(inward * moment, energy)
    tied = (energy == 0) | jnp.isnan(estimates)
    starts = jnp.where(tied, jnp.where(wins, -jnp.inf, jnp.inf), estimates)
    bound = kth_smallest(starts, q)
    open_end = jnp.where(bound < jnp.inf, jnp.full_like(bound, jnp.inf), -jnp.inf)
    return (bound, open_end) if side == "lower" else (-open_end, -bound)
