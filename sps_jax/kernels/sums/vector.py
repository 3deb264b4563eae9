"""The running sums for d parameters: of φφᵀ and φw, over each sign vector's plus side and over all.

They are packed by rows of the upper triangle: φₖφₖ, ..., φₖφ_d, φₖw for each k, then 1, then w².
The last is needed only over all rows, and so the plus side lacks it.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, UInt32

from ..floats import contract
from ..packed_signs import WORD
from ..platform import kernel
from ..sharding import varying
from .by_groups import added
from .scalar import word_total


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


class Products(NamedTuple):
    """The packed sums of a prefix."""

    plus: Float[Array, "packed-1 *lanes rows"]
    totals: Float[Array, "packed *lanes"]

    @staticmethod
    def zeros(like: Float[Array, " series"], rows: int, d: int) -> "Products":
        totals = jnp.zeros((product_count(d), len(like)), like.dtype)
        return varying(Products(jnp.zeros((*totals[1:].shape, rows), like.dtype), totals), like)


def first_products(
    signs: UInt32[Array, "groups series rows"],
    terms: Float[Array, "groups group packed series"],
    counts: Any,
) -> Products:
    """An accelerator's sums of each group's first `counts` rows. Unrolled, they are one kernel."""

    # Words are broadcast before they are unpacked, or XLA would store every single sign.
    # A plain broadcast would be undone; these zeros, one for each sum, are not seen through.
    zeros = jnp.arange(terms.shape[2] - 1, dtype=jnp.uint32) >> 16
    words = signs[:, None] ^ zeros[None, :, None, None]

    wanted = jnp.arange(terms.shape[1])[None] < jnp.reshape(counts, (-1, 1))
    terms = jnp.where(wanted[..., None, None], terms, 0)
    rows = (
        jnp.where(words & np.uint32(1 << b) != 0, terms[:, b, :-1, ..., None], 0)
        for b in range(terms.shape[1])
    )
    return Products(functools.reduce(jnp.add, rows), terms.sum(1))


class VectorWord:
    """A CPU's sums of a word: a small matrix product for each series, which comes first in them."""

    def __init__(
        self, signs: UInt32[Array, "rows series"], terms: Float[Array, "32 packed series"]
    ) -> None:
        shifts = jnp.arange(WORD, dtype=jnp.uint32)[None, :, None]
        self._is_plus = ((signs.T[:, None] >> shifts) & 1).astype(jnp.int32).astype(terms.dtype)
        self._terms, self._by_series = terms, terms.T[:, :-1]

    def _sums(self, terms: Array, by_series: Float[Array, "series packed-1 32"]) -> Products:
        # XLA's own sum would add in an order that depends on the number of series.
        return Products(contract("skt,str->skr", by_series, self._is_plus), word_total(terms).T)

    def whole(self) -> Products:
        return self._sums(self._terms, self._by_series)

    def prefixes(self, base: Products) -> tuple[Products, Callable[..., Products]]:
        def extend(prefix: Products, done: Array, stop: Array) -> Products:
            wanted = jnp.arange(WORD) < stop
            terms = jnp.where(wanted[:, None, None], self._terms, 0)
            return added(base, self._sums(terms, jnp.where(wanted[None, None], self._by_series, 0)))

        return base, extend


def swap_leading(sums: Products) -> Products:
    """Between the order in which a kernel keeps the axes, and that of `Products`."""
    return Products(*(x.swapaxes(0, 1) for x in sums))
