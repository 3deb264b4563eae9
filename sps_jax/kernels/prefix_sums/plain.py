"""Every row's terms are selected by its signs, and summed cumulatively."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Int, UInt32

from ..packed_signs import unpack
from ..sums import Products, Running, Sums, Terms, for_totals

# From a word's number: its signs, and its rows' `Terms` or packed products, as (32, ..., series).
Source = Callable[[Array], tuple[UInt32[Array, "vectors series"], Any]]


def map_prefixes(
    source: Source, sizes: Int[Array, " sizes"], report: Callable[[Any], Any], cut: Any
) -> Any:
    """It holds all rows at once, and so takes only their number from the `cut`."""
    signs, terms = jax.vmap(source)(jnp.arange(cut.steps * cut.words, dtype=jnp.int32))
    is_plus, terms = jax.tree.map(lambda x: lax.collapse(x, 0, 2), (jax.vmap(unpack)(signs), terms))

    def at_sizes(rows: Array) -> Array:
        """The cumulative sums, with the sizes just before the series."""
        return jnp.moveaxis(rows.cumsum(0)[sizes - 1], 0, -2)

    if isinstance(terms, Terms):
        in_half = jnp.stack([is_plus, ~is_plus], 1)
        halves = Sums(*(at_sizes(jnp.where(in_half, x[:, None, None], 0)) for x in terms))
        return report(Running(halves, totals=at_sizes(for_totals(terms, axis=1))))
    plus = at_sizes(jnp.where(is_plus[:, None], terms[:, :-1, None], 0))
    return report(Products(jnp.moveaxis(plus, 1, -1), totals=at_sizes(terms)))
