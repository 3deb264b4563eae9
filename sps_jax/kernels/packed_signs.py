"""Signs packed 32 to a word."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, UInt32

from ..support.integers import ceil_div

WORD = 32  # Signs in a packed word, and so the rows of data in one step of every sum.


def word_count(n: int) -> int:
    """How many words hold n signs."""
    return ceil_div(n, WORD)


def in_words(rows: Array) -> Array:
    """(n, ...) as (words, 32, ...), padded with zeros."""
    padding = [(0, -len(rows) % WORD)] + [(0, 0)] * (rows.ndim - 1)
    return jnp.pad(rows, padding).reshape(-1, WORD, *rows.shape[1:])


def unpack(words: UInt32[Array, "..."]) -> Bool[Array, "32 ..."]:
    """Whether each sign is +1, earliest first."""
    shifts = jnp.arange(WORD, dtype=jnp.uint32).reshape(WORD, *[1] * words.ndim)
    return (words[None] >> shifts) & 1 == 1


def pack(plus: Bool[Array, "32 ..."]) -> UInt32[Array, "..."]:
    shifts = jnp.arange(WORD, dtype=jnp.uint32).reshape(WORD, *[1] * (plus.ndim - 1))
    return (plus.astype(jnp.uint32) << shifts).sum(0, dtype=jnp.uint32)


def with_reference_row(words: UInt32[Array, "words m-1"]) -> UInt32[Array, "words m"]:
    """The sign vectors, after one that is all plus."""
    return jnp.pad(words, [(0, 0), (1, 0)], constant_values=np.uint32(2**32 - 1))
