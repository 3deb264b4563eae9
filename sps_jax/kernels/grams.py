"""Gram matrices of columns that are a shared part plus a delayed signal for each sign vector."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from .filters import delayed
from .floats import contract
from .platform import tuned
from .sharding import varying

_BLOCK = 8  # Time steps that a CPU adds in one kernel.


class Lagged(NamedTuple):
    """A signal, to be delayed by `lag` steps."""

    signal: Float[Array, "time rows"]
    lag: int


def _in_one_product(shared: Array, own: Sequence[Lagged | None], counts: Array) -> Array:
    nothing = jnp.zeros_like(next(x.signal for x in own if x is not None))
    added = jnp.stack([nothing if x is None else delayed(*x) for x in own])
    columns = shared[..., None] + added * counts[None, :, None]
    return contract("itr,jtr->ijr", columns, columns)


def _in_blocks(shared: Array, own: Sequence[Lagged | None], counts: Array) -> Array:
    """With the sign vectors innermost, and without storing the columns: twice as fast for ARX."""
    most = max(x.lag for x in own if x is not None)
    padded = {id(x.signal): jnp.pad(x.signal, [(most, 0), (0, 0)]) for x in own if x is not None}
    nothing = jnp.zeros_like(next(iter(padded.values()))[:_BLOCK])

    def block(values: Array, start: Array, axis: int = 0) -> Array:
        return lax.dynamic_slice_in_dim(values, start, _BLOCK, axis, allow_negative_indices=False)

    def add(step: Array, gram: Array) -> Array:
        start = step * _BLOCK
        added = jnp.stack(
            [nothing if x is None else block(padded[id(x[0])], start + most - x.lag) for x in own]
        )
        columns = block(shared, start, 1)[..., None] + added * block(counts, start)[None, :, None]
        return gram + sum(columns[:, None, t] * columns[None, :, t] for t in range(_BLOCK))

    zeros = jnp.zeros((len(own), len(own), nothing.shape[1]), shared.dtype)
    return lax.fori_loop(0, len(counts) // _BLOCK, add, varying(zeros, shared, padded))


def lagged_gram(
    shared: Float[Array, "columns time"], own: Sequence[Lagged | None], counts: Array
) -> Float[Array, "columns columns rows"]:
    """The sums of the columns' products over a time that is a multiple of 8.

    `own` adds to its column where `counts` is 1, and None adds nothing.
    """
    return tuned(_in_one_product, cpu=_in_blocks)(shared, own, counts)
