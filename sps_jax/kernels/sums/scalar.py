"""Sums over the plus rows and the minus rows of packed signs."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Complex, Float, UInt32

from ...support.integers import ceil_div
from ..floats import contract, larger
from ..packed_signs import WORD, in_words, unpack, with_reference_row
from ..platform import Schedule, by_platform, cpu_kernel, threaded
from ..sharding import varying

CPU_TILE = 2**14  # The (sign vector, series) pairs in a step whose arrays stay in the cache.


class Terms(NamedTuple):
    """φy and φ², row by row: what U and A are the sums of."""

    moment: Array
    energy: Array


class Sums(NamedTuple):
    """U and A, each for the (plus, minus) side of each sign vector."""

    moment: Float[Array, "2 rows *lanes"]
    energy: Float[Array, "2 rows *lanes"]


class StackedSums(NamedTuple):
    """`Sums` as one array, which on a CPU costs one kernel to compile and to run."""

    stacked: Float[Array, "2 2 rows *lanes"]

    @property
    def moment(self) -> Float[Array, "2 rows *lanes"]:
        return self.stacked[0]

    @property
    def energy(self) -> Float[Array, "2 rows *lanes"]:
        return self.stacked[1]


AnySums = Sums | StackedSums


def _is_first(axis: int, lanes: int) -> Bool[Array, "..."]:
    """A mask for the first entry on one of the two leading axes of `StackedSums`."""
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


def split_word(signs: UInt32[Array, "..."], terms: Terms, total: Terms, axis: int) -> StackedSums:
    """What the 32 rows of a word add to the sums; the sign vectors are on `axis` of `signs`.

    Only the side without the heaviest term is added up. The other holds at least 1/32 of the
    energy, so it can come from a subtraction, and a side without energy is still exactly zero.
    """
    heaviest = jnp.expand_dims(_heaviest(terms.energy), axis)
    minus_is_light, both = signs & heaviest != 0, _light_sums(signs, heaviest, terms, axis)
    light = _columns(Terms(both.real, both.imag), signs.ndim)
    whole = _columns(Terms(*(jnp.expand_dims(x, axis) for x in total)), signs.ndim)
    is_heavy = minus_is_light[None, None] == _is_first(1, signs.ndim)
    return StackedSums(jnp.where(is_heavy, whole - light, light))


def _by_words(signs: UInt32[Array, "words rows"], terms: Terms) -> Sums:
    count, rows = signs.shape
    # Short series go a word at a time, since they come in batches that are wide already.
    group = max(1, min(CPU_TILE // rows, count // 16))
    steps, length = ceil_div(count, group), group * WORD
    padded = [jnp.pad(x, (0, steps * length - len(x))).reshape(steps, group, WORD) for x in terms]

    def add(step: Array, running: Array) -> Array:
        step = threaded(step)
        word = Terms(*(x[step].T for x in padded))
        words = signs[jnp.minimum(step * group + jnp.arange(group), count - 1)]
        return running + split_word(words, word, Terms(*map(word_total, word)), axis=1).stacked

    zeros = varying(jnp.zeros((2, 2, group, rows), terms.moment.dtype), signs, terms)
    return Sums(*lax.fori_loop(0, steps, add, zeros).sum(2))


@jax.checkpoint  # A gradient unpacks the signs again, rather than keep them.
def _in_one_reduction(signs: UInt32[Array, "words rows"], terms: Terms) -> Sums:
    by_bit = Terms(*(in_words(x).T[..., None] for x in terms))
    bits = jnp.arange(WORD, dtype=jnp.uint32).reshape(1, 1, WORD, 1, 1)
    # Words are broadcast before they are unpacked, or XLA would store every single sign.
    sides = signs[None, None, None] ^ jnp.where(_is_first(1, 3), np.uint32(0), ~np.uint32(0))
    on_side = (sides >> bits) & 1 == 1
    return Sums(*jnp.where(on_side, _columns(by_bit, 3), 0).sum((2, 3)))


def split_sums(signs: UInt32[Array, "words rows"], terms: Terms) -> Sums:
    """The sums of a whole series, for each sign vector. Energies must not be negative."""
    methods = {Schedule.CPU: _by_words, Schedule.ACCELERATOR: _in_one_reduction}
    return by_platform(lambda schedule: methods[schedule](signs, terms))


def split_products(
    signs: UInt32[Array, "words rows"], left: Array, right: Array, extra: Array
) -> Array:
    """For each side of each sign vector, the sums of left ⊗ right (flattened) and of `extra`."""
    (count, rows), width = signs.shape, left.shape[1] * right.shape[1] + 1
    group = max(1, min(count, 2**14 // max(rows, width)))
    length = min(group * WORD, len(left))

    def products(words: Array, a: Array, b: Array, c: Array) -> Array:
        terms = jnp.concatenate([(a[:, :, None] * b[:, None]).reshape(length, -1), c[:, None]], 1)
        plus = unpack(words).swapaxes(0, 1).reshape(-1, rows)[:length]
        return contract("tsr,tk->srk", jnp.stack([plus, ~plus], 1).astype(terms.dtype), terms)

    def add(step: Array, running: Array) -> Array:
        times = step * length + jnp.arange(length)
        piece = (x.at[times].get(mode="fill", fill_value=0) for x in (left, right, extra))
        return running + products(
            signs.at[step * group + jnp.arange(group)].get(mode="clip"), *piece
        )

    if group == count:
        return products(signs, left, right, extra)
    zeros = varying(jnp.zeros((2, rows, width), left.dtype), signs, left, right, extra)
    return lax.fori_loop(0, ceil_div(count, group), add, zeros)


def plus_sums(
    signs: UInt32[Array, "words rows"], terms: Float[Array, "d n"]
) -> tuple[Array, Array]:
    """The sums of `terms` over each sign vector's plus side, as (d, rows), and over all the data.

    Both come from one matrix product, so a row that is all plus has exactly the total.
    """
    signs = with_reference_row(signs)
    count, rows = signs.shape
    steps = ceil_div(count, max(1, 2**17 // rows))
    group = ceil_div(count, steps)

    def product(words: Array, piece: Array) -> Array:
        plus = unpack(words).swapaxes(0, 1).reshape(-1, rows)[: piece.shape[1]]
        return contract("dt,tr->dr", piece, plus.astype(piece.dtype))

    if steps == 1:
        sums = product(signs, terms)
    else:
        words = jnp.pad(signs, [(0, steps * group - count), (0, 0)]).reshape(steps, group, rows)
        padded = jnp.pad(terms, [(0, 0), (0, steps * group * WORD - terms.shape[1])])
        pieces = padded.reshape(len(terms), steps, -1).swapaxes(0, 1)
        zeros = varying(jnp.zeros((len(terms), rows), terms.dtype), signs, terms)
        sums = lax.scan(lambda total, x: (total + product(*x), None), zeros, (words, pieces))[0]
    return sums[:, 1:], sums[:, 0]
