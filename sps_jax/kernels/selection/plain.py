"""By sorting."""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array


def kth_smallest_of_each(arrays: list[Array], ks: Sequence[int]) -> list[list[Array]]:
    ordered = jnp.sort(jnp.stack(arrays, 1), axis=0)
    return [list(ordered[k - 1]) for k in ks]
