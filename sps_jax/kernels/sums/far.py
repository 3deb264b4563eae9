"""The sums of one series, with the digits of a half that lacks a far value."""

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, UInt32

from ..packed_signs import WORD, in_words
from ..platform import Schedule, by_platform
from ..sharding import varying
from .by_groups import add_compensated
from .scalar import Sums, Terms, split_sums

_FAR = 2**12  # A term this many times most of the others takes half of their digits in float32.


def _has_far_term(terms: Terms) -> Bool[Array, ""]:
    sizes = jnp.abs(terms.moment)
    votes = jnp.where(sizes < sizes.max() / _FAR, 1, -1)
    return jnp.where(terms.energy > 0, votes, 0).sum() > 0


def _each_half_alone(
    signs: UInt32[Array, "words rows"], moment: Float[Array, " n"], wanted: Bool[Array, ""]
) -> Float[Array, "2 rows"]:
    """U₊ and U₋ without a subtraction, or zeros unless they are `wanted`.

    A loop of no steps costs nothing under `vmap` either, where `cond` would run both branches.
    """
    words, bits = in_words(moment), jnp.arange(WORD, dtype=jnp.uint32)[:, None, None]

    def add(word: Array, running: tuple[Array, Array]) -> tuple[Array, Array]:
        on_side = (jnp.stack([signs[word], ~signs[word]])[None] >> bits) & 1 == 1
        step = jnp.where(on_side, words[word][:, None, None], 0).sum(0)
        return add_compensated(running[0], step, running[1])

    zeros = jnp.zeros((2, signs.shape[1]), moment.dtype)
    steps = jnp.where(wanted, len(words), 0).astype(jnp.int32)
    first, start = varying((jnp.int32(0), (zeros, zeros)), signs, moment, wanted)
    return lax.fori_loop(first, steps, add, start)[0]


def careful_sums(signs: UInt32[Array, "words rows"], terms: Terms, far: Bool[Array, ""]) -> Sums:
    """`split_sums`, formed again if the series is known to have a `far` value, or a term is far.

    A CPU gets one half by a subtraction, in which a far term would absorb the small ones.
    """
    sums = split_sums(signs, terms)

    def moments(schedule: Schedule) -> Array:
        if schedule != Schedule.CPU:
            return sums.moment
        fixed = lax.stop_gradient(terms)
        wanted = far | _has_far_term(fixed)
        slope = sums.moment - lax.stop_gradient(sums.moment)  # Zero, with the sums' derivatives.
        return jnp.where(wanted, _each_half_alone(signs, fixed.moment, wanted) + slope, sums.moment)

    return Sums(by_platform(moments), sums.energy)
