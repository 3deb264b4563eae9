"""A function of many points, in bounded memory."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from .platform import Schedule, by_platform

T = TypeVar("T")


def map_points(function: Callable[[Array], T], points: Array, cost: int) -> T:
    """`function` of each vector in `points`, in batches small enough for `cost` numbers apiece."""
    flat, each = points.reshape(-1, points.shape[-1]), jax.jit(jax.vmap(function))

    def in_batches(most: int) -> T:
        steps = max(1, -(-len(flat) // max(1, most // cost)))
        padded = jnp.pad(flat, [(0, -len(flat) % steps), (0, 0)])
        results = lax.map(each, padded.reshape(steps, len(padded) // steps, flat.shape[1]))
        return jax.tree.map(lambda x: x.reshape(len(padded), *x.shape[2:])[: len(flat)], results)

    if len(flat) * cost <= 2**20:
        results = each(flat)
    else:
        results = by_platform(lambda x: in_batches(2**20 if x is Schedule.CPU else 2**25))
    return jax.tree.map(lambda x: x.reshape(points.shape[:-1] + x.shape[1:]), results)
