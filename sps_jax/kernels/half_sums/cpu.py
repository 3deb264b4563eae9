"""A word at a time, in which one half is added up and the other comes from a subtraction.

On a batch of series this is five times as fast as the plain version. The subtraction gives 1.65.
"""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Complex, Float, UInt32

from ...support.integers import ceil_div
from ..floats import larger
from ..hints import cpu_kernel
from ..packed_signs import WORD, in_words
from ..sharding import varying
from ..sums import Sums, Terms, add_compensated

TILE = 2**14  # The (sign vector, series) pairs in a step whose arrays stay in the cache.
_FAR = 2**12  # A term this many times most of the others takes half of their digits in float32.


def _is_first(axis: int, lanes: int) -> Bool[Array, "..."]:
    """A mask for the first entry on one of the two leading axes of what `split_word` gives."""
    return lax.broadcasted_iota(jnp.int32, (2, 2, *[1] * lanes), axis) == 0


def _columns(terms: Terms, lanes: int) -> Array:
    return jnp.where(_is_first(0, lanes), terms.moment[None, None], terms.energy[None, None])


@functools.partial(cpu_kernel, static_argnums=3)
def _light_sums(signs: Array, heaviest: Array, terms: Terms, axis: int) -> Complex[Array, "..."]:
    mask = jnp.where(signs & heaviest != 0, ~signs, signs)
    # XLA's CPU kernels have one output. As a complex number both sums share the unpacking.
    moment = energy = jnp.zeros(mask.shape, terms.moment.dtype)
    for b, (u, a) in enumerate(zip(*(jnp.expand_dims(x, axis + 1) for x in terms), strict=True)):
        bit = lax.bitwise_and(lax.shift_right_logical(mask, np.uint32(b)), np.uint32(1))
        bit = lax.convert_element_type(lax.convert_element_type(bit, jnp.int32), u.dtype)
        moment, energy = lax.add(moment, lax.mul(bit, u)), lax.add(energy, lax.mul(bit, a))
    return lax.complex(moment, energy)


@cpu_kernel
def _heaviest(energy: Float[Array, "32 lanes"]) -> UInt32[Array, "..."]:
    """A word with the one bit set at which the energy is largest."""
    most, *others = energy
    top = jnp.ones(most.shape, jnp.uint32)
    for b, value in enumerate(others, 1):
        top = lax.select(lax.gt(value, most), lax.full_like(top, 1 << b), top)
        most = larger(value, most)
    return top


@cpu_kernel
def word_total(values: Float[Array, "32 *lanes"]) -> Float[Array, "*lanes"]:
    """The sum over a word's rows, unrolled so that it vectorises."""
    return functools.reduce(lax.add, values)


def split_word(
    signs: UInt32[Array, "..."], terms: Terms, totals: Terms, axis: int
) -> Float[Array, "2 2 ..."]:
    """What the 32 rows of a word add to `Sums`, stacked; the sign vectors are on `axis` of `signs`.

    Only the side without the heaviest term is added up. The other holds at least 1/32 of the
    energy, so it can come from a subtraction, and a side without energy is still exactly zero.
    """
    heaviest = jnp.expand_dims(_heaviest(terms.energy), axis)
    minus_is_light, both = signs & heaviest != 0, _light_sums(signs, heaviest, terms, axis)
    light = _columns(Terms(both.real, both.imag), signs.ndim)
    whole = _columns(Terms(*(jnp.expand_dims(x, axis) for x in totals)), signs.ndim)
    is_heavy = minus_is_light[None, None] == _is_first(1, signs.ndim)
    return jnp.where(is_heavy, whole - light, light)


def _by_words(signs: UInt32[Array, "words vectors"], terms: Terms) -> Sums:
    count, vectors = signs.shape
    # Short series go a word at a time, since they come in batches that are wide already.
    group = max(1, min(TILE // vectors, count // 16))
    steps, length = ceil_div(count, group), group * WORD
    padded = [jnp.pad(x, (0, steps * length - len(x))).reshape(steps, group, WORD) for x in terms]

    def add(step: Array, running: Array) -> Array:
        word = Terms(*(x[step].T for x in padded))
        words = signs[jnp.minimum(step * group + jnp.arange(group), count - 1)]
        return running + split_word(words, word, Terms(*map(word_total, word)), axis=1)

    zeros = varying(jnp.zeros((2, 2, group, vectors), terms.moment.dtype), signs, terms)
    return Sums(*lax.fori_loop(0, steps, add, zeros).sum(2))


def _has_far_term(terms: Terms) -> Bool[Array, ""]:
    sizes = jnp.abs(terms.moment)
    votes = jnp.where(sizes < sizes.max() / _FAR, 1, -1)
    return jnp.where(terms.energy > 0, votes, 0).sum() > 0


def _each_half_alone(
    signs: UInt32[Array, "words vectors"], moment: Float[Array, " n"], wanted: Bool[Array, ""]
) -> Float[Array, "2 vectors"]:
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


def half_sums(signs: UInt32[Array, "words vectors"], terms: Terms, far: Array | None) -> Sums:
    """A far term would absorb the small ones in the subtraction, so each half is then added up."""
    sums = _by_words(signs, terms)
    if far is None:
        return sums
    wanted = far | _has_far_term(terms)
    alone = _each_half_alone(signs, terms.moment, wanted)
    return sums._replace(moment=jnp.where(wanted, alone, sums.moment))
