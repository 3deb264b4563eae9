"""Half sums of many columns, as products with a matrix of signs, which suit any platform."""

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, UInt32

from ...support.integers import ceil_div
from ..floats import contract
from ..packed_signs import WORD, unpack, with_reference_row
from ..sharding import varying


def _over_plus_rows(words: UInt32[Array, "words rows"], terms: Float[Array, "k n"]) -> Array:
    """The sums of `terms` over each sign vector's plus side, as (k, rows)."""
    plus = unpack(words).swapaxes(0, 1).reshape(-1, words.shape[1])[: terms.shape[1]]
    return contract("kt,tr->kr", terms, plus.astype(terms.dtype))


def split_products(
    signs: UInt32[Array, "words rows"], left: Array, right: Array, extra: Array
) -> Array:
    """For each side of each sign vector, the sums of left ⊗ right (flattened) and of `extra`."""
    (count, rows), width = signs.shape, left.shape[1] * right.shape[1] + 1
    group = max(1, min(count, 2**14 // max(rows, width)))
    length = min(group * WORD, len(left))

    def products(words: Array, a: Array, b: Array, c: Array) -> Array:
        terms = jnp.concatenate([(a[:, :, None] * b[:, None]).reshape(length, -1), c[:, None]], 1)
        return jnp.stack([_over_plus_rows(x, terms.T) for x in (words, ~words)])

    def add(step: Array, running: Array) -> Array:
        times = step * length + jnp.arange(length)
        piece = (x.at[times].get(mode="fill", fill_value=0) for x in (left, right, extra))
        return running + products(
            signs.at[step * group + jnp.arange(group)].get(mode="clip"), *piece
        )

    if group == count:
        sums = products(signs, left, right, extra)
    else:
        zeros = varying(jnp.zeros((2, width, rows), left.dtype), signs, left, right, extra)
        sums = lax.fori_loop(0, ceil_div(count, group), add, zeros)
    return sums.mT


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

    if steps == 1:
        sums = _over_plus_rows(signs, terms)
    else:
        words = jnp.pad(signs, [(0, steps * group - count), (0, 0)]).reshape(steps, group, rows)
        padded = jnp.pad(terms, [(0, 0), (0, steps * group * WORD - terms.shape[1])])
        pieces = padded.reshape(len(terms), steps, -1).swapaxes(0, 1)
        zeros = varying(jnp.zeros((len(terms), rows), terms.dtype), signs, terms)
        sums = lax.scan(
            lambda total, x: (total + _over_plus_rows(*x), None), zeros, (words, pieces)
        )[0]
    return sums[:, 1:], sums[:, 0]
