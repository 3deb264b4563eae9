"""One series on a CPU: cut into segments, which walk side by side as a sweep's series do.

A first walk adds up each segment. In the second, each starts from the sums of those before it.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Int, UInt32

from ...support.integers import ceil_div
from ..filters import delayed
from ..loops import Leg, at_index
from ..packed_signs import WORD, in_words, word_count
from ..sharding import varying
from ..sums import Running, Terms
from .cpu import before_any_row, cached_width, walk_leg
from .plain import Source


def _in_segments(signs: Array, terms: Terms, count: int, length: int) -> Source:
    """So many segments of a `length`, which need not begin where a word does."""

    def by_words(rows: Array) -> Array:
        side_by_side = jnp.pad(rows, (0, count * length - len(rows))).reshape(count, length).T
        return in_words(side_by_side)[:, :length]

    words = Terms(*map(by_words, terms))

    def source(number: Array) -> tuple[Array, Terms]:
        first, shift = jnp.divmod(length * jnp.arange(count) + WORD * number, WORD)
        low, high = (jnp.take(signs, first + i, 0, mode="clip").T for i in range(2))
        shift = shift.astype(jnp.uint32)[None]
        word = low >> shift | high << 1 << (WORD - 1 - shift)
        return word, Terms(*(at_index(x, number) for x in words))

    return jax.jit(source)


def _before_each(totals: Any) -> Any:
    """For each segment, the sum of the earlier ones' `totals`."""
    return jax.tree.map(lambda x: delayed(x.T, 1).cumsum(0).T, totals)


def map_series(
    signs: UInt32[Array, "words vectors"],
    terms: Terms,
    sizes: Int[Array, " sizes"],
    report: Callable[[Running], Any],
) -> Any:
    """All segments report at each row at which any of them has one of the `sizes`."""
    count = min(len(terms.moment), cached_width(signs.shape[1] + 1))
    length = ceil_div(len(terms.moment), count)
    source, report = _in_segments(signs, terms, count, length), jax.jit(report)
    segments, places = jnp.divmod(sizes - 1, length)
    rows = jnp.arange(length, dtype=sizes.dtype)
    if len(sizes) < length:
        rows, places = jnp.unique(places, return_inverse=True, size=len(sizes), fill_value=length)

    blank, nothing = before_any_row(source, report, len(rows))
    blank, nothing = varying((blank, nothing), nothing, sizes)
    leg = Leg(jnp.int32(0), jnp.int32(word_count(length)), nothing)
    _, (totals, _) = walk_leg(source, rows[:0], report, leg, blank)
    leg = leg._replace(carried=(_before_each(totals), nothing[1]))
    found, _ = walk_leg(source, rows + 1, report, leg, blank)
    return jax.tree.map(lambda x: x[places, segments], found.columns())
