"""A prefix in two sums for each sign vector: U and A over its light half.

The other half's sums are the totals less these. That subtraction would lose the digits of a half
with little of the energy, so the half that is kept is the one that may have little: the other
always holds at least 1/66 of it. A half without energy is then exactly zero.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, UInt32

from ..floats import larger
from ..platform import barrier, cpu_kernel
from ..sharding import varying
from .by_groups import Running
from .by_rows import at_index
from .scalar import StackedSums, Terms, split_word, word_total


class LightSums(NamedTuple):
    """U and A over the light half of each sign vector; and U, A and Σ|φy| over both halves."""

    light: Any  # A pair of (vectors, *lanes) arrays, which a CPU keeps stacked.
    totals: Any  # Three arrays of the lanes.


def _lighter(first: Terms, second: Terms) -> Terms:
    return jax.tree.map(functools.partial(lax.select, first.energy < second.energy), first, second)


@jax.custom_jvp
def _lighter_side(halves: Terms) -> Terms:
    """A reduction over the sides. Given two slices and a choice, XLA stores several times more."""
    dtype = halves.energy.dtype
    no_half = varying(Terms(jnp.zeros((), dtype), jnp.full((), jnp.inf, dtype)), halves)
    return barrier(lax.reduce(halves, no_half, _lighter, (halves.energy.ndim - 2,)))


@_lighter_side.defjvp
def _lighter_side_derivative(primals: tuple[Terms], tangents: tuple[Terms]) -> Any:
    """JAX's rule for a reduction fails where only one operand has a derivative."""

    def by_slices(halves: Terms) -> Terms:
        return _lighter(*(Terms(*(x[..., side, :] for x in halves)) for side in range(2)))

    return jax.jvp(by_slices, primals, tangents)


def light_half(prefix: Running) -> LightSums:
    """The lighter of the two halves, for an accelerator, which stores the sign vectors last."""
    halves = Terms(prefix.sums.moment, prefix.sums.energy)
    light = _lighter_side(jax.tree.map(lambda x: jnp.moveaxis(x, (0, 1), (-2, -1)), halves))
    return LightSums([jnp.moveaxis(x, -1, 0) for x in light], prefix.totals)


@cpu_kernel
def _light_half(sums: StackedSums) -> Float[Array, "2 vectors series"]:
    plus_is_light = sums.energy[0] < sums.energy[1]
    return jnp.where(plus_is_light[None], sums.stacked[:, 0], sums.stacked[:, 1])


@cpu_kernel
def _anchors(energy: Float[Array, "32 series"], before: Array) -> UInt32[Array, " series"]:
    """The rows that outweigh the earlier words together, and each earlier row of this word."""
    bits = jnp.zeros(before.shape, jnp.uint32)
    for b, value in enumerate(energy):
        bits = lax.select(lax.gt(value, before), lax.bitwise_or(bits, jnp.uint32(1 << b)), bits)
        before = larger(value, before)
    return bits


@cpu_kernel
def _in_light_half(signs: Array, anchors: Array, base: StackedSums) -> UInt32[Array, "..."]:
    """The rows whose sign is not the latest anchor's or, before any, the heavier half's."""
    plus_was_heavy = (base.energy[0] >= base.energy[1]).astype(jnp.uint32)
    plus_anchors, others = signs & anchors[None], ~anchors[None]
    # A carry runs from each plus anchor through the rows up to the next anchor, and flips them.
    after_plus = (((plus_anchors << 1 | plus_was_heavy) + others) ^ others) & others
    plus_is_heavy = (plus_anchors | after_plus) << 1 | plus_was_heavy
    return signs ^ plus_is_heavy


def _bit(words: Array, b: Array, dtype: jnp.dtype) -> Array:
    """Bit b as 0.0 or 1.0. A product with it is three times as fast as a masked load."""
    return ((words >> jnp.uint32(b)) & 1).astype(jnp.int32).astype(dtype)


@cpu_kernel
def _shifts(row: Terms, totals: Terms, is_anchor: Array) -> Float[Array, "2 series"]:
    moment, energy = (
        (1 - is_anchor) * x + is_anchor * total for x, total in zip(row, totals, strict=True)
    )
    return jnp.where(jnp.arange(2)[:, None] == 0, moment[None], energy[None])


@cpu_kernel
def _magnitude(moment: Float[Array, "32 series"]) -> Float[Array, " series"]:
    return functools.reduce(lax.add, jnp.abs(moment))


class ScalarWord:
    """A CPU's sums of a word for one parameter, where each size goes on from the one before."""

    def __init__(self, signs: UInt32[Array, "vectors series"], terms: Terms) -> None:
        self._signs, self._terms = signs, terms

    @staticmethod
    def zero(like: Running) -> Running:
        """The empty prefix, in the form that is kept between words."""
        return like._replace(sums=StackedSums(jnp.stack(like.sums)))

    def whole(self) -> Running:
        totals = Terms(*map(word_total, self._terms))
        sums = split_word(self._signs, self._terms, totals, axis=0)
        return Running(sums, jnp.stack([*totals, _magnitude(self._terms.moment)]))

    def prefixes(self, base: Running) -> tuple[LightSums, Callable[..., LightSums]]:
        anchors = _anchors(self._terms.energy, base.totals[1])
        in_light_half = _in_light_half(self._signs, anchors, base.sums)

        def add_row(b: Array, prefix: LightSums) -> LightSums:
            # An ordinary row adds its terms. An anchor makes its half the heavy one, so the other
            # half is kept from then on: that adds the totals so far, less twice the light sums.
            light, (moment, energy, magnitude) = prefix
            row = Terms(*(at_index(x, b) for x in self._terms))
            is_anchor = cpu_kernel(_bit, static_argnums=2)(anchors, b, light.dtype)
            shifts = _shifts(row, Terms(moment, energy), is_anchor)
            change = shifts[:, None] - 2 * is_anchor[None, None] * light
            totals = (moment + row.moment, energy + row.energy, magnitude + jnp.abs(row.moment))
            return LightSums(light + _bit(in_light_half, b, light.dtype)[None] * change, totals)

        def extend(prefix: LightSums, done: Array, stop: Array) -> LightSums:
            return lax.fori_loop(done, stop, add_row, prefix)

        return LightSums(_light_half(base.sums), tuple(base.totals)), extend
