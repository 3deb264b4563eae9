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

    signal: Float[Array, "time experiments rows"]
    lag: int


def _in_one_product(shared: Array, own: Sequence[Lagged | None], rows: int) -> Array:
    nothing = jnp.zeros((*shared.shape[1:], rows), shared.dtype)
    added = jnp.stack([nothing if x is None else delayed(*x) for x in own])
    columns = shared[..., None] + added
    return contract("iter,jter->ijer", columns, columns)


def _in_blocks(shared: Array, own: Sequence[Lagged | None], rows: int) -> Array:
    """With the sign vectors innermost, and without storing the columns: twice as fast for ARX."""
    count, length, experiments = shared.shape
    lead = -length % _BLOCK  # Zeros before the start add nothing.
    most = max(x.lag for x in own if x is not None)
    shared = jnp.pad(shared, [(0, 0), (lead, 0), (0, 0)])
    signals = {id(x.signal): x.signal for x in own if x is not None}
    padded = {key: jnp.pad(x, [(lead + most, 0), (0, 0), (0, 0)]) for key, x in signals.items()}
    nothing = jnp.zeros((_BLOCK, experiments, rows), shared.dtype)

    def block(values: Array, start: Array, axis: int = 0) -> Array:
        return lax.dynamic_slice_in_dim(values, start, _BLOCK, axis, allow_negative_indices=False)

    def add(step: Array, gram: Array) -> Array:
        start = step * _BLOCK
        added = [
            nothing if x is None else block(padded[id(x.signal)], start + most - x.lag) for x in own
        ]
        columns = block(shared, start, axis=1)[..., None] + jnp.stack(added)
        return gram + sum(columns[:, None, t] * columns[None, :, t] for t in range(_BLOCK))

    zeros = varying(jnp.zeros((count, count, experiments, rows), shared.dtype), shared, padded)
    return lax.fori_loop(0, (lead + length) // _BLOCK, add, zeros)


def lagged_gram(
    shared: Float[Array, "columns time experiments"], own: Sequence[Lagged | None]
) -> Float[Array, "columns columns experiments rows"]:
    """The sums over time of the columns' products. None in `own` adds nothing to its column."""
    rows = next(x.signal.shape[-1] for x in own if x is not None)
    return tuned(_in_one_product, cpu=_in_blocks)(shared, own, rows)
