"""The signs of a stream's rows, drawn ahead so that every row costs the same.

One draw gives a sign vector's signs in 32 rows, so to draw at each row would waste 31 of them. To
draw at every 32nd row needs a branch, and under `vmap` both sides of a branch always run. So the
sign vectors form 32 groups, and at row t group t % 32 draws its signs for rows t to t + 31.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import UInt32

from ..kernels.hints import kernel
from ..kernels.packed_signs import WORD
from ..kernels.streams import Seed
from ..method.perturbations import draw_signs
from ..support.integers import ceil_div

# A word for each sign vector, in which bit t % 32 is set if the sign in row t is +1.
SignBuffer = UInt32[Array, "32 group_size"]


@kernel
def _drawn_at(seed: Seed, row: Array, members: Array) -> Array:
    """The words of the group whose turn it is, for its `members`, which are numbered from 0."""
    word, group = row // WORD, (row % WORD).astype(jnp.uint32)
    vectors = group * members.shape[-1] + members
    current, following = draw_signs(seed, word, vectors), draw_signs(seed, word + 1, vectors)
    rest_of_word = ~np.uint32(0) << group
    return (current & rest_of_word) | (following & ~rest_of_word)


def filled(seed: Seed, row: Array, sign_vectors: int) -> SignBuffer:
    """The buffer at any row: what each group drew at its latest turn."""
    turns = row - (row - jnp.arange(WORD, dtype=row.dtype)) % WORD
    members = jnp.arange(ceil_div(sign_vectors, WORD), dtype=jnp.uint32)
    return _drawn_at(seed, turns[:, None], members[None])


def advanced(buffer: SignBuffer, seed: Seed, row: Array) -> SignBuffer:
    """The buffer at `row`, from the one at that row or at the row before."""
    words = _drawn_at(seed, row, jnp.arange(buffer.shape[1], dtype=jnp.uint32))
    return lax.dynamic_update_index_in_dim(buffer, words, row % WORD, axis=0)
