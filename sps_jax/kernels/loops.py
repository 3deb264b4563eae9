"""A function of many points, in bounded memory."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

T = TypeVar("T")


def map_points(function: Callable[[Array], T], points: Array, cost: int) -> T:
    """`function` of each vector in `points`, in batches small enough for `cost` numbers apiece."""
    flat = points.reshape(-1, points.shape[-1])
    batch = max(1, min(len(flat), 2**20 // cost))
    batch = -(-len(flat) // -(-len(flat) // batch)) if len(flat) else 1  # Even shares.
    padded = jnp.pad(flat, [(0, -len(flat) % batch), (0, 0)])
    results = lax.map(jax.vmap(function), padded.reshape(-1, batch, flat.shape[1]))
    return jax.tree.map(
        lambda x: x.reshape(-1, *x.shape[2:])[: len(flat)].reshape(points.shape[:-1] + x.shape[2:]),
        results,
    )
