"""Loops over rows, and over many points in bounded memory."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..support.integers import ceil_div, even_share
from .platform import Platform, by_platform, tuned
from .sharding import varying

T = TypeVar("T")


class Leg(NamedTuple):
    """The words from `start` up to `stop`. `carried` is what the earlier ones add up to."""

    start: Any
    stop: Any
    carried: Any


def at_index(values: Array, index: Array) -> Array:
    """`values[index]`, without the code for a negative index."""
    return lax.dynamic_index_in_dim(values, index, 0, False, allow_negative_indices=False)


def put_at_index(whole: Any, part: Any, index: Array) -> Any:
    """Each array of `whole`, with that of `part` at `index`."""

    def put(whole: Array, part: Array) -> Array:
        return lax.dynamic_update_index_in_dim(whole, part, index, 0, allow_negative_indices=False)

    return jax.tree.map(put, whole, part)


def for_each_platform(program: Callable[[], T]) -> T:
    """`program()`, traced apart for each platform, so that its loops can be cut to suit that."""
    return by_platform(lambda _: program())


def trip_count(needed: Array, most: int) -> Any:
    """Within `for_each_platform`: a GPU takes the `most` steps, rather than wait to be told."""
    return by_platform(lambda x: needed if x is Platform.CPU else np.int32(most))


def batch_size(count: int, most: int) -> int:
    """Within `for_each_platform`: an even share of large tasks. A CPU takes them one at a time."""
    even = even_share(count, max(1, most))
    return by_platform(lambda x: 1 if x is Platform.CPU else even)


def map_points(function: Callable[[Array], T], points: Array, cost: int) -> T:
    """`function` of each vector in `points`, in batches small enough for `cost` numbers apiece."""
    return map_batches(jax.vmap(function), points, cost)


def map_unknown_points(
    function: Callable[[Array], Array], known: Callable[[Array], Array], points: Array, cost: int
) -> Array:
    """`map_points`, where a cheap `known` of many points gives the same results, or else 0.

    A CPU works out only the rest. A GPU would wait to be told how many those are.
    """
    flat = points.reshape(-1, points.shape[-1])

    def one_by_one() -> Array:
        results = known(flat)
        (places,) = jnp.nonzero(results == 0, size=len(flat))

        def fill(i: Array, results: Array) -> Array:
            return results.at[places[i]].set(function(flat[places[i]]))

        count = (results == 0).sum(dtype=jnp.int32)
        return lax.fori_loop(varying(jnp.int32(0), count), count, fill, results)

    def every_one() -> Array:
        return map_points(function, flat, cost)

    is_worth_compiling = len(flat) > 8 and len(flat) * cost > 2**13
    found = tuned(every_one, cpu=one_by_one if is_worth_compiling else None)()
    return found.reshape(points.shape[:-1])


def map_batches(function: Callable[[Array], T], points: Array, cost: int) -> T:
    """`map_points`, for a function that takes a whole batch."""
    flat, each = points.reshape(-1, points.shape[-1]), jax.jit(function)

    def in_batches(most: int) -> T:
        steps = max(1, ceil_div(len(flat), max(1, most // cost)))
        padded = jnp.pad(flat, [(0, -len(flat) % steps), (0, 0)])
        results = lax.map(each, padded.reshape(steps, len(padded) // steps, flat.shape[1]))
        return jax.tree.map(lambda x: x.reshape(len(padded), *x.shape[2:])[: len(flat)], results)

    if len(flat) * cost <= 2**20:
        results = each(flat)
    else:
        results = by_platform(lambda x: in_batches(2**20 if x is Platform.CPU else 2**25))
    return jax.tree.map(lambda x: x.reshape(points.shape[:-1] + x.shape[1:]), results)


def interruptible(function: Callable[..., T], size: int, *arrays: Any) -> T:
    """An eager `function` of the rows of `arrays`, always `size` at a time, as NumPy arrays.

    It compiles once. Each batch is awaited before the next starts, so Ctrl-C leaves no queue.
    """
    count = len(arrays[0])
    batches = (np.minimum(start + np.arange(size), count - 1) for start in range(0, count, size))
    parts = [jax.device_get(function(*(x[rows] for x in arrays))) for rows in batches]
    return jax.tree.map(lambda *x: np.concatenate(x)[:count], *parts)
