"""What is summed over the two halves of a sign vector: its plus rows, and its minus rows.

For one parameter these are φy and φ². For d parameters they are φφᵀ and φy, packed by rows of the
upper triangle: φₖφₖ, ..., φₖφ_d, φₖy for each k, then 1, then y².
"""

import functools
import operator
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from .floats import quotient
from .hints import barrier, kernel
from .platform import tuned

T = TypeVar("T")


class Terms(NamedTuple):
    """φy and φ², row by row: what U and A are the sums of."""

    moment: Array
    energy: Array


def unless_faint(phi: Array) -> Array:
    """φ, or 0 where its square underflows: such a row would add to U and not to A, and bias U/A."""
    least = float(jnp.finfo(phi.dtype).tiny) ** 0.5
    return jnp.where((jnp.abs(phi) < least) & (phi != 0), 0, phi)  # A true 0 keeps its gradient.


class Sums(NamedTuple):
    """U and A. Each is a pair, stacked or not, for the (plus, minus) half of each sign vector."""

    moment: Any
    energy: Any


def estimate_of_half(moment: Array, energy: Array) -> Float[Array, "vectors *lanes"]:
    """U/A, or NaN for a half without energy."""
    return jnp.where(energy == 0, jnp.nan, quotient(moment, energy))


def _each_half(sums: Sums) -> tuple[Array, ...]:
    return tuple(map(estimate_of_half, *sums))


def _stored_with_lanes_first(sums: Sums) -> tuple[Array, ...]:
    """In any other order, a GPU would transpose all the sums."""
    lanes_first = (jnp.moveaxis(jnp.asarray(x), (0, 1), (-2, -1)) for x in sums)
    return tuple(jnp.moveaxis(barrier(estimate_of_half(*lanes_first)), (-2, -1), (0, 1)))


# For the plus halves, and for the minus halves.
estimates_of_halves = tuned(_each_half, gpu=_stored_with_lanes_first)


class Running(NamedTuple):
    """The sums of a prefix for one parameter. `totals` are U, A and Σ|φy| over both halves."""

    halves: Sums
    totals: Any


def for_totals(terms: Terms, axis: int) -> Array:
    """What each row adds to the `totals`, which go on a new `axis`."""
    return jnp.stack([terms.moment, terms.energy, jnp.abs(terms.moment)], axis)


class Products(NamedTuple):
    """The packed sums of a prefix for several. The plus half lacks the last, which is y²."""

    plus: Float[Array, "packed-1 *lanes vectors"]
    totals: Float[Array, "packed *lanes"]


def product_count(d: int) -> int:
    """How many sums are packed."""
    return d * (d + 3) // 2 + 2


@functools.partial(kernel, static_argnums=1)
def as_matrix(packed: Float[Array, "packed *lanes"], d: int) -> Float[Array, "d d+1 *lanes"]:
    """[ΦᵀΦ Φᵀw]."""
    places = np.zeros((d + 1, d + 1), int)
    places[np.triu_indices(d + 1)] = np.arange(product_count(d) - 1)
    places = np.maximum(places, places.T)[:d]
    return packed.at[places].get(mode="promise_in_bounds")


def packed_products(phi: Float[Array, "32 d series"], noise: Float[Array, "32 series"]) -> Array:
    """Each observation's terms, as (32, packed, series)."""
    rows = jnp.concatenate([phi, noise[:, None], jnp.ones_like(noise[:, None])], 1)
    d = phi.shape[1]
    first, second = (np.r_[x[:-1], d + 1, d] for x in np.triu_indices(d + 1))
    return rows[:, first] * rows[:, second]


def added(first: T, second: T) -> T:
    """The sums of two stretches of rows together."""
    return jax.tree.map(operator.add, first, second)


def add_compensated(total: T, step: T, lost: T | None = None) -> tuple[T, T]:
    """Kahan's sum, and what its rounding has lost, so that it does not drift with n."""
    step = step if lost is None else added(step, lost)
    new = added(total, step)
    return new, jax.tree.map(lambda s, n, b: s - (n - b), step, new, total)
